//! Finding prepared work that no transaction is looking after.
//!
//! Logged transactions finish by themselves. A pass deals with the rest of what a store lists: it
//! finishes what this very log issued and has no record of, and only reports everything else.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

use super::{Host, guarded};
use crate::log::{DamageRecord, Record};
use crate::protocol::{Call, OutcomeKind, Reply};
use crate::rm::Context;
use crate::rm::erased::Manager;
use crate::{AbortKind, AbortReason, BoxError, Name, Xid};

/// After this many questions to deciders have gone unanswered, a pass asks no more.
const ASKED_IN_VAIN: usize = 2;

/// What one recovery pass found in one manager's store.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RecoveryReport {
    /// The manager.
    pub manager: Name,
    /// Work of this log that was never committed, and is now rolled back.
    pub rolled_back: Vec<Xid>,
    /// Work of this log that a decider had committed, and is now committed here too.
    pub committed: Vec<Xid>,
    /// Work of this log whose outcome lies with a decider that has not answered.
    pub undecided: Vec<Xid>,
    /// What that work waits for.
    pub waits_for: Option<String>,
    /// Work of this log from an opening that this copy of the log has not seen. The log was
    /// restored from an older copy, so an operator must decide, with
    /// [`Admin::force_xid`](crate::Admin::force_xid).
    pub unknown: Vec<Xid>,
    /// Work of other logs. It is left alone.
    pub other_logs: Vec<Xid>,
    /// Prepared work that dtm did not issue. It is left alone.
    pub strangers: Vec<String>,
    /// Why the pass is incomplete. The next one tries again.
    pub error: Option<String>,
}

impl Host {
    /// Runs one pass over a durable manager's store.
    pub async fn recover(&self, manager: &Arc<dyn Manager>) -> RecoveryReport {
        let registration = manager.registration();
        let turn = self.recovering.lock().entry(registration.name).or_default().clone();
        let _alone = turn.lock().await;
        let mut report = RecoveryReport {
            manager: registration.name,
            rolled_back: Vec::new(),
            committed: Vec::new(),
            undecided: Vec::new(),
            waits_for: None,
            unknown: Vec::new(),
            other_logs: Vec::new(),
            strangers: Vec::new(),
            error: None,
        };
        let orphans = self.finish_orphans(manager, &mut report).await;
        if orphans.is_ok() && report.undecided.is_empty() {
            self.discharge(registration.name);
        }
        let marks = self.remove_marks(&**manager).await;
        report.error = orphans.and(marks).err().map(|error| error.to_string());
        let previous = registration.report.lock().replace(report.clone());
        report.log(previous.as_ref());
        report
    }

    /// Runs one pass over every durable manager's store.
    pub async fn recover_all(&self) -> Vec<RecoveryReport> {
        let mut managers: Vec<_> = self.managers.read().values().cloned().collect();
        managers.retain(|manager| !manager.registration().volatile);
        futures::future::join_all(managers.iter().map(|manager| self.recover(manager))).await
    }

    pub(super) async fn recover_for_ever(self: Arc<Self>, manager: Weak<dyn Manager>) {
        self.unless_halted(async {
            loop {
                tokio::time::sleep(self.settings.recovery_interval).await;
                match manager.upgrade() {
                    Some(manager) if !manager.registration().is_forgotten() => {
                        self.recover(&manager).await;
                    }
                    _ => return,
                }
            }
        })
        .await;
    }

    /// Commits or aborts prepared work that belongs to no live transaction.
    pub async fn finish_orphan(
        &self,
        manager: &Arc<dyn Manager>,
        xid: Xid,
        verdict: OutcomeKind,
    ) -> Result<(), BoxError> {
        let why = "the log has no record of a commit";
        let reason =
            (verdict == OutcomeKind::Abort).then(|| AbortReason::because(AbortKind::Unknown, why));
        let call = manager.clone().call(
            Call::Finish(verdict),
            Context { reason, ..Context::bare(xid) },
            None,
        );
        let response = guarded(self.settings.timing.call, async { Ok(call.await) }).await?;
        let detail = response.error.unwrap_or_default();
        match response.reply {
            Reply::Forget | Reply::Missing => {}
            Reply::Damaged => {
                let participant = Some(xid.participant);
                self.record_damage(DamageRecord { id: xid.txn, participant, detail });
            }
            _ => return Err(format!("cannot finish {xid}: {detail}").into()),
        }
        Ok(())
    }

