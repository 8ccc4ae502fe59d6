//! Numbering the transactions whose payloads are applied in the order of the log.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::manager::Place;

#[derive(Default)]
pub(crate) struct Places {
    /// The last number that was given.
    last: Mutex<u64>,
    /// The highest number whose record is known to be durable.
    written: AtomicU64,
}

impl Places {
    /// Runs `log` with the next place. No other place is given meanwhile, so a record that it
    /// queues stands in the same order.
    pub fn take<T>(&self, log: impl FnOnce(Place) -> T) -> T {
        let mut last = self.last.lock();
        *last += 1;
        log(Place { number: *last, follows: self.written.load(SeqCst) })
    }

    /// The place of a transaction from before the opening. It follows all that were resumed before it.
    pub fn resume(&self) -> Place {
        self.take(|place| {
            self.mark_written(place);
            place
        })
    }

    /// Call it before any party hears that the record is durable.
    pub fn mark_written(&self, place: Place) {
        self.written.fetch_max(place.number, SeqCst);
    }
}
