//! Outcomes and latencies since the node opened, which need no metrics recorder.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use crate::protocol::OutcomeKind;

const SHARDS: usize = 8;
const BUCKETS: usize = 64;

#[derive(Default)]
pub(crate) struct Tally {
    shards: [Shard; SHARDS],
}

/// Each thread keeps to one, so that commits do not share a cache line.
#[repr(align(128))]
struct Shard {
    aborts: AtomicU64,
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
    pub fn add(&self, outcome: OutcomeKind, took: Duration) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static OWN: usize = THREADS.fetch_add(1, Relaxed) % SHARDS);
        let (shard, micros) = (
            &self.shards[OWN.with(|own| *own)],
            (took.as_micros() as u64).clamp(1, u32::MAX.into()),
        );
        match outcome {
            // Two buckets for each doubling.
            OutcomeKind::Commit => {
                shard.latencies[(micros * micros).ilog2() as usize].fetch_add(1, Relaxed)
            }
            OutcomeKind::Abort => shard.aborts.fetch_add(1, Relaxed),
            OutcomeKind::Lost => 0,
        };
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
        Self { aborts: AtomicU64::new(0), latencies: std::array::from_fn(|_| AtomicU64::new(0)) }
    }
}
