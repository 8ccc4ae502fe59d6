//! Following a reply's body to its end, since a call has succeeded only when all of it has.
//!
//! The layers give back the type of body that they were given. So they can follow only the boxed
//! types, which can hold a [`Watched`] of themselves.

use std::any::Any;
use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use dtm_core::BoxError;
use futures::FutureExt;
use futures::future::BoxFuture;
use http::header::CONTENT_LENGTH;
use http::response::Parts;
use http::{Method, StatusCode};
use http_body::{Body, Frame, SizeHint};
use http_body_util::combinators::{BoxBody, UnsyncBoxBody};
use parking_lot::Mutex;

use super::rule::{Rule, is_grpc};

/// One end of a call, which learns how the reply ended.
pub(super) trait Watcher: Send + Sync + Unpin + 'static {
    /// Runs one poll of the body.
    fn around<T>(&self, poll: impl FnOnce() -> T) -> T {
        poll()
    }

    /// Says whether the body is made while it is sent, and so is at work until it ends.
    fn streams(&mut self, _streams: bool) {}

    /// The body has ended, well or with this failure. Its last frame waits for the future.
    fn end(self, failure: Option<String>) -> Option<BoxFuture<'static, ()>>;

    /// The body was dropped before its end. `begun` says whether anybody had started to read it.
    fn cut_short(self, begun: bool);
}

/// What a reply's head says about its body.
pub(super) struct Expected {
    rule: Rule,
    status: StatusCode,
    grpc: bool,
    /// The bytes that are still to come, if the head gives a length.
    left: Option<u64>,
}

type Polled<B> = Option<Result<Frame<Bytes>, <B as Body>::Error>>;

/// A body that tells a [`Watcher`] how it ends.
pub(super) struct Watched<B: Body, W: Watcher> {
    body: B,
    expected: Expected,
    watcher: Option<W>,
    begun: bool,
    /// The last frame, and what it waits for. The mutex only makes the type `Sync`.
    last: Option<(Polled<B>, Mutex<BoxFuture<'static, ()>>)>,
}

impl Expected {
    /// `None` if the reply has no body, and so ends with its head.
    pub fn after(method: &Method, head: &Parts, rule: Rule) -> Option<Self> {
        let (status, grpc) = (head.status, is_grpc(&head.headers));
        let length = head.headers.get(CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
        let left = length.filter(|_| !grpc);
        let ends_here = method == Method::HEAD
            || method == Method::CONNECT
            || status.is_informational()
            || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
            || head.headers.contains_key("grpc-status")
            || left == Some(0);
        (!ends_here).then_some(Self { rule, status, grpc, left })
    }
}

/// Has `watcher` follow `body`. It is given back if the body is not of a type that can be followed.
pub(super) fn watch<B: 'static, W: Watcher>(
    body: &mut B,
    expected: Expected,
    watcher: W,
) -> Option<W> {
    let grpc = expected.grpc;
    macro_rules! rebox {
        ($($boxed:ty),+) => {$(
            if let Some(body) = (body as &mut dyn Any).downcast_mut::<$boxed>() {
                *body = <$boxed>::new(Watched::new(std::mem::take(body), expected, watcher));
                return None;
            }
        )+};
    }
    rebox!(axum::body::Body, tonic::body::Body);
    rebox!(BoxBody<Bytes, BoxError>, BoxBody<Bytes, Infallible>, BoxBody<Bytes, std::io::Error>);
    rebox!(UnsyncBoxBody<Bytes, BoxError>, UnsyncBoxBody<Bytes, Infallible>);
    rebox!(UnsyncBoxBody<Bytes, std::io::Error>, UnsyncBoxBody<Bytes, tonic::Status>);
    if grpc {
        static WARNED: std::sync::Once = std::sync::Once::new();
        WARNED.call_once(|| {
            tracing::warn!(
                body = std::any::type_name::<B>(),
                "a layer cannot see the trailers of this type of body; under the layer, map \
                 replies with `tonic::body::Body::new`"
            );
        });
    }
    Some(watcher)
}

impl<B: Body, W: Watcher> Watched<B, W> {
    pub fn new(body: B, expected: Expected, mut watcher: W) -> Self {
        let over = body.is_end_stream();
        watcher.streams(!over && (expected.grpc || body.size_hint().exact().is_none()));
        let mut watched = Self { body, expected, watcher: Some(watcher), begun: false, last: None };
        if over {
            watched.watcher.take().and_then(|watcher| watcher.end(None));
        }
        watched
    }

    /// Whether the reply ends with this frame, and if so with which failure.
    fn ending(&mut self, polled: &Polled<B>) -> Option<Option<String>> {
        let Expected { rule, status, left, .. } = &mut self.expected;
        let frame = match polled {
            Some(Ok(frame)) => frame,
            Some(Err(_)) => return Some(Some("an error in the body".into())),
            None if left.is_some() => return Some(Some("a body that is too short".into())),
            None => return Some(None),
        };
        if let Some(trailers) = frame.trailers_ref() {
            return Some(rule.failure(*status, trailers));
        }
        let bytes = frame.data_ref().map_or(0, Bytes::len) as u64;
        *left = left.map(|left| left.saturating_sub(bytes));
        (*left == Some(0) || self.body.is_end_stream()).then_some(None)
    }
}

impl<B: Body<Data = Bytes, Error: Unpin> + Unpin, W: Watcher> Body for Watched<B, W> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Polled<B>> {
        let this = self.get_mut();
        if let Some(watcher) = &this.watcher {
            this.begun = true;
            let polled = ready!(watcher.around(|| Pin::new(&mut this.body).poll_frame(cx)));
            let wait = this.ending(&polled).and_then(|failure| this.watcher.take()?.end(failure));
            let Some(wait) = wait else { return Poll::Ready(polled) };
            this.last = Some((polled, Mutex::new(wait)));
        }
        let Some((_, wait)) = &mut this.last else {
            return Pin::new(&mut this.body).poll_frame(cx);
        };
        ready!(wait.get_mut().poll_unpin(cx));
        Poll::Ready(this.last.take().and_then(|(polled, _)| polled))
    }

    fn is_end_stream(&self) -> bool {
        self.last.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl<B: Body, W: Watcher> Drop for Watched<B, W> {
    fn drop(&mut self) {
        if let Some(watcher) = self.watcher.take() {
            watcher.cut_short(self.begun);
        }
    }
}
