//! The requests that a node makes.

use std::sync::Arc;
use std::time::Duration;

use super::receive::OTHER_NODE;
use super::{Envelope, Grant, Link, LinkReply, MAX_DEPTH, Message};
use crate::driver::{Core, Host, Input, Origin, Transaction};
use crate::log::{Peer, Superior};
use crate::protocol::{AskReply, Call, Event, PrepareReply, Reply};
use crate::rm::erased::DetailedReply;
use crate::txn::Claims;
use crate::{AbortKind, AbortReason, BoxError, BranchId, Error, TxnBuilder};

const PAUSE: Duration = Duration::from_millis(100);
const NO_LINK: &str = "this node has no link to other nodes; start one with `dtm_net::Link`";

impl Host {
    /// Asks a token's issuer for the branch, and finds or begins the transaction here.
    pub(crate) async fn join_remote(
        self: &Arc<Self>,
        claims: &Claims,
        own_class: Option<&str>,
    ) -> Result<Arc<Transaction>, Error> {
        let Claims { txn, branch, issuer, ref address, .. } = *claims;
        match self.registry.get(txn) {
            Some(here) => here.check(&here.core.lock())?,
            None => self.admit()?,
        }
        let start = Message::Start { txn, branch, claim: self.entropy.number() };
        let send = || self.send_to(address, self.incarnation, Some(issuer), start.clone());
        let known = self.address_of(issuer.log).is_some_and(|known| known == *address);
        let reply = match known || self.link()?.authenticates() {
            true => self.insist(send).await,
            false => discreet(send().await),
        };
        let Grant { time_left, class, trace_parent, depth } = match reply {
            Ok(LinkReply::Started(grant)) => grant,
            other => return Err(refusal(other, issuer)),
        };
        self.remember(issuer.log, address).await?;
        let origin = Origin {
            superior: Some(Superior::Node(issuer)),
            witness: Some(branch),
            depth,
            timeout: time_left,
            class: class
                .as_deref()
                .filter(|it| it.len() <= TxnBuilder::MAX_CLASS)
                .or(own_class)
                .map(Into::into),
            trace_parent: trace_parent.filter(|it| crate::txn::is_trace_parent(it)).map(Into::into),
        };
        Ok(Transaction::begin(self, txn, origin).unwrap_or_else(|existing| existing))
    }

    pub(crate) fn link(&self) -> Result<&dyn Link, Error> {
        self.link.get().map(|link| &**link).ok_or_else(|| Error::Refused(NO_LINK.into()))
    }

    pub(crate) async fn send(
        &self,
        incarnation: u64,
        to: Peer,
        message: Message,
    ) -> Result<LinkReply, BoxError> {
        let address = self.address_of(to.log).ok_or("its address is not known")?;
        let greeting = matches!(message, Message::Hello);
        // These can wait. The others belong to a running transaction, whose nodes do not move.
        let is_patient = greeting
            || matches!(message, Message::Finish { .. } | Message::Ask { witness: None, .. });
        let mut others =
            if is_patient { self.sharing.introductions.addresses() } else { Vec::new() };
        others.retain(|other| *other != address);
        let spare = (!others.is_empty()).then(|| message.clone());
        let reply = self.send_to(&address, incarnation, Some(to), message).await;
        if !is_miss(&reply) {
            return reply;
        }
        // If both logs have been taken over, neither's greeting reaches the other.
        if let (Some(cluster), false) = (&self.sharing.cluster, greeting)
            && let Some(moved) = cluster.address_of(to.log).await.filter(|it| *it != address)
        {
            self.remember(to.log, &moved).await?;
        }
        let Some(message) = spare else { return reply };
        let tries =
            others.iter().map(|at| self.send_to(at, incarnation, Some(to), message.clone()));
        let replies = futures::future::join_all(tries).await;
        match others.iter().zip(replies).find(|(_, reply)| !is_miss(reply)) {
            Some((found, reply)) => self
                .remember(to.log, found)
                .await
                .map_or_else(|error| Err(error.into()), |()| reply),
            None => reply,
        }
    }

    pub(super) async fn send_to(
        &self,
        address: &str,
        incarnation: u64,
        to: Option<Peer>,
        message: Message,
    ) -> Result<LinkReply, BoxError> {
        let (link, from) = (self.link()?, Peer { log: self.id, incarnation });
        let mail = Envelope { from, address: link.address().into(), to, message };
        // Half of what another node takes for silence, so that one lost message aborts nothing.
        let limit = self.settings.timing.silence / 2;
        match self.unless_halted(tokio::time::timeout(limit, link.send(address, mail))).await {
            Some(Ok(reply)) => reply.map_err(|error| format!("{address}: {error}").into()),
            Some(Err(_)) => Err(format!("{address} gave no answer within {limit:?}").into()),
            None => Err(Error::ShutDown.into()),
        }
    }

