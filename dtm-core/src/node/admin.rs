//! Repairs. Most of them can split a commit, which is why they have a handle of their own.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::driver::{Host, Transaction};
use crate::log::AuditRecord;
use crate::protocol::OutcomeKind;
use crate::{AbortKind, AbortReason, Error, Node, OutboxAdmin, TxnId, Xid};

/// An operator's handle on a node, and on the logs that it has taken over.
///
/// Each change is durable when its method returns, and leaves a [`Repair`] in the log. A change
/// that is cancelled may still be made. A node with no log remembers its repairs until it stops.
///
/// ```
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// # let folder = tempfile::tempdir()?;
/// # let node = dtm_core::Node::open(folder.path()).await?;
/// let txn = node.begin().await?;
/// let admin = node.admin().operator("night shift");
/// admin.abort(txn.id()).await?;
/// assert!(!txn.end().await?.is_commit());
/// assert_eq!(admin.repairs()[0].operator, "night shift");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Admin {
    node: Node,
    operator: Arc<str>,
}

/// The outcome that an operator chooses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Decision {
    /// Commit the work.
    Commit,
    /// Roll it back.
    Abort,
}

/// The audit record of one repair.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Repair {
    /// When it was made.
    pub time: SystemTime,
    /// Who made it, in their own words.
    pub operator: String,
    /// What was done.
    pub action: String,
}

impl Admin {
    /// The same handle, whose repairs are recorded under this name, of up to 200 characters.
    #[must_use]
    pub fn operator(self, name: &str) -> Self {
        Self { operator: name.into(), ..self }
    }

    /// The node.
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// The latest 1,000 repairs of each log, oldest first.
    pub fn repairs(&self) -> Vec<Repair> {
        let records = self
            .hosts()
            .into_iter()
            .flat_map(|host| host.journal().read(|ledger| ledger.audit.clone()));
        let repair = |AuditRecord { millis, operator, action }| Repair {
            time: SystemTime::UNIX_EPOCH + Duration::from_millis(millis),
            operator,
            action,
        };
        let mut all: Vec<_> = records.map(repair).collect();
        all.sort_by_key(|repair| repair.time);
        all
    }

    /// The handle for the messages that wait in the node's outboxes. It has the brokers and the SQL
    /// stores that are declared now.
    pub fn outbox(&self) -> OutboxAdmin {
        let outboxes = self.node.host().outboxes().all();
        OutboxAdmin::on(self.clone(), outboxes.into_iter().map(|it| it.repairs()).collect())
    }

    /// The handle for the queues of jobs that this node has opened so far.
    pub fn jobs(&self) -> super::JobAdmin {
        super::JobAdmin::on(self.clone(), self.node.host().loops().queues())
    }

    /// Tries everything that the transaction waits for now, rather than after its back-off.
    pub fn retry(&self, id: TxnId) -> Result<(), Error> {
        self.find(id)?.retry();
        Ok(())
    }

    /// Aborts a transaction that has not voted or decided. That is always safe.
    pub async fn abort(&self, id: TxnId) -> Result<(), Error> {
        let txn = self.find(id)?;
        let reason = AbortReason::because(AbortKind::Aborted, "an operator aborted it");
        txn.doom(reason);
        require(
            &txn,
            txn.outcome_kind() == Some(OutcomeKind::Abort),
            "it is too late to abort it",
        )?;
        self.audit(txn.host(), format!("aborted transaction {id}")).await
    }

    /// Gives an outcome to a transaction that is in doubt, which frees its locks.
    ///
    /// If the real outcome is the other one, the commit is split. The node keeps asking for the
    /// real one, and records damage in that case.
    pub async fn force(&self, id: TxnId, decision: Decision) -> Result<(), Error> {
        let (txn, outcome) = (self.find(id)?, decision.into());
        require(&txn, txn.may_force(), "only a transaction in doubt can be forced")?;
        self.audit(txn.host(), format!("forced transaction {id} to {decision:?}")).await?;
        txn.force(outcome).await;
        txn.host().journal().flush().await?;
        require(&txn, txn.outcome_kind() == Some(outcome), "it was not forced")
    }

    /// Stops delivering a decided outcome to the participants whose names start with `prefix`, in
    /// one transaction or in every committed one. It gives how many were removed.
    ///
    /// Finish their work by hand first: once the log forgets a commit, recovery rolls back
    /// whatever is still prepared for it.
    pub async fn remove_participants_with_prefix(
        &self,
        id: Option<TxnId>,
        prefix: &str,
    ) -> Result<usize, Error> {
        self.remove(id, |name| name.starts_with(prefix), &format!("{prefix:?} and longer names"))
            .await
    }

    /// As [`Self::remove_participants_with_prefix`], for exactly this name.
    pub async fn remove_participant(&self, id: Option<TxnId>, name: &str) -> Result<usize, Error> {
        self.remove(id, |own| own == name, &format!("{name:?}")).await
    }

    /// Drops a decided or in-doubt transaction from the log, and tells its participants nothing.
    ///
    /// Recovery then rolls back whatever is still prepared for it, and its staged work is lost.
    pub async fn delete(&self, id: TxnId) -> Result<(), Error> {
        let txn = self.find(id)?;
        require(&txn, txn.may_delete(), "abort it, or let it end")?;
        let state = txn.describe().state;
        self.audit(txn.host(), format!("deleted transaction {id}, which was {state}")).await?;
        txn.delete();
        // A subordinate forces its end record, and is finished only after that.
        Ok(txn.host().journal().flush().await?)
    }

