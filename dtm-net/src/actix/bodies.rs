//! Bodies, between actix-web's types and those of `http`. None is read ahead.

use std::pin::Pin;
use std::task::{Context, Poll};

use actix_web::body::{BodySize, BodyStream, BoxBody, MessageBody, SizedStream};
use actix_web::dev::Payload;
use actix_web::error::PayloadError;
use axum::body::Body;
use bytes::Bytes;
use futures::TryStreamExt;
use http_body::{Frame, SizeHint};
use send_wrapper::SendWrapper;

struct Message(SendWrapper<BoxBody>);

pub(super) fn from_payload(payload: Payload) -> Body {
    Body::from_stream(SendWrapper::new(payload))
}

pub(super) fn into_payload(body: Body) -> Payload {
    let own = |error: axum::Error| {
        error.into_inner().downcast().map_or(PayloadError::Incomplete(None), |own| *own)
    };
    Payload::Stream { payload: Box::pin(body.into_data_stream().map_err(own)) }
}

pub(super) fn from_message(body: BoxBody) -> Body {
    Body::new(Message(SendWrapper::new(body)))
}

pub(super) fn restore(body: Body, was_none: bool) -> BoxBody {
    match http_body::Body::size_hint(&body).exact() {
        Some(0) if was_none => actix_web::body::None::new().boxed(),
        Some(size) => SizedStream::new(size, body.into_data_stream()).boxed(),
        None => BodyStream::new(body.into_data_stream()).boxed(),
    }
}

impl http_body::Body for Message {
    type Data = Bytes;
    type Error = String;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, String>>> {
        self.0.as_pin_mut().poll_next(cx).map_ok(Frame::data).map_err(|error| error.to_string())
    }

    fn size_hint(&self) -> SizeHint {
        match self.0.size() {
            BodySize::None => SizeHint::with_exact(0),
            BodySize::Sized(size) => SizeHint::with_exact(size),
            BodySize::Stream => SizeHint::default(),
        }
    }
}
