//! The answers that a node gives.

use std::sync::Arc;

use super::{Envelope, Grant, LinkReply, MAX_DEPTH, Message};
use crate::driver::{Core, Host, Input, LAPSED, Phase, Slot, Transaction, Who};
use crate::log::{Peer, Superior};
use crate::protocol::{AskReply, Event, Kind, OutcomeKind, PrepareReply, Stage};
use crate::{AbortKind, AbortReason, BranchId, Error, TxnId};

pub(super) const OTHER_NODE: &str = "the node at this address is";

impl Host {
    pub(super) async fn receive(self: &Arc<Self>, mail: Envelope) -> LinkReply {
        match self.dispatch(mail).await {
            // A halted node has let go of its transactions, so their absence means nothing.
            _ if self.phase() == Phase::Halted => LinkReply::Refused(Error::ShutDown.to_string()),
            _ if !self.holds_lease() => LinkReply::Refused(LAPSED.into()),
            Ok(response) => response,
            Err(Error::Aborted(reason)) => LinkReply::Aborted(reason),
            Err(error) => LinkReply::Refused(error.to_string()),
        }
    }

    async fn dispatch(self: &Arc<Self>, mail: Envelope) -> Result<LinkReply, Error> {
        let Envelope { from, address, to, message } = mail;
        let here = Peer { log: self.id, incarnation: self.incarnation };
        let is_introduction = to.is_none();
        let to = to.unwrap_or(here);
        if to.log != self.id || from.log == self.id {
            return Err(Error::Refused(format!("{OTHER_NODE} {}", self.id)));
        }
        // Another opening may have the same id, for work that came again after a restart.
        let find = |id| self.registry.get(id).filter(|txn| txn.incarnation == to.incarnation);
        // A salvaged log knows no earlier opening, and still answers for what it has.
        let presumes = match &message {
            Message::Hello => false,
            Message::Ask { txn, .. } | Message::Finish { txn, .. } => find(*txn).is_none(),
            _ => true,
        };
        if presumes && !self.knows(to.incarnation) {
            return Err(Error::Refused(format!(
                "node {} runs on an older copy of its log, and cannot answer for this \
                 transaction; restore the current log, or resolve it by hand",
                self.id
            )));
        }
        let remembered = self.remember(from.log, &address).await;
        Ok(match message {
            Message::Hello => {
                remembered?;
                if is_introduction {
                    self.sharing.introductions.add(&address);
                }
                LinkReply::Here(here)
            }
            Message::Start { txn, branch, claim } => {
                remembered?;
                find(txn).ok_or(Error::Ended(txn))?.grant(from, branch, claim)?
            }
            Message::Hold { txn, branch, hops } => {
                find(txn).ok_or(Error::Ended(txn))?.hold(from, branch, hops).await?
            }
            Message::Ask { txn, witness, released, aborted } => match find(txn) {
                Some(txn) => txn.hear(from, witness, &released, aborted),
                None => LinkReply::ToAsk(AskReply::NoRecord, None),
            },
            Message::Prepare { txn, branches } => match find(txn) {
                Some(txn) => txn.vote(from, &branches).await,
                None => LinkReply::ToPrepare(PrepareReply::Veto, Some(self.lost_work())),
            },
            Message::Finish { txn: id, verdict, reason } => match find(id) {
                // The sender keeps its record, which the operator will need.
                Some(txn) if matches!(txn.superior, Some(Superior::Operator { .. })) => {
                    LinkReply::Pending(crate::node::describe(&txn).to_string())
                }
                Some(txn) if txn.obeys(from) && !txn.obey(verdict, reason).await => {
                    LinkReply::Pending(crate::node::describe(&txn).to_string())
                }
                _ => self.acknowledge(id).await?,
            },
            Message::Sessions { txn, asked } => {
                LinkReply::Sessions(find(txn).ok_or(Error::Ended(txn))?.sessions(asked).await)
            }
        })
    }

    async fn acknowledge(&self, id: TxnId) -> Result<LinkReply, Error> {
        let damage = self.ledger.lock().damage.get(&id).and_then(|all| all.first().cloned());
        let Some(damage) = damage else { return Ok(LinkReply::Done) };
        self.flush().await?;
        Ok(LinkReply::Damaged(format!("on node {}: {}", self.id, damage.detail)))
    }

    fn lost_work(&self) -> AbortReason {
        let why = format!("node {} has restarted or given up since a branch ran there", self.id);
        AbortReason::because(AbortKind::SegFail, why)
    }
}