    /// Commits or rolls back prepared work that recovery reports and will not judge: that of
    /// another log, of a later copy of this one, or of a decider that does not answer. The wrong
    /// choice splits a commit.
    pub async fn force_xid(&self, xid: &Xid, decision: Decision) -> Result<(), Error> {
        let host = self.node.host().holder_or_self(xid.log);
        if let Some(txn) = host.registry().get(xid.txn) {
            return require(&txn, false, "this node finishes its own work");
        }
        let members =
            if host.log_id() == xid.log { Vec::new() } else { self.node.members().await? };
        if members.iter().any(|member| member.log == xid.log && !member.retired) {
            let log = xid.log;
            return Err(Error::Refused(format!(
                "log {log} of this cluster knows the outcome of {xid}; ask its owner"
            )));
        }
        let reports = host.recovery().run_all().await;
        let manager = reports
            .iter()
            .find(|it| {
                [&it.unknown, &it.other_logs, &it.undecided].iter().any(|list| list.contains(xid))
            })
            .and_then(|report| host.managers().get(report.manager))
            .ok_or_else(|| {
                Error::Refused(format!(
                    "no declared store lists {xid}; declare the one that has it"
                ))
            })?;
        self.audit(&host, format!("resolved {xid} to {decision:?}")).await?;
        let finished = host.recovery().finish_orphan(&manager, *xid, decision.into()).await;
        host.recovery().run(&manager).await;
        finished.map_err(|error| Error::store(manager.registration().name, error))
    }

    /// Stops recovery from waiting for a store or a decider that an earlier run had declared, and
    /// that will never be declared again.
    ///
    /// Prepared work that the decider had committed is then rolled back, and so is any that is
    /// found in the store later.
    pub async fn write_off(&self, store: &str) -> Result<(), Error> {
        let (name, mut waiting) = (store.parse()?, self.hosts());
        waiting.retain(|host| host.journal().rosters().write_off(name));
        for host in &waiting {
            self.audit(host, format!("wrote off the store `{store}`")).await?;
        }
        waiting
            .first()
            .map(drop)
            .ok_or_else(|| Error::Refused(format!("no earlier run waits for a store `{store}`")))
    }

    /// Forgets a transaction's damage, once its stores have been repaired.
    pub async fn clear_damage(&self, id: TxnId) -> Result<(), Error> {
        let host = self.hosts().into_iter().find(|host| host.journal().damage_of(id).is_some());
        let host = host
            .ok_or_else(|| Error::Refused(format!("no damage is recorded for transaction {id}")))?;
        self.audit(&host, format!("cleared the damage of transaction {id}")).await?;
        Ok(host.journal().clear_damage(id).await?)
    }

    pub(super) fn new(node: Node) -> Self {
        Self { node, operator: "the application".into() }
    }

    async fn remove(
        &self,
        id: Option<TxnId>,
        chosen: impl Fn(&str) -> bool,
        what: &str,
    ) -> Result<usize, Error> {
        let mut txns: Vec<_> = self.hosts().iter().flat_map(|host| host.registry().all()).collect();
        txns.retain(|txn| txn.outcome_kind() == Some(OutcomeKind::Commit));
        if let Some(id) = id {
            txns = vec![self.find(id)?];
            require(&txns[0], txns[0].outcome_kind().is_some(), "it has no outcome yet")?;
        }
        let mut total = 0;
        for host in self.hosts() {
            let here = txns.iter().filter(|txn| txn.host().log_id() == host.log_id());
            let parties: Vec<_> =
                here.flat_map(|txn| txn.parties_left(|who| chosen(&who.to_string()))).collect();
            if !parties.is_empty() {
                let from = id.map_or(format!("{} transactions", parties.len()), |id| {
                    format!("transaction {id}")
                });
                self.audit(&host, format!("removed {what:.80} from {from}")).await?;
                total += parties.len();
                parties.iter().for_each(|party| party.remove());
                host.journal().flush().await?;
            }
        }
        Ok(total)
    }

    /// Comes before the change, so that no change lacks its record.
    pub(super) async fn audit(&self, host: &Host, action: String) -> Result<(), Error> {
        tracing::warn!(log = %host.log_id(), operator = ?self.operator, ?action, "an operator makes a repair");
        Ok(host.journal().audit(&self.operator, action).await?)
    }

    fn hosts(&self) -> Vec<Arc<Host>> {
        self.node.host().with_wards()
    }

    fn find(&self, id: TxnId) -> Result<Arc<Transaction>, Error> {
        self.hosts().iter().find_map(|host| host.registry().get(id)).ok_or_else(|| {
            Error::Refused(format!("transaction {id} has finished, or was never on this node"))
        })
    }
}

impl std::fmt::Display for Decision {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(if *self == Self::Commit { "commit" } else { "abort" })
    }
}

#[doc(hidden)]
impl From<Decision> for OutcomeKind {
    fn from(decision: Decision) -> Self {
        match decision {
            Decision::Commit => Self::Commit,
            Decision::Abort => Self::Abort,
        }
    }
}

fn require(txn: &Transaction, holds: bool, why: &str) -> Result<(), Error> {
    if holds {
        return Ok(());
    }
    Err(Error::Refused(format!("transaction {} is {}; {why}", txn.id(), txn.describe().state)))
}
