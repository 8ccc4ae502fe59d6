//! For the link of `dtm-net`, which carries messages between nodes.

use std::sync::Arc;

pub use crate::base::Access;
pub use crate::base::{Entropy, OutcomeKind};
use crate::driver::{Host, attach_link, receive};
pub use crate::link::{Envelope, Grant, Link, LinkReply, MAX_ADDRESS, Message, SessionId};
pub use crate::log::Peer;
pub use crate::protocol::{AskReply, PrepareReply};
use crate::{BoxError, Error, Node};

/// A node as its link sees it. It does not keep the node open.
#[derive(Clone)]
pub struct Endpoint {
    host: Arc<Host>,
}

impl Endpoint {
    /// Gives `node` its one link.
    pub fn attach(node: &Node, link: Arc<dyn Link>) -> Result<Self, Error> {
        attach_link(node.host(), link)?;
        Ok(Self { host: node.host().clone() })
    }

    /// Replies to an authenticated message. Dropping the future is like losing the reply.
    pub async fn receive(&self, mail: Envelope) -> LinkReply {
        receive(&self.host, mail).await
    }

    /// Tells the node at `address` where this one is, and learns which it is.
    pub async fn introduce(&self, address: &str) -> Result<Peer, BoxError> {
        self.host.courier().introduce(address).await
    }

    /// Waits until the node has stopped.
    pub async fn halted(&self) {
        self.host.lifecycle().unless_halted(std::future::pending::<()>()).await;
    }
}

impl std::fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Endpoint").field(&self.host.log_id()).finish()
    }
}
