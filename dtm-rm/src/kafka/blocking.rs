//! Keeping rdkafka's blocking calls off the runtime.
//!
//! They get threads of their own and not tokio's, since a runtime that shuts down waits for those.

use std::ops::Deref;

use dtm_core::BoxError;
use tokio::sync::oneshot;

/// Runs `work` to its end, even if this future is dropped.
pub(super) async fn on_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, BoxError> + Send + 'static,
) -> Result<T, BoxError> {
    let (sender, result) = oneshot::channel();
    std::thread::Builder::new().name("dtm-kafka".into()).spawn(|| sender.send(work()))?;
    result.await.map_err(|_| "its client panicked")?
}

/// A client whose `Drop`, which waits for its threads, runs on a thread of its own.
pub(super) struct Detached<C: Send + 'static>(Option<C>);

impl<C: Send + 'static> Detached<C> {
    pub fn new(client: C) -> Self {
        Self(Some(client))
    }
}

impl<C: Send + 'static> Deref for Detached<C> {
    type Target = C;

    fn deref(&self) -> &C {
        self.0.as_ref().expect("only `drop` takes the client")
    }
}

impl<C: Send + 'static> Drop for Detached<C> {
    fn drop(&mut self) {
        let client = self.0.take();
        let _ = std::thread::Builder::new().name("dtm-kafka".into()).spawn(|| drop(client));
    }
}
