//! On what terms a host has its log: alone, under a cluster's lease, taken over, or not at all.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::time::Instant;

use super::{MemberInfo, Reading};
use crate::{BoxError, LogId};

/// The other members of a cluster, as a node's driver sees them.
pub trait Membership: Send + Sync + 'static {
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

/// What a node needs when other nodes can take its log.
#[derive(Clone)]
pub struct Sharing {
    /// The other members.
    pub membership: Arc<dyn Membership>,
    /// How long its logs are safe from them.
    pub lease: Arc<Lease>,
}

/// Until when no other node can have taken this one's logs, by this node's clock.
#[derive(Debug)]
pub struct Lease {
    start: Instant,
    nanos: AtomicU64,
}

/// What recovery does with the marks of finished transactions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Marks {
    /// It removes them.
    Remove,
    /// The log's earlier owner may still run, and needs them so as not to apply twice.
    Keep,
}

#[derive(Clone)]
pub(crate) struct Custody {
    sharing: Option<Sharing>,
    is_ward: bool,
    has_log: bool,
    marks: Marks,
}

impl Custody {
    /// For a node's own log.
    pub fn own(sharing: Option<Sharing>) -> Self {
        Self { sharing, is_ward: false, has_log: true, marks: Marks::Remove }
    }

    /// For a node whose records are kept nowhere.
    pub fn without_log() -> Self {
        Self { has_log: false, ..Self::own(None) }
    }

    pub fn has_log(&self) -> bool {
        self.has_log
    }

    /// For a log that this one's node takes over.
    pub(super) fn of_ward(&self, marks: Marks) -> Self {
        Self { sharing: self.sharing.clone(), is_ward: true, has_log: true, marks }
    }

    /// Whether another node may take the log over.
    pub fn is_shared(&self) -> bool {
        self.sharing.is_some()
    }

    pub fn membership(&self) -> Option<&Arc<dyn Membership>> {
        self.sharing.as_ref().map(|sharing| &sharing.membership)
    }

    /// True also for a log that needs no lease.
    pub fn holds_lease(&self) -> bool {
        self.sharing.as_ref().is_none_or(|sharing| sharing.lease.is_held())
    }

    pub(super) fn is_ward(&self) -> bool {
        self.is_ward
    }

    pub(super) fn keeps_marks(&self) -> bool {
        self.marks == Marks::Keep
    }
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

impl std::fmt::Debug for Sharing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Sharing").field("lease", &self.lease).finish_non_exhaustive()
    }
}
