//! The parts that the transactions of one log share, and the order in which they start and stop.

use std::fmt;
use std::sync::{Arc, OnceLock};

use tokio::time::{Instant, timeout, timeout_at};

use super::deadlock::Detector;
use super::imports::{Import, Imports};
use super::journal::Journal;
use super::lifecycle::Lifecycle;
use super::loops::Loops;
use super::managers::Managers;
use super::outboxes::Outboxes;
use super::recovery::Recovery;
use super::refusal::{Conflict, Limit};
use super::registry::Registry;
use super::remote::{Contacts, Courier, Introductions};
use super::script::Script;
use super::tally::Tally;
use super::timers::Timers;
use super::transaction::PartyRef;
use super::wards::Wards;
use super::{Custody, MAX_CLASS, Marks, OpenLog, Origin, Refusal, Settings, Transaction, health};
use crate::base::{Entropy, Locals};
use crate::log::Superior;
use crate::{AbortKind, AbortReason, Backlog, LogId, Name, TxnId};

/// It is aligned so that its count of references, which all cores write, has a cache line to itself.
#[repr(align(128))]
pub(crate) struct Host {
    settings: Settings,
    entropy: Entropy,
    lifecycle: Arc<Lifecycle>,
    journal: Arc<Journal>,
    registry: Arc<Registry>,
    timers: Timers,
    imports: Imports,
    managers: Arc<Managers>,
    recovery: Arc<Recovery>,
    contacts: Arc<Contacts>,
    courier: Arc<Courier>,
    detector: Detector,
    wards: Wards,
    tally: Tally,
    pulse: health::Pulse,
    outboxes: Outboxes,
    loops: Loops,
    locals: Locals,
    /// Set only on the node of an application's test.
    script: OnceLock<Script>,
}

impl Host {
    /// Starts a node on its own log, and takes up its unfinished transactions.
    pub fn start(
        log: OpenLog,
        settings: Settings,
        entropy: Entropy,
        custody: Custody,
    ) -> Arc<Self> {
        Self::assemble(log, settings, entropy, custody, Arc::default())
    }

    /// Starts a second host, on a log that this one's node has taken over.
    pub(super) fn start_ward(&self, log: OpenLog, marks: Marks) -> Arc<Self> {
        let custody = self.journal.custody().of_ward(marks);
        let introductions = self.contacts.introductions().clone();
        Self::assemble(log, self.settings, self.entropy.clone(), custody, introductions)
    }