impl Transaction {
    fn grant(&self, from: Peer, branch: BranchId, claim: u64) -> Result<LinkReply, Error> {
        let core = &mut *self.core.lock();
        self.check(core)?;
        core.machine.branches().check(branch, Some(claim))?;
        if self.depth >= MAX_DEPTH {
            return Err(Error::Limit(format!(
                "the transaction already spans a chain of {MAX_DEPTH} calls; flatten them"
            )));
        }
        let party = match party_of(core, from) {
            Some(party) => party,
            None => self.add_party(core, Kind::Remote, Slot::new(Who::Node(from)))?,
        };
        core.machine.branches_mut().redeem(branch, Some((party, claim)));
        Ok(LinkReply::Started(Grant {
            time_left: core.machine.deadline().map(|at| at.saturating_sub(self.host.now())),
            class: self.class.as_deref().map(Into::into),
            trace_parent: self.trace_parent.as_deref().map(Into::into),
            depth: self.depth + 1,
        }))
    }

    async fn hold(
        self: Arc<Self>,
        from: Peer,
        branch: BranchId,
        hops: u32,
    ) -> Result<LinkReply, Error> {
        let party = party_of(&self.core.lock(), from).ok_or(Error::Ended(self.id))?;
        self.feed_detached(Event::Heard(party).into());
        {
            let mut core = self.core.lock();
            self.admit_branch(&core)?;
            core.machine.branches_mut().hold(branch, party);
        }
        self.feed_detached(Event::Tick.into());
        self.hold_above(branch, hops.saturating_add(1)).await.map(|()| LinkReply::Done)
    }

    fn hear(
        self: Arc<Self>,
        from: Peer,
        witness: Option<BranchId>,
        released: &[BranchId],
        aborted: Option<AbortReason>,
    ) -> LinkReply {
        let party = {
            let core = self.core.lock();
            let started = |party: &usize| {
                witness.is_none_or(|id| core.machine.branches().was_started_by(id, *party))
            };
            party_of(&core, from).filter(started)
        };
        if let Some(party) = party {
            // The abort comes first, or the release would start a vote that it must not pass.
            aborted.into_iter().for_each(|reason| self.feed(Input::abort(reason)));
            let mut core = self.core.lock();
            released.iter().for_each(|id| core.machine.branches_mut().release(*id, party));
            drop(core);
            self.feed(Event::Heard(party).into());
        }
        let core = self.core.lock();
        let answer = match core.machine.stage() {
            Stage::Decided(verdict) => AskReply::Known(verdict),
            _ if party.is_some() => AskReply::Pending,
            _ => AskReply::NoRecord,
        };
        LinkReply::ToAsk(answer, core.reason.clone())
    }

    async fn vote(self: Arc<Self>, from: Peer, branches: &[BranchId]) -> LinkReply {
        let known = |core: &Core| branches.iter().all(|id| core.machine.branches().ran_here(*id));
        if !known(&self.core.lock()) {
            self.feed(Input::abort(self.host.lost_work()));
            return LinkReply::ToPrepare(PrepareReply::Veto, Some(self.host.lost_work()));
        }
        if !self.obeys(from) {
            let reason = self.core.lock().reason.clone();
            let prepare_reply =
                if reason.is_some() { PrepareReply::Veto } else { PrepareReply::ReadOnly };
            return LinkReply::ToPrepare(prepare_reply, reason);
        }
        self.feed(Event::End.into());
        let prepare_reply =
            self.wait(|core| Some((core.machine.prepare_reply()?, core.reason.clone())));
        match tokio::time::timeout(self.host.settings.timing.heartbeat, prepare_reply).await {
            Ok((prepare_reply, reason)) => LinkReply::ToPrepare(prepare_reply, reason),
            Err(_) => LinkReply::Pending("it is collecting votes".into()),
        }
    }

    /// Takes the superior's verdict. True once the superior may forget the transaction.
    async fn obey(self: &Arc<Self>, verdict: OutcomeKind, reason: Option<AbortReason>) -> bool {
        self.feed(Input { reason, ..Event::Told(verdict).into() });
        let finished = self.wait(|core| {
            let undone = verdict != OutcomeKind::Commit && core.machine.is_delivered();
            (core.machine.is_finished() || undone).then_some(())
        });
        tokio::time::timeout(self.host.settings.timing.heartbeat, finished).await.is_ok()
    }

    fn obeys(&self, peer: Peer) -> bool {
        self.superior == Some(Superior::Node(peer))
    }
}

fn party_of(core: &Core, peer: Peer) -> Option<usize> {
    core.slots.iter().position(|slot| slot.who == Who::Node(peer))
}
