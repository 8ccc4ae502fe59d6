//! Finding deadlocks that no single store can see.
//!
//! A transaction's own timer notices when one operation of its has lasted long. Only then does the
//! node ask its stores and lock tables who waits for whom. Their answers come from different
//! moments, so a cycle counts only if two readings in a row both have it. The youngest
//! transaction in it is aborted, with a retryable reason.

mod elsewhere;
mod graph;
mod watch;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

pub use graph::Reading;
use graph::{Cycle, Graph};
use parking_lot::Mutex;
use tokio::sync::Notify;
pub use watch::LockWait;
pub(crate) use watch::Watch;

use crate::driver::{Host, Input, guarded};
use crate::protocol::Time;
use crate::rm::Waits;
use crate::rm::erased::Manager;
use crate::{AbortKind, AbortReason, Name, Node, TxnId};

/// Between readings. MariaDB renews its view of locks only after 100 ms without a reader.
const PAUSE: Duration = Duration::from_millis(180);
const PATIENCE: Duration = Duration::from_secs(2);
/// How long a store is left out after it failed to answer.
const RESPITE: Duration = Duration::from_secs(10);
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

#[derive(Default)]
pub(crate) struct Detector {
    /// The transactions that are in a long operation.
    stalled: Mutex<BTreeSet<TxnId>>,
    tables: Mutex<Vec<Weak<dyn WaitSource>>>,
    /// When each store that has failed may be asked again.
    failed: Mutex<BTreeMap<Name, Time>>,
    recent: Mutex<VecDeque<Deadlock>>,
    /// Until when another member wants this one's readings.
    wanted: Mutex<Time>,
    for_others: elsewhere::Recent,
    wake: Notify,
}

impl Node {
    /// Asks the stores and lock tables who waits for whom.
    pub async fn waits(&self) -> Vec<WaitInfo> {
        Graph::new(&self.host().read_waits().await).list()
    }

    /// The latest 50 deadlocks that cost this node a transaction, oldest first.
    pub fn deadlocks(&self) -> Vec<Deadlock> {
        self.host().detector.recent.lock().iter().cloned().collect()
    }
}

impl Detector {
    pub fn remember(&self, victim: TxnId, reason: &AbortReason) {
        metrics::counter!("dtm_deadlocks_total").increment(1);
        let mut recent = self.recent.lock();
        if recent.len() == REMEMBERED {
            recent.pop_front();
        }
        recent.push_back(Deadlock { victim, time: SystemTime::now(), cycle: reason.to_string() });
    }
}

impl Host {
    pub(crate) async fn break_deadlocks(&self) {
        loop {
            self.detector.wake.notified().await;
            let mut earlier = Graph::default();
            while let stalled = self.is_anybody_stalled()
                && (stalled || *self.detector.wanted.lock() > self.now())
            {
                let mut readings = match &self.sharing.cluster {
                    None => self.read_waits().await,
                    Some(cluster) => {
                        cluster.next_reading().await;
                        let own = self.read_waits().await;
                        [cluster.exchange(own.clone(), stalled).await, own].concat()
                    }
                };
                if stalled {
                    readings.extend(self.identify_elsewhere(&readings).await);
                }
                let graph = Graph::new(&readings);
                self.abort_victims(graph.shared_with(&earlier));
                earlier = graph;
                if self.sharing.cluster.is_none() {
                    tokio::time::sleep(PAUSE).await;
                }
            }
        }
    }

    /// Takes readings for a while, since a transaction of another member has stalled. A session
    /// here may be in its way even if nothing here waits.
    pub(crate) fn share_waits(&self) {
        if self.settings.detects_deadlocks && self.registry.len() > 0 {
            *self.detector.wanted.lock() = self.now() + Duration::from_secs(1);
            self.detector.wake.notify_one();
        }
    }

    fn is_anybody_stalled(&self) -> bool {
        let listed = self.detector.stalled.lock().clone();
        let stalled = |id: &TxnId| self.registry.get(*id).is_some_and(|txn| txn.is_stalled());
        let moved: Vec<_> = listed.into_iter().filter(|id| !stalled(id)).collect();
        let mut listed = self.detector.stalled.lock();
        moved.iter().for_each(|id| _ = listed.remove(id));
        !listed.is_empty()
    }

    fn abort_victims(&self, mut graph: Graph) {
        // One that has aborted, or is deciding, frees its locks whatever it seems to wait for.
        graph
            .retain(|id| self.registry.get(id).is_none_or(|it| it.core.lock().machine.may_abort()));
        while let Some(Cycle { victim, description, is_own_lock }) = graph.take_victim() {
            if let Some(txn) = self.registry.get(victim) {
                tracing::info!(txn = %victim, cycle = description, "breaking a deadlock");
                let reason = AbortReason::because(AbortKind::Serialization, description);
                // It would wait for itself again.
                txn.feed_detached(Input::abort(reason.with_retryable(!is_own_lock)));
            }
        }
    }

    async fn read_waits(&self) -> Vec<Reading> {
        let managers: Vec<_> = self.managers.read().values().cloned().collect();
        let stores = futures::future::join_all(managers.iter().map(|it| self.read_store(it))).await;
        let tables: Vec<_> = self.detector.tables.lock().iter().filter_map(Weak::upgrade).collect();
        let tables = tables.iter().map(|table| {
            let own = format!("{} {:p}", self.id, Arc::as_ptr(table).cast::<()>());
            Reading::new("a lock table".into(), own, table.waits())
        });
        stores.into_iter().flatten().chain(tables).filter(|it| !it.waits.is_empty()).collect()
    }

    async fn read_store(&self, manager: &Arc<dyn Manager>) -> Option<Reading> {
        let name = manager.registration().name;
        let live = self.owed_to(name).into_iter().filter_map(|(txn, party)| {
            let name = txn.core.lock().slots[party].who.name();
            name.map(|name| txn.xid(name))
        });
        let live: Vec<_> = live.collect();
        if live.is_empty() || self.detector.failed.lock().get(&name) > Some(&self.now()) {
            return None;
        }
        match guarded(PATIENCE, manager.waits(&live)).await {
            Ok(waits) => {
                Some(Reading::new(format!("`{name}`"), format!("{} {name}", self.id), waits))
            }
            Err(error) => {
                if self.detector.failed.lock().insert(name, self.now() + RESPITE).is_none() {
                    let advice = "deadlocks through this store are left to the timeout";
                    tracing::warn!(store = %name, %error, "{advice}");
                }
                None
            }
        }
    }
}
