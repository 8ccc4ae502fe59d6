//! A transaction for each request.

use std::task::{Context, Poll};
use std::time::Duration;

use dtm_core::current;
use dtm_core::internal::layers::{bare, conflict, has_expired_unused, is_traced, sure_isolation};
use dtm_core::{AbortKind, AbortReason, Error, FullText, Isolation, Node, Txn, TxnRef};
use futures::future::BoxFuture;
use http::header::RETRY_AFTER;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, StatusCode};
use http_body::Body;
use tower::{Layer, Service};

use super::rule::{ReplyHead, Rule, is_grpc, is_internal_error};
use super::server::{Reply, Served, ServerLayer, call, is_own_route};
use super::{ReplyBody, TOKEN_HEADER, refusal};

const OUTCOME_HEADER: HeaderName = HeaderName::from_static("dtm-outcome");

/// Runs each request in a transaction, which ends before the response is sent.
///
/// It commits if the status is below 400, and aborts if not, so a handler may return any
/// `IntoResponse`. If the commit does not succeed, the handler's response is replaced:
///
/// | The transaction | Status | The header `dtm-outcome` |
/// |---|---|---|
/// | met a conflict, or could not begin | 503, with `Retry-After` | `retryable` |
/// | aborted for another reason | 500 | `aborted` |
/// | is in doubt | 500 | `in-doubt` |
///
/// A handler's own 500 becomes the first of these if a conflict caused it. A request that never uses
/// its transaction keeps its response, however long it takes. A streamed body runs after
/// the end, with no transaction. A request that has a caller's transaction joins that instead, on
/// either side of [`ServerLayer`]. Applied twice, the outer layer begins the transaction and the inner
/// one joins it. Put it inside any middleware that spawns a task.
///
/// ```
/// # fn add(node: &dtm_core::Node, routes: axum::Router) -> axum::Router {
/// routes.layer(dtm_net::TransactionLayer::new(node).retryable_status(http::StatusCode::CONFLICT))
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct TransactionLayer {
    node: Node,
    rule: Rule,
    timeout: Option<Duration>,
    isolation: Option<Isolation>,
    retryable_status: StatusCode,
    aborted_status: StatusCode,
    in_doubt_status: StatusCode,
}

/// The service that [`TransactionLayer`] makes.
#[derive(Clone, Debug)]
pub struct TransactionService<S> {
    layer: TransactionLayer,
    inner: S,
}

/// Marks a request with the transaction that a layer has begun for it.
#[derive(Clone)]
pub(super) struct Begun(pub TxnRef);

/// Why the handler's response is not sent.
#[derive(Clone, Copy, PartialEq)]
enum Setback {
    Retryable,
    Aborted,
    InDoubt,
}

impl TransactionLayer {
    /// Begins transactions on `node`.
    pub fn new(node: &Node) -> Self {
        Self {
            node: node.clone(),
            rule: Rule::default(),
            timeout: None,
            isolation: None,
            retryable_status: StatusCode::SERVICE_UNAVAILABLE,
            aborted_status: StatusCode::INTERNAL_SERVER_ERROR,
            in_doubt_status: StatusCode::INTERNAL_SERVER_ERROR,
        }
    }

