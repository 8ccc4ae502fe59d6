//! What a node needs when its log is in a place that other nodes can take it from.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Host;
use crate::deadlock::Reading;
use crate::link::Introductions;
use crate::log::Record;
use crate::{BoxError, Error, LogId, MemberInfo};

pub(crate) const LAPSED: &str = "the node's lease on its log has lapsed; check the log's database";

/// The other members, as a node's core sees them.
pub trait Cluster: Send + Sync + 'static {
    /// Every log, with its owner.
    fn members(&self) -> BoxFuture<'_, Result<Vec<MemberInfo>, BoxError>>;

    /// Where the owner of `log` is. If the log is retired, this member takes it up to answer.
    fn address_of(&self, log: LogId) -> BoxFuture<'_, Option<String>>;

    /// Has this member take up a retired log of its own service, since a store has work of it.
    fn want(&self, log: LogId);

    /// Waits until each other log that has known the store of this identity is without its first
    /// owner, and has no work left for that store.
    fn await_predecessors<'a>(&'a self, identity: &'a str) -> BoxFuture<'a, ()>;

    /// Waits for the members' next turn to read their stores.
    fn next_reading(&self) -> BoxFuture<'_, ()>;

    /// Publishes this node's readings, and gives the others' new ones. A node that is `stalled`
    /// also asks the others to take readings.
    fn exchange(&self, own: Vec<Reading>, stalled: bool) -> BoxFuture<'_, Vec<Reading>>;
}

/// Until when no other node can have taken this one's logs, by this node's clock.
#[derive(Debug)]
pub struct Lease {
    start: Instant,
    nanos: AtomicU64,
}

#[derive(Default)]
pub(crate) struct Sharing {
    pub cluster: Option<Arc<dyn Cluster>>,
    pub lease: Option<Arc<Lease>>,
    /// The logs that this node has taken over.
    pub wards: Mutex<BTreeMap<LogId, Arc<Host>>>,
    pub introductions: Arc<Introductions>,
    /// It is a log that was taken over.
    pub is_ward: bool,
    /// The log's earlier owner may still run, and needs the marks so as not to apply twice.
    pub keeps_marks: bool,
}

impl Lease {
    /// A lease that has lapsed.
    pub fn new() -> Arc<Self> {
        Arc::new(Self { start: Instant::now(), nanos: AtomicU64::new(0) })
    }

    /// Moves its end.
    pub fn set(&self, until: Instant) {
        self.nanos.store(until.saturating_duration_since(self.start).as_nanos() as u64, SeqCst);
    }

    /// When it lapses.
    pub fn until(&self) -> Instant {
        self.start + Duration::from_nanos(self.nanos.load(SeqCst))
    }

    /// Whether it still runs.
    pub fn is_held(&self) -> bool {
        Instant::now() < self.until()
    }
}

impl Host {
    pub fn holds_lease(&self) -> bool {
        self.sharing.lease.as_ref().is_none_or(|lease| lease.is_held())
    }

    /// Proves with an append that no other node has had this log since it was read.
    ///
    /// "No record" from a superior means an abort only then. A later owner may have acknowledged a
    /// commit, which the superior then forgot.
    pub async fn prove_ownership(&self) -> Result<(), Error> {
        if !self.settings.shared {
            return Ok(());
        }
        self.write(Record::OwnershipProof).await
    }

    pub fn wards(&self) -> Vec<Arc<Self>> {
        self.sharing.wards.lock().values().cloned().collect()
    }

    /// This node's own log, and then those that it has taken over.
    pub fn with_wards(self: &Arc<Self>) -> Vec<Arc<Self>> {
        [vec![self.clone()], self.wards()].concat()
    }

    /// The host here that has `log`.
    pub fn holder_of(self: &Arc<Self>, log: LogId) -> Option<Arc<Self>> {
        if log == self.id {
            Some(self.clone())
        } else {
            self.sharing.wards.lock().get(&log).cloned()
        }
    }
}
