//! The callee's side.

use std::task::{Context, Poll};

use dtm_core::internal::layers::{abort_reported, bare, conflict, is_scoped, takes_part};
use dtm_core::{
    AbortKind, AbortReason, Branch, BranchToken, Error, FullText, Node, TxnRef, Unsynced,
};
use futures::future::BoxFuture;
use http::{HeaderValue, Method, Request, Response};
use http_body::Body;
use tower::{Layer, Service};

use super::body::{Expected, ReplyBody, Watcher};
use super::drain::{Requests, Running};
use super::per_request::Begun;
use super::rule::{ReplyHead, Rule};
use super::{TOKEN_HEADER, refusal};

tokio::task_local! {
    /// Set while a layer runs the service under it.
    static SERVING: ();
}

/// Runs each request that carries a token in its caller's transaction, for axum or tonic.
///
/// The handler finds it with [`dtm_core::current`], and `#[transactional]` joins it. So does a
/// streamed body: the branch ends with the reply. A status of 400 or more, a gRPC error, a body that
/// fails, a panic or a cancellation aborts the whole transaction. A request with no token has no
/// transaction, unless a [`TransactionLayer`](crate::TransactionLayer) gives it one. Applied twice, the layer acts once.
/// Its node is the [default](Node::scope) for its handlers.
///
/// A token that cannot start is answered with 400, 409 or 503, and in gRPC with `ABORTED` or
/// `UNAVAILABLE` too. The handler does not run. The header `dtm-error` says why.
#[derive(Clone, Debug)]
pub struct ServerLayer {
    node: Node,
    rule: Rule,
    requests: Requests,
}

/// The service that [`ServerLayer`] makes.
#[derive(Clone, Debug)]
pub struct ServerService<S> {
    layer: ServerLayer,
    inner: S,
}

/// Marks a request that has passed a layer, with the transaction that it got there.
#[derive(Clone)]
pub(super) struct Served(pub Option<TxnRef>);

/// Marks a request whose branch a `TransactionLayer` has started ahead of the application's own layer,
/// in a transaction that was not on this node before.
#[derive(Clone)]
struct Newcomer;

/// A request that works in its caller's transaction.
struct Serving {
    txn: TxnRef,
    /// `None` once the work is complete.
    branch: Option<Branch<Unsynced>>,
    node: Node,
    _running: Running,
}

impl ServerLayer {
    /// Starts branches on `node`, which needs a [`Link`](crate::Link).
    pub fn new(node: &Node) -> Self {
        Self { node: node.clone(), rule: Rule::default(), requests: Requests::default() }
    }

