//! Finding the log and the transaction that a message is for, and replying if there is none.

use std::sync::Arc;

use crate::driver::refusal::{Conflict, LAPSED};
use crate::driver::transaction::lost_work;
use crate::driver::{Host, Refusal};
use crate::link::{Envelope, LinkReply, Message};
use crate::protocol::{AskReply, PrepareReply};
use crate::{Error, FullText, TxnId};

/// Replies to an authenticated message. Dropping the future is like losing the reply.
pub(crate) async fn receive(host: &Arc<Host>, mail: Envelope) -> LinkReply {
    let _replying = host.lifecycle().begin_reply();
    let log = mail.to.map_or(host.log_id(), |to| to.log);
    let holder = host.holder_or_self(log);
    if holder.log_id() != log && !matches!(mail.message, Message::Hello) {
        host.courier().pass_on(&mail);
    }
    match dispatch(&holder, mail).await {
        // A halted host has let go of its transactions, so their absence means nothing.
        _ if holder.lifecycle().is_halted() => LinkReply::Refused(Error::ShutDown.to_string()),
        _ if !holder.custody().holds_lease() => LinkReply::Refused(LAPSED.into()),
        Ok(reply) => reply,
        Err(Refusal::Aborted(reason)) => LinkReply::Aborted(reason),
        Err(refusal) => LinkReply::Refused(Error::from(refusal).full_text()),
    }
}

async fn dispatch(host: &Host, mail: Envelope) -> Result<LinkReply, Refusal> {
    let Envelope { from, address, name, to, message } = mail;
    let (here, is_introduction) = (host.journal().peer(), to.is_none());
    let to = to.unwrap_or(here);
    if to.log != here.log || from.log == here.log {
        return Ok(LinkReply::OtherNode(here.log));
    }
    // Another opening may have the same id, for work that came again after a restart.
    let find = |id| host.registry().get(id).filter(|txn| txn.peer() == to);
    let require = |id| find(id).ok_or(Refusal::Ended(id));
    // A salvaged log knows no earlier opening. It still replies about the transactions it has.
    let needs_the_opening = match &message {
        Message::Hello => false,
        Message::Ask { txn, .. } | Message::Finish { txn, .. } => find(*txn).is_none(),
        _ => true,
    };
    if needs_the_opening && !host.journal().knows(to.incarnation) {
        return Err(Conflict::OlderLog(here.log).into());
    }
    let remembered = host.contacts().remember(from.log, &address).await;
    host.contacts().note_name(from.log, name);
    Ok(match message {
        Message::Hello => {
            remembered?;
            if is_introduction {
                host.contacts().introductions().add(&address);
            }
            LinkReply::Here(here)
        }
        Message::Start { txn, branch, claim } => {
            remembered?;
            LinkReply::Started(require(txn)?.grant(from, branch, claim)?)
        }
        Message::Hold { txn, branch, hops } => {
            require(txn)?.hold(from, branch, hops).await?;
            LinkReply::Done
        }
        Message::Ask { txn, witness, released, aborted } => match find(txn) {
            Some(txn) => txn.hear(from, witness, &released, aborted),
            None => LinkReply::ToAsk(AskReply::NoRecord, None),
        },
        Message::Prepare { txn, branches } => match find(txn) {
            Some(txn) => txn.vote(from, &branches).await,
            None => LinkReply::ToPrepare(PrepareReply::Veto, Some(lost_work(here.log))),
        },
        Message::Finish { txn: id, verdict, reason } => match find(id) {
            Some(txn) if !txn.take_verdict(from, verdict, reason).await => {
                LinkReply::Pending(txn.describe().to_string())
            }
            _ => acknowledge(host, id).await?,
        },
        Message::Sessions { txn, asked } => {
            LinkReply::Sessions(host.detector().sessions_of(&*require(txn)?, asked).await)
        }
    })
}

async fn acknowledge(host: &Host, id: TxnId) -> Result<LinkReply, Refusal> {
    let Some(damage) = host.journal().damage_of(id) else { return Ok(LinkReply::Done) };
    host.journal().flush().await?;
    Ok(LinkReply::Damaged(format!("on node {}: {}", host.log_id(), damage.detail)))
}
