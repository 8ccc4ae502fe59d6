//! The logic behind `#[transactional]`. The macro only writes the loop around it.

use std::error::Error as StdError;
use std::sync::Once;
use std::time::Duration;

use super::Trouble;
use super::current::try_current;
use crate::base::causes;
use crate::driver::{OpenSavepoint, Owner, Under, scope, under};
use crate::{AbortKind, AbortReason, Error, FullText, Isolation, Node, Outcome, Txn, TxnRef};

/// How a function relates to its caller's transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Propagation {
    /// Join it, or begin one.
    Required,
    /// Always begin one.
    RequiresNew,
    /// Join it under a savepoint, or begin one.
    Nested,
    /// Join it, or fail.
    Mandatory,
    /// Join it, or run with none.
    Supports,
    /// Run with none.
    NotSupported,
    /// Fail if there is one.
    Never,
}

/// One call of a transactional function, over all of its attempts.
#[derive(Debug)]
pub struct Invocation {
    /// The function's name, for errors.
    pub function: &'static str,
    /// How it relates to its caller's transaction.
    pub propagation: Propagation,
    /// The node to begin on, or else the installed one.
    pub node: Option<Node>,
    /// The timeout of each attempt, or else the node's default.
    pub timeout: Option<Option<Duration>>,
    /// The class.
    pub class: Option<String>,
    /// The isolation to begin with, and the least that a joined transaction must have.
    pub isolation: Option<Isolation>,
    /// Whether to begin read-only.
    pub read_only: bool,
    /// How many more attempts may follow the first.
    pub retries: u32,
    /// How many have.
    pub retried: u32,
    /// Whether it has begun a transaction of its own.
    pub began: bool,
}

/// One run of the body. Dropping it unfinished aborts its transaction, or fails the savepoint that it
/// has joined under.
#[derive(Debug)]
pub struct Attempt {
    function: &'static str,
    owned: Option<Txn>,
    txn: Option<TxnRef>,
    savepoint: Option<OpenSavepoint>,
    under: Under,
}

/// What the body's error says about the transaction.
#[derive(Debug)]
pub struct Diagnosis {
    reason: AbortReason,
    /// The error already tells of an abort.
    tells_of_abort: bool,
    /// It may stand for a conflict that neither it nor any store can show.
    is_blind: bool,
}

/// How an attempt whose body failed has ended.
#[derive(Debug)]
pub struct Failure {
    /// Whether another attempt may succeed.
    pub retryable: bool,
    /// An abort that came before the body's error, and that the body cannot have seen.
    pub hidden: Option<AbortReason>,
}

/// Marks a reason as standing for an error that its function's caller gets anyway.
#[derive(Debug, thiserror::Error)]
#[error("`{function}` failed: {message}")]
struct Failed {
    function: &'static str,
    message: String,
}

impl Invocation {
    /// Begins, joins or leaves a transaction for the next attempt.
    pub async fn begin(&mut self) -> Result<Attempt, Error> {
        use Propagation::{
            Mandatory, Nested, Never, NotSupported, Required, RequiresNew, Supports,
        };
        let function = self.function;
        let (owned, txn) = match (self.propagation, try_current()) {
            (Required | Mandatory | Supports, Some(txn)) => {
                self.require_isolation(&txn)?;
                (None, Some(txn.check().map(|()| txn)?))
            }
            (Nested, Some(txn)) => {
                self.require_isolation(&txn)?;
                let savepoint =
                    Some(Box::pin(txn.transaction.open_savepoint(Owner::Application)).await?);
                let under = Under::default();
                return Ok(Attempt { function, owned: None, txn: Some(txn), savepoint, under });
            }
            (Mandatory, None) => return Err(Error::NoTransaction),
            (Never, Some(txn)) => {
                return Err(Error::Refused(format!(
                    "`{function}` must not run in a transaction, and was called in {}; call it \
                     after the end, or inside `without_transaction`",
                    txn.id()
                )));
            }
            (Supports | Never, None) | (NotSupported, _) => (None, None),
            (Required | Nested, None) | (RequiresNew, _) => {
                let txn = self.begin_new().await?;
                let reference = txn.clone();
                (Some(txn), Some(reference))
            }
        };
        let under = txn.as_ref().map(|txn| txn.transaction.savepoints_of_caller());
        Ok(Attempt { function, owned, txn, savepoint: None, under: under.unwrap_or_default() })
    }

    /// Whether to run the body again. If so, it first waits out a growing, random pause.
    pub async fn retry(&mut self, retryable: bool) -> bool {
        let allowed = retryable && self.began && self.retried < self.retries;
        let Some(node) = self.node.as_ref().filter(|_| allowed) else {
            return false;
        };
        let longest = (4_000 << self.retried.min(8)).min(1_000_000);
        let micros = longest / 2 + node.host().entropy().number() % (longest / 2);
        self.retried += 1;
        tokio::time::sleep(Duration::from_micros(micros)).await;
        true
    }