    /// Says which replies abort the transaction, in place of [`ReplyHead::is_error`]. The rule is
    /// asked about the head, and then about the trailers. Give the caller's layer the same one.
    #[must_use]
    pub fn failure_when(
        mut self,
        is_failure: impl Fn(&ReplyHead<'_>) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.rule = Rule::new(is_failure);
        self
    }

    /// Refuses new requests from now on, and waits until the running ones have sent their replies.
    ///
    /// It covers every clone of this layer. Calls that belong to a transaction which is already
    /// here are still served. Await it, and then [`Node::shutdown`], before the server stops
    /// listening. If this is cancelled, new requests stay refused.
    pub async fn drain(&self) {
        self.requests.drain().await;
    }

    /// Lets a layer further in refuse the request during a drain, as it would have refused its token.
    pub(super) fn mark_as_early<B>(&self, request: &mut Request<B>) {
        let token =
            request.headers().get(TOKEN_HEADER).and_then(|it| it.to_str().ok()?.parse().ok());
        if token.is_some_and(|token: BranchToken| !takes_part(&self.node, token.txn())) {
            request.extensions_mut().insert(Newcomer);
        }
    }

    /// Starts the request's branch, if it has a token, and has `handle` answer it.
    pub(super) async fn serve<In, Out: Body, E, F>(
        self,
        mut request: Request<In>,
        handle: impl FnOnce(Request<In>) -> F,
    ) -> Result<Reply<Out>, E>
    where
        F: Future<Output = Result<Reply<Out>, E>>,
    {
        let running = self.requests.enter();
        // Taken out, so that a handler that forwards headers does not pass on a used token.
        let token = request.headers_mut().remove(TOKEN_HEADER);
        // A `TransactionLayer` further out leaves this.
        let begun = request.extensions().get::<Begun>().cloned();
        let branch = match self.admit(token.as_ref(), &running).await {
            Ok(branch) => branch,
            Err(error) => {
                if token.is_some() {
                    tracing::warn!(
                        error = error.full_text(),
                        "a call could not join its transaction"
                    );
                }
                return Ok(refusal::response(&error, request.headers()));
            }
        };
        request.extensions_mut().insert(Served(branch.as_deref().cloned()));
        let method = request.method().clone();
        let handle = SERVING.scope((), async move { handle(request).await });
        let Some(branch) = branch else {
            let response = match begun {
                Some(Begun(txn)) => txn.scope(handle).await?,
                None => handle.await?,
            };
            return Ok(run_to_end(running, &method, response));
        };
        let result = branch.scope(handle).await;
        let (txn, node) = (branch.clone(), self.node);
        let serving = Serving { txn, branch: Some(branch), node, _running: running };
        let (result, ending) = match result {
            Ok(response) => {
                let (mut head, mut body) = response.into_parts();
                // A handler that passes on another service's refusal has still run.
                head.headers.remove(refusal::ERROR_HEADER);
                let rule = self.rule.or_inner(&mut head.extensions);
                let failure = rule.failure(head.status, &head.headers);
                let ending = match Expected::after(&method, &head, rule) {
                    Some(rest) if failure.is_none() => {
                        body.watch(rest, serving);
                        None
                    }
                    _ => Box::new(serving).end(failure),
                };
                (Ok(Response::from_parts(head, body)), ending)
            }
            Err(error) => (Err(error), Box::new(serving).end(Some("an error".into()))),
        };
        if let Some(ending) = ending {
            ending.await;
        }
        result
    }

    async fn admit(
        &self,
        token: Option<&HeaderValue>,
        running: &Running,
    ) -> Result<Option<Branch<Unsynced>>, Error> {
        let parse = |text: &HeaderValue| text.to_str().unwrap_or_default().parse::<BranchToken>();
        let token = token.map(parse).transpose()?;
        let is_here = |token: &BranchToken| takes_part(&self.node, token.txn());
        match token {
            _ if running.is_late && !token.as_ref().is_some_and(is_here) => Err(Error::ShutDown),
            Some(token) => self.node.start_branch(token).await.map(Some),
            None => Ok(None),
        }
    }

    /// Serves a request that an outer layer has dealt with.
    async fn pass<S, In, Out>(self, inner: S, request: Request<In>) -> Result<Reply<Out>, S::Error>
    where
        S: Service<Request<In>, Response = Response<Out>>,
        Out: Body,
    {
        let (running, method) = (self.requests.enter(), request.method().clone());
        if running.is_late && request.extensions().get::<Newcomer>().is_some() {
            return Ok(refusal::response(&Error::ShutDown, request.headers()));
        }
        // Something between the two layers may have moved the request to a task of its own.
        let moved = request.extensions().get::<Served>().filter(|_| !is_scoped());
        let txn = moved.and_then(|served| served.0.clone());
        let handle = call(inner, request);
        let mut response = match txn {
            Some(txn) => txn.scope(handle).await?,
            None => handle.await?,
        };
        self.rule.leave_in(response.extensions_mut());
        Ok(run_to_end(running, &method, response))
    }
}

/// Keeps the request counted until its reply has been sent.
fn run_to_end<B: Body>(running: Running, method: &Method, response: Reply<B>) -> Reply<B> {
    let (head, mut body) = response.into_parts();
    if let Some(rest) = Expected::after(method, &head, Rule::default()) {
        body.watch(rest, running);
    }
    Response::from_parts(head, body)
}

/// Whether the path is that of a mounted link, the XA gateway or the admin routes. A shutdown waits
/// for outcomes that come through them, so they answer all through a drain.
pub(super) fn is_own_route(path: &str) -> bool {
    path == crate::link::PATH || ["/dtm/xa/", "/dtm/admin/"].iter().any(|it| path.starts_with(it))
}

pub(super) type Reply<B> = Response<ReplyBody<B>>;

/// Calls a service that is ready, once this future runs.
pub(super) async fn call<S, In, Out>(
    mut inner: S,
    request: Request<In>,
) -> Result<Reply<Out>, S::Error>
where
    S: Service<Request<In>, Response = Response<Out>>,
    Out: Body,
{
    Ok(inner.call(request).await?.map(ReplyBody::new))
}

impl<S> Layer<S> for ServerLayer {
    type Service = ServerService<S>;

    fn layer(&self, inner: S) -> ServerService<S> {
        ServerService { layer: self.clone(), inner }
    }
}

impl<S, In, Out> Service<Request<In>> for ServerService<S>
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
            let served =
                request.extensions().get::<Served>().is_some() || SERVING.try_with(|()| ()).is_ok();
            if request.headers().contains_key(TOKEN_HEADER) {
                bare(layer.serve(request, |request| call(inner, request))).await
            } else if served {
                layer.pass(inner, request).await
            } else if is_own_route(request.uri().path()) {
                bare(call(inner, request)).await
            } else {
                bare(layer.serve(request, |request| call(inner, request))).await
            }
        }))
    }
}

impl<S: tonic::server::NamedService> tonic::server::NamedService for ServerService<S> {
    const NAME: &'static str = S::NAME;
}

impl Serving {
    fn doom(&self, reason: AbortReason, what: &str) {
        let why = format!("a handler on node {} {what}", self.node.log_id());
        self.txn.doom(reason.with_source(why));
    }

    fn leave(&mut self) {
        self.branch.take().into_iter().for_each(Branch::leave);
    }
}

impl Watcher for Serving {
    fn scope(&self) -> Option<&TxnRef> {
        Some(&self.txn)
    }

    /// The caller may commit without reading such a body.
    fn is_made(&mut self) {
        self.leave();
    }

    fn end(mut self: Box<Self>, failure: Option<String>) -> Option<BoxFuture<'static, ()>> {
        if let Some(why) = failure {
            // After a conflict the caller may try again.
            let reason = conflict(&self.txn).unwrap_or(AbortKind::Vetoed.into());
            self.doom(reason, &format!("answered with {why}"));
        }
        self.leave();
        // The caller then knows the real reason, and so whether to retry, when it sees the reply.
        let aborted = self.txn.check().is_err();
        aborted.then(|| Box::pin(async move { abort_reported(&self.txn).await }) as _)
    }

    fn cut_short(self: Box<Self>, _: bool) {
        if self.branch.is_some() {
            self.doom(AbortKind::CommFail.into(), "was cut off while it streamed its reply");
        }
    }
}
