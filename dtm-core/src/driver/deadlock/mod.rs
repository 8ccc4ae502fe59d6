//! Finding deadlocks that no single store can see.
//!
//! A transaction's own timer notices when one operation of its has lasted long. Only then does the
//! node ask its stores and lock tables who waits for whom. Their answers come from different
//! moments, so a cycle counts only if two readings in a row both have it. The youngest
//! transaction in it is aborted, with a retryable reason.

mod elsewhere;
mod graph;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use elsewhere::RecentReadings;
pub use graph::Reading;
use graph::{Cycle, Graph};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::guarded::guarded;
use super::registry::Registry;
use super::transaction::PartyRef;
use super::{Host, Manager};
use crate::manager::Waits;
use crate::{AbortKind, AbortReason, FullText, Name, TxnId};

/// Users' filters name it.
const TARGET: &str = "dtm_core::deadlock";
/// Between readings. MariaDB renews its view of locks only after 100 ms without a reader.
const PAUSE: Duration = Duration::from_millis(180);
const PATIENCE: Duration = Duration::from_secs(2);
/// How long a store is left out after it failed to answer.
const RESPITE: Duration = Duration::from_secs(10);
/// How long this node takes readings after another member has asked for them.
const SHARING: Duration = Duration::from_secs(1);
const REMEMBERED: usize = 50;

/// A lock table that transactions wait in.
pub trait WaitSource: Send + Sync {
    /// Who waits for whom now.
    fn waits(&self) -> Waits;
}

/// One transaction or session that waits for another.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct WaitInfo {
    /// Who waits.
    pub waiter: String,
    /// For whom.
    pub holder: String,
    /// The store or lock table.
    pub place: String,
}

/// A deadlock that was broken.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Deadlock {
    /// The transaction that was aborted.
    pub victim: TxnId,
    /// When.
    pub time: SystemTime,
    /// The cycle, in words.
    pub cycle: String,
}

/// Its operations take the host that it belongs to, whose stores and transactions they look at.
#[derive(Default)]
pub(crate) struct Detector {
    /// The transactions that are in a long operation.
    stalled: Mutex<BTreeSet<TxnId>>,
    /// Those that are about to time out.
    late: Mutex<BTreeSet<TxnId>>,
    tables: Mutex<Vec<Weak<dyn WaitSource>>>,
    /// When each store that has failed may be asked again.
    resting: Mutex<BTreeMap<Name, Instant>>,
    broken: Mutex<VecDeque<Deadlock>>,
    /// Until when another member wants this one's readings.
    wanted_until: Mutex<Option<Instant>>,
    for_others: RecentReadings,
    /// A wait that a reading has shown, until it is taken.
    wait: Mutex<Option<WaitInfo>>,
    wake: Notify,
}

impl Detector {
    /// Asks the stores and lock tables who waits for whom.
    pub async fn waits(&self, host: &Host) -> Vec<WaitInfo> {
        Graph::new(&self.read_all(host).await).list()
    }

    /// Whether `txn` waits for a lock, as far as its stores will tell.
    pub async fn is_waiting(&self, host: &Host, txn: TxnId) -> bool {
        let Some(info) = host.registry().get(txn).map(|it| it.describe()) else { return false };
        for manager in host.managers().all() {
            let parties = host.registry().owed_to(manager.registration().name);
            let own = Vec::from_iter(
                parties.iter().filter_map(PartyRef::xid).filter(|it| it.txn() == txn),
            );
            if !own.is_empty() && manager.waits(&own).await.is_ok_and(|it| it.has_waiter(txn)) {
                return true;
            }
        }
        info.waits_for_lock
    }

    /// The latest deadlocks that cost this host a transaction, oldest first.
    pub fn broken(&self) -> Vec<Deadlock> {
        self.broken.lock().iter().cloned().collect()
    }

    /// A wait that has been seen while a transaction here was stalled, since the last call.
    pub(super) fn take_wait(&self) -> Option<WaitInfo> {
        self.wait.lock().take()
    }

    /// Has the readings cover `table`, for as long as it lives.
    pub fn add_table(&self, table: &Arc<dyn WaitSource>) {
        let (table, mut tables) = (Arc::downgrade(table), self.tables.lock());
        tables.retain(|known| known.strong_count() > 0 && !known.ptr_eq(&table));
        tables.push(table);
    }

    /// Takes readings for a while, since a transaction of another member has stalled. A session
    /// here may be in its way even if nothing here waits.
    pub fn share_waits(&self, host: &Host) {
        if host.settings().detects_deadlocks && !host.registry().is_empty() {
            *self.wanted_until.lock() = Some(Instant::now() + SHARING);
            self.wake.notify_one();
        }
    }

