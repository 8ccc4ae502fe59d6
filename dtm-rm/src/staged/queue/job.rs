//! One transaction's payload for one store.

use std::sync::{Arc, OnceLock};

use dtm_core::Xid;
use dtm_core::kit::Backoff;
use tokio::sync::SetOnce;

/// A key, a subject or a topic. The jobs that share one keep their order.
pub(crate) type Lane = Arc<[u8]>;

pub(crate) struct Job<W> {
    pub xid: Xid,
    pub work: W,
    pub(super) lanes: Vec<Lane>,
    pub(super) messages: u64,
    pub(super) bytes: u64,
    /// Set once it has its place. Numbers rise in the order of the log.
    pub(super) number: OnceLock<u64>,
    /// Set once it is applied, to the damage that this did, if any.
    pub(super) applied: SetOnce<Option<String>>,
}

/// What a store says of one job.
pub(crate) enum Answer {
    Applied,
    /// A part was applied, and the rest never can be.
    Damaged(String),
    /// It is not applied, for a reason of its own.
    Refused(String),
    /// As `Refused`, with pauses of its own.
    Deferred {
        why: String,
        backoff: Backoff,
    },
}

impl<W> Job<W> {
    /// `lanes` has one for each message or write, and `bytes` is the size of the payload.
    pub fn new(xid: Xid, mut lanes: Vec<Lane>, bytes: usize, work: W) -> Self {
        let (messages, bytes) = (lanes.len() as u64, bytes as u64);
        lanes.sort_unstable();
        lanes.dedup();
        Self { xid, work, lanes, messages, bytes, number: OnceLock::new(), applied: SetOnce::new() }
    }
}
