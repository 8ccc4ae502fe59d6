//! Following a reply's body to its end, since a call has succeeded only when all of it has.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Buf;
use dtm_core::TxnRef;
use dtm_core::internal::layers::in_scope;
use futures::FutureExt;
use futures::future::BoxFuture;
use http::header::CONTENT_LENGTH;
use http::response::Parts;
use http::{Method, StatusCode};
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use pin_project::pin_project;

use super::rule::{Rule, is_grpc, is_grpc_web};

/// One end of a call, which learns how the reply ended.
pub(super) trait Watcher: Send + Sync + 'static {
    /// The transaction that the body works in.
    fn scope(&self) -> Option<&TxnRef> {
        None
    }

    /// Says that the body is made already, and so does no more work.
    fn is_made(&mut self) {}

    /// The body has ended, well or with this failure. Its last frame waits for the future.
    fn end(self: Box<Self>, failure: Option<String>) -> Option<BoxFuture<'static, ()>>;

    /// The body was dropped before its end. `begun` says whether anybody had started to read it.
    fn cut_short(self: Box<Self>, begun: bool);
}

/// What a reply's head says about its body.
pub(super) struct Expected {
    rule: Rule,
    status: StatusCode,
    grpc: bool,
    /// It has failed unless its trailers have a gRPC status.
    needs_status: bool,
    /// The bytes that are still to come, if the head gives a length.
    left: Option<u64>,
}

/// How far a reply has come with one frame.
enum Progress {
    GoesOn,
    Ended { failure: Option<String> },
}

type Polled<B> = Option<Result<Frame<<B as Body>::Data>, <B as Body>::Error>>;

/// The body of a reply that has passed one of the layers.
///
/// It yields what `B` yields. If the call is part of a transaction, a handler's body runs in that,
/// and one that fails or is dropped part way aborts it. The default is an empty body.
#[pin_project]
pub struct ReplyBody<B: Body> {
    /// `None` in a reply that a layer made itself.
    #[pin]
    body: Option<B>,
    watch: Option<Watch>,
    last: Option<LastFrame<B>>,
}

/// Tells the watcher if it is dropped before the end.
struct Watch {
    watcher: Option<Box<dyn Watcher>>,
    expected: Expected,
    begun: bool,
}

struct LastFrame<B: Body> {
    frame: Polled<B>,
    /// The mutex only makes the type `Sync`.
    waits_for: Mutex<BoxFuture<'static, ()>>,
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
        // gRPC-Web has its status inside the body.
        let needs_status = grpc && !is_grpc_web(&head.headers);
        (!ends_here).then_some(Self { rule, status, grpc, needs_status, left })
    }

    fn take_in<D: Buf, E>(
        &mut self,
        polled: &Option<Result<Frame<D>, E>>,
        is_last: bool,
    ) -> Progress {
        let failed = |why: &str| Progress::Ended { failure: Some(why.into()) };
        let frame = match polled {
            Some(Ok(frame)) => frame,
            Some(Err(_)) => return failed("an error in the body"),
            None if self.left.is_some() => return failed("a body that is too short"),
            None => return Progress::Ended { failure: self.lack_of_status() },
        };
        if let Some(trailers) = frame.trailers_ref() {
            let lack = self.lack_of_status().filter(|_| !trailers.contains_key("grpc-status"));
            return Progress::Ended { failure: self.rule.failure(self.status, trailers).or(lack) };
        }
        let bytes = frame.data_ref().map_or(0, Buf::remaining) as u64;
        self.left = self.left.map(|left| left.saturating_sub(bytes));
        if self.left == Some(0) || is_last {
            return Progress::Ended { failure: self.lack_of_status() };
        }
        Progress::GoesOn
    }

    /// The failure of a reply that ends with no gRPC status, if that is one.
    fn lack_of_status(&self) -> Option<String> {
        self.needs_status.then(|| "a gRPC reply that has no status".into())
    }
}

impl<B: Body> ReplyBody<B> {
    pub(super) fn new(body: B) -> Self {
        Self { body: Some(body), watch: None, last: None }
    }

    /// Has `watcher` follow a body that has no watcher yet.
    pub(super) fn watch(&mut self, expected: Expected, watcher: impl Watcher) {
        let mut watcher = Box::new(watcher);
        if self.is_end_stream() {
            watcher.end(expected.lack_of_status());
            return;
        }
        if !expected.grpc && self.size_hint().exact().is_some() {
            watcher.is_made();
        }
        self.watch = Some(Watch { watcher: Some(watcher), expected, begun: false });
    }
}

impl<B: Body> Body for ReplyBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Polled<B>> {
        let this = self.project();
        let Some(mut body) = this.body.as_pin_mut() else { return Poll::Ready(None) };
        if let Some(watch) = this.watch
            && let Some(watcher) = &watch.watcher
        {
            watch.begun = true;
            let frame = ready!(match watcher.scope() {
                Some(txn) => in_scope(txn, || body.as_mut().poll_frame(cx)),
                None => body.as_mut().poll_frame(cx),
            });
            let wait = match watch.expected.take_in(&frame, body.is_end_stream()) {
                Progress::GoesOn => None,
                Progress::Ended { failure } => watch.watcher.take().and_then(|it| it.end(failure)),
            };
            let Some(wait) = wait else { return Poll::Ready(frame) };
            *this.last = Some(LastFrame { frame, waits_for: Mutex::new(wait) });
        }
        let Some(last) = this.last else { return body.poll_frame(cx) };
        ready!(last.waits_for.get_mut().poll_unpin(cx));
        Poll::Ready(this.last.take().and_then(|last| last.frame))
    }

    fn is_end_stream(&self) -> bool {
        self.last.is_none() && self.body.as_ref().is_none_or(B::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.as_ref().map_or(SizeHint::with_exact(0), B::size_hint)
    }
}

impl<B: Body> Default for ReplyBody<B> {
    fn default() -> Self {
        Self { body: None, watch: None, last: None }
    }
}

impl<B: Body> fmt::Debug for ReplyBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReplyBody").finish_non_exhaustive()
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if let Some(watcher) = self.watcher.take() {
            watcher.cut_short(self.begun);
        }
    }
}
