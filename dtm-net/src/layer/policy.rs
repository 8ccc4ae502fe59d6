//! The client layer's settings, and which requests they put in a transaction.

use std::sync::Arc;

use dtm_core::TxnRef;
use http::header::HOST;
use http::uri::Authority;
use http::{Extensions, HeaderMap, Uri};

use super::hosts::{Pattern, Target};
use super::outgoing::{self, Outgoing};
use super::rule::{ReplyHead, Rule};
use crate::Error;

/// Makes each request of a tower or reqwest client a branch of the current transaction.
///
/// | The callee | and the call | Then |
/// |---|---|---|
/// | joined | succeeded | its work is part of the transaction |
/// | joined | failed, or was dropped | the transaction aborts, so a retry cannot work twice |
/// | did not join | failed, or was dropped | the token is revoked, and the call may be retried |
/// | did not join | succeeded | the call fails and the transaction aborts |
/// | could not join | | the call fails with the cause, and may be retried |
///
/// A call lasts until the end of its reply. Its transaction is the one in which its future runs.
/// A request outside a transaction is left as it is. Put retries outside this layer. Applied twice,
/// it acts once.
///
/// ```
/// # fn main() -> Result<(), dtm_net::Error> {
/// let layer = dtm_net::ClientLayer::new().strict().hosts(["stock:8080", "*.internal"])?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ClientLayer {
    strict: bool,
    hosts: Option<Arc<[Pattern]>>,
    pub(super) rule: Rule,
}

/// What a layer does about one request.
pub(super) enum Route {
    /// It goes outside any transaction.
    Plain,
    /// It goes outside the transaction, to a host that takes no part.
    Unlisted,
    /// An outer layer has given it a token.
    Carried,
    Outgoing(Outgoing),
}

/// Marks a request for a host that a layer does not list, so that a second layer adds no token.
#[derive(Clone, PartialEq)]
struct Unlisted(Option<Authority>);

impl ClientLayer {
    /// A layer that gives every request in a transaction a token.
    pub fn new() -> Self {
        Self::default()
    }

    /// Refuses to send a request that has no transaction, with `Error::NoTransaction`. That catches
    /// a call from a spawned task, whose work would commit by itself. With [`Self::hosts`], it
    /// applies only to those.
    pub fn strict(mut self) -> Self {
        self.strict = true;
        self
    }

    /// Names the hosts that take part. A request to any other gets no token, and is outside the
    /// transaction.
    ///
    /// Each is `NAME`, `NAME:PORT`, `*.DOMAIN` or a URL. A tonic client must be made with
    /// `with_origin`, or else its requests name no host and are refused.
    pub fn hosts(mut self, hosts: impl IntoIterator<Item: AsRef<str>>) -> Result<Self, Error> {
        let parsed = hosts.into_iter().map(|host| Pattern::parse(host.as_ref()));
        let hosts: Arc<[_]> = parsed.collect::<Result<_, _>>()?;
        if hosts.is_empty() {
            return Err(Error::Settings("no host takes part; name at least one".into()));
        }
        self.hosts = Some(hosts);
        Ok(self)
    }

    /// Says which replies abort the transaction, in place of [`ReplyHead::is_error`]. The rule is
    /// asked about the head, and then about the trailers. Give the callee's layer the same one.
    pub fn failure_when(
        mut self,
        is_failure: impl Fn(&ReplyHead<'_>) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.rule = Rule::new(is_failure);
        self
    }

    /// Decides how a request goes, and gives it the headers for that.
    pub(super) fn route(
        &self,
        txn: Option<TxnRef>,
        uri: &Uri,
        headers: &mut HeaderMap,
        extensions: &mut Extensions,
    ) -> Result<Route, dtm_core::Error> {
        let carried = outgoing::is_carried(headers, extensions);
        if txn.is_none() && !carried && !self.strict {
            return Ok(Route::Plain);
        }
        let unlisted = Unlisted(uri.authority().cloned());
        if extensions.get() == Some(&unlisted) {
            return Ok(Route::Plain);
        }
        if self.lists(uri, headers)? == Some(false) {
            outgoing::strip(headers);
            extensions.insert(unlisted);
            return Ok(Route::Unlisted);
        }
        match txn {
            _ if carried => Ok(Route::Carried),
            Some(txn) => Outgoing::begin(txn, headers, extensions).map(Route::Outgoing),
            None => Err(dtm_core::Error::NoTransaction),
        }
    }

    /// Whether the request's host is among those named, if any are.
    pub(super) fn lists(
        &self,
        uri: &Uri,
        headers: &HeaderMap,
    ) -> Result<Option<bool>, dtm_core::Error> {
        let Some(hosts) = &self.hosts else { return Ok(None) };
        let target = Target::of(uri, headers.get(HOST)).ok_or_else(|| {
            let why = "the request names no host to compare with `hosts`; give it a whole URL, \
                       or make the tonic client with `with_origin`";
            dtm_core::Error::Refused(why.into())
        })?;
        Ok(Some(hosts.iter().any(|host| host.matches(&target))))
    }
}
