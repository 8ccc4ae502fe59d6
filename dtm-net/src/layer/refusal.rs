//! dtm's own answer to a request whose handler does not run.

use dtm_core::{Error, FullText};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use tonic::{Code, Status};

use super::rule::is_grpc;

/// It says why, and tells a refusal from a handler's reply.
pub(super) const ERROR_HEADER: HeaderName = HeaderName::from_static("dtm-error");

const MAX_TEXT: usize = 500;

pub(super) fn response<B: Default>(error: &Error, request: &HeaderMap) -> Response<B> {
    let text: String = error.full_text().chars().take(MAX_TEXT).collect();
    let status = match error {
        Error::Invalid(_) => StatusCode::BAD_REQUEST,
        Error::Refused(_) | Error::Ended(_) | Error::Aborted(_) => StatusCode::CONFLICT,
        _ => StatusCode::SERVICE_UNAVAILABLE,
    };
    // Balancers and clients try another replica after `UNAVAILABLE`.
    let code = if matches!(error, Error::ShutDown) { Code::Unavailable } else { Code::Aborted };
    let mut response = failure(status, is_grpc(request).then(|| Status::new(code, &text)));
    if let Ok(text) = HeaderValue::try_from(printable(text.chars())) {
        response.headers_mut().insert(ERROR_HEADER, text);
    }
    response
}

/// An empty reply that fails in HTTP's terms, and also in gRPC's if the request claims to be that.
///
/// Only a handler's reply shows what a route speaks. gRPC's clients go by its own status where there
/// is one, and any other client would take gRPC's usual 200 for success.
pub(super) fn failure<B: Default>(status: StatusCode, grpc: Option<Status>) -> Response<B> {
    let mut response = grpc.map_or_else(Response::default, Status::into_http);
    *response.status_mut() = status;
    response
}

/// Why the callee refused, if this reply is a refusal.
pub(super) fn cause(reply: &HeaderMap) -> Option<String> {
    let text = reply.get(ERROR_HEADER)?.as_bytes();
    Some(printable(text.iter().take(MAX_TEXT).map(|byte| char::from(*byte))))
}

fn printable(text: impl Iterator<Item = char>) -> String {
    text.map(|it| if it == ' ' || it.is_ascii_graphic() { it } else { '?' }).collect()
}
