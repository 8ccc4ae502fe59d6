//! What a transaction asks of other nodes.

use std::sync::Arc;

use super::jobs::Job;
use super::step::Input;
use super::{Inner, Transaction};
use crate::driver::Refusal;
use crate::driver::details::Details;
use crate::driver::managers::DetailedReply;
use crate::driver::refusal::Conflict;
use crate::driver::remote::{Sent, failure, refusal};
use crate::link::{LinkReply, MAX_DEPTH, Message};
use crate::log::Peer;
use crate::protocol::{AskReply, Call, Event, PrepareReply, Reply};
use crate::{AbortKind, AbortReason, BranchId};

impl Transaction {
    /// Has every node from here to the root wait for a synchronized branch that started here.
    pub async fn hold_above(&self, branch: BranchId) -> Result<(), Refusal> {
        self.send_hold(branch, 0).await
    }

    pub async fn send(&self, to: Peer, message: Message) -> Sent {
        self.host.courier().send(self.peer(), to, message).await
    }

    pub(super) async fn send_hold(&self, branch: BranchId, hops: u32) -> Result<(), Refusal> {
        let Some(superior) = self.superior_node() else { return Ok(()) };
        if hops > MAX_DEPTH {
            return Err(Refusal::Ended(self.id));
        }
        let hold = Message::Hold { txn: self.id, branch, hops };
        match Box::pin(self.insist(superior, hold)).await {
            Ok(LinkReply::Done) => Ok(()),
            other => Err(refusal(other, superior)),
        }
    }

    /// Asks a subordinate for its vote, or tells it the outcome.
    pub(super) fn call_node(
        self: &Arc<Self>,
        inner: &Inner,
        party: usize,
        peer: Peer,
        call: Call,
    ) -> impl Future<Output = DetailedReply> + use<> {
        let message = match call {
            Call::Finish(verdict) => {
                Message::Finish { txn: self.id, verdict, reason: inner.reason.clone() }
            }
            _ => {
                let branches = inner.machine.branches().started_by(party).collect();
                Message::Prepare { txn: self.id, branches }
            }
        };
        let txn = self.clone();
        async move {
            if !txn.host.courier().has_link() {
                return DetailedReply::with_error(Reply::Parked, Conflict::NoLink);
            }
            match call {
                Call::Finish(_) => acknowledgement(txn.send(peer, message).await),
                _ => vote(txn.insist(peer, message).await, peer),
            }
        }
    }

    /// Reports to the superior, and asks it for the outcome.
    pub(super) fn ask(self: &Arc<Self>, inner: &Inner) -> Job {
        let message = Message::Ask {
            txn: self.id,
            witness: self.origin.witness.filter(|_| inner.machine.takes_work()),
            released: inner.machine.branches().released().collect(),
            aborted: inner.reason.clone().filter(|_| inner.machine.owes_notice()),
        };
        let (txn, unreachable) = (self.clone(), Event::SuperiorReplied(AskReply::Unreachable));
        let asked = async move {
            match txn.ask_superior(message).await {
                Ok(LinkReply::ToAsk(reply, reason)) => Input {
                    event: Event::SuperiorReplied(reply),
                    details: Details::of_reason(reason),
                },
                other => Input { event: unreachable, details: Details::of_error(failure(other)) },
            }
        };
        Job::unlimited(asked, unreachable)
    }

    async fn ask_superior(&self, message: Message) -> Sent {
        let superior = self.superior_node().ok_or("its superior is not a node")?;
        let reply = self.send(superior, message).await?;
        if let LinkReply::ToAsk(AskReply::NoRecord, _) = reply {
            self.host.journal().prove_ownership().await?;
        }
        Ok(reply)
    }

    async fn insist(&self, to: Peer, message: Message) -> Sent {
        self.host.courier().insist(|| self.send(to, message.clone())).await
    }
}

fn vote(sent: Sent, peer: Peer) -> DetailedReply {
    match sent {
        Ok(LinkReply::ToPrepare(PrepareReply::Prepared, _)) => Reply::Prepared.into(),
        Ok(LinkReply::ToPrepare(PrepareReply::Listening, _)) => Reply::Listening.into(),
        Ok(LinkReply::ToPrepare(PrepareReply::ReadOnly, _)) => Reply::ReadOnly.into(),
        Ok(LinkReply::ToPrepare(PrepareReply::Veto, reason)) => {
            DetailedReply::veto(reason.unwrap_or(AbortKind::Vetoed.into()))
        }
        other => {
            let why = format!("node {} did not vote: {}", peer.log, failure(other));
            DetailedReply::veto(AbortReason::because(AbortKind::CommFail, why))
        }
    }
}

fn acknowledgement(sent: Sent) -> DetailedReply {
    match sent {
        Ok(LinkReply::Done) => Reply::Forget.into(),
        Ok(LinkReply::Damaged(detail)) => DetailedReply::with_error(Reply::Damaged, detail),
        other => DetailedReply::failed(failure(other)),
    }
}
