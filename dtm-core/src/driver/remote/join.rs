//! Starting a branch that another node authorized.

use std::sync::Arc;

use super::{Sent, refusal};
use crate::FullText;
use crate::driver::{Host, MAX_CLASS, Origin, Refusal, Transaction, is_trace_parent};
use crate::link::{Claims, Grant, LinkReply, Message};
use crate::log::Superior;

/// Asks a token's issuer for the branch, and finds or begins the transaction here.
pub(crate) async fn join_remote(
    host: &Arc<Host>,
    claims: &Claims,
    own_class: Option<&str>,
) -> Result<Arc<Transaction>, Refusal> {
    let Claims { txn, branch, issuer, ref address, .. } = *claims;
    host.require_log(format_args!("a part in another service's transaction"))?;
    match host.registry().get(txn) {
        Some(here) => here.check()?,
        None => host.admit()?,
    }
    let (courier, from) = (host.courier(), host.journal().peer());
    let start = Message::Start { txn, branch, claim: host.entropy().number() };
    let send = || courier.send_at(address, from, Some(issuer), start.clone());
    let is_trusted = host.contacts().is_at(issuer.log, address) || courier.link()?.authenticates();
    let sent = if is_trusted { courier.insist(send).await } else { discreet(send().await) };
    let Grant { time_left, class, trace_parent, depth, access } = match sent {
        Ok(LinkReply::Started(grant)) => grant,
        other => return Err(refusal(other, issuer)),
    };
    host.contacts().remember(issuer.log, address).await?;
    // A second arrival joins the first one's transaction, and needs no span.
    if let Some(here) = host.registry().get(txn) {
        return Ok(here);
    }
    let is_class = |text: &&str| (1..=MAX_CLASS).contains(&text.len());
    let origin = Origin {
        superior: Some(Superior::Node(issuer)),
        witness: Some(branch),
        depth,
        access,
        timeout: time_left,
        class: class.as_deref().filter(is_class).or(own_class.filter(is_class)).map(Into::into),
        trace_parent: trace_parent.filter(|it| is_trace_parent(it)).map(Into::into),
    };
    Ok(Transaction::begin(host, txn, origin).unwrap_or_else(|existing| existing))
}

/// Whoever made a token up must not learn what is at the address that they put in it.
fn discreet(sent: Sent) -> Sent {
    let error = match sent {
        Ok(other @ LinkReply::OtherNode(_)) => other.into_error(),
        Err(error) => error,
        reply => return reply,
    };
    tracing::warn!(error = error.full_text(), "the issuer of a token was not reached");
    Err("the token's issuer was not reached; this node's log says why".into())
}