    pub(super) fn report_stall(&self, txn: TxnId) {
        self.stalled.lock().insert(txn);
        self.wake.notify_one();
    }

    pub(super) fn report_late(&self, txn: TxnId) {
        self.late.lock().insert(txn);
        self.wake.notify_one();
    }

    pub(super) fn remember(&self, victim: TxnId, reason: &AbortReason) {
        metrics::counter!("dtm_deadlocks_total").increment(1);
        let mut broken = self.broken.lock();
        if broken.len() == REMEMBERED {
            broken.pop_front();
        }
        broken.push_back(Deadlock { victim, time: SystemTime::now(), cycle: reason.full_text() });
    }

    /// Takes readings whenever anybody is stalled, and breaks the cycles. It never returns.
    pub(super) async fn run(&self, host: &Host) {
        let membership = host.custody().membership();
        loop {
            self.wake.notified().await;
            let mut earlier = Graph::default();
            while let stalled = self.is_anybody_stalled(host.registry())
                && let late = self.take_late()
                && (stalled || !late.is_empty() || *self.wanted_until.lock() > Some(Instant::now()))
            {
                let mut readings = match membership {
                    None => self.read_all(host).await,
                    Some(membership) => {
                        membership.next_reading().await;
                        let own = self.read_all(host).await;
                        [membership.exchange(own.clone(), stalled).await, own].concat()
                    }
                };
                if stalled {
                    readings.extend(elsewhere::identify(host.registry(), &readings).await);
                }
                let graph = Graph::new(&readings);
                if stalled && self.wait.lock().is_none() {
                    *self.wait.lock() = graph.list().into_iter().next();
                }
                for (holder, waiter) in graph.waiters_for(&late) {
                    host.registry().get(holder).inspect(|txn| txn.note_held_up(waiter));
                }
                abort_victims(host.registry(), graph.shared_with(&earlier));
                earlier = graph;
                if membership.is_none() {
                    tokio::time::sleep(PAUSE).await;
                }
            }
        }
    }

    fn take_late(&self) -> BTreeSet<TxnId> {
        std::mem::take(&mut self.late.lock())
    }

    fn is_anybody_stalled(&self, registry: &Registry) -> bool {
        // A copy, since a transaction takes this lock under its own.
        let mut moved = self.stalled.lock().clone();
        moved.retain(|id| registry.get(*id).is_none_or(|txn| !txn.is_stalled()));
        let mut stalled = self.stalled.lock();
        stalled.retain(|id| !moved.contains(id));
        !stalled.is_empty()
    }

    async fn read_all(&self, host: &Host) -> Vec<Reading> {
        let managers = host.managers().all();
        let stores = managers.iter().map(|manager| self.read_store(host, manager));
        let stores = futures::future::join_all(stores).await;
        let tables: Vec<_> = self.tables.lock().iter().filter_map(Weak::upgrade).collect();
        let tables = tables.iter().map(|table| {
            let own = format!("{} {:p}", host.log_id(), Arc::as_ptr(table).cast::<()>());
            Reading::new("a lock table".into(), own, table.waits())
        });
        stores.into_iter().flatten().chain(tables).filter(|it| !it.waits.is_empty()).collect()
    }

    async fn read_store(&self, host: &Host, manager: &Arc<dyn Manager>) -> Option<Reading> {
        let name = manager.registration().name;
        let live: Vec<_> = host.registry().owed_to(name).iter().filter_map(PartyRef::xid).collect();
        if live.is_empty() || self.resting.lock().get(&name) > Some(&Instant::now()) {
            return None;
        }
        match guarded(PATIENCE, manager.waits(&live)).await {
            Ok(waits) => {
                Some(Reading::new(format!("`{name}`"), format!("{} {name}", host.log_id()), waits))
            }
            Err(error) => {
                if self.resting.lock().insert(name, Instant::now() + RESPITE).is_none() {
                    let advice = "deadlocks through this store are left to the timeout";
                    tracing::warn!(target: TARGET, store = %name, error = error.full_text(), "{advice}");
                }
                None
            }
        }
    }
}

fn abort_victims(registry: &Registry, mut graph: Graph) {
    // One that has aborted, or is deciding, frees its locks whatever it seems to wait for.
    graph.retain(|id| registry.get(id).is_none_or(|txn| txn.may_abort()));
    while let Some(Cycle { victim, description, is_own_lock }) = graph.take_victim() {
        if let Some(txn) = registry.get(victim) {
            tracing::info!(target: TARGET, txn = %victim, cycle = description, "breaking a deadlock");
            let reason = AbortReason::because(AbortKind::Serialization, description);
            // A retry of one that waits for its own lock would wait for it again.
            txn.doom(reason.with_retryable(!is_own_lock));
        }
    }
}
