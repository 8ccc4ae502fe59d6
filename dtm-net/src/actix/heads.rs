//! The heads of requests and responses, between actix-web's types and those of `http`.
//!
//! The layers' own marks ride in actix-web's extensions, so that one layer sees another's.

use actix_web::dev::ServiceRequest;
use actix_web::error::{ErrorBadRequest, ErrorInternalServerError};
use actix_web::http::StatusCode;
use actix_web::http::header::{HeaderName, HeaderValue};
use actix_web::{Error, HttpMessage, HttpRequest, HttpResponse};
use axum::body::Body;
use http::{Extensions, Request, Response, request, response};

use crate::layer::HandlerFailed;
use crate::{TOKEN_HEADER, User};

pub(super) fn request_of(own: &HttpRequest, body: Body) -> Result<Request<Body>, Error> {
    let mut request = Request::builder().method(own.method().as_str()).uri(own.uri().to_string());
    for (name, value) in own.headers() {
        request = request.header(name.as_str(), value.as_bytes());
    }
    let mut request = request.body(body).map_err(ErrorBadRequest)?;
    *request.extensions_mut() = own.extensions_mut().remove::<Extensions>().unwrap_or_default();
    if let Some(user) = own.extensions().get::<User>() {
        request.extensions_mut().insert(user.clone());
    }
    Ok(request)
}

/// A layer changes no header of a request but that of the token, which it takes out.
pub(super) fn update_request(own: &mut ServiceRequest, head: request::Parts) {
    if !head.headers.contains_key(TOKEN_HEADER) {
        own.headers_mut().remove(TOKEN_HEADER.as_str());
    }
    own.extensions_mut().insert(head.extensions);
}

pub(super) fn response_of(own: &mut HttpResponse<()>, body: Body) -> Result<Response<Body>, Error> {
    let mut response = Response::builder().status(own.status().as_u16());
    for (name, value) in own.headers() {
        response = response.header(name.as_str(), value.as_bytes());
    }
    let mut response = response.body(body).map_err(ErrorInternalServerError)?;
    *response.extensions_mut() = own.extensions_mut().remove::<Extensions>().unwrap_or_default();
    if own.error().is_some() && own.status().as_u16() < 400 {
        response.extensions_mut().insert(HandlerFailed);
    }
    Ok(response)
}

/// `own` is the service's response, if that has run.
pub(super) fn restore_response(
    head: response::Parts,
    own: Option<HttpResponse<()>>,
) -> Result<HttpResponse<()>, Error> {
    let status = StatusCode::from_u16(head.status.as_u16()).map_err(ErrorInternalServerError)?;
    let mut own = own.unwrap_or_else(|| HttpResponse::with_body(status, ()));
    *own.status_mut() = status;
    own.headers_mut().clear();
    for (name, value) in &head.headers {
        let name = HeaderName::from_bytes(name.as_ref()).map_err(ErrorInternalServerError)?;
        own.headers_mut().append(
            name,
            HeaderValue::from_bytes(value.as_bytes()).map_err(ErrorInternalServerError)?,
        );
    }
    own.extensions_mut().insert(head.extensions);
    Ok(own)
}
