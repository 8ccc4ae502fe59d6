//! Following a reply's body to its end, since a call has succeeded only when all of it has.

use std::any::{TypeId, type_name};
use std::pin::Pin;
use std::sync::Once;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use http::header::CONTENT_LENGTH;
use http::response::Parts;
use http::{Method, StatusCode};
use http_body::{Body, Frame, SizeHint};
use http_body_util::{Empty, Full};
use parking_lot::Mutex;
use pin_project::pin_project;

use super::boxed::rebox;
use super::rule::{Rule, is_grpc, is_grpc_web};

/// One end of a call, which learns how the reply ended.
pub(super) trait Watcher: Send + Sync + 'static {
    /// Whether something is lost if such a reply cannot be followed.
    fn must_follow(&self, _grpc: bool) -> bool {
        false
    }

    /// Runs one poll of the body.
    fn around<T>(&self, poll: impl FnOnce() -> T) -> T {
        poll()
    }

    /// Says that the body is made already, and so does no more work.
    fn is_made(&mut self) {}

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

type Polled<B> = Option<Result<Frame<Bytes>, <B as Body>::Error>>;

/// A body that tells a [`Watcher`] how it ends.
#[pin_project]
pub(super) struct Watched<B: Body, W: Watcher> {
    #[pin]
    body: B,
    expected: Expected,
    watch: Watch<W>,
    last: Option<LastFrame<B>>,
}

/// Tells the watcher if it is dropped before the end.
struct Watch<W: Watcher> {
    watcher: Option<W>,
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

    fn take_in<E>(&mut self, polled: &Option<Result<Frame<Bytes>, E>>, is_last: bool) -> Progress {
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
        let bytes = frame.data_ref().map_or(0, Bytes::len) as u64;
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

/// Has `watcher` follow `body`. It is given back if the body is not of a type that can be followed.
pub(super) fn watch<B: 'static, W: Watcher>(
    body: &mut B,
    expected: Expected,
    watcher: W,
) -> Option<W> {
    rebox!(body, |body| Watched::new(body, expected, watcher), else {
        if watcher.must_follow(expected.grpc) && !is_always_made::<B>() {
            static WARNED: Once = Once::new();
            WARNED.call_once(|| {
                tracing::warn!(
                    body = type_name::<B>(),
                    "a layer cannot follow this type of body, so what it does while it streams is \
                     outside the transaction; make dtm's layer the innermost, or under it map \
                     replies with `axum::body::Body::new` or `tonic::body::Body::new`"
                );
            });
        }
        return Some(watcher);
    });
    None
}

fn is_always_made<B: 'static>() -> bool {
    [TypeId::of::<String>(), TypeId::of::<Full<Bytes>>(), TypeId::of::<Empty<Bytes>>()]
        .contains(&TypeId::of::<B>())
}

impl<B: Body, W: Watcher> Watched<B, W> {
    pub fn new(body: B, expected: Expected, mut watcher: W) -> Self {
        let watcher = if body.is_end_stream() {
            watcher.end(expected.lack_of_status());
            None
        } else {
            if !expected.grpc && body.size_hint().exact().is_some() {
                watcher.is_made();
            }
            Some(watcher)
        };
        Self { body, expected, watch: Watch { watcher, begun: false }, last: None }
    }
}

impl<B: Body<Data = Bytes>, W: Watcher> Body for Watched<B, W> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Polled<B>> {
        let mut this = self.project();
        if let Some(watcher) = &this.watch.watcher {
            this.watch.begun = true;
            let frame = ready!(watcher.around(|| this.body.as_mut().poll_frame(cx)));
            let wait = match this.expected.take_in(&frame, this.body.is_end_stream()) {
                Progress::GoesOn => None,
                Progress::Ended { failure } => {
                    this.watch.watcher.take().and_then(|watcher| watcher.end(failure))
                }
            };
            let Some(wait) = wait else { return Poll::Ready(frame) };
            *this.last = Some(LastFrame { frame, waits_for: Mutex::new(wait) });
        }
        let Some(last) = this.last else { return this.body.poll_frame(cx) };
        ready!(last.waits_for.get_mut().poll_unpin(cx));
        Poll::Ready(this.last.take().and_then(|last| last.frame))
    }

    fn is_end_stream(&self) -> bool {
        self.last.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl<W: Watcher> Drop for Watch<W> {
    fn drop(&mut self) {
        if let Some(watcher) = self.watcher.take() {
            watcher.cut_short(self.begun);
        }
    }
}
