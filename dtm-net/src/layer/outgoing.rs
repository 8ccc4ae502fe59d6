//! One request that carries a token, as its caller sees it.

use dtm_core::internal::layers::ReplyWait;
use dtm_core::{AbortKind, AbortReason, BranchToken, Error, TxnRef};
use futures::future::BoxFuture;
use http::response::Parts;
use http::{Extensions, HeaderMap, HeaderValue, StatusCode};

use super::body::Watcher;
use super::rule::Rule;
use super::{TOKEN_HEADER, TRANSACTION_HEADER, refusal};

/// A request that is under way with a token.
pub(super) struct Outgoing {
    txn: TxnRef,
    /// `None` once the reply's head has come.
    token: Option<BranchToken>,
    _waiting: ReplyWait,
}

/// The rest of a reply from a handler that joined.
pub(super) struct Reading(TxnRef);

/// The token that a layer put on a request, so that a second layer adds no other.
#[derive(Clone)]
struct Carried(HeaderValue);

/// Marks a reply whose request an inner layer sent without its token, since `hosts` says so.
#[derive(Clone)]
pub(super) struct Withheld;

/// What the caller does with a reply that is a redirect.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Redirect {
    #[cfg_attr(not(feature = "reqwest"), allow(dead_code))]
    Followed,
    NotFollowed,
}

pub(super) fn is_carried(headers: &HeaderMap, extensions: &Extensions) -> bool {
    extensions.get::<Carried>().is_some_and(|it| headers.get(TOKEN_HEADER) == Some(&it.0))
}

pub(super) fn strip(headers: &mut HeaderMap) {
    headers.remove(TOKEN_HEADER);
    headers.remove(TRANSACTION_HEADER);
}

impl Outgoing {
    pub fn begin(
        txn: TxnRef,
        headers: &mut HeaderMap,
        extensions: &mut Extensions,
    ) -> Result<Self, Error> {
        let token = txn.add_branch()?;
        let value = |text: String| HeaderValue::try_from(text).expect("it has a safe alphabet");
        let mut secret = value(token.to_string());
        secret.set_sensitive(true);
        extensions.insert(Carried(secret.clone()));
        headers.insert(TOKEN_HEADER, secret);
        headers.insert(TRANSACTION_HEADER, value(txn.id().to_string()));
        headers.entry("traceparent").or_insert_with(|| value(txn.trace_parent()));
        Ok(Self { _waiting: ReplyWait::begin(&txn), txn, token: Some(token) })
    }

    pub fn txn(&self) -> &TxnRef {
        &self.txn
    }

    /// Takes in the reply's head. If the callee joined and has not failed, it gives what follows
    /// the body.
    pub fn answered(
        mut self,
        head: &Parts,
        rule: &Rule,
        redirect: Redirect,
    ) -> Result<Option<Reading>, Error> {
        let refused = refusal::cause(&head.headers);
        let failure = refused.clone().or_else(|| rule.failure(head.status, &head.headers));
        match (self.joined(), failure) {
            (true, None) => return Ok(Some(Reading(self.txn.clone()))),
            (true, Some(why)) => failed(&self.txn, &why),
            (false, Some(_)) => {}
            (false, None) if head.extensions.get::<Withheld>().is_some() => {}
            (false, None) if redirect == Redirect::Followed && points_elsewhere(head.status) => {}
            (false, None) => {
                let why = format!(
                    "a service answered with status {} and never joined, so its work is outside \
                     the transaction; give it `dtm_net::ServerLayer`",
                    head.status
                );
                doom(&self.txn, AbortKind::SyncFail, why);
                self.txn.check()?;
            }
        }
        let Some(why) = refused else { return Ok(None) };
        self.txn.check()?;
        Err(Error::Refused(format!("the service that was called could not join: {why}")))
    }

    /// Revokes the token unless the callee has used it, so that it cannot be used later.
    fn joined(&mut self) -> bool {
        self.token.take().is_some_and(|token| !self.txn.revoke_branch(&token))
    }
}

impl Drop for Outgoing {
    fn drop(&mut self) {
        if self.joined() {
            let why = "a call reached its service, and no reply came";
            doom(&self.txn, AbortKind::CommFail, why.into());
        }
    }
}

impl Watcher for Reading {
    fn end(self: Box<Self>, failure: Option<String>) -> Option<BoxFuture<'static, ()>> {
        failure.inspect(|why| failed(&self.0, why));
        None
    }

    /// A body that nobody reads is left to the callee, which knows whether it made all of it.
    fn cut_short(self: Box<Self>, begun: bool) {
        if begun {
            let why = "a reply was dropped part way; read it to its end";
            doom(&self.0, AbortKind::CommFail, why.into());
        }
    }
}

/// Whether the status says that nothing was done here. After a 302 or 303, something may have been.
fn points_elsewhere(status: StatusCode) -> bool {
    matches!(status.as_u16(), 301 | 307 | 308)
}

fn failed(txn: &TxnRef, why: &str) {
    doom(txn, AbortKind::Vetoed, format!("a call failed with {why}"));
}

fn doom(txn: &TxnRef, kind: AbortKind, why: String) {
    txn.doom(AbortReason::new(kind).with_source(why));
}
