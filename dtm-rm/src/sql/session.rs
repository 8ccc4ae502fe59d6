//! One transaction's share of a store.

use std::sync::Arc;
use std::time::Duration;

use dtm_core::kit::Trouble;
use dtm_core::rm::{Context, OnePhase, Savepoint};
use dtm_core::{AbortKind, AbortReason, BoxError};

use super::nesting::Nesting;
use super::{Checkout, Options};

/// How long a rollback may take on the transaction's own connection. After that it is probably
/// behind a statement that was cancelled, and the session is ended from outside.
pub(crate) const ROLLBACK_GRACE: Duration = Duration::from_millis(300);

/// `P` is what the dialect remembers of how far the transaction has come.
#[derive(Default)]
pub(crate) struct Session<P> {
    /// Taken out for each step of the commit, so that a cancelled step closes the connection.
    pub checkout: Option<Checkout>,
    /// What it began with.
    pub options: Options,
    /// The decider's place was free when it began.
    pub could_decide: bool,
    /// Why its one-phase commit is in doubt.
    pub failure: Option<AbortReason>,
    /// Why the latest statement that the store saw has failed, if it has.
    pub statement_error: Option<AbortReason>,
    /// It was given a statement that writes, or messages to carry.
    pub is_writer: bool,
    /// It has marked a message or finished a job, so its commit must be durable.
    pub is_relied_on: bool,
    /// The store has seen a statement change rows.
    pub has_changed_rows: bool,
    /// The latest statement that the store saw was cancelled, and may still be running.
    pub may_be_busy: bool,
    /// Its transaction's, once the connection has been lent.
    pub trouble: Option<Arc<Trouble>>,
    pub progress: P,
    pub(super) nesting: Nesting,
    pub(super) savepoints: usize,
}

impl<P> Session<P> {
    /// Takes a step on the connection, if there is one yet, and keeps count of the depth.
    pub async fn savepoint(&mut self, step: Savepoint) -> Result<(), BoxError> {
        let (sql, after) = match step {
            Savepoint::Set(at) => (format!("SAVEPOINT dtm_{at}"), at),
            Savepoint::Release(at) => (format!("RELEASE SAVEPOINT dtm_{at}"), at - 1),
            Savepoint::RollBack(at) => {
                (format!("ROLLBACK TO SAVEPOINT dtm_{at}; RELEASE SAVEPOINT dtm_{at}"), at - 1)
            }
        };
        if let Some(checkout) = &mut self.checkout {
            checkout.send(sql).await?;
        }
        self.savepoints = after;
        Ok(())
    }

    /// `begin`, and then the savepoints that were set before the transaction had a connection.
    pub fn with_savepoints(&self, begin: String) -> String {
        (1..=self.savepoints).fold(begin, |sql, at| format!("{sql}; SAVEPOINT dtm_{at}"))
    }

    /// Call it if the rollback shows that the application has probably met a conflict on a lent connection.
    pub fn note_sign_of_conflict(&self) {
        if let (Some(trouble), None) = (&self.trouble, &self.statement_error) {
            trouble.note_sign_of_conflict();
        }
    }

    /// Keeps `failure`, which is the abort's reason if the commit turns out not to have happened.
    pub fn in_doubt(&mut self, failure: AbortReason) -> OnePhase {
        OnePhase::Unknown(self.failure.insert(failure).clone().into())
    }
}

/// Bounds a step before a one-phase commit, since the node's timeout no longer applies by then.
pub(crate) async fn in_time<T>(
    cx: &Context,
    step: impl Future<Output = Result<T, AbortReason>>,
) -> Result<T, AbortReason> {
    let Some(left) = cx.time_left() else { return step.await };
    let late = "its deadline passed while an earlier statement was still running";
    let late = |_| AbortReason::new(AbortKind::Timeout).with_source(late);
    tokio::time::timeout(left, step).await.map_err(late)?
}
