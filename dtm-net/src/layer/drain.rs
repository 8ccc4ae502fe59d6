//! Counting a server's running requests, so that a shutdown can wait for them.

use std::sync::Arc;

use futures::future::BoxFuture;
use tokio::sync::watch;

use super::body::Watcher;

#[derive(Clone, Debug, Default)]
pub(super) struct Requests(Arc<watch::Sender<Tally>>);

#[derive(Debug, Default)]
struct Tally {
    running: usize,
    draining: bool,
}

/// Counts as one request, until it is dropped.
pub(super) struct Running {
    requests: Requests,
    /// It came after the drain began.
    pub is_late: bool,
}

impl Requests {
    pub fn enter(&self) -> Running {
        let mut is_late = false;
        self.0.send_if_modified(|tally| {
            tally.running += 1;
            is_late = tally.draining;
            false
        });
        Running { requests: self.clone(), is_late }
    }

    pub async fn drain(&self) {
        self.0.send_modify(|tally| tally.draining = true);
        let _ = self.0.subscribe().wait_for(|tally| tally.running == 0).await;
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.requests.0.send_if_modified(|tally| {
            tally.running -= 1;
            tally.draining
        });
    }
}

/// A request runs until the end of its reply, since a streamed body may still begin transactions.
impl Watcher for Running {
    fn end(self: Box<Self>, _: Option<String>) -> Option<BoxFuture<'static, ()>> {
        None
    }

    fn cut_short(self: Box<Self>, _: bool) {}
}
