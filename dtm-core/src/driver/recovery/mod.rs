//! Finding prepared work that no transaction is looking after.
//!
//! Logged transactions finish by themselves. A pass deals with the rest of what a store lists: it
//! finishes what this very log issued and has no record of, and only reports everything else.

mod report;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
pub use report::RecoveryReport;

use super::guarded::guarded;
use super::journal::Journal;
use super::lifecycle::Lifecycle;
use super::managers::{DetailedReply, Managers};
use super::registry::Registry;
use super::{Manager, Settings};
use crate::log::DamageRecord;
use crate::manager::Context;
use crate::protocol::{Call, OutcomeKind, Reply};
use crate::{AbortKind, AbortReason, BoxError, FullText, Name, TxnId, Xid};

/// After this many questions to deciders have gone unanswered, a pass asks no more.
const ASKED_IN_VAIN: usize = 2;

pub(crate) struct Recovery {
    settings: Settings,
    lifecycle: Arc<Lifecycle>,
    journal: Arc<Journal>,
    registry: Arc<Registry>,
    managers: Arc<Managers>,
    /// Each is held for a whole pass. They go by name and not by manager, because a pass can
    /// outlast a manager that is forgotten. If the next manager's pass ran beside it, that could
    /// remove the markers which the first still needs to judge its list.
    turns: Mutex<BTreeMap<Name, Arc<tokio::sync::Mutex<()>>>>,
}

/// Why an orphan's outcome is not known yet.
#[derive(Debug, thiserror::Error)]
pub(crate) enum NoVerdict {
    #[error("the decider `{0}` is not declared")]
    Undeclared(Name),
    #[error("the decider `{decider}` gives no verdict: {why}")]
    Unanswered { decider: Name, why: String },
}

impl Recovery {
    pub(super) fn new(
        settings: Settings,
        lifecycle: &Arc<Lifecycle>,
        journal: &Arc<Journal>,
        registry: &Arc<Registry>,
        managers: &Arc<Managers>,
    ) -> Arc<Self> {
        Arc::new(Self {
            settings,
            lifecycle: lifecycle.clone(),
            journal: journal.clone(),
            registry: registry.clone(),
            managers: managers.clone(),
            turns: Mutex::default(),
        })
    }

    /// Runs one pass over a durable manager's store.
    pub async fn run(&self, manager: &Arc<dyn Manager>) -> RecoveryReport {
        let registration = manager.registration();
        let turn = self.turns.lock().entry(registration.name).or_default().clone();
        let _alone = turn.lock().await;
        let mut report = RecoveryReport::empty(registration.name);
        let orphans = self.finish_orphans(manager, &mut report).await;
        if orphans.is_ok() && report.undecided.is_empty() {
            self.journal.rosters().discharge(registration.name);
        }
        let marks = self.remove_marks(&**manager).await;
        report.error = orphans.and(marks).err().map(|error| error.full_text());
        let previous = registration.replace_report(report.clone());
        report.log_changes(previous.as_ref());
        if previous.is_none() && self.journal.is_new_folder() {
            report.warn_of_lost_log();
        }
        report
    }

    /// Runs one pass over every durable manager's store.
    pub async fn run_all(&self) -> Vec<RecoveryReport> {
        let mut managers = self.managers.all();
        managers.retain(|manager| !manager.registration().volatile);
        futures::future::join_all(managers.iter().map(|manager| self.run(manager))).await
    }

    /// Runs a pass after each interval, for as long as the manager lives.
    pub(super) async fn repeat(self: Arc<Self>, manager: Weak<dyn Manager>) {
        loop {
            tokio::time::sleep(self.settings.recovery_interval).await;
            let Some(manager) = manager.upgrade() else { return };
            let report = self.run(&manager).await;
            drop(manager);
            if report.error.is_none() && report.undecided.is_empty() && self.registry.is_empty() {
                self.lifecycle.sleep().awake().await;
            }
        }
    }

    /// Whether a transaction's absence from the registry means that it has finished, or never was.
    /// It does not on a host that has halted, or whose lease has lapsed.
    pub fn trusts_absence(&self) -> bool {
        !self.lifecycle.is_halted() && self.journal.custody().holds_lease()
    }

    /// The outcome of work that the log has no entry for.
    pub async fn judge(&self, xid: Xid) -> Result<OutcomeKind, NoVerdict> {
        let mut outcome = Ok(OutcomeKind::Abort);
        for decider in self.journal.rosters().deciders_of(xid.incarnation) {
            let Some(manager) = self.managers.get(decider) else {
                outcome = Err(NoVerdict::Undeclared(decider));
                continue;
            };
            let cx = Context::bare(Xid { participant: decider, ..xid });
            let why = match self.call(&manager, Call::Verify, cx).await {
                Ok(DetailedReply { reply: Reply::Committed, .. }) => {
                    return Ok(OutcomeKind::Commit);
                }
                Ok(DetailedReply { reply: Reply::Veto, .. }) => continue,
                Ok(other) => {
                    other.details.into_parts().error.unwrap_or_else(|| "it cannot tell".into())
                }
                Err(error) => error.full_text(),
            };
            outcome = Err(NoVerdict::Unanswered { decider, why });
        }
        outcome
    }

