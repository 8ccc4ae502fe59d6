//! The tower layers as actix-web's middleware.
//!
//! Each request is put into the types of the crate `http`, goes through the layer, and is put back for the
//! service inside. actix-web's values must stay on their thread, and no layer spawns a task, so they
//! travel in wrappers that check this.

mod bodies;
mod heads;

use std::cell::Cell;
use std::future::{Ready, ready};
use std::rc::Rc;

use actix_web::body::{BodySize, MessageBody};
use actix_web::dev::{Service, ServiceRequest, ServiceResponse, Transform, forward_ready};
use actix_web::error::ErrorInternalServerError;
use actix_web::{Error, HttpRequest, HttpResponse};
use axum::body::Body;
use futures::future::LocalBoxFuture;
use http::{Request, Response};
use send_wrapper::SendWrapper;
use tower::util::BoxCloneService;
use tower::{Layer, ServiceExt, service_fn};

use crate::{IdempotencyLayer, ServerLayer, TransactionLayer};

type Inside = BoxCloneService<Request<Body>, Response<Body>, SendWrapper<Error>>;
type Around = dyn Fn(Inside) -> Inside;

/// What `App::wrap` makes of a [`TransactionLayer`], a [`ServerLayer`] or an [`IdempotencyLayer`].
pub struct ActixMiddleware<S> {
    service: Rc<S>,
    around: Rc<Around>,
}

/// What actix-web has for one request that the layer's types have no place for.
#[derive(Default)]
struct Kept {
    /// Routing needs the only handle, so this is empty while the service has it.
    request: Cell<Option<HttpRequest>>,
    /// With its error and its extensions.
    response: Cell<Option<HttpResponse<()>>>,
    /// The service's response has no body, which is not the same as an empty one.
    lacks_body: Cell<bool>,
}

macro_rules! transform {
    ($($layer:ty),*) => {$(
        impl<S, B> Transform<S, ServiceRequest> for $layer
        where
            S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error> + 'static,
            B: MessageBody + 'static,
        {
            type Response = ServiceResponse;
            type Error = Error;
            type Transform = ActixMiddleware<S>;
            type InitError = ();
            type Future = Ready<Result<ActixMiddleware<S>, ()>>;

            fn new_transform(&self, service: S) -> Self::Future {
                let layer = self.clone();
                let around = move |inside: Inside| {
                    let whole = layer.layer(inside);
                    Inside::new(ServiceExt::<Request<Body>>::map_response(whole, |it| it.map(Body::new)))
                };
                ready(Ok(ActixMiddleware { service: Rc::new(service), around: Rc::new(around) }))
            }
        }
    )*};
}
transform!(TransactionLayer, ServerLayer, IdempotencyLayer);

impl<S, B> Service<ServiceRequest> for ActixMiddleware<S>
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error> + 'static,
    B: MessageBody + 'static,
{
    type Response = ServiceResponse;
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<ServiceResponse, Error>>;

    forward_ready!(service);

    fn call(&self, request: ServiceRequest) -> Self::Future {
        let kept = Rc::<Kept>::default();
        let shared = SendWrapper::new((self.service.clone(), kept.clone()));
        let whole = (self.around)(Inside::new(service_fn(move |request| {
            let (service, kept) = (*shared).clone();
            SendWrapper::new(async move {
                kept.call(&*service, request).await.map_err(SendWrapper::new)
            })
        })));
        Box::pin(async move {
            let (own, payload) = request.into_parts();
            let request = heads::request_of(&own, bodies::from_payload(payload))?;
            kept.request.set(Some(own));
            let (head, body) =
                whole.oneshot(request).await.map_err(SendWrapper::take)?.into_parts();
            let response = heads::restore_response(head, kept.response.take())?;
            Ok(ServiceResponse::new(
                kept.take_request()?,
                response.set_body(bodies::restore(body, kept.lacks_body.get())),
            ))
        })
    }
}

impl Kept {
    async fn call<S, B>(&self, service: &S, request: Request<Body>) -> Result<Response<Body>, Error>
    where
        S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error>,
        B: MessageBody + 'static,
    {
        let (head, body) = request.into_parts();
        let mut request =
            ServiceRequest::from_parts(self.take_request()?, bodies::into_payload(body));
        heads::update_request(&mut request, head);
        let (request, response) = service.call(request).await?.into_parts();
        let (mut own, body) = response.into_parts();
        self.lacks_body.set(body.size() == BodySize::None);
        let response = heads::response_of(&mut own, bodies::from_message(body.boxed()));
        self.request.set(Some(request));
        self.response.set(Some(own));
        response
    }

    fn take_request(&self) -> Result<HttpRequest, Error> {
        self.request.take().ok_or_else(|| ErrorInternalServerError("the request was handled twice"))
    }
}

impl<S> std::fmt::Debug for ActixMiddleware<S> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ActixMiddleware").finish_non_exhaustive()
    }
}