    /// Warns, once in a process, if `retries` has just had nothing to go by.
    pub fn warn_if_blind(&self, diagnosis: &Diagnosis) {
        static WARNED: Once = Once::new();
        if diagnosis.is_blind && self.began && self.retries > 0 {
            WARNED.call_once(|| {
                tracing::warn!(
                    function = self.function,
                    "`retries` cannot see a conflict on a connection from `conn`, since this \
                     function's error type hides its cause; implement `std::error::Error` or \
                     `AsRef<dyn std::error::Error>` for it"
                );
            });
        }
    }

    fn require_isolation(&self, joined: &TxnRef) -> Result<(), Error> {
        let has = joined.transaction.access().sure_isolation();
        match self.isolation.filter(|needs| *needs > has) {
            None => Ok(()),
            Some(needs) => Err(Error::Refused(format!(
                "`{}` needs the isolation `{needs}`, and its caller's transaction has only `{has}`; \
                 begin that one with `{needs}`, or use `requires_new`",
                self.function
            ))),
        }
    }

    async fn begin_new(&mut self) -> Result<Txn, Error> {
        let node = match &mut self.node {
            Some(node) => node,
            none => none.insert(Node::installed()?),
        };
        self.began = true;
        let mut builder = node.transaction().for_scope();
        builder = match self.timeout {
            Some(Some(timeout)) => builder.timeout(timeout),
            Some(None) => builder.no_timeout(),
            None => builder,
        };
        if let Some(class) = &self.class {
            builder = builder.class(class);
        }
        if let Some(isolation) = self.isolation {
            builder = builder.isolation(isolation);
        }
        if self.read_only {
            builder = builder.read_only();
        }
        builder.begin().await
    }
}

impl Attempt {
    /// Runs the body with the attempt's transaction, or none, as the default.
    pub fn scope<F: Future>(&self, body: F) -> impl Future<Output = F::Output> + use<F> {
        let txn = self.txn.as_ref().map(|txn| txn.transaction.clone());
        scope::with(txn, under(self.savepoint.as_ref(), body))
    }

    /// Commits, if the attempt owns its transaction. `no_wait` is as in [`Txn::end_no_wait`].
    pub async fn succeed(mut self, no_wait: bool) -> Result<(), Error> {
        self.txn = None;
        match (self.owned.take(), self.savepoint.take()) {
            (Some(txn), _) if no_wait => match txn.end_no_wait().await? {
                Outcome::Commit => Ok(()),
                Outcome::Abort(reason) => Err(reason.into()),
            },
            (Some(txn), _) => txn.commit().await,
            (_, Some(savepoint)) => Ok(Box::pin(savepoint.keep()).await?),
            _ => Ok(()),
        }
    }

    /// Reads the body's error if its type allows that, or else the latest that a store saw.
    pub fn diagnose(&self, error: Option<&(dyn StdError + 'static)>) -> Diagnosis {
        let known = self.txn.as_ref().and_then(|txn| {
            let shown = error.and_then(|error| txn.transaction.classify(error));
            shown.or_else(|| Trouble::of(txn).failure())
        });
        let message = error.map_or_else(|| "it returned an error".into(), FullText::full_text);
        let source = Failed { function: self.function, message };
        let is_abort = |cause: &(dyn StdError + 'static)| {
            cause.is::<AbortReason>() || cause.is::<crate::InDoubt>()
        };
        let has_lent = || self.txn.as_ref().is_some_and(|txn| Trouble::of(txn).may_be_unseen());
        Diagnosis {
            is_blind: error.is_none() && known.is_none() && has_lent(),
            reason: known.unwrap_or(AbortKind::Aborted.into()).with_source(source),
            tells_of_abort: error.is_some_and(|error| causes(error).any(is_abort)),
        }
    }

    /// Aborts, or rolls back to a savepoint. Only the owner waits for an abort, and may retry.
    pub async fn fail(mut self, diagnosis: Diagnosis) -> Failure {
        let mut failure = Failure { retryable: false, hidden: None };
        match (self.txn.take(), self.savepoint.take()) {
            (_, Some(savepoint)) => Box::pin(savepoint.undo_because(diagnosis.reason)).await,
            (Some(txn), None) => txn.transaction.doom_innermost(diagnosis.reason),
            (None, None) => {}
        }
        if let Some(txn) = self.owned.take()
            && let transaction = txn.transaction.clone()
            && let Ok(Outcome::Abort(reason)) = txn.end().await
        {
            failure.retryable = reason.is_retryable();
            let shown = diagnosis.tells_of_abort
                || transaction.has_shown(&reason)
                || reason.downcast_ref::<Failed>().is_some();
            failure.hidden = (!shown).then_some(reason);
        }
        failure
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if let Some(txn) = &self.txn {
            let why = format!("`{}` was cancelled or panicked part way", self.function);
            txn.transaction.note_abort_seen();
            txn.transaction.doom_under(&self.under, AbortReason::because(AbortKind::SegFail, why));
        }
    }
}
