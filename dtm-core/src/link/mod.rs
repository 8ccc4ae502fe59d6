//! What nodes say to each other, apart from how it travels.
//!
//! The node that issues a branch's token gains the node that starts it as one more party. The first
//! such edge into a node makes the issuer its *superior*. Later edges join the same local
//! transaction, and answer a prepare at once.
//!
//! Every message is a request with one reply, and is safe to repeat, delay or reorder. A [`Link`]
//! carries and authenticates them. Nodes are known by their logs, and addresses are only hints.

mod answering;
mod contacts;
mod message;
mod receive;
mod send;

use std::sync::Arc;

pub(crate) use answering::Answering;
pub(crate) use contacts::{Contacts, Introductions};
use futures::future::BoxFuture;
pub use message::{Envelope, Grant, LinkReply, Message, Session};

use crate::driver::Host;
use crate::log::Peer;
use crate::protocol::Event;
use crate::{BoxError, Error, Node};

/// The most nodes between a root and a branch.
pub const MAX_DEPTH: u32 = 32;
/// The longest address, in bytes.
pub const MAX_ADDRESS: usize = 300;

/// A way to reach other nodes.
pub trait Link: Send + Sync + 'static {
    /// Where other nodes reach this one.
    fn address(&self) -> &str;

    /// Delivers a message, and gives the reply of an authenticated node.
    fn send<'a>(
        &'a self,
        to: &'a str,
        mail: Envelope,
    ) -> BoxFuture<'a, Result<LinkReply, BoxError>>;

    /// What shows other nodes that a trusted one wrote a token.
    fn prove(&self, token: &[u8]) -> Vec<u8>;

    /// Whether a trusted node wrote the token.
    fn verify(&self, token: &[u8], proof: &[u8]) -> bool;

    /// Whether it can tell a real token from a made-up one.
    fn authenticates(&self) -> bool {
        true
    }

    /// Waits until its last replies have gone out, once the node has halted.
    fn closed(&self) -> BoxFuture<'_, ()> {
        Box::pin(std::future::ready(()))
    }
}

/// A node as its link sees it. It does not keep the node open.
#[derive(Clone)]
pub struct Endpoint(Arc<Host>);

impl Endpoint {
    /// Gives `node` its one link.
    pub fn attach(node: &Node, link: Arc<dyn Link>) -> Result<Self, Error> {
        Self::attach_host(node.host(), link)
    }

    pub(crate) fn attach_host(host: &Arc<Host>, link: Arc<dyn Link>) -> Result<Self, Error> {
        let refused = |_| Error::Refused("this node already has a link; use that one".into());
        host.link.set(link).map_err(refused)?;
        host.registry.all().iter().for_each(|txn| txn.feed_detached(Event::Retry.into()));
        let greeter = host.clone();
        host.runtime.spawn(async move { greeter.unless_halted(greeter.greet_for_ever()).await });
        Ok(Self(host.clone()))
    }

    /// Answers an authenticated message. Dropping the future is like losing the reply.
    pub async fn receive(&self, mail: Envelope) -> LinkReply {
        let _answering = self.0.answering.enter();
        let log = mail.to.map_or(self.0.id, |to| to.log);
        let holder = self.0.holder_of(log);
        if holder.is_none() && !matches!(mail.message, Message::Hello) {
            self.0.pass_on(&mail);
        }
        holder.as_ref().unwrap_or(&self.0).receive(mail).await
    }

    /// Tells the node at `address` where this one is, and learns which it is.
    pub async fn introduce(&self, address: &str) -> Result<Peer, BoxError> {
        self.0.introduce(address).await
    }

    /// Waits until the node has stopped.
    pub async fn halted(&self) {
        self.0.unless_halted(std::future::pending::<()>()).await;
    }
}

impl std::fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Endpoint").field(&self.0.id).finish()
    }
}
