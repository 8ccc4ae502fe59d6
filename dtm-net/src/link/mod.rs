//! The link between nodes: gRPC, with every frame and token authenticated.
//!
//! What the messages mean is `dtm-core`'s business. This module only carries them.

mod builder;
mod client;
mod listener;
mod server;
mod tls;
mod trust;
pub(crate) mod wire;

use std::fmt;
use std::sync::Arc;

pub use builder::LinkBuilder;
use dtm_core::LogId;
use dtm_core::internal::link::Endpoint;
pub(crate) use server::PATH;
pub use tls::Tls;

use crate::Error;

/// The largest frame, in bytes. The 10,000 branches that a node allows take a fifth of it.
const MAX_FRAME: usize = 1 << 20;

/// A node's link to other nodes. It runs until the node stops, even if this handle is dropped.
#[derive(Clone)]
pub struct Link {
    client: Arc<client::Client>,
    endpoint: Endpoint,
}

impl Link {
    /// Settings for a link.
    pub fn builder() -> LinkBuilder {
        LinkBuilder::default()
    }

    /// The URL at which other nodes reach this one.
    pub fn address(&self) -> &str {
        &self.client.address
    }

    /// Signs with `secret` from now on, and accepts it and those in `also`.
    ///
    /// To rotate with no downtime, take each step on every node before the next: accept the new
    /// secret, sign with it, and drop the old one.
    pub fn set_secrets(&self, secret: impl AsRef<[u8]>, also: &[&[u8]]) -> Result<(), Error> {
        self.client.trust.set_secrets([secret.as_ref()].into_iter().chain(also.iter().copied()))
    }

    /// Uses another certificate, key and CA from now on. Connections are made anew, and running
    /// transactions go on.
    ///
    /// To change the CA, take each step on every node before the next: trust both, use a
    /// certificate from the new one, and drop the old one.
    pub fn set_tls(&self, tls: Tls) -> Result<(), Error> {
        let trust = &self.client.trust;
        if trust.tls().is_none() {
            let why = "the link started without TLS; restart it with `tls`";
            return Err(Error::Settings(why.into()));
        }
        if self.client.listener.is_running() {
            tls.check_serves(self.address())?;
        }
        trust.tls.send_replace(Some(tls));
        self.client.disconnect();
        Ok(())
    }

    /// Greets the node at `address`, so that each learns where the other is, and gives its id.
    /// Nodes find each other by themselves, unless both moved while they could not talk.
    pub async fn introduce(&self, address: &str) -> Result<LogId, Error> {
        let address = builder::url(address, self.client.trust.tls().is_some())?;
        self.endpoint.introduce(&address).await.map(|peer| peer.log).map_err(Error::Peer)
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Link").field(&self.address()).finish()
    }
}