    /// Says which responses abort the transaction, in place of [`ReplyHead::is_error`].
    pub fn failure_when(
        mut self,
        is_failure: impl Fn(&ReplyHead<'_>) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.rule = Rule::new(is_failure);
        self
    }

    /// The timeout of the transactions that it begins, in place of the node's default.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// The isolation of the transactions that it begins. A request whose caller's transaction has
    /// less is aborted.
    pub fn isolation(mut self, isolation: Isolation) -> Self {
        self.isolation = Some(isolation);
        self
    }

    /// The status after an abort that the same request may not meet again.
    pub fn retryable_status(mut self, status: StatusCode) -> Self {
        self.retryable_status = status;
        self
    }

    /// The status after any other abort of a request that its handler had answered well.
    pub fn aborted_status(mut self, status: StatusCode) -> Self {
        self.aborted_status = status;
        self
    }

    /// The status while the outcome is not known. Proxies and clients repeat a request after 502,
    /// 503 or 504, so avoid those.
    pub fn in_doubt_status(mut self, status: StatusCode) -> Self {
        self.in_doubt_status = status;
        self
    }

    /// Runs a request that carries no token, in the transaction that it has or in a new one.
    async fn run<S, In, Out>(self, inner: S, request: Request<In>) -> Result<Reply<Out>, S::Error>
    where
        S: Service<Request<In>, Response = Response<Out>>,
        Out: Body,
    {
        let marks = request.extensions();
        let served = marks.get::<Served>().and_then(|served| served.0.clone());
        let marked = served.or_else(|| marks.get::<Begun>().map(|begun| begun.0.clone()));
        if request.uri().path() == crate::link::PATH {
            call(inner, request).await
        } else if let Some(txn) = marked {
            self.join(txn, true, inner, request).await
        } else if let Ok(txn) = current() {
            self.join(txn, false, inner, request).await
        } else {
            self.own(inner, request).await
        }
    }

    async fn own<S, In, Out>(
        self,
        inner: S,
        mut request: Request<In>,
    ) -> Result<Reply<Out>, S::Error>
    where
        S: Service<Request<In>, Response = Response<Out>>,
        Out: Body,
    {
        let grpc = is_grpc(request.headers());
        let txn = match self.begin(request.headers()).await {
            Ok(txn) => txn,
            // These must answer while the node shuts down, or is at its limit.
            Err(_) if is_own_route(request.uri().path()) => return call(inner, request).await,
            Err(error) => return Ok(self.answer(Setback::Retryable, &error, grpc)),
        };
        request.extensions_mut().insert(Begun(txn.clone()));
        let mut response = txn.scope(call(inner, request)).await?;
        let rule = self.rule.or_inner(response.extensions_mut());
        let (status, headers, ended) = (response.status(), response.headers(), txn.clone());
        let (setback, cause) = match rule.failure(status, headers) {
            Some(why) => {
                let reason = txn.abort_with(format!("its handler answered with {why}")).await;
                // A store that has lent its connection may learn of a conflict only as it rolls back.
                if !is_internal_error(status, headers) || conflict(&ended).is_none() {
                    return Ok(response);
                }
                (Setback::Retryable, reason.into())
            }
            None => match txn.commit().await {
                Ok(()) => return Ok(response),
                Err(_) if has_expired_unused(&ended) => return Ok(response),
                Err(error @ Error::InDoubt(_)) => (Setback::InDoubt, error),
                Err(error) if error.is_retryable() => (Setback::Retryable, error),
                Err(error) => (Setback::Aborted, error),
            },
        };
        let grpc = grpc && is_grpc(response.headers());
        let mut answer = self.answer(setback, &cause, grpc);
        if grpc {
            *answer.status_mut() = StatusCode::OK;
        }
        Ok(answer)
    }

    /// `is_judged` says that an outer layer ends the work by the response, with this one's rule.
    async fn join<S, In, Out>(
        self,
        txn: TxnRef,
        is_judged: bool,
        inner: S,
        request: Request<In>,
    ) -> Result<Reply<Out>, S::Error>
    where
        S: Service<Request<In>, Response = Response<Out>>,
        Out: Body,
    {
        if let Some(reason) = self.lack_of_isolation(&txn) {
            txn.doom(reason.clone());
            return Ok(self.answer(Setback::Aborted, &reason.into(), is_grpc(request.headers())));
        }
        let mut result = txn.scope(call(inner, request)).await;
        let failure = match &mut result {
            Ok(response) if is_judged => {
                self.rule.leave_in(response.extensions_mut());
                None
            }
            Ok(response) => {
                let rule = self.rule.clone().unless_failed(response.extensions());
                rule.failure(response.status(), response.headers())
            }
            Err(_) => Some("an error".into()),
        };
        if let Some(why) = failure {
            let reason = conflict(&txn).unwrap_or(AbortKind::Aborted.into());
            txn.doom(reason.with_source(format!("a handler answered with {why}")));
        }
        result
    }

    fn begin(&self, headers: &HeaderMap) -> impl Future<Output = Result<Txn, Error>> {
        let mut options = self.node.transaction();
        if let Some(timeout) = self.timeout {
            options = options.timeout(timeout);
        }
        if let Some(isolation) = self.isolation {
            options = options.isolation(isolation);
        }
        // Under a request's span that is exported, the transaction belongs to that one's trace.
        if let Some(parent) = headers.get("traceparent").and_then(|it| it.to_str().ok())
            && !is_traced()
        {
            options = options.trace_parent(parent);
        }
        options.begin()
    }

    fn lack_of_isolation(&self, joined: &TxnRef) -> Option<AbortReason> {
        let has = sure_isolation(joined);
        let needs = self.isolation.filter(|needs| *needs > has)?;
        let why = format!(
            "a service needs the isolation `{needs}`, and the transaction has only `{has}`; begin it with `{needs}`"
        );
        Some(AbortReason::new(AbortKind::Vetoed).with_source(why))
    }

    /// The cause goes to the log alone, since it may tell of the service's insides.
    fn answer<B: Default>(&self, setback: Setback, cause: &Error, grpc: bool) -> Response<B> {
        let (status, code, word) = match setback {
            Setback::Retryable => (self.retryable_status, tonic::Code::Aborted, "retryable"),
            Setback::Aborted => (self.aborted_status, tonic::Code::Internal, "aborted"),
            Setback::InDoubt => (self.in_doubt_status, tonic::Code::Unknown, "in-doubt"),
        };
        match setback {
            Setback::Retryable => {
                tracing::debug!(cause = cause.full_text(), "a request may be sent again")
            }
            _ => tracing::warn!(
                cause = cause.full_text(),
                "a request's transaction has not committed"
            ),
        }
        let mut response = refusal::failure(status, grpc.then(|| tonic::Status::new(code, word)));
        if setback == Setback::Retryable {
            response.headers_mut().insert(RETRY_AFTER, 1.into());
        }
        response.headers_mut().insert(OUTCOME_HEADER, HeaderValue::from_static(word));
        response
    }
}

impl<S> Layer<S> for TransactionLayer {
    type Service = TransactionService<S>;

    fn layer(&self, inner: S) -> TransactionService<S> {
        TransactionService { layer: self.clone(), inner }
    }
}

impl<S, In, Out> Service<Request<In>> for TransactionService<S>
where
    S: Service<Request<In>, Response = Response<Out>, Error: Send, Future: Send>,
    S: Clone + Send + 'static,
    In: Send + 'static,
    Out: Body<Data: Send, Error: Send> + Send + 'static,
{
    type Response = Response<ReplyBody<Out>>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Self::Response, S::Error>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<In>) -> Self::Future {
        // The one that was polled is the one that is ready.
        let spare = self.clone();
        let Self { layer, inner } = std::mem::replace(self, spare);
        Box::pin(self.layer.node.scope(async move {
            if !request.headers().contains_key(TOKEN_HEADER) {
                return layer.run(inner, request).await;
            }
            // The branch starts here, so that nothing further in can work outside it.
            let (server, mut request) = (ServerLayer::new(&layer.node), request);
            server.mark_as_early(&mut request);
            bare(server.serve(request, |request| layer.run(inner, request))).await
        }))
    }
}

impl<S: tonic::server::NamedService> tonic::server::NamedService for TransactionService<S> {
    const NAME: &'static str = S::NAME;
}
