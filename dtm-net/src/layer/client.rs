//! The caller's side.

use std::task::{Context, Poll};

use dtm_core::{AbortKind, AbortReason, BoxError, BranchToken, Error, TxnRef};
use futures::future::BoxFuture;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use tower::{Layer, Service};

use super::{TOKEN_HEADER, failure};

/// Makes each request of a tower or reqwest client a branch of the current transaction.
///
/// | The callee | and the call | Then |
/// |---|---|---|
/// | joined | succeeded | its work is part of the transaction |
/// | joined | failed, or was dropped | the transaction aborts, so a retry cannot work twice |
/// | did not join | failed, or was dropped | the token is revoked, and the call may be retried |
/// | did not join | succeeded | the call fails and the transaction aborts |
///
/// A request outside a transaction is left as it is. Call services that take no part through
/// another client, or inside [`dtm_core::without_transaction`]. Put retries outside this layer.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct ClientLayer {}

/// The service that [`ClientLayer`] makes.
#[derive(Clone, Debug)]
pub struct ClientService<S>(S);

/// A request that is under way with a token.
struct Call {
    txn: TxnRef,
    token: Option<BranchToken>,
}

impl ClientLayer {
    /// The layer.
    pub fn new() -> Self {
        Self {}
    }
}

impl<S> Layer<S> for ClientLayer {
    type Service = ClientService<S>;

    fn layer(&self, inner: S) -> ClientService<S> {
        ClientService(inner)
    }
}

impl<S, In, Out> Service<Request<In>> for ClientService<S>
where
    S: Service<
            Request<In>,
            Response = Response<Out>,
            Error: Into<BoxError>,
            Future: Send + 'static,
        >,
{
    type Response = Response<Out>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Response<Out>, BoxError>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.0.poll_ready(cx).map_err(Into::into)
    }

    fn call(&mut self, mut request: Request<In>) -> Self::Future {
        let sent = Call::begin(request.headers_mut()).map(|call| (call, self.0.call(request)));
        Box::pin(async move {
            let (call, response) = sent?;
            let response = response.await.map_err(Into::into)?;
            call.map(|call| call.answered(response.status(), response.headers())).transpose()?;
            Ok(response)
        })
    }
}

#[cfg(feature = "reqwest")]
#[dtm_core::async_trait]
impl reqwest_middleware::Middleware for ClientLayer {
    async fn handle(
        &self,
        mut request: reqwest::Request,
        extensions: &mut http::Extensions,
        next: reqwest_middleware::Next<'_>,
    ) -> reqwest_middleware::Result<reqwest::Response> {
        let failed = reqwest_middleware::Error::middleware;
        let call = Call::begin(request.headers_mut()).map_err(failed)?;
        let response = next.run(request, extensions).await?;
        let answered = call.map(|call| call.answered(response.status(), response.headers()));
        answered.transpose().map_err(failed).map(|_| response)
    }
}

impl Call {
    fn begin(headers: &mut HeaderMap) -> Result<Option<Self>, Error> {
        let Ok(txn) = dtm_core::current() else { return Ok(None) };
        let token = txn.add_branch()?;
        let value = |text: String| HeaderValue::try_from(text).expect("it has a safe alphabet");
        let mut secret = value(token.to_string());
        secret.set_sensitive(true);
        headers.insert(TOKEN_HEADER, secret);
        headers.entry("traceparent").or_insert_with(|| value(txn.trace_parent()));
        Ok(Some(Self { txn, token: Some(token) }))
    }

    fn answered(mut self, status: StatusCode, headers: &HeaderMap) -> Result<(), Error> {
        match (self.joined(), failure(status, headers)) {
            (true, None) | (false, Some(_)) => {}
            (true, Some(why)) => self.doom(AbortKind::Vetoed, format!("a call failed with {why}")),
            (false, None) => {
                let why = "a service answered with success and never joined, so its work is \
                           outside the transaction; give it `dtm_net::ServerLayer`";
                self.doom(AbortKind::SyncFail, why.into());
                return self.txn.check();
            }
        }
        Ok(())
    }

    /// Revokes the token unless the callee has used it, so that it cannot be used later.
    fn joined(&mut self) -> bool {
        self.token.take().is_some_and(|token| !self.txn.revoke_branch(&token))
    }

    fn doom(&self, kind: AbortKind, why: String) {
        self.txn.doom(AbortReason::new(kind).with_source(why));
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        if self.joined() {
            self.doom(AbortKind::CommFail, "a call reached its service, and no reply came".into());
        }
    }
}
