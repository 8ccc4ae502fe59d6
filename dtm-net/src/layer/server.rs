//! The callee's side.

use std::task::{Context, Poll};

use dtm_core::{AbortKind, AbortReason, Branch, Error, Node, Unsynced};
use futures::future::BoxFuture;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use tower::{Layer, Service};

use super::{TOKEN_HEADER, failure};

/// Runs each request that carries a token in its caller's transaction, for axum or tonic.
///
/// The handler finds it with [`dtm_core::current`], and `#[transactional]` joins it. A status of
/// 400 or more, a gRPC error, a panic or a cancellation aborts the whole transaction. The branch
/// ends with the response's head, so a streamed body has no transaction. A request with no token
/// has none either.
///
/// A token that cannot start is answered with 400, 409 or 503, or gRPC's `ABORTED`, and the handler
/// does not run. The header `dtm-error` says why.
#[derive(Clone, Debug)]
pub struct ServerLayer(Node);

/// The service that [`ServerLayer`] makes.
#[derive(Clone, Debug)]
pub struct ServerService<S> {
    node: Node,
    inner: S,
}

impl ServerLayer {
    /// Starts branches on `node`, which needs a [`Link`](crate::Link).
    pub fn new(node: &Node) -> Self {
        Self(node.clone())
    }
}

impl<S> Layer<S> for ServerLayer {
    type Service = ServerService<S>;

    fn layer(&self, inner: S) -> ServerService<S> {
        ServerService { node: self.0.clone(), inner }
    }
}

impl<S, In, Out> Service<Request<In>> for ServerService<S>
where
    S: Service<Request<In>, Response = Response<Out>, Error: Send, Future: Send>,
    S: Clone + Send + 'static,
    In: Send + 'static,
    Out: Default + Send,
{
    type Response = Response<Out>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response<Out>, S::Error>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<In>) -> Self::Future {
        // The one that was polled is the one that is ready.
        let spare = self.clone();
        let Self { node, mut inner } = std::mem::replace(self, spare);
        Box::pin(dtm_core::without_transaction(async move {
            // Taken out, so that a handler that forwards headers does not pass on a used token.
            let Some(token) = request.headers_mut().remove(TOKEN_HEADER) else {
                return inner.call(request).await;
            };
            let branch = match start(&node, &token).await {
                Ok(branch) => branch,
                Err(error) => return Ok(refusal(&error, request.headers())),
            };
            let result = branch.scope(async move { inner.call(request).await }).await;
            let failed = match &result {
                Ok(response) => failure(response.status(), response.headers()),
                Err(_) => Some("an error".into()),
            };
            if let Some(why) = failed {
                let why = format!("a handler on node {} answered with {why}", node.log_id());
                branch.doom(AbortReason::new(AbortKind::Vetoed).with_source(why));
            }
            let txn = branch.clone();
            branch.leave();
            // The caller then knows the real reason, and so whether to retry, when it sees this.
            dtm_core::internal::reported(&txn).await;
            result
        }))
    }
}

impl<S: tonic::server::NamedService> tonic::server::NamedService for ServerService<S> {
    const NAME: &'static str = S::NAME;
}

async fn start(node: &Node, token: &HeaderValue) -> Result<Branch<Unsynced>, Error> {
    node.start_branch(token.to_str().unwrap_or_default().parse()?).await
}

fn refusal<B: Default>(error: &Error, request: &HeaderMap) -> Response<B> {
    let text: String = error.to_string().chars().take(500).collect();
    let kind = request.get(CONTENT_TYPE).map(HeaderValue::as_bytes).unwrap_or_default();
    if kind.starts_with(b"application/grpc") {
        return tonic::Status::aborted(text).into_http();
    }
    let mut response = Response::<B>::default();
    *response.status_mut() = match error {
        Error::Invalid(_) => StatusCode::BAD_REQUEST,
        Error::Refused(_) | Error::Ended(_) | Error::Aborted(_) => StatusCode::CONFLICT,
        _ => StatusCode::SERVICE_UNAVAILABLE,
    };
    let text = text.replace(|it: char| it != ' ' && !it.is_ascii_graphic(), "?");
    if let Ok(text) = HeaderValue::try_from(text) {
        response.headers_mut().insert("dtm-error", text);
    }
    response
}
