//! Outcomes and latencies since the node opened, which need no metrics recorder.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::protocol::OutcomeKind;
use crate::{AbortKind, AbortReason};

const SHARDS: usize = 8;
const BUCKETS: usize = 64;

#[derive(Default)]
pub(crate) struct Tally {
    shards: [Shard; SHARDS],
    /// The reason for an abort that the application did not ask for, until it is taken.
    failure: Mutex<Option<String>>,
}

/// Each thread keeps to one, so that commits do not share a cache line.
#[repr(align(128))]
struct Shard {
    aborts: AtomicU64,
    /// Commits that had a participant. An empty one says nothing of the stores.
    commits_of_work: AtomicU64,
    latencies: [AtomicU64; BUCKETS],
}

/// What a node has decided since it opened.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Commits.
    pub commits: u64,
    /// Aborts.
    pub aborts: u64,
    /// Commits by their time from begin to decision: each bucket's upper bound, and its count.
    pub latencies: Vec<(Duration, u64)>,
}

impl Tally {
    pub fn add(&self, outcome: OutcomeKind, took: Duration, had_work: bool) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static OWN: usize = THREADS.fetch_add(1, Relaxed) % SHARDS);
        let (shard, micros) = (
            &self.shards[OWN.with(|own| *own)],
            (took.as_micros() as u64).clamp(1, u32::MAX.into()),
        );
        match outcome {
            // Two buckets for each doubling.
            OutcomeKind::Commit => {
                shard.commits_of_work.fetch_add(had_work.into(), Relaxed);
                shard.latencies[(micros * micros).ilog2() as usize].fetch_add(1, Relaxed)
            }
            OutcomeKind::Abort => shard.aborts.fetch_add(1, Relaxed),
            OutcomeKind::Lost => 0,
        };
    }

    /// Keeps the reason, unless the application caused the abort by its own choice or its data.
    /// An application that has met an outage had no choice.
    pub fn note_abort(&self, reason: &AbortReason, has_met_outage: bool) {
        let is_own =
            matches!(reason.kind(), AbortKind::Aborted | AbortKind::Integrity | AbortKind::SegFail);
        if !is_own {
            self.failure.lock().get_or_insert_with(|| reason.to_string());
        } else if has_met_outage {
            let why = "a store is down, read-only or full, or lacks a table or a right";
            self.failure.lock().get_or_insert_with(|| why.into());
        }
    }

    pub fn take_failure(&self) -> Option<String> {
        self.failure.lock().take()
    }

    pub fn commits_of_work(&self) -> u64 {
        self.shards.iter().map(|shard| shard.commits_of_work.load(Relaxed)).sum()
    }

    pub fn counts(&self) -> Counts {
        let shards = &self.shards;
        let bucket = |place: usize| {
            let bound = Duration::from_secs_f64(2_f64.powf((place + 1) as f64 / 2.0) / 1e6);
            (bound, shards.iter().map(|shard| shard.latencies[place].load(Relaxed)).sum())
        };
        let latencies: Vec<(_, u64)> = (0..BUCKETS).map(bucket).collect();
        let aborts = shards.iter().map(|shard| shard.aborts.load(Relaxed)).sum();
        Counts { commits: latencies.iter().map(|(_, count)| count).sum(), aborts, latencies }
    }
}

impl Default for Shard {
    fn default() -> Self {
        Self {
            aborts: AtomicU64::new(0),
            commits_of_work: AtomicU64::new(0),
            latencies: std::array::from_fn(|_| AtomicU64::new(0)),
        }
    }
}
