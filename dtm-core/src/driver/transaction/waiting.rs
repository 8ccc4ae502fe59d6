//! Waiting for a transaction to change.
//!
//! Every commit has a caller that waits for its end, and prepares that wait for an abort. Waking
//! those at each step would also wake other threads, so they have a signal of their own.

use std::ops::ControlFlow;

use tokio::sync::Notify;

use super::{Inner, Transaction};

#[derive(Default)]
pub(super) struct Signals {
    /// For any change.
    changed: Notify,
    /// For a change after which it has aborted, or releases its callers.
    ended: Notify,
}

impl Signals {
    pub fn wake_all(&self) {
        self.changed.notify_waiters();
        self.ended.notify_waiters();
    }
}

impl Transaction {
    /// Waits until `ready` gives a value. It is asked again after each change.
    pub(super) async fn wait<T>(&self, ready: impl FnMut(&Inner) -> Option<T>) -> T {
        self.wait_on(&self.signals.changed, ready).await
    }

    pub(super) async fn wait_until(&self, is_ready: impl Fn(&Inner) -> bool) {
        self.wait(|inner| is_ready(inner).then_some(())).await;
    }

    /// Waits until it aborts, or its host lets go of it.
    pub(super) async fn wait_for_abort(&self) {
        let is_aborted = |inner: &Inner| (inner.reason.is_some() || inner.abandoned).then_some(());
        self.wait_on(&self.signals.ended, is_aborted).await;
    }

    /// Waits until [`Inner::releases_callers`], and gives what `read` sees then.
    pub(super) async fn wait_for_release<T>(&self, read: impl Fn(&Inner) -> T) -> T {
        let ready = |inner: &Inner| inner.releases_callers().then(|| read(inner));
        self.wait_on(&self.signals.ended, ready).await
    }

    /// Sets the timer for what is left, and wakes those who have something new to see.
    pub(super) fn publish(&self, flow: ControlFlow<()>) {
        if flow.is_break() {
            return self.signals.wake_all();
        }
        let mut inner = self.inner.lock();
        self.set_timer(&mut inner);
        let has_news = std::mem::take(&mut inner.has_news);
        let has_ended = inner.reason.is_some() || inner.releases_callers();
        drop(inner);
        match (has_news, has_ended) {
            (true, true) => self.signals.wake_all(),
            (true, false) => self.signals.changed.notify_waiters(),
            (false, _) => {}
        }
    }

    async fn wait_on<T>(&self, signal: &Notify, mut ready: impl FnMut(&Inner) -> Option<T>) -> T {
        loop {
            // It hears all that is signalled from here on, even before it is awaited.
            let signalled = signal.notified();
            if let Some(value) = ready(&self.inner.lock()) {
                return value;
            }
            signalled.await;
        }
    }
}
