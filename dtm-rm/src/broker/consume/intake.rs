//! Where a session's messages come in, and what bounds them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::lease::Lease;
use super::{Case, Loop, Source};
use crate::inbox::{Envelope, Order};

/// No more is fetched while the bodies in hand take this much.
const MAX_BYTES: usize = 64 << 20;
const LOOK: Duration = Duration::from_millis(500);

pub(crate) struct Intake<S: Source> {
    pub(super) of: Arc<Loop>,
    pub(super) sender: mpsc::UnboundedSender<Arrival<S>>,
    pub(super) load: watch::Sender<Load>,
    pub(super) lease: Option<Arc<Lease>>,
    /// It ends the session.
    pub stop: CancellationToken,
}

/// The messages that are in hand.
#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    pub count: usize,
    pub bytes: usize,
}

pub(crate) struct Arrival<S: Source> {
    pub message: S::Message,
    pub receipt: S::Receipt,
    pub case: Case,
    /// `None` if it waits for no other.
    pub lane: Option<u64>,
    /// It is cancelled when the message is no longer this loop's, and with the intake's own.
    pub stop: CancellationToken,
}

impl<S: Source> Intake<S> {
    /// How many more messages it takes, if it may have `window` in hand.
    pub fn room(&self, window: usize) -> usize {
        let Load { count, bytes } = *self.load.borrow();
        let is_held_up = count > 0 && self.of.court.is_inbox_down.load(Relaxed);
        if is_held_up || bytes >= MAX_BYTES { 0 } else { window.saturating_sub(count) }
    }

    /// Waits until `condition` holds, which is asked whenever a message has left, and now and then,
    /// since an inbox also comes back without that.
    pub async fn until(&self, condition: impl Fn() -> bool) {
        let mut changes = self.load.subscribe();
        while !condition() {
            let _ = timeout(LOOK, changes.changed()).await;
        }
    }

    pub fn give(&self, arrival: Arrival<S>) {
        if self.lease.as_ref().is_some_and(|lease| !lease.is_safe()) {
            self.stop.cancel();
        }
        let bytes = S::body(&arrival.message).len();
        self.load
            .send_modify(|load| *load = Load { count: load.count + 1, bytes: load.bytes + bytes });
        let _ = self.sender.send(arrival);
    }

    /// The lane of a message that comes in this `row`, such as a partition, with this key of its broker's.
    pub fn lane(
        &self,
        envelope: &Envelope<'_>,
        row: u64,
        key: Option<&[u8]>,
        case: &mut Case,
    ) -> Option<u64> {
        match &self.of.consumer.order {
            Order::AsDelivered => Some(row),
            Order::ByBrokersKey => Some(Order::hash((row, key))),
            Order::By(function) => {
                let key = catch_unwind(AssertUnwindSafe(|| function(envelope)));
                key.inspect_err(|_| case.verdict = Some("the function for its key panicked".into()))
                    .ok()
            }
            Order::Any => None,
        }
    }

    pub(super) fn remove(&self, bytes: usize) {
        self.load
            .send_modify(|load| *load = Load { count: load.count - 1, bytes: load.bytes - bytes });
    }
}
