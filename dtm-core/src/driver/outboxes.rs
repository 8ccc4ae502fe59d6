//! The outboxes that a node relays from.

use std::collections::HashSet;
use std::sync::{Arc, Weak};

use futures::future::join_all;
use parking_lot::Mutex;

use crate::Backlog;
use crate::manager::Outbox;

#[derive(Default)]
pub(crate) struct Outboxes(Mutex<Vec<Weak<dyn Outbox>>>);

impl Outboxes {
    pub fn add(&self, outbox: Weak<dyn Outbox>) {
        let mut all = self.0.lock();
        all.retain(|other| other.strong_count() > 0);
        all.push(outbox);
    }

    pub fn all(&self) -> Vec<Arc<dyn Outbox>> {
        self.0.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// Adds what they hold to the backlogs of their brokers.
    pub(super) fn add_to(&self, backlogs: &mut [Backlog]) {
        let (mut all, mut seen) = (self.all(), HashSet::new());
        all.retain(|outbox| outbox.id().is_none_or(|id| seen.insert(id)));
        for own in all.iter().map(|outbox| outbox.backlog()) {
            if let Some(backlog) = backlogs.iter_mut().find(|it| it.store == own.store) {
                backlog.add(own);
            }
        }
    }

    pub async fn emptied(&self) {
        join_all(self.all().iter().map(|outbox| outbox.emptied())).await;
    }

    pub(super) async fn drain(&self) {
        join_all(self.all().iter().map(|outbox| outbox.drain())).await;
    }

    pub(super) async fn close(&self) {
        join_all(self.all().iter().map(|outbox| outbox.close())).await;
    }
}