    /// Repeats a request while it is pending, or until it has failed for as long as a silence.
    async fn insist<F>(&self, send: impl Fn() -> F) -> Result<LinkReply, BoxError>
    where
        F: Future<Output = Result<LinkReply, BoxError>>,
    {
        let mut heard = self.now();
        loop {
            match send().await {
                Ok(LinkReply::Pending(_)) => heard = self.now(),
                Err(_) if self.now() < heard + self.settings.timing.silence => {}
                reply => return reply,
            }
            tokio::time::sleep(PAUSE).await;
        }
    }
}

impl Transaction {
    /// Has every node from here to the root wait for a synchronized branch.
    pub(crate) async fn hold_above(&self, branch: BranchId, hops: u32) -> Result<(), Error> {
        let Some(Superior::Node(superior)) = self.superior else { return Ok(()) };
        if hops > MAX_DEPTH {
            return Err(Error::Ended(self.id));
        }
        let hold = Message::Hold { txn: self.id, branch, hops };
        let send = || self.host.send(self.incarnation, superior, hold.clone());
        match self.host.insist(send).await {
            Ok(LinkReply::Done) => Ok(()),
            other => Err(refusal(other, superior)),
        }
    }

    pub(crate) fn call_node(
        self: &Arc<Self>,
        core: &Core,
        party: usize,
        peer: Peer,
        call: Call,
    ) -> impl Future<Output = DetailedReply> + use<> {
        let message = match call {
            Call::Finish(verdict) => {
                Message::Finish { txn: self.id, verdict, reason: core.reason.clone() }
            }
            _ => {
                let branches = core.machine.branches().started_by(party).collect();
                Message::Prepare { txn: self.id, branches }
            }
        };
        let txn = self.clone();
        async move {
            let send = || txn.host.send(txn.incarnation, peer, message.clone());
            match call {
                _ if txn.host.link.get().is_none() => {
                    DetailedReply::with_error(Reply::Parked, NO_LINK)
                }
                Call::Finish(_) => acknowledgement(send().await),
                _ => vote(txn.host.insist(send).await, peer),
            }
        }
    }

    pub(crate) fn ask(self: &Arc<Self>, core: &Core) -> impl Future<Output = Input> + use<> {
        let message = Message::Ask {
            txn: self.id,
            witness: self.witness.filter(|_| core.machine.takes_work()),
            released: core.machine.branches().released().collect(),
            aborted: core.reason.clone().filter(|_| core.machine.owes_notice()),
        };
        let txn = self.clone();
        async move {
            let mut reply = match txn.superior {
                Some(Superior::Node(to)) => txn.host.send(txn.incarnation, to, message).await,
                _ => Err("its superior is not a node".into()),
            };
            if let Ok(LinkReply::ToAsk(AskReply::NoRecord, _)) = reply
                && let Err(error) = txn.host.prove_ownership().await
            {
                reply = Err(error.into());
            }
            match reply {
                Ok(LinkReply::ToAsk(answer, reason)) => {
                    Input { reason, ..Event::SuperiorReplied(answer).into() }
                }
                other => {
                    let error = Some(failure(other).to_string());
                    Input { error, ..Event::SuperiorReplied(AskReply::Unreachable).into() }
                }
            }
        }
    }
}

impl LinkReply {
    pub(super) fn into_error(self) -> BoxError {
        match self {
            Self::Refused(why) | Self::Pending(why) | Self::Damaged(why) => why.into(),
            Self::Aborted(reason) => reason.into(),
            _ => "its reply does not fit the request".into(),
        }
    }
}

/// Whether the message may not have reached the log that it was for.
fn is_miss(reply: &Result<LinkReply, BoxError>) -> bool {
    matches!(reply, Err(_) | Ok(LinkReply::Refused(_)))
}

/// Whoever made a token up must not learn what is at the address that they put in it.
fn discreet(reply: Result<LinkReply, BoxError>) -> Result<LinkReply, BoxError> {
    let error = match reply {
        Ok(LinkReply::Refused(why)) if why.starts_with(OTHER_NODE) => why.into(),
        Err(error) => error,
        reply => return reply,
    };
    tracing::warn!(error = error.to_string(), "the issuer of a token was not reached");
    Err("the token's issuer was not reached; this node's log says why".into())
}

fn vote(reply: Result<LinkReply, BoxError>, peer: Peer) -> DetailedReply {
    match reply {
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

fn acknowledgement(reply: Result<LinkReply, BoxError>) -> DetailedReply {
    match reply {
        Ok(LinkReply::Done) => Reply::Forget.into(),
        Ok(LinkReply::Damaged(detail)) => DetailedReply::with_error(Reply::Damaged, detail),
        other => DetailedReply::failed(failure(other)),
    }
}

fn failure(reply: Result<LinkReply, BoxError>) -> BoxError {
    reply.map_or_else(|error| error, LinkReply::into_error)
}

fn refusal(reply: Result<LinkReply, BoxError>, peer: Peer) -> Error {
    match reply {
        Ok(LinkReply::Aborted(reason)) => reason.into(),
        Ok(other) => Error::Refused(other.into_error().to_string()),
        Err(source) => Error::Unreachable { node: peer.log, source },
    }
}
