//! What a node's transactions share, and the node's life from opening to shutdown.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::registry::Registry;
use super::{Input, Sharing, Transaction};
use crate::base::Entropy;
use crate::deadlock::Detector;
use crate::link::{Answering, Contacts, Link};
use crate::log::{Ledger, Queue, Record, Superior};
use crate::observe::Tally;
use crate::protocol::{Durability, EntryState, Event, Time, Timing};
use crate::rm::erased::Manager;
use crate::{AbortKind, AbortReason, Error, LogError, LogId, Name, TxnId};

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub name: Option<Name>,
    pub timing: Timing,
    pub default_timeout: Option<Duration>,
    pub guard_timeout: Duration,
    pub recovery_interval: Duration,
    pub shutdown_grace: Duration,
    pub max_transactions: usize,
    pub detects_deadlocks: bool,
    /// Whether another node may take the log over.
    pub shared: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    Open,
    /// Transactions finish, and no new ones begin.
    Closing,
    /// Nothing more is started. Another node may own the log by now.
    Halted,
}

pub(crate) struct Host {
    pub id: LogId,
    pub incarnation: u64,
    pub settings: Settings,
    pub runtime: Handle,
    pub entropy: Entropy,
    pub queue: Arc<Queue>,
    pub registry: Registry,
    /// All of the log but its transactions, which the registry has.
    pub ledger: Mutex<Ledger>,
    pub managers: RwLock<BTreeMap<Name, Arc<dyn Manager>>>,
    /// Names whose `declare` is under way.
    pub declaring: Mutex<BTreeSet<Name>>,
    /// Held for a whole recovery pass. It goes by name, since a pass may outlast its manager, and
    /// must not judge from an old list once the next manager's pass has let the markers go.
    pub recovering: Mutex<BTreeMap<Name, Arc<tokio::sync::Mutex<()>>>>,
    /// Whether any manager has wanted started events, so that `begin` need not look.
    pub announces: AtomicBool,
    pub writer: Mutex<Option<JoinHandle<Box<dyn Send>>>>,
    pub link: OnceLock<Arc<dyn Link>>,
    pub contacts: Mutex<Contacts>,
    pub answering: Answering,
    pub detector: Detector,
    pub tally: Tally,
    /// The imported transactions, by their foreign ids.
    pub imports: Mutex<BTreeMap<Arc<[u8]>, Weak<Transaction>>>,
    pub sharing: Sharing,
    pub epoch: Instant,
    phase: AtomicU8,
    halting: Notify,
}

impl Host {
    /// Starts a node on a log that was just opened, and takes up its unfinished transactions.
    pub fn start(
        id: LogId,
        mut ledger: Ledger,
        queue: Arc<Queue>,
        settings: Settings,
        entropy: Entropy,
        sharing: Sharing,
    ) -> Arc<Self> {
        let entries = ledger.take_entries();
        let host = Arc::new(Self {
            id,
            incarnation: ledger.incarnations.back().copied().unwrap_or_default(),
            settings,
            runtime: Handle::current(),
            entropy,
            queue,
            registry: Registry::new(),
            ledger: Mutex::new(ledger),
            managers: RwLock::default(),
            declaring: Mutex::default(),
            recovering: Mutex::default(),
            announces: AtomicBool::new(false),
            writer: Mutex::new(None),
            link: OnceLock::new(),
            contacts: Mutex::default(),
            answering: Answering::default(),
            detector: Detector::default(),
            tally: Tally::default(),
            imports: Mutex::default(),
            sharing,
            epoch: Instant::now(),
            phase: AtomicU8::new(Phase::Open as u8),
            halting: Notify::new(),
        });
        if !entries.is_empty() {
            tracing::info!(log = %id, count = entries.len(), "resuming unfinished transactions");
        }
        for (place, entry) in entries.iter().enumerate() {
            // Where an operator gives the verdict, a forced outcome is the real one.
            let first = match (&entry.superior, entry.state) {
                (Some(Superior::Operator { .. }), EntryState::Overridden(verdict)) => {
                    Event::Told(verdict)
                }
                _ => Event::Tick,
            };
            Transaction::recover(&host, entry, place).feed(first.into());
        }
        // Without its runtime a node can do nothing, so it lets go of the log.
        let running = HaltOnDrop(host.clone());
        host.runtime.spawn(async move {
            let host = &running.0;
            let work =
                futures::future::join3(host.run_timers(), host.break_deadlocks(), host.watch());
            host.unless_halted(work).await
        });
        host
    }

    pub fn now(&self) -> Time {
        self.epoch.elapsed()
    }

    pub fn phase(&self) -> Phase {
        [Phase::Open, Phase::Closing, Phase::Halted][usize::from(self.phase.load(SeqCst))]
    }

    /// Whether a new transaction may start.
    pub fn admit(&self) -> Result<(), Error> {
        let limit = self.settings.max_transactions;
        if self.phase() != Phase::Open {
            Err(Error::ShutDown)
        } else if self.registry.len() >= limit {
            Err(Error::Limit(format!(
                "the node has reached its limit of {limit} unfinished transactions; look for a \
                 store that is down, or raise `max_transactions`"
            )))
        } else {
            Ok(())
        }
    }

