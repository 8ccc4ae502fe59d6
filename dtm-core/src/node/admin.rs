//! Repairs. Most of them can split a commit, which is why they have a handle of their own.

use std::sync::Arc;

use super::query::describe;
use crate::driver::{Input, Transaction};
use crate::log::Record;
use crate::protocol::{Event, Machine, Progress, Stage, Verdict};
use crate::{AbortKind, AbortReason, Error, Node, TxnId, Xid};

/// An operator's handle on a node. Each change is durable when its method returns.
#[derive(Clone, Debug)]
pub struct Admin {
    node: Node,
}

/// The outcome that an operator chooses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Decision {
    /// Commit the work.
    Commit,
    /// Roll it back.
    Abort,
}

impl Admin {
    /// The node.
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// Tries everything that the transaction waits for now, rather than after its back-off.
    pub fn retry(&self, id: TxnId) -> Result<(), Error> {
        self.find(id)?.feed_detached(Event::Retry.into());
        Ok(())
    }

    /// Aborts a transaction that has not voted or decided. That is always safe.
    pub fn abort(&self, id: TxnId) -> Result<(), Error> {
        let txn = self.find(id)?;
        let reason = AbortReason::because(AbortKind::Aborted, "an operator aborted it");
        txn.feed_detached(Input::abort(reason));
        require(&txn, |machine| machine.cause().is_some(), "it is too late to abort it")
    }

    /// Gives an outcome to a transaction that is in doubt, which frees its locks.
    ///
    /// If the real outcome is the other one, the commit is split. The node keeps asking for the
    /// real one, and records damage in that case.
    pub async fn force(&self, id: TxnId, decision: Decision) -> Result<(), Error> {
        let (txn, verdict) = (self.find(id)?, decision.into());
        require(&txn, Machine::may_override, "only a transaction in doubt can be forced")?;
        txn.feed(Event::Override(verdict).into());
        txn.wait(|core| {
            let forcing = matches!(core.machine.stage(), Stage::ForcingOverride(_));
            (!forcing || core.abandoned).then_some(())
        })
        .await;
        self.node.host().write(None).await?;
        require(&txn, |machine| machine.stage() == Stage::Decided(verdict), "it was not forced")
    }

    /// Stops delivering a decided outcome to the participants whose names start with `prefix`, in
    /// one transaction or in every committed one. It gives how many were removed.
    ///
    /// Finish their work by hand first: once the log forgets a commit, recovery rolls back
    /// whatever is still prepared for it.
    pub async fn remove_participant(
        &self,
        id: Option<TxnId>,
        prefix: &str,
    ) -> Result<usize, Error> {
        let mut txns = self.node.host().registry.all();
        txns.retain(|txn| txn.core.lock().machine.stage() == Stage::Decided(Verdict::Commit));
        if let Some(id) = id {
            txns = vec![self.find(id)?];
            require(&txns[0], Machine::is_decided, "it has no outcome yet")?;
        }
        let mut removed = 0;
        for txn in txns {
            let parties: Vec<_> = {
                let core = txn.core.lock();
                let matches = |party: &usize| {
                    core.machine.progress(*party) != Progress::Done
                        && core.slots[*party].who.to_string().starts_with(prefix)
                };
                (0..core.slots.len()).filter(matches).collect()
            };
            removed += parties.len();
            parties.into_iter().for_each(|party| txn.feed(Event::Remove(party).into()));
        }
        self.node.host().write(None).await?;
        Ok(removed)
    }

    /// Drops a decided or in-doubt transaction from the log, and tells its participants nothing.
    ///
    /// Recovery then rolls back whatever is still prepared for it, and its staged work is lost.
    pub async fn delete(&self, id: TxnId) -> Result<(), Error> {
        let txn = self.find(id)?;
        require(&txn, Machine::may_delete, "abort it, or let it end")?;
        txn.feed(Event::Delete.into());
        // A subordinate forces its end record, and is finished only after that.
        self.node.host().write(None).await
    }

    /// Commits or rolls back prepared work that recovery reports and will not judge: that of
    /// another log, of a later copy of this one, or of a decider that does not answer. The wrong
    /// choice splits a commit.
    pub async fn resolve(&self, xid: &Xid, decision: Decision) -> Result<(), Error> {
        let host = self.node.host();
        if let Some(txn) = host.registry.get(xid.txn) {
            return require(&txn, |_| false, "this node finishes its own work");
        }
        let reports = self.node.recover().await;
        let manager = reports
            .iter()
            .find(|report| {
                [&report.unknown, &report.other_logs, &report.undecided]
                    .iter()
                    .any(|list| list.contains(xid))
            })
            .and_then(|report| host.managers.read().get(&report.manager).cloned())
            .ok_or_else(|| {
                Error::Refused(format!(
                    "no declared store lists {xid}; declare the one that has it"
                ))
            })?;
        let finished = host.finish_orphan(&manager, *xid, decision.into()).await;
        finished.map_err(|error| Error::store(manager.registration().name, error))
    }

    /// Stops recovery from waiting for a store or a decider that an earlier run had declared, and
    /// that will never be declared again.
    ///
    /// Prepared work that the decider had committed is then rolled back, and so is any that is
    /// found in the store later.
    pub async fn write_off(&self, store: &str) -> Result<(), Error> {
        let host = self.node.host();
        if !host.write_off(store.parse()?) {
            return Err(Error::Refused(format!("no earlier run waits for a store `{store}`")));
        }
        host.write(None).await
    }

    /// Forgets a transaction's damage, once its stores have been repaired.
    pub async fn clear_damage(&self, id: TxnId) -> Result<(), Error> {
        let host = self.node.host();
        if !host.ledger.lock().damage.contains_key(&id) {
            return Err(Error::Refused(format!("no damage is recorded for transaction {id}")));
        }
        host.write(Some(Record::Cleared(id))).await
    }

    pub(super) fn new(node: Node) -> Self {
        Self { node }
    }

    fn find(&self, id: TxnId) -> Result<Arc<Transaction>, Error> {
        self.node.host().registry.get(id).ok_or_else(|| {
            Error::Refused(format!("transaction {id} has finished, or was never on this node"))
        })
    }
}

impl From<Decision> for Verdict {
    fn from(decision: Decision) -> Self {
        match decision {
            Decision::Commit => Self::Commit,
            Decision::Abort => Self::Abort,
        }
    }
}

fn require(txn: &Transaction, test: impl Fn(&Machine) -> bool, why: &str) -> Result<(), Error> {
    if test(&txn.core.lock().machine) {
        return Ok(());
    }
    Err(Error::Refused(format!("transaction {} is {}; {why}", txn.id, describe(txn).state)))
}
