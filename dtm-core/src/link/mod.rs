//! What nodes say to each other, apart from how it travels.
//!
//! The node that issues a branch's token gains the node that starts it as one more party. The first
//! such edge into a node makes the issuer its *superior*. Later edges join the same local
//! transaction, and answer a prepare at once.
//!
//! Every message is a request with one reply, and is safe to repeat, delay or reorder. A [`Link`]
//! carries and authenticates them. Nodes are known by their logs, and addresses are only hints.

mod claims;
mod message;

pub(crate) use claims::Claims;
use futures::future::BoxFuture;
pub use message::{Envelope, Grant, LinkReply, Message, SessionId};

use crate::BoxError;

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
