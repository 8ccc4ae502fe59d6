//! Authorizing a branch.

use crate::log::Peer;
use crate::{BranchId, Error, TxnId, TxnRef};

/// The most branches that one transaction may have on one node.
pub(crate) const MAX_BRANCHES: usize = 10_000;

/// The right to start one branch, once, with [`Node::start_branch`](crate::Node::start_branch).
///
/// A token that is neither started nor revoked by the end aborts the transaction, since work
/// that was meant to be part of it is missing.
#[derive(Clone, Debug)]
#[must_use = "a branch that never starts aborts the transaction; start it or revoke it"]
pub struct BranchToken {
    pub(crate) txn: TxnId,
    pub(crate) branch: BranchId,
    pub(crate) issuer: Peer,
}

impl BranchToken {
    /// The transaction.
    pub fn txn(&self) -> TxnId {
        self.txn
    }
}

impl TxnRef {
    /// Authorizes one branch, for another task to start.
    pub fn add_branch(&self) -> Result<BranchToken, Error> {
        let host = &self.0.host;
        let branch = host.entropy.branch_id();
        let mut core = self.0.core.lock();
        self.0.check(&core)?;
        if core.machine.branches().count() >= MAX_BRANCHES {
            return Err(Error::Limit(format!(
                "transaction {} has reached the limit of {MAX_BRANCHES} branches; batch the calls",
                self.id()
            )));
        }
        core.machine.branches_mut().authorize(branch);
        let issuer = Peer { log: host.id, incarnation: host.incarnation };
        Ok(BranchToken { txn: self.id(), branch, issuer })
    }

    /// Withdraws a token that this transaction issued, so that it can commit without the branch.
    /// `false` means that it is too late: the branch has started.
    pub fn revoke_branch(&self, token: &BranchToken) -> bool {
        self.0.core.lock().machine.branches_mut().revoke(token.branch)
    }
}