    pub fn record_damage(&self, damage: DamageRecord) {
        let DamageRecord { id, participant, detail } = &damage;
        tracing::error!(txn = %id, ?participant, ?detail, "damage: repair the stores by hand");
        metrics::counter!("dtm_damage_total").increment(1);
        // It is queued ahead of the end record, which is all the order that it needs.
        drop(self.write(Record::Damage(damage)));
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
                Ok(xid) if xid.log != self.id => report.other_logs.push(xid),
                Ok(xid) if !self.knows(xid.incarnation) => report.unknown.push(xid),
                Ok(xid) if self.registry.get(xid.txn).is_none() => drop(orphans.insert(xid)),
                Ok(_) => {}
            }
        }
        if let Some(cluster) = &self.sharing.cluster {
            report.other_logs.iter().for_each(|xid| cluster.want(xid.log));
        }
        if orphans.is_empty() {
            return Ok(());
        }
        // A transaction may have committed and finished since the first list was made. Only work
        // that is still listed after its transaction was seen to be gone is an orphan.
        let mut result = Ok(());
        for xid in list().await?.iter().filter_map(|id| id.parse().ok()) {
            if !orphans.remove(&xid) || self.registry.get(xid.txn).is_some() {
                continue;
            }
            if !self.is_gone(xid.txn) {
                return Err("the node has stopped, or its lease has lapsed".into());
            }
            // A decider that has just failed is not kept waiting for once more for each orphan.
            let stalled =
                report.waits_for.clone().filter(|_| report.undecided.len() >= ASKED_IN_VAIN);
            let judged = match stalled.filter(|_| !self.deciders_of(xid.incarnation).is_empty()) {
                Some(why) => Err(why),
                None => self.judge(xid).await,
            };
            match judged {
                Ok(verdict) => match self.finish_orphan(manager, xid, verdict).await {
                    Ok(()) if verdict == OutcomeKind::Commit => report.committed.push(xid),
                    Ok(()) => report.rolled_back.push(xid),
                    Err(error) => result = Err(error),
                },
                Err(why) => {
                    report.undecided.push(xid);
                    report.waits_for = Some(why);
                }
            }
        }
        result
    }

    async fn remove_marks(&self, manager: &dyn Manager) -> Result<(), BoxError> {
        if self.sharing.keeps_marks {
            return Ok(());
        }
        let limit = self.settings.timing.call;
        let mut marks = guarded(limit, manager.marks(self.id)).await?;
        marks.retain(|xid| xid.log == self.id && self.knows(xid.incarnation));
        marks.retain(|xid| self.is_gone(xid.txn));
        marks.retain(|xid| !self.deciders_of(xid.incarnation).contains(&xid.participant));
        if !marks.is_empty() {
            // Their end records are queued by now. Until those are durable, a restart replays.
            self.flush().await?;
            guarded(limit, manager.remove_marks(&marks)).await?;
        }
        Ok(())
    }
}

impl RecoveryReport {
    /// Speaks only of what changed, so that a store that stays down does not flood the log.
    fn log(&self, previous: Option<&Self>) {
        let manager = self.manager.as_str();
        if !self.rolled_back.is_empty() {
            tracing::info!(manager, count = self.rolled_back.len(), "rolled back orphaned work");
        }
        if !self.committed.is_empty() {
            tracing::info!(manager, count = self.committed.len(), "committed a decider's work");
        }
        if self.waits_for.is_some() && previous.is_some_and(|old| old.waits_for.is_none()) {
            tracing::warn!(manager, why = ?self.waits_for, "prepared work waits for a decider");
        }
        if let (Some(error), None) = (&self.error, previous.and_then(|old| old.error.as_ref())) {
            tracing::warn!(manager, ?error, "recovery failed, and will be tried again");
        }
        if !self.unknown.is_empty() && previous.is_none_or(|old| old.unknown != self.unknown) {
            tracing::error!(
                manager,
                xids = ?self.unknown,
                "the log is an older copy and cannot judge this prepared work; resolve it by hand"
            );
        }
        let (other_logs, strangers) = (self.other_logs.len(), self.strangers.len());
        if previous.is_none() && other_logs + strangers > 0 {
            tracing::info!(manager, other_logs, strangers, "leaving others' prepared work alone");
        }
    }
}
