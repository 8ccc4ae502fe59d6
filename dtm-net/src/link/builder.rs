//! A link's settings, and starting it.

use std::fmt;
use std::sync::Arc;

use dtm_core::internal::link::{Endpoint, MAX_ADDRESS};
use dtm_core::kit::NodeRef;
use dtm_core::{Node, Risk};
use http::Uri;
use tokio::net::{TcpListener, ToSocketAddrs};

use super::client::Client;
use super::listener::{self, Port};
use super::trust::{Trust, is_loopback};
use super::{Link, Tls, server};
use crate::Error;
use crate::typed::trim;

/// Settings for a [`Link`]. It needs a [secret](Self::secret) or [TLS](Self::tls), unless it is on
/// loopback and its node accepts [`Risk::OpenLink`].
#[derive(Clone, Default)]
#[must_use = "call `listen` or `mount` to start the link"]
pub struct LinkBuilder {
    secret: Option<Vec<u8>>,
    also: Vec<Vec<u8>>,
    tls: Option<Tls>,
    advertised: Option<String>,
    plaintext: bool,
}

impl LinkBuilder {
    /// The secret that all nodes share, which should be 32 random bytes or more. Unless the link
    /// listens only on loopback, it must have 16. It signs tokens and frames, and is itself never sent.
    pub fn secret(mut self, secret: impl AsRef<[u8]>) -> Self {
        self.secret = Some(secret.as_ref().into());
        self
    }

    /// Accepts another secret too, during a rotation. See [`Link::set_secrets`].
    pub fn also_accept(mut self, secret: impl AsRef<[u8]>) -> Self {
        self.also.push(secret.as_ref().into());
        self
    }

    /// Encrypts the link, and talks only to nodes whose certificates the same CA signed.
    pub fn tls(mut self, tls: Tls) -> Self {
        self.tls = Some(tls);
        self
    }

    /// The address that other nodes use, as `HOST:PORT` or a URL. It must reach this very process
    /// and not a load balancer. The default is the address that is listened on.
    pub fn advertise(mut self, address: impl Into<String>) -> Self {
        self.advertised = Some(trim(&address.into()).into());
        self
    }

    /// Lets frames that are signed with the secret travel unencrypted beyond loopback.
    /// Whoever can read that network sees ids, classes and errors, and can try to guess the secret.
    pub fn allow_plaintext(mut self) -> Self {
        self.plaintext = true;
        self
    }

    /// Starts the link on a port of its own. Port 0 takes a free one. If this is cancelled, nothing
    /// has started.
    pub async fn listen(
        mut self,
        node: &Node,
        address: impl ToSocketAddrs + fmt::Display,
    ) -> Result<Link, Error> {
        let address = trim(&address.to_string()).to_owned();
        let failed = |source| Error::Listen { address: address.clone(), source };
        let wanted: Vec<_> = tokio::net::lookup_host(&address).await.map_err(failed)?.collect();
        let open = wanted.iter().any(|wanted| !wanted.ip().is_loopback());
        let refused = |why: &str| Err(Error::Settings(format!("a link on {address} {why}")));
        if self.secret.is_none() && self.tls.is_none() {
            if open {
                return refused("is open to other machines; give it a secret or TLS");
            }
            let why = "the link has no secret, so any process on this machine could speak for a \
                       node; give every node's link the same `secret`";
            let accepted = NodeRef::of(node).check_risk(Risk::OpenLink, why);
            accepted.map_err(|refusal| Error::Settings(refusal.to_string()))?;
        }
        if self.advertised.is_none() && wanted.iter().any(|wanted| wanted.ip().is_unspecified()) {
            return refused("does not tell other nodes where it is; `advertise` an address");
        }
        let socket = TcpListener::bind(&wanted[..]).await.map_err(failed)?;
        let bound = socket.local_addr().map_err(failed)?.to_string();
        let advertised = self.advertised.take().unwrap_or(bound);
        let advertised = url(&advertised, self.tls.is_some())?;
        listener::configure(self.tls.as_ref())?;
        match &self.tls {
            Some(tls) if advertised.starts_with("https:") => tls.check_serves(&advertised)?,
            Some(_) if self.secret.is_none() => {
                return refused("takes only TLS, and advertises `http`; advertise `https`");
            }
            _ => {}
        }
        let loopback_only = open && self.tls.is_none() && !self.plaintext;
        let link = self.attach(node, &advertised, open)?;
        listener::start(&link, Port { socket, loopback_only });
        Ok(link)
    }

    /// Starts the link inside the service's own server, which must speak HTTP/2.
    ///
    /// Merge the router into the service's, at the root. The link needs an
    /// [advertised](Self::advertise) address, and a secret, since it cannot see who connects.
    pub fn mount(mut self, node: &Node) -> Result<(Link, axum::Router), Error> {
        let (Some(_), Some(advertised)) = (&self.secret, self.advertised.take()) else {
            let why = "a mounted link needs a `secret`, and an address to `advertise`";
            return Err(Error::Settings(why.into()));
        };
        let link = self.attach(node, &advertised, true)?;
        let router = axum::Router::new().route_service(server::PATH, server::service(&link));
        Ok((link, router))
    }

    fn attach(self, node: &Node, advertised: &str, exposed: bool) -> Result<Link, Error> {
        let address = url(advertised, self.tls.is_some())?;
        let trust = Trust::new(self.tls, self.plaintext, exposed);
        match &self.secret {
            Some(secret) => trust.set_secrets([secret].into_iter().chain(&self.also))?,
            None if self.also.is_empty() => {}
            None => return Err(Error::Settings("`also_accept` needs a `secret` too".into())),
        }
        let uri: Uri = address.parse().unwrap_or_default();
        let refused = |why: &str| Err(Error::Settings(format!("a link at {address} {why}")));
        if uri.port_u16() == Some(0) {
            return refused("cannot be reached; advertise the port that it really has");
        }
        if uri.scheme_str() == Some("http") && !is_loopback(&uri) && !self.plaintext {
            return refused("is not encrypted; give it `tls`, or a secret and `allow_plaintext`");
        }
        if matches!(uri.host(), Some("0.0.0.0" | "[::]")) {
            tracing::warn!(
                address,
                "no other machine can reach the link; `advertise` a real address"
            );
        }
        let client = Arc::new(Client::new(address, trust));
        Ok(Link { endpoint: Endpoint::attach(node, client.clone())?, client })
    }
}

impl fmt::Debug for LinkBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LinkBuilder").field("advertised", &self.advertised).finish_non_exhaustive()
    }
}

/// An address as nodes pass it on: a scheme, a host and a port.
pub(super) fn url(address: &str, tls: bool) -> Result<String, Error> {
    let parse = || {
        let uri: Uri = address.parse().ok()?;
        let scheme = uri.scheme_str().unwrap_or(if tls { "https" } else { "http" });
        let url = format!("{scheme}://{}", uri.authority()?);
        let plain = uri.path().len() <= 1 && !url.contains('@') && url.len() <= MAX_ADDRESS;
        (plain && matches!(scheme, "http" | "https")).then_some(url)
    };
    let form = "a link's address is HOST:PORT or an http or https URL with no path or password";
    parse().ok_or_else(|| Error::Settings(form.into()))
}