    /// Whether this log has finished with `id`, or never knew it. A node that is halted, or whose
    /// lease has lapsed, cannot say.
    pub fn is_gone(&self, id: TxnId) -> bool {
        // In this order: halting empties the registry after it has changed the phase.
        self.registry.get(id).is_none() && self.phase() != Phase::Halted && self.holds_lease()
    }

    /// Whether this copy of the log has seen the opening `incarnation`.
    pub fn knows(&self, incarnation: u64) -> bool {
        self.ledger.lock().incarnations.iter().rev().any(|known| *known == incarnation)
    }

    /// Queues a record about the node itself. The future waits for it and all before it.
    pub fn write(&self, record: Record) -> impl Future<Output = Result<(), Error>> + use<> {
        let mut ledger = self.ledger.lock();
        ledger.apply(record.clone());
        synced(self.queue.force(record), self.queue.clone())
    }

    /// Waits until all that is queued is durable.
    pub fn flush(&self) -> impl Future<Output = Result<(), Error>> + use<> {
        synced(self.queue.flush(), self.queue.clone())
    }

    pub async fn unless_halted<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let halting = self.halting.notified();
        if self.phase() == Phase::Halted {
            return None;
        }
        tokio::select! {
            biased;
            () = halting => None,
            result = work => Some(result),
        }
    }

    /// Lets transactions finish, aborts those still at work after `grace`, and closes the log.
    pub async fn shut_down(self: Arc<Self>, grace: Option<Duration>) {
        self.phase.fetch_max(Phase::Closing as u8, SeqCst);
        if let Some(grace) = grace {
            let _ = tokio::time::timeout(grace, self.quiet()).await;
            self.registry.all().iter().for_each(|txn| txn.feed(shutting_down()));
            let _ = tokio::time::timeout(self.settings.timing.acknowledgement, self.quiet()).await;
        } else {
            self.quiet().await;
        }
        // A superior that misses the reply to its verdict would wait for this node's return.
        let _ = tokio::time::timeout(self.settings.timing.heartbeat, self.answering.idle()).await;
        if self.settings.shared {
            // No later opening of this log would remove its marks.
            let _ = tokio::time::timeout(self.settings.timing.acknowledgement, self.recover_all())
                .await;
        }
        let unfinished = self.registry.len();
        if unfinished > 0 {
            tracing::warn!(unfinished, "shutting down; the next opening finishes the rest");
        }
        self.halt();
        self.queue.released().await;
        self.join_writer();
        if let Some(link) = self.link.get() {
            let _ = tokio::time::timeout(self.settings.timing.heartbeat, link.closed()).await;
        }
    }

    /// Stops at once. What is unfinished stays in the log and the stores.
    pub fn halt(&self) {
        self.phase.store(Phase::Halted as u8, SeqCst);
        // Another halt closes the queue before it empties the registry, so cannot mislead this.
        if self.registry.len() == 0 && self.ledger.lock().rosters.contains_key(&self.incarnation) {
            self.queue.note(Record::RosterCleared(self.incarnation));
        }
        self.queue.close();
        self.halting.notify_waiters();
        self.wards().iter().for_each(|ward| ward.halt());
        for txn in self.registry.all() {
            txn.feed_detached(shutting_down());
            txn.abandon();
        }
        let managers = std::mem::take(&mut *self.managers.write());
        drop(managers);
    }

    /// Waits for the writer's last sync, and unlocks the log.
    pub fn join_writer(&self) {
        let mut writer = self.writer.lock();
        drop(writer.take().map(JoinHandle::join));
    }

    /// Whether no caller is still working or waiting for an outcome.
    pub fn is_quiet(&self) -> bool {
        self.registry.all().iter().all(|txn| txn.core.lock().is_answered())
    }

    async fn quiet(&self) {
        while !self.is_quiet() {
            for txn in self.registry.all() {
                txn.wait(|core| core.is_answered().then_some(())).await;
            }
        }
    }

    async fn run_timers(&self) {
        loop {
            for (at, txn) in self.registry.take_due(self.now()) {
                txn.timer_fired(at);
                tokio::task::coop::consume_budget().await;
            }
            let moved = self.registry.alarm_moved.notified();
            match self.registry.alarm() {
                Some(alarm) => drop(tokio::time::timeout_at(self.epoch + alarm, moved).await),
                None => moved.await,
            }
        }
    }
}

async fn synced(written: impl Future<Output = Durability>, queue: Arc<Queue>) -> Result<(), Error> {
    match (written.await, queue.failure()) {
        (Durability::Durable, _) => Ok(()),
        (_, Some(failure)) => Err(LogError::Failed(failure.into()).into()),
        (_, None) => Err(Error::ShutDown),
    }
}

fn shutting_down() -> Input {
    Input::abort(AbortReason::because(AbortKind::SegFail, "the node shut down"))
}

struct HaltOnDrop(Arc<Host>);

impl Drop for HaltOnDrop {
    fn drop(&mut self) {
        if self.0.phase() != Phase::Halted {
            self.0.halt();
            self.0.join_writer();
        }
    }
}
