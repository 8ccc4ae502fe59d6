//! Asking a node about its transactions, and about those of logs that it has taken over.

use std::error::Error as StdError;

use crate::base::causes;
use crate::driver::check_health;
use crate::protocol::OutcomeKind;
use crate::{
    AbortKind, AbortReason, Backlog, Counts, Damage, Deadlock, Error, Health, LogError, MemberInfo,
};
use crate::{Node, Outcome, RecoveryReport, TxnId, TxnInfo, WaitInfo, Xid};

impl Node {
    /// Whether `error` tells of a conflict or a deadlock, so that the same work may succeed in a new
    /// transaction.
    ///
    /// It may be an error of dtm, of the driver of any store on this node, or one of your own that
    /// has either among its causes.
    pub fn is_conflict(&self, error: &(dyn StdError + 'static)) -> bool {
        let verdict = |cause: &(dyn StdError + 'static)| {
            // A reason has the last word on the errors behind it.
            let reason =
                cause.downcast_ref().or_else(|| cause.downcast_ref::<Error>()?.abort_reason());
            let by_store = || self.host().managers().see_conflict_in(cause).then_some(true);
            reason.map(AbortReason::is_retryable).or_else(by_store)
        };
        causes(error).find_map(verdict).unwrap_or(false)
    }

    /// Every unfinished transaction, oldest first.
    pub fn unfinished(&self) -> Vec<TxnInfo> {
        let txns = self.host().with_wards().into_iter().flat_map(|host| host.registry().all());
        let mut all: Vec<_> = txns.map(|txn| txn.describe()).collect();
        all.sort_by_key(|info| info.id);
        all
    }

    /// The unfinished transactions that still need a participant whose name starts with `prefix`.
    pub fn unfinished_with(&self, prefix: &str) -> Vec<TxnInfo> {
        let mut all = self.unfinished();
        all.retain(|info| info.needs().any(|party| party.name.starts_with(prefix)));
        all
    }

    /// One transaction, unless it has finished or was never here.
    pub fn find(&self, id: TxnId) -> Option<TxnInfo> {
        self.host()
            .with_wards()
            .iter()
            .find_map(|host| host.registry().get(id))
            .map(|txn| txn.describe())
    }

    /// Waits for the outcome of work that a store still holds under `xid`.
    ///
    /// Work that the log has no record of is presumed aborted, so do not ask about work that its
    /// participant has confirmed. It fails if another log, or a later copy of this one, issued it.
    pub async fn outcome_of(&self, xid: &Xid) -> Result<Outcome, Error> {
        let host = self.host().holder_or_self(xid.log);
        if xid.log != host.log_id() || !host.journal().knows(xid.incarnation) {
            return Err(Error::Refused(format!(
                "{xid} was issued by another log than {}, or by a later copy of it; ask the node \
                 that has that log",
                host.log_id()
            )));
        }
        match host.registry().get(xid.txn).filter(|txn| txn.peer().incarnation == xid.incarnation) {
            Some(txn) => Ok(txn.outcome().await?),
            None if !host.recovery().trusts_absence() => Err(Error::ShutDown),
            None => match host.recovery().judge(*xid).await {
                Ok(OutcomeKind::Commit) => Ok(Outcome::Commit),
                Ok(_) => Ok(Outcome::Abort(AbortReason::new(AbortKind::Unknown))),
                Err(why) => Err(Error::Refused(why.to_string())),
            },
        }
    }

    /// All damage that has not been cleared.
    pub fn damage(&self) -> Vec<Damage> {
        let all = self
            .host()
            .with_wards()
            .into_iter()
            .flat_map(|host| host.journal().read(|ledger| ledger.damage.clone()));
        all.flat_map(|(_, records)| records).map(Into::into).collect()
    }

    /// The logs of the node's cluster, with their owners and leases. It is empty outside a cluster.
    pub async fn members(&self) -> Result<Vec<MemberInfo>, Error> {
        let Some(membership) = self.host().custody().membership() else { return Ok(Vec::new()) };
        Ok(membership.members().await.map_err(LogError::Shared)?)
    }

    /// Runs a recovery pass over every durable manager now, as the timer does. Cancelling it is safe.
    pub async fn recover(&self) -> Vec<RecoveryReport> {
        self.host().recovery().run_all().await
    }

    /// What the latest recovery pass over each durable manager found.
    pub fn recovery_reports(&self) -> Vec<RecoveryReport> {
        self.host().managers().reports()
    }

    /// What is wrong with the node, from what it already knows. It asks no store.
    pub fn health(&self) -> Health {
        check_health(self.host())
    }

    /// Its consumer loops, and its queues of jobs.
    pub fn loops(&self) -> Vec<crate::LoopInfo> {
        self.host().loops().all()
    }

    /// For each broker and Redis store, the committed work that has not reached it yet.
    pub fn backlogs(&self) -> Vec<Backlog> {
        self.host().backlogs()
    }

    /// Waits until the brokers have every message that the service's outboxes hold now, however long
    /// it takes. It fails if the node shuts down first.
    pub async fn outboxes_emptied(&self) -> Result<(), Error> {
        let host = self.host();
        host.lifecycle().unless_halted(host.outboxes().emptied()).await.ok_or(Error::ShutDown)
    }

    /// What it has decided since it opened.
    pub fn counts(&self) -> Counts {
        self.host().tally().counts()
    }

    /// Asks the stores and lock tables who waits for whom.
    pub async fn waits(&self) -> Vec<WaitInfo> {
        self.host().detector().waits(self.host()).await
    }

    /// The latest 50 deadlocks that cost this node a transaction, oldest first.
    pub fn deadlocks(&self) -> Vec<Deadlock> {
        self.host().detector().broken()
    }
}
