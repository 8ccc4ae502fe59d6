//! The caller's side, for tower.

use std::sync::Arc;
use std::task::{Context, Poll};

use dtm_core::BoxError;
use futures::future::BoxFuture;
use http::{Request, Response};
use http_body::Body;
use tower::{Layer, Service};

use super::body::{Expected, ReplyBody};
use super::outgoing::{Redirect, Withheld};
use super::policy::{Caller, ClientLayer, Route};
use super::scoped::RequestBody;
use super::shared::Shared;

/// The service that [`ClientLayer`] makes.
#[derive(Debug)]
pub struct ClientService<S> {
    policy: ClientLayer,
    inner: Arc<Shared<S>>,
}

impl<S> Layer<S> for ClientLayer {
    type Service = ClientService<S>;

    fn layer(&self, inner: S) -> ClientService<S> {
        ClientService { policy: self.clone(), inner: Shared::new(inner) }
    }
}

impl<S: Clone> Clone for ClientService<S> {
    fn clone(&self) -> Self {
        self.policy.layer(self.inner.service.lock().clone())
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
    S: Send + 'static,
    In: RequestBody,
    Out: Body,
{
    type Response = Response<ReplyBody<Out>>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx, |_| ()).map_err(Into::into)
    }

    fn call(&mut self, request: Request<In>) -> Self::Future {
        let (policy, inner, made_in) = (self.policy.clone(), self.inner.clone(), Caller::now());
        Box::pin(async move {
            // A future that was spawned has no scope of its own, and belongs to its maker's.
            let caller = match Caller::now() {
                Caller::Unknown => made_in,
                caller => caller,
            };
            let (mut head, mut body) = request.into_parts();
            let route = policy.route(caller, &head.uri, &mut head.headers, &mut head.extensions)?;
            if let Route::Outgoing(call) = &route {
                body = body.run_in(call.txn());
            }
            let method = head.method.clone();
            let sent = inner.call(Request::from_parts(head, body)).await.map_err(Into::into)?;
            drop(inner);
            let response = sent.await.map_err(Into::into)?;
            let (mut head, mut body) = response.map(ReplyBody::new).into_parts();
            match route {
                Route::Plain => {}
                Route::Unlisted => _ = head.extensions.insert(Withheld),
                Route::Carried => policy.rule.leave_in(&mut head.extensions),
                Route::Outgoing(call) => {
                    let rule = policy.rule.or_inner(&mut head.extensions);
                    let reading = call.answered(&head, &rule, Redirect::NotFollowed)?;
                    if let Some((reading, rest)) =
                        reading.zip(Expected::after(&method, &head, rule))
                    {
                        body.watch(rest, reading);
                    }
                }
            }
            Ok(Response::from_parts(head, body))
        })
    }
}
