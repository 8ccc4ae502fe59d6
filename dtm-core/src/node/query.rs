//! Asking a node about its transactions, and about those of logs that it has taken over.

use super::{MemberInfo, TxnInfo, describe};
use crate::driver::Phase;
use crate::protocol::OutcomeKind;
use crate::{
    AbortKind, AbortReason, Damage, Error, LogError, Node, Outcome, RecoveryReport, TxnId, TxnRef,
    Xid,
};

impl Node {
    /// Every unfinished transaction, oldest first.
    pub fn unfinished(&self) -> Vec<TxnInfo> {
        let txns = self.host().with_wards().into_iter().flat_map(|host| host.registry.all());
        let mut all: Vec<_> = txns.map(|txn| describe(&txn)).collect();
        all.sort_by_key(|info| info.id);
        all
    }

    /// The unfinished transactions that still need a participant whose name starts with `prefix`.
    pub fn unfinished_with(&self, prefix: &str) -> Vec<TxnInfo> {
        let mut all = self.unfinished();
        all.retain(|info| info.waits_for().any(|party| party.name.starts_with(prefix)));
        all
    }

    /// One transaction, unless it has finished or was never here.
    pub fn find(&self, id: TxnId) -> Option<TxnInfo> {
        self.host()
            .with_wards()
            .iter()
            .find_map(|host| host.registry.get(id))
            .map(|txn| describe(&txn))
    }

    /// Waits for the outcome of work that a store still holds under `xid`.
    ///
    /// Work that the log has no record of is presumed aborted, so do not ask about work that its
    /// participant has confirmed. It fails if another log, or a later copy of this one, issued it.
    pub async fn outcome_of(&self, xid: &Xid) -> Result<Outcome, Error> {
        let host = self.host().holder_of(xid.log).unwrap_or_else(|| self.host().clone());
        if xid.log != host.id || !host.knows(xid.incarnation) {
            return Err(Error::Refused(format!(
                "{xid} was issued by another log than {}, or by a later copy of it; ask the node \
                 that has that log",
                host.id
            )));
        }
        match host.registry.get(xid.txn).filter(|txn| txn.incarnation == xid.incarnation) {
            Some(txn) => Ok(TxnRef(txn).outcome().await?),
            None if !host.holds_lease() || host.phase() == Phase::Halted => Err(Error::ShutDown),
            None => match host.judge(*xid).await.map_err(Error::Refused)? {
                OutcomeKind::Commit => Ok(Outcome::Commit),
                _ => Ok(Outcome::Abort(AbortReason::new(AbortKind::Unknown))),
            },
        }
    }

    /// All damage that has not been cleared.
    pub fn damage(&self) -> Vec<Damage> {
        let all =
            self.host().with_wards().into_iter().flat_map(|host| host.ledger.lock().damage.clone());
        all.flat_map(|(_, records)| records).map(Into::into).collect()
    }

    /// The logs of the node's cluster, with their owners and leases. It is empty outside a cluster.
    pub async fn members(&self) -> Result<Vec<MemberInfo>, Error> {
        let Some(cluster) = &self.host().sharing.cluster else { return Ok(Vec::new()) };
        Ok(cluster.members().await.map_err(LogError::Shared)?)
    }

    /// Runs a recovery pass over every durable manager now, as the timer does. Cancelling it is safe.
    pub async fn recover(&self) -> Vec<RecoveryReport> {
        self.host().recover_all().await
    }

    /// What the latest recovery pass over each durable manager found.
    pub fn recovery_reports(&self) -> Vec<RecoveryReport> {
        let managers = self.host().managers.read();
        managers.values().filter_map(|each| each.registration().report.lock().clone()).collect()
    }
}
