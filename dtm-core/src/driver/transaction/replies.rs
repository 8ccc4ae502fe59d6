//! How a transaction replies to other nodes. Each operation is safe to repeat.

use std::sync::Arc;

use tokio::time::timeout;

use super::step::Input;
use super::{Inner, Slot, Transaction, Who, lost_work};
use crate::driver::Refusal;
use crate::driver::details::Details;
use crate::driver::refusal::Limit;
use crate::link::{Grant, LinkReply, MAX_DEPTH};
use crate::log::Peer;
use crate::protocol::{AskReply, Event, Kind, OutcomeKind, PrepareReply, Stage};
use crate::{AbortReason, BranchId};

impl Transaction {
    /// Lets `from` start a branch, which makes that node a party.
    pub fn grant(&self, from: Peer, branch: BranchId, claim: u64) -> Result<Grant, Refusal> {
        let inner = &mut *self.inner.lock();
        self.check_in(inner)?;
        self.host.require_log(format_args!("a call to another service"))?;
        inner.machine.branches().check(branch, Some(claim))?;
        if self.origin.depth >= MAX_DEPTH {
            return Err(Limit::Depth(MAX_DEPTH).into());
        }
        let party = match party_of(inner, from) {
            Some(party) => party,
            None => self.add_party(inner, Kind::Remote, Slot::new(Who::Node(from)))?,
        };
        inner.machine.branches_mut().redeem(branch, Some((party, claim)));
        Ok(Grant {
            time_left: self.time_left_in(inner),
            class: self.origin.class.as_deref().map(Into::into),
            trace_parent: self.trace_parent().map(Into::into),
            depth: self.origin.depth + 1,
            access: self.origin.access,
        })
    }

    /// Waits, here and above, for a synchronized branch on or below the subordinate `from`.
    pub async fn hold(
        self: Arc<Self>,
        from: Peer,
        branch: BranchId,
        hops: u32,
    ) -> Result<(), Refusal> {
        let party = party_of(&self.inner.lock(), from).ok_or(Refusal::Ended(self.id))?;
        self.feed_detached(Event::Heard(party));
        {
            let mut inner = self.inner.lock();
            self.admit_branch(&inner)?;
            inner.machine.branches_mut().hold(branch, party);
        }
        self.feed_detached(Event::Tick);
        self.send_hold(branch, hops.saturating_add(1)).await
    }

    /// Takes a subordinate's news, and tells it the outcome so far.
    pub fn hear(
        self: Arc<Self>,
        from: Peer,
        witness: Option<BranchId>,
        released: &[BranchId],
        aborted: Option<AbortReason>,
    ) -> LinkReply {
        let party = {
            let inner = self.inner.lock();
            let started = |party: &usize| {
                witness.is_none_or(|id| inner.machine.branches().was_started_by(id, *party))
            };
            party_of(&inner, from).filter(started)
        };
        if let Some(party) = party {
            // The abort comes first. A release could otherwise let the vote begin without it.
            aborted.into_iter().for_each(|reason| self.abort(reason));
            let mut inner = self.inner.lock();
            released.iter().for_each(|id| inner.machine.branches_mut().release(*id, party));
            drop(inner);
            self.feed(Event::Heard(party));
        }
        let inner = self.inner.lock();
        let reply = match inner.machine.stage() {
            Stage::Decided(outcome) => AskReply::Known(outcome),
            _ if party.is_some() => AskReply::Pending,
            _ => AskReply::NoRecord,
        };
        LinkReply::ToAsk(reply, inner.reason.clone())
    }

    /// Votes, for a node that says it started `branches` here. Only its superior gets a real vote.
    pub async fn vote(self: Arc<Self>, from: Peer, branches: &[BranchId]) -> LinkReply {
        let known =
            |inner: &Inner| branches.iter().all(|id| inner.machine.branches().ran_here(*id));
        if !known(&self.inner.lock()) {
            let reason = lost_work(self.host.log_id());
            self.abort(reason.clone());
            return LinkReply::ToPrepare(PrepareReply::Veto, Some(reason));
        }
        if self.superior_node() != Some(from) {
            let reason = self.abort_reason();
            let vote = if reason.is_some() { PrepareReply::Veto } else { PrepareReply::ReadOnly };
            return LinkReply::ToPrepare(vote, reason);
        }
        self.end();
        let voted = self.wait(|inner| {
            Some(LinkReply::ToPrepare(inner.machine.prepare_reply()?, inner.reason.clone()))
        });
        let voted = timeout(self.host.settings().timing.heartbeat, voted).await;
        voted.unwrap_or_else(|_| LinkReply::Pending("it is collecting votes".into()))
    }

    /// Takes a verdict, if `from` is its superior. True once the sender may forget the transaction.
    pub async fn take_verdict(
        self: &Arc<Self>,
        from: Peer,
        verdict: OutcomeKind,
        reason: Option<AbortReason>,
    ) -> bool {
        if self.superior_node() != Some(from) {
            // An operator who has to give the verdict here will need the sender's record.
            return !self.awaits_operator();
        }
        self.feed(Input { event: Event::Told(verdict), details: Details::of_reason(reason) });
        let finished = async {
            let is_early = self.wait(|inner| {
                let is_undone = verdict != OutcomeKind::Commit && inner.machine.is_handed_over();
                match inner.machine.is_finished() || is_undone {
                    true => Some(false),
                    false => inner.machine.may_acknowledge_early().then_some(true),
                }
            });
            !is_early.await || self.host.journal().flush().await.is_ok()
        };
        timeout(self.host.settings().timing.heartbeat, finished).await.unwrap_or(false)
    }
}

fn party_of(inner: &Inner, peer: Peer) -> Option<usize> {
    inner.slots.iter().position(|slot| slot.who == Who::Node(peer))
}
