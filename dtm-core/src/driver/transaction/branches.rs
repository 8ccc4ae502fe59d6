//! Authorizing, starting and ending branches on this node.

use std::sync::Arc;

use super::{Inner, Transaction};
use crate::driver::Refusal;
use crate::driver::refusal::{Conflict, Limit};
use crate::link::Claims;
use crate::protocol::Event;
use crate::{BranchId, Name};

/// The most branches that one transaction may have on one node.
const MAX_BRANCHES: usize = 10_000;

impl Transaction {
    /// Allows one start of a new branch, by the node `target` or by any.
    pub fn authorize_branch(&self, target: Option<Name>) -> Result<Claims, Refusal> {
        let branch = self.host.entropy().branch_id();
        let address = self.host.courier().link().ok().map(|link| link.address());
        let mut inner = self.inner.lock();
        self.admit_branch(&inner)?;
        if !inner.savepoints.of_caller().is_empty() && !inner.savepoints.admit_lasting_work() {
            return Err(Conflict::BranchUnderSavepoint.into());
        }
        inner.machine.branches_mut().authorize(branch);
        if address.is_none() {
            inner.unproven.insert(branch, target);
        }
        let (issuer, address) = (self.host.journal().peer(), address.unwrap_or_default().into());
        Ok(Claims { txn: self.id, branch, issuer, address, target })
    }

    /// Withdraws an authorization. False if the branch has started.
    pub fn revoke_branch(&self, branch: BranchId) -> bool {
        self.inner.lock().machine.branches_mut().revoke(branch)
    }

    /// Whether it issued these claims with no proof. It fails if their branch cannot start anyway.
    pub fn issued_without_proof(&self, claims: &Claims) -> Result<bool, Refusal> {
        let inner = self.inner.lock();
        self.check_in(&inner)?;
        inner.machine.branches().check(claims.branch, None)?;
        Ok(inner.unproven.get(&claims.branch) == Some(&claims.target))
    }

    /// Starts work on a branch. If another node issued it, that node has granted it.
    pub fn start_branch(&self, claims: &Claims, synced: bool) -> Result<(), Refusal> {
        let issued_here = claims.issuer.log == self.host.log_id();
        let mut inner = self.inner.lock();
        if issued_here {
            self.check_in(&inner)?;
            inner.machine.branches().check(claims.branch, None)?;
            inner.machine.branches_mut().redeem(claims.branch, None);
        } else {
            self.admit_branch(&inner)?;
        }
        inner.machine.branches_mut().start(claims.branch, synced);
        // An issuer that is not the superior will send a prepare of its own. That must still find
        // the transaction here, even if the superior's came first and was answered read-only.
        let is_second_edge = !issued_here && self.superior_node() != Some(claims.issuer);
        if synced || is_second_edge {
            inner.machine.listen();
        }
        Ok(())
    }

    /// Says that a branch's work on this node is over. Safe in any `Drop`.
    pub fn end_branch(self: &Arc<Self>, branch: BranchId) {
        self.inner.lock().machine.branches_mut().end(branch);
        self.feed_detached(Event::Tick);
    }

    /// Fails unless the transaction takes one more branch.
    pub(super) fn admit_branch(&self, inner: &Inner) -> Result<(), Refusal> {
        self.check_in(inner)?;
        if inner.machine.branches().count() >= MAX_BRANCHES {
            return Err(Limit::Branches { txn: self.id, limit: MAX_BRANCHES }.into());
        }
        Ok(())
    }
}
