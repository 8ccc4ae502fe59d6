//! Whom a link believes, and whom it will talk to.

use std::net::IpAddr;

use dtm_core::BoxError;
use hmac::{Hmac, KeyInit, Mac};
use http::Uri;
use parking_lot::RwLock;
use sha2::Sha256;
use tokio::sync::watch;

use super::Tls;
use super::wire::proto::Frame;
use crate::Error;

pub(super) const REQUEST: &str = "dtm1 request";
pub(super) const REPLY: &str = "dtm1 reply";
const TOKEN: &str = "dtm1 token";
/// A token carries this much of its MAC.
const TOKEN_MAC: usize = 16;

type Key = Hmac<Sha256>;

pub(super) struct Trust {
    /// The first one signs.
    keys: RwLock<Vec<Key>>,
    pub tls: watch::Sender<Option<Tls>>,
    plaintext: bool,
    /// Other machines may reach the link, and so guess at a short secret.
    exposed: bool,
}

impl Trust {
    pub fn new(tls: Option<Tls>, plaintext: bool, exposed: bool) -> Self {
        Self { keys: RwLock::default(), tls: watch::Sender::new(tls), plaintext, exposed }
    }

    pub fn tls(&self) -> watch::Ref<'_, Option<Tls>> {
        self.tls.borrow()
    }

    pub fn authenticates(&self) -> bool {
        !self.keys.read().is_empty() || self.tls().is_some()
    }

    pub fn set_secrets(&self, all: impl Iterator<Item = impl AsRef<[u8]>>) -> Result<(), Error> {
        let (least, fault) = if self.exposed { (16, "under 16 bytes") } else { (1, "empty") };
        let key = |secret: &[u8]| {
            let key = Key::new_from_slice(secret).ok().filter(|_| secret.len() >= least);
            key.ok_or_else(|| Error::Settings(format!("a secret is {fault}; use 32 random bytes")))
        };
        *self.keys.write() = all.map(|secret| key(secret.as_ref())).collect::<Result<_, _>>()?;
        Ok(())
    }

    /// Fails unless frames may go to `uri`.
    pub fn permit(&self, uri: &Uri) -> Result<(), BoxError> {
        let signs = !self.keys.read().is_empty();
        match (uri.scheme_str() == Some("https"), self.tls().is_some()) {
            (true, true) => Ok(()),
            (true, false) => Err("it uses TLS, and this link has none; give it `tls`".into()),
            (false, true) if !signs => Err("it does not use TLS; give its link `tls`".into()),
            _ if is_loopback(uri) || signs && self.plaintext => Ok(()),
            _ => Err("the way there is not encrypted; give both links `tls`, or a secret and \
                      `allow_plaintext`"
                .into()),
        }
    }

    pub fn sign(&self, purpose: &str, mut frame: Frame) -> Frame {
        if let Some(key) = self.keys.read().first() {
            frame.mac = over_frame(key, purpose, &frame).finalize().into_bytes().to_vec();
        }
        frame
    }

    /// With no secret, TLS or loopback has already vouched for the sender.
    pub fn accepts(&self, purpose: &str, frame: &Frame) -> bool {
        let keys = self.keys.read();
        let signed = |key| over_frame(key, purpose, frame).verify_slice(&frame.mac).is_ok();
        keys.is_empty() || keys.iter().any(signed)
    }

    pub fn prove(&self, token: &[u8]) -> Vec<u8> {
        match (self.keys.read().first(), &*self.tls()) {
            (Some(key), _) => over(key, TOKEN, token).finalize().into_bytes()[..TOKEN_MAC].into(),
            (None, Some(tls)) => tls.sign(&[TOKEN.as_bytes(), token].concat()),
            (None, None) => Vec::new(),
        }
    }

    pub fn verify(&self, token: &[u8], proof: &[u8]) -> bool {
        let keys = self.keys.read();
        let signed = |key| over(key, TOKEN, token).verify_truncated_left(proof).is_ok();
        match &*self.tls() {
            _ if !keys.is_empty() => proof.len() == TOKEN_MAC && keys.iter().any(signed),
            Some(tls) => tls.verify(&[TOKEN.as_bytes(), token].concat(), proof),
            None => proof.is_empty(),
        }
    }
}

pub(super) fn is_loopback(uri: &Uri) -> bool {
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

fn over(key: &Key, purpose: &str, bytes: &[u8]) -> Key {
    key.clone().chain_update(purpose).chain_update([0]).chain_update(bytes)
}

fn over_frame(key: &Key, purpose: &str, frame: &Frame) -> Key {
    let start = over(key, purpose, &frame.epoch.to_be_bytes());
    start.chain_update(frame.nonce.to_be_bytes()).chain_update(&frame.body)
}