    pub fn log_id(&self) -> LogId {
        self.journal.id()
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn entropy(&self) -> &Entropy {
        &self.entropy
    }

    pub fn lifecycle(&self) -> &Lifecycle {
        &self.lifecycle
    }

    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    pub fn custody(&self) -> &Custody {
        self.journal.custody()
    }

    pub fn registry(&self) -> &Registry {
        &self.registry
    }

    pub(super) fn timers(&self) -> &Timers {
        &self.timers
    }

    pub fn imports(&self) -> &Imports {
        &self.imports
    }

    pub fn managers(&self) -> &Managers {
        &self.managers
    }

    pub fn recovery(&self) -> &Arc<Recovery> {
        &self.recovery
    }

    pub(super) fn contacts(&self) -> &Contacts {
        &self.contacts
    }

    pub fn courier(&self) -> &Arc<Courier> {
        &self.courier
    }

    pub fn detector(&self) -> &Detector {
        &self.detector
    }

    pub(super) fn wards(&self) -> &Wards {
        &self.wards
    }

    pub(super) fn pulse(&self) -> &health::Pulse {
        &self.pulse
    }

    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    pub fn loops(&self) -> &Loops {
        &self.loops
    }

    pub fn outboxes(&self) -> &Outboxes {
        &self.outboxes
    }

    pub fn locals(&self) -> &Locals {
        &self.locals
    }

    /// For each store that has a line, what waits for it in the log and in outboxes.
    pub fn backlogs(&self) -> Vec<Backlog> {
        let mut backlogs = self.managers.backlogs();
        self.outboxes.add_to(&mut backlogs);
        backlogs
    }

    /// Whether the store called `name` may hold decisions that recovery still needs.
    pub fn was_decider(&self, name: Name) -> bool {
        self.journal.rosters().with_deciders().iter().any(|roster| roster.deciders.contains(&name))
            || self.registry.owed_to(name).iter().any(PartyRef::is_decider)
    }

    /// Fails unless it has a log, which `what` needs.
    pub fn require_log(&self, what: fmt::Arguments<'_>) -> Result<(), Refusal> {
        if self.custody().has_log() {
            Ok(())
        } else {
            Err(Conflict::NoLog(what.to_string()).into())
        }
    }

    pub fn script(&self) -> Option<&Script> {
        self.script.get()
    }

    pub fn script_for_tests(&self) -> &Script {
        self.script.get_or_init(Script::default)
    }

    /// This host, and then those of the logs that it has taken over.
    pub fn with_wards(self: &Arc<Self>) -> Vec<Arc<Self>> {
        [vec![self.clone()], self.wards.all()].concat()
    }

    /// The ward that has `log`, or else this host.
    pub fn holder_or_self(self: &Arc<Self>, log: LogId) -> Arc<Self> {
        let ward = if log == self.log_id() { None } else { self.wards.get(log) };
        ward.unwrap_or_else(|| self.clone())
    }

    /// Begins a transaction under a new id.
    pub fn begin(self: &Arc<Self>, origin: Origin) -> Result<Arc<Transaction>, Refusal> {
        self.admit_origin(&origin)?;
        Transaction::begin(self, self.entropy.txn_id(), origin)
            .map_err(|_| Conflict::RepeatedId.into())
    }

    /// Finds or begins the transaction that another manager knows by `foreign_id`.
    pub fn import(
        self: &Arc<Self>,
        foreign_id: Arc<[u8]>,
        id: Option<TxnId>,
        origin: Origin,
    ) -> Result<Import, Refusal> {
        self.require_log(format_args!("a part in another manager's transaction"))?;
        let origin = Origin { superior: Some(Superior::Foreign(foreign_id.clone())), ..origin };
        // Declared before the imports are locked, so that it is dropped after.
        let mut in_the_way = None;
        self.imports.find_or_begin(foreign_id, || {
            let Some(id) = id else { return self.begin(origin) };
            self.admit_origin(&origin)?;
            if self.registry.has(id) || !self.imports.take_given_id(id) {
                return Err(Conflict::UsedId(id).into());
            }
            Transaction::begin(self, id, origin).map_err(|other| {
                in_the_way = Some(other);
                Conflict::UsedId(id).into()
            })
        })
    }

    fn admit_origin(&self, origin: &Origin) -> Result<(), Refusal> {
        self.admit()?;
        match origin.class.as_ref().filter(|class| class.len() > MAX_CLASS) {
            Some(class) => Err(Refusal::LongClass(class.clone())),
            None => Ok(()),
        }
    }

    /// Fails unless a new transaction may start.
    pub(super) fn admit(&self) -> Result<(), Refusal> {
        let limit = self.settings.max_transactions;
        if !self.lifecycle.is_open() {
            Err(Refusal::ShutDown)
        } else if self.registry.len() >= limit {
            Err(Limit::Transactions(limit).into())
        } else {
            Ok(())
        }
    }

    /// Lets transactions run for the grace, aborts those still at work, and closes the log.
    pub async fn shut_down(self: Arc<Self>) {
        self.lifecycle.begin_closing();
        let grace_ends = Instant::now() + self.settings.shutdown_grace;
        let _ = timeout_at(grace_ends, self.quiet()).await;
        self.registry.all().iter().for_each(|txn| txn.abort(shutting_down()));
        let _ = timeout(self.settings.timing.acknowledgement, self.quiet()).await;
        self.close(grace_ends).await;
    }

    /// Closes the log as soon as the transactions have ended by themselves.
    pub fn close_when_quiet(self: &Arc<Self>) {
        if self.is_quiet() && self.is_opened_again() {
            return self.halt_and_unlock();
        }
        let host = self.clone();
        self.lifecycle.runtime().spawn(async move {
            host.lifecycle.begin_closing();
            host.quiet().await;
            host.close(Instant::now() + host.settings.shutdown_grace).await;
        });
    }

    /// Stops at once. What is unfinished stays in the log and the stores.
    pub fn halt(&self) {
        self.lifecycle.halt();
        // The registry is also empty if another halt has abandoned unfinished transactions. That
        // halt has closed the journal by then, so the roster stays in the log as it must.
        if self.registry.is_empty() {
            self.journal.rosters().clear_own();
        }
        self.journal.close();
        self.lifecycle.end_tasks();
        self.wards.all().iter().for_each(|ward| ward.halt());
        for txn in self.registry.all() {
            txn.doom(shutting_down());
            txn.abandon();
        }
        self.managers.clear();
        self.locals.clear();
    }

    /// As [`Self::halt`], and blocks until another node can open the log.
    pub fn halt_and_unlock(&self) {
        self.halt();
        self.journal.join_writer();
    }

    fn assemble(
        mut log: OpenLog,
        settings: Settings,
        entropy: Entropy,
        custody: Custody,
        introductions: Arc<Introductions>,
    ) -> Arc<Self> {
        let entries = log.ledger.take_entries();
        let lifecycle = Arc::new(Lifecycle::new(settings.sleep_after));
        let journal = Arc::new(Journal::new(log, custody));
        let (registry, managers) = (Arc::<Registry>::default(), Arc::<Managers>::default());
        let recovery = Recovery::new(settings, &lifecycle, &journal, &registry, &managers);
        let contacts = Contacts::new(&journal, &registry, introductions);
        let courier = Courier::new(settings, &lifecycle, &journal, &contacts);
        let host = Arc::new(Self {
            settings,
            entropy,
            lifecycle,
            journal,
            registry,
            timers: Timers::new(),
            imports: Imports::default(),
            managers,
            recovery,
            contacts,
            courier,
            detector: Detector::default(),
            wards: Wards::default(),
            tally: Tally::default(),
            pulse: health::Pulse::default(),
            outboxes: Outboxes::default(),
            loops: Loops::default(),
            locals: Locals::default(),
            script: OnceLock::new(),
        });
        if !entries.is_empty() {
            let (log, count) = (host.log_id(), entries.len());
            tracing::info!(%log, count, "resuming unfinished transactions");
        }
        for entry in &entries {
            Transaction::resume(&host, entry);
        }
        let running = HaltOnDrop { host: host.clone() };
        host.lifecycle.spawn(async move {
            let host = &running.host;
            let timers = host.timers.run(&host.registry);
            futures::future::join3(timers, host.detector.run(host), health::watch(host)).await;
        });
        host
    }

    /// Whether a later node may open the same log.
    fn is_opened_again(&self) -> bool {
        self.custody().has_log() && !self.custody().is_shared()
    }

    async fn close(&self, grace_ends: Instant) {
        let timing = self.settings.timing;
        let _ = tokio::join!(
            timeout(timing.acknowledgement, self.lifecycle.loops_left()),
            timeout_at(grace_ends, self.outboxes.drain())
        );
        let _ = timeout(timing.heartbeat, self.outboxes.close()).await;
        // A superior that misses the reply to its verdict would wait for this node's return.
        let _ = timeout(timing.heartbeat, self.lifecycle.replies_sent()).await;
        if !self.is_opened_again() {
            // This is its last chance to remove its marks.
            let _ = timeout(timing.acknowledgement, self.recovery.run_all()).await;
        }
        let unfinished = self.registry.len();
        if unfinished > 0 {
            tracing::warn!(unfinished, "shutting down; the next opening finishes the rest");
        }
        self.halt();
        self.journal.released().await;
        self.journal.join_writer();
        let _ = timeout(timing.heartbeat, self.courier.closed()).await;
        let _ = timeout(timing.heartbeat, self.lifecycle.tasks_ended()).await;
    }

    /// Whether no caller is still working, or waiting for an outcome.
    fn is_quiet(&self) -> bool {
        self.registry.all().iter().all(|txn| txn.has_released_callers())
    }

    async fn quiet(&self) {
        while !self.is_quiet() {
            for txn in self.registry.all() {
                txn.callers_released().await;
            }
        }
    }
}

fn shutting_down() -> AbortReason {
    AbortReason::because(AbortKind::SegFail, "the node shut down")
}

/// A runtime that shuts down drops its tasks. Without it a host can do nothing, so it lets go of
/// its log.
struct HaltOnDrop {
    host: Arc<Host>,
}

impl Drop for HaltOnDrop {
    fn drop(&mut self) {
        if !self.host.lifecycle.is_halted() {
            self.host.halt_and_unlock();
        }
    }
}
