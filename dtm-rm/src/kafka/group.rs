//! The partitions that a consumer has, and how far it has come in each.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rdkafka::TopicPartitionList;
use rdkafka::consumer::Rebalance;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::broker::consume::{Floor, Floors};

pub(super) struct Group {
    partitions: Mutex<HashMap<(String, i32), Arc<Partition>>>,
    /// It has been given an assignment, if only an empty one.
    pub has_joined: AtomicBool,
    /// It is cancelled once the client has left the group, and is gone.
    pub gone: CancellationToken,
    _here: DropGuard,
}

/// One partition, from an assignment to its end.
pub(super) struct Partition {
    pub topic: String,
    pub number: i32,
    is_revoked: AtomicBool,
    /// It stops its records, and is a child of the session's.
    stop: OnceLock<CancellationToken>,
    /// See [`Case::is_first`](crate::broker::consume::Case::is_first).
    pub is_first: Arc<AtomicBool>,
    /// The stored floor, if the first record was not above it.
    pub first_floor: OnceLock<Floor>,
    pub progress: Mutex<Progress>,
    /// `None` until it has been read.
    pub stored: tokio::sync::Mutex<Option<Stored>>,
}

#[derive(Default)]
pub(super) struct Progress {
    /// The records in hand, each with the floor that it stands on.
    unfinished: BTreeMap<i64, Option<Floor>>,
    /// The floor once all of those are finished.
    latest: Option<Floor>,
}

pub(super) struct Stored {
    pub floors: Floors,
    /// The floor's record has been found in the topic, which is thus the same one.
    pub is_confirmed: bool,
}

impl Group {
    pub fn follow(&self, rebalance: &Rebalance<'_>) {
        match rebalance {
            Rebalance::Assign(list) => {
                self.has_joined.store(true, SeqCst);
                list.elements().iter().for_each(|it| _ = self.renew(it.topic(), it.partition()));
            }
            Rebalance::Revoke(list) => {
                for it in list.elements() {
                    let old = self.partitions.lock().remove(&(it.topic().into(), it.partition()));
                    old.inspect(|old| old.revoke());
                }
            }
            Rebalance::Error(_) => {}
        }
    }

    /// The partition of a record that has just come. It starts anew if the client has gone back.
    pub fn of(&self, topic: &str, number: i32, offset: i64) -> Arc<Partition> {
        let known = self.partitions.lock().get(&(topic.into(), number)).cloned();
        let is_onward =
            |it: &Arc<Partition>| it.progress.lock().latest.is_none_or(|at| at.number < offset);
        known.filter(is_onward).unwrap_or_else(|| self.renew(topic, number))
    }

    pub fn all(&self) -> Vec<Arc<Partition>> {
        self.partitions.lock().values().cloned().collect()
    }

    fn renew(&self, topic: &str, number: i32) -> Arc<Partition> {
        let (is_revoked, stop, first_floor, progress, stored) = Default::default();
        let (topic, is_first) = (topic.to_owned(), Arc::new(true.into()));
        let new = Arc::new(Partition {
            topic: topic.clone(),
            number,
            is_revoked,
            stop,
            is_first,
            first_floor,
            progress,
            stored,
        });
        self.partitions.lock().insert((topic, number), new.clone()).inspect(|old| old.revoke());
        new
    }
}

impl Default for Group {
    fn default() -> Self {
        let (partitions, has_joined, gone): (_, _, CancellationToken) = Default::default();
        Self { partitions, has_joined, _here: gone.clone().drop_guard(), gone }
    }
}

impl Partition {
    pub fn stop(&self, session: &CancellationToken) -> CancellationToken {
        let stop = self.stop.get_or_init(|| session.child_token()).clone();
        if self.is_revoked() {
            stop.cancel();
        }
        stop
    }

    pub fn revoke(&self) {
        self.is_revoked.store(true, SeqCst);
        self.stop.get().inspect(|stop| stop.cancel());
    }

    pub fn is_revoked(&self) -> bool {
        self.is_revoked.load(SeqCst)
    }

    pub fn name(&self) -> (String, i32) {
        (self.topic.clone(), self.number)
    }

    pub fn as_list(&self) -> TopicPartitionList {
        let mut list = TopicPartitionList::new();
        list.add_partition(&self.topic, self.number);
        list
    }
}

impl Progress {
    /// `record` has its own time, and not yet the latest.
    pub fn begin(&mut self, record: Floor) {
        let time = self.latest.map_or(record.time, |before| before.time.max(record.time));
        self.unfinished.insert(record.number, self.latest.replace(Floor { time, ..record }));
    }

    pub fn finish(&mut self, offset: i64) {
        self.unfinished.remove(&offset);
    }

    /// The last record before the first that is unfinished.
    pub fn floor(&self) -> Option<Floor> {
        self.unfinished.first_key_value().map_or(self.latest, |(_, floor)| *floor)
    }

    pub fn has_begun(&self) -> bool {
        self.latest.is_some()
    }

    pub fn in_hand(&self) -> usize {
        self.unfinished.len()
    }
}