    /// Commits or aborts prepared work that belongs to no live transaction.
    pub async fn finish_orphan(
        &self,
        manager: &Arc<dyn Manager>,
        xid: Xid,
        outcome: OutcomeKind,
    ) -> Result<(), BoxError> {
        let why = "the log has no record of a commit";
        let reason =
            (outcome == OutcomeKind::Abort).then(|| AbortReason::because(AbortKind::Unknown, why));
        let cx = Context { reason, ..Context::bare(xid) };
        let DetailedReply { reply, details } =
            self.call(manager, Call::Finish(outcome), cx).await?;
        let detail = details.into_parts().error.unwrap_or_default();
        match reply {
            Reply::Forget | Reply::Missing => {}
            Reply::Damaged => {
                let participant = Some(xid.participant);
                self.journal.record_damage(DamageRecord { id: xid.txn, participant, detail });
            }
            _ => return Err(format!("cannot finish {xid}: {detail}").into()),
        }
        Ok(())
    }

    async fn finish_orphans(
        &self,
        manager: &Arc<dyn Manager>,
        report: &mut RecoveryReport,
    ) -> Result<(), BoxError> {
        let list = || guarded(self.settings.timing.call, manager.recover());
        let mut orphans = BTreeSet::new();
        for id in list().await? {
            match id.parse::<Xid>() {
                Err(_) => report.strangers.push(id),
                Ok(xid) if xid.log != self.journal.id() => report.other_logs.push(xid),
                Ok(xid) if !self.journal.knows(xid.incarnation) => report.unknown.push(xid),
                Ok(xid) if !self.registry.has(xid.txn) => drop(orphans.insert(xid)),
                Ok(_) => {}
            }
        }
        if let Some(membership) = self.journal.custody().membership() {
            report.other_logs.iter().for_each(|xid| membership.want(xid.log));
        }
        if orphans.is_empty() {
            return Ok(());
        }
        // A transaction may have committed and finished since the first list was made. Only work
        // that is still listed after its transaction was seen to be gone is an orphan.
        let mut result = Ok(());
        for xid in list().await?.iter().filter_map(|id| id.parse().ok()) {
            if !orphans.remove(&xid) || self.registry.has(xid.txn) {
                continue;
            }
            if !self.is_gone(xid.txn) {
                return Err("the node has stopped, or its lease has lapsed".into());
            }
            result = self.resolve(manager, xid, report).await.and(result);
        }
        result
    }

    /// Judges one orphan, and finishes it if its outcome is known.
    async fn resolve(
        &self,
        manager: &Arc<dyn Manager>,
        xid: Xid,
        report: &mut RecoveryReport,
    ) -> Result<(), BoxError> {
        // A decider that is down would otherwise cost one timeout for each orphan.
        let needs_decider = !self.journal.rosters().deciders_of(xid.incarnation).is_empty();
        if needs_decider && report.undecided.len() >= ASKED_IN_VAIN {
            report.undecided.push(xid);
            return Ok(());
        }
        match self.judge(xid).await {
            Ok(outcome) => {
                self.finish_orphan(manager, xid, outcome).await?;
                match outcome {
                    OutcomeKind::Commit => report.committed.push(xid),
                    _ => report.rolled_back.push(xid),
                }
            }
            Err(why) => {
                report.undecided.push(xid);
                report.waits_for = Some(why.to_string());
            }
        }
        Ok(())
    }

    async fn remove_marks(&self, manager: &dyn Manager) -> Result<(), BoxError> {
        if self.journal.custody().keeps_marks() {
            return Ok(());
        }
        let (limit, log, rosters) =
            (self.settings.timing.call, self.journal.id(), self.journal.rosters());
        let mut marks = guarded(limit, manager.marks(log)).await?;
        marks.retain(|xid| xid.log == log && self.journal.knows(xid.incarnation));
        marks.retain(|xid| self.is_gone(xid.txn));
        marks.retain(|xid| !rosters.deciders_of(xid.incarnation).contains(&xid.participant));
        if !marks.is_empty() {
            // Their end records are queued by now. Until those are durable, a restart replays.
            self.journal.flush().await?;
            guarded(limit, manager.remove_marks(&marks)).await?;
        }
        Ok(())
    }

    /// Whether this log has finished with `id`, or never knew it.
    fn is_gone(&self, id: TxnId) -> bool {
        // The registry is read first. A halt empties it only after it has marked the host halted.
        !self.registry.has(id) && self.trusts_absence()
    }

    async fn call(
        &self,
        manager: &Arc<dyn Manager>,
        call: Call,
        cx: Context,
    ) -> Result<DetailedReply, BoxError> {
        let reply = manager.clone().call(call, cx, None);
        guarded(self.settings.timing.call, async { Ok(reply.await) }).await
    }
}
