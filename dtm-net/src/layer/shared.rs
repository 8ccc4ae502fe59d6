//! A service that its own futures can call, so that a request leaves only when its future runs.

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use parking_lot::Mutex;
use tower::Service;

#[derive(Debug)]
pub(super) struct Shared<S> {
    pub service: Mutex<S>,
    /// Requests line up here, so that a service that becomes ready wakes one and not all.
    line: tokio::sync::Mutex<()>,
    waiters: Arc<Waiters>,
}

/// A service wakes only the last task that asked if it is ready, and both its owner and the first in
/// the line may ask.
#[derive(Debug, Default)]
struct Waiters(Mutex<Vec<Waker>>);

impl<S> Shared<S> {
    pub fn new(service: S) -> Arc<Self> {
        Arc::new(Self {
            service: Mutex::new(service),
            line: Default::default(),
            waiters: Arc::default(),
        })
    }

    /// Calls the service in its turn, and gives the call's future.
    pub async fn call<R>(&self, request: R) -> Result<S::Future, S::Error>
    where
        S: Service<R>,
    {
        let (_turn, mut request) = (self.line.lock().await, Some(request));
        let mut call = |service: &mut S| service.call(request.take().expect("it is sent once"));
        std::future::poll_fn(|cx| self.poll_ready(cx, &mut call)).await
    }

    /// Once the service is ready, runs `then` on it before anybody else can.
    pub fn poll_ready<R, T>(
        &self,
        cx: &Context<'_>,
        then: impl FnOnce(&mut S) -> T,
    ) -> Poll<Result<T, S::Error>>
    where
        S: Service<R>,
    {
        let mut service = self.service.lock();
        let is_caller = |waker: &Waker| waker.will_wake(cx.waker());
        {
            let mut waiters = self.waiters.0.lock();
            if !waiters.iter().any(is_caller) {
                waiters.push(cx.waker().clone());
            }
        }
        let ready = service.poll_ready(&mut Context::from_waker(&self.waiters.clone().into()));
        if ready.is_ready() {
            self.waiters.0.lock().retain(|waker| !is_caller(waker));
            self.waiters.wake_by_ref();
        }
        ready.map_ok(|()| then(&mut service))
    }
}

impl Wake for Waiters {
    fn wake(self: Arc<Self>) {
        let all = std::mem::take(&mut *self.0.lock());
        all.into_iter().for_each(Waker::wake);
    }
}
