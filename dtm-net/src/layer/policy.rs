//! The client layer's settings, and which requests they put in a transaction.

use std::sync::Arc;

use dtm_core::internal::layers::is_scoped;
use dtm_core::{TxnRef, current};
use http::header::HOST;
use http::uri::Authority;
use http::{Extensions, HeaderMap, Uri};

use super::hosts::{Pattern, Target};
use super::outgoing::{self, Outgoing};
use super::rule::{ReplyHead, Rule};
use crate::Error;

/// Makes each request of a tower or reqwest client to one of its [`hosts`](Self::hosts) a branch of
/// the current transaction.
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
/// With none, as in a spawned task, it fails with `Error::NoTransaction`, since its work would commit
/// by itself. To mean that, make it inside `without_transaction`. Put retries outside this layer.
/// Applied twice, it acts once.
///
/// ```
/// # fn main() -> Result<(), dtm_net::Error> {
/// let layer = dtm_net::ClientLayer::new().hosts(["stock:8080", "*.internal"])?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ClientLayer {
    strict: bool,
    hosts: Arc<[Pattern]>,
    pub(super) rule: Rule,
}

/// Where a request comes from.
pub(super) enum Caller {
    In(TxnRef),
    /// A scope says that it has no transaction.
    Outside,
    /// It has no scope, so it may be a task that a transaction has spawned.
    Unknown,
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

impl Caller {
    pub fn now() -> Self {
        match current() {
            Ok(txn) => Self::In(txn),
            Err(_) if is_scoped() => Self::Outside,
            Err(_) => Self::Unknown,
        }
    }
}

impl ClientLayer {
    /// A layer that refuses every request until it is given [`Self::hosts`].
    pub fn new() -> Self {
        Self::default()
    }

    /// Also refuses a request to one of its hosts that is known to have no transaction: one inside
    /// `without_transaction`, or from a handler to which `ServerLayer` has given none.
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
        self.hosts = hosts;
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
        caller: Caller,
        uri: &Uri,
        headers: &mut HeaderMap,
        extensions: &mut Extensions,
    ) -> Result<Route, dtm_core::Error> {
        if self.hosts.is_empty() {
            let why = "`ClientLayer` does not know which hosts take part; name them with `hosts`";
            return Err(dtm_core::Error::Refused(why.into()));
        }
        let carried = outgoing::is_carried(headers, extensions);
        if matches!(caller, Caller::Outside) && !carried && !self.strict {
            return Ok(Route::Plain);
        }
        let unlisted = Unlisted(uri.authority().cloned());
        if extensions.get() == Some(&unlisted) {
            return Ok(Route::Plain);
        }
        if !self.lists(uri, headers)? {
            outgoing::strip(headers);
            extensions.insert(unlisted);
            return Ok(Route::Unlisted);
        }
        match caller {
            _ if carried => Ok(Route::Carried),
            Caller::In(txn) => Outgoing::begin(txn, headers, extensions).map(Route::Outgoing),
            Caller::Outside | Caller::Unknown => Err(dtm_core::Error::NoTransaction),
        }
    }

    /// Whether the request's host is among those named.
    pub(super) fn lists(&self, uri: &Uri, headers: &HeaderMap) -> Result<bool, dtm_core::Error> {
        let target = Target::of(uri, headers.get(HOST)).ok_or_else(|| {
            let why = "the request names no host to compare with `hosts`; give it a whole URL, \
                       or make the tonic client with `with_origin`";
            dtm_core::Error::Refused(why.into())
        })?;
        Ok(self.hosts.iter().any(|host| host.matches(&target)))
    }
}
