//! How many listeners have been answered, and still wait for the runtime to get to them.
//!
//! While there are many, the runtime is the bottleneck, and a new batch's answers would only queue
//! behind them. So the writer lets that batch grow, and its syncs take less from the busy cores.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::Waker;

use futures::task::AtomicWaker;

/// This many still keep the runtime busy while the next batch is synced.
const MANY: usize = 128;

#[derive(Debug, Default)]
pub(super) struct Backlog {
    listeners: AtomicUsize,
    writer: AtomicWaker,
}

impl Backlog {
    pub fn add(&self, listeners: usize) {
        self.listeners.fetch_add(listeners, SeqCst);
    }

    pub fn remove(&self, listeners: usize) {
        let before = self.listeners.fetch_sub(listeners, SeqCst);
        if before > MANY && before - listeners <= MANY {
            self.writer.wake();
        }
    }

    /// If it is long, `writer` is woken once it is not.
    pub fn is_long(&self, writer: &Waker) -> bool {
        self.listeners.load(SeqCst) > MANY && {
            self.writer.register(writer);
            self.listeners.load(SeqCst) > MANY
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::task::Wake;

    use super::*;

    #[derive(Default)]
    struct Wakings(AtomicUsize);

    impl Wake for Wakings {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, SeqCst);
        }
    }

    #[test]
    fn the_writer_is_woken_when_a_long_backlog_becomes_short() {
        let (backlog, wakings) = (Backlog::default(), Arc::new(Wakings::default()));
        let writer = Waker::from(wakings.clone());
        backlog.add(MANY + 10);
        for (removed, is_long, woken) in [(0, true, 0), (8, true, 0), (8, false, 1), (8, false, 1)]
        {
            backlog.remove(removed);
            assert_eq!((backlog.is_long(&writer), wakings.0.load(SeqCst)), (is_long, woken));
        }
    }
}
