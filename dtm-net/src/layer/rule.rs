//! Which replies are failures.

use std::fmt;
use std::sync::Arc;

use http::{HeaderMap, StatusCode};

/// A reply's head, or its trailers, as a rule for failures sees it.
///
/// ```
/// use dtm_net::{ClientLayer, ReplyHead};
///
/// fn is_failure(reply: &ReplyHead<'_>) -> bool {
///     reply.is_error() && reply.status() != 404
/// }
/// let layer = ClientLayer::new().failure_when(is_failure);
/// ```
#[derive(Clone, Copy)]
pub struct ReplyHead<'a> {
    status: StatusCode,
    headers: &'a HeaderMap,
}

/// A layer's rule. The default is [`ReplyHead::is_error`].
#[derive(Clone, Default)]
pub(super) struct Rule(Option<Arc<IsFailure>>);

type IsFailure = dyn Fn(&ReplyHead<'_>) -> bool + Send + Sync;

impl ReplyHead<'_> {
    /// The HTTP status.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// The head's headers, or the trailers.
    pub fn headers(&self) -> &HeaderMap {
        self.headers
    }

    /// The gRPC status, if these headers have one.
    pub fn grpc_code(&self) -> Option<tonic::Code> {
        self.headers.get("grpc-status").map(|code| tonic::Code::from_bytes(code.as_bytes()))
    }

    /// Whether the HTTP status is 400 or more, or the gRPC status is not `OK`.
    pub fn is_error(&self) -> bool {
        self.status.as_u16() >= 400 || self.grpc_code().is_some_and(|code| code != tonic::Code::Ok)
    }
}

/// Marks a response that a handler has made of its error, though the status is below 400.
#[derive(Clone)]
pub(crate) struct HandlerFailed;

impl Rule {
    pub fn new(is_failure: impl Fn(&ReplyHead<'_>) -> bool + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(is_failure)))
    }

    /// When a layer is applied twice, the inner one leaves its rule for the outer one to apply.
    pub fn leave_in(&self, extensions: &mut http::Extensions) {
        if self.0.is_some() {
            extensions.get_or_insert_with(|| self.clone());
        }
    }

    /// The rule that an inner layer left, or else this one.
    pub fn or_inner(&self, extensions: &mut http::Extensions) -> Self {
        extensions.remove().unwrap_or_else(|| self.clone()).unless_failed(extensions)
    }

    /// This rule, unless the response is known to stand for an error.
    pub fn unless_failed(self, extensions: &http::Extensions) -> Self {
        if extensions.get::<HandlerFailed>().is_some() { Self::new(|_| true) } else { self }
    }

    /// Why a head or trailers count as a failure, if they do.
    pub fn failure(&self, status: StatusCode, headers: &HeaderMap) -> Option<String> {
        let reply = ReplyHead { status, headers };
        let failed = self.0.as_ref().map_or_else(|| reply.is_error(), |rule| rule(&reply));
        failed.then(|| match reply.grpc_code() {
            Some(code) => format!("gRPC status {}", code as i32),
            None => format!("status {status}"),
        })
    }
}

/// Whether a reply says only that something went wrong inside the service.
pub(super) fn is_internal_error(status: StatusCode, headers: &HeaderMap) -> bool {
    let code = ReplyHead { status, headers }.grpc_code();
    status == StatusCode::INTERNAL_SERVER_ERROR
        || matches!(code, Some(tonic::Code::Internal | tonic::Code::Unknown))
}

/// Whether a request or a reply with these headers is gRPC.
pub(super) fn is_grpc(headers: &HeaderMap) -> bool {
    let kind = headers.get(http::header::CONTENT_TYPE);
    kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

pub(super) fn is_grpc_web(headers: &HeaderMap) -> bool {
    let kind = headers.get(http::header::CONTENT_TYPE);
    kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc-web"))
}

impl fmt::Debug for ReplyHead<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReplyHead").field("status", &self.status).finish_non_exhaustive()
    }
}

impl fmt::Debug for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.0.is_some() { "custom" } else { "default" })
    }
}
