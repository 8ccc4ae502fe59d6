//! One run of a handler in a transaction, and whose fault it is if that fails.

use std::convert::Infallible;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use dtm_core::kit::causes;
use dtm_core::kit::{Backoff, LoopProblem, NodeRef, Trouble, waits_for_lock};
use dtm_core::{AbortKind, AbortReason, BoxError, FullText, Node, Outcome, TxnRef};
use futures::FutureExt;
use tokio::time::{sleep, timeout};

use super::Policy;
use super::retry::Advice;
use crate::outbox::Registry;

const MAX_ERROR: usize = 500;
/// An attempt that is held up after this long is a problem.
const LONG: Duration = Duration::from_secs(3);
/// Between the questions whether it is.
const LOOKS: Backoff = Backoff::millis(30, 1_000);

pub(crate) struct Attempt<'a> {
    pub node: &'a Node,
    pub policy: &'a Policy,
    pub class: &'a str,
    pub trace_parent: Option<&'a str>,
    /// An earlier one has not succeeded. Only then is it watched from its start, to judge a timeout.
    pub is_retry: bool,
    pub problem: &'a LoopProblem,
}

pub(crate) enum Ending {
    Committed,
    /// The work found that it had been done before.
    Needless,
    /// The message or the job is to blame.
    Failed(Failure),
    /// The state of a store, a broker or the node is.
    Hindered(String),
    /// Another transaction is, so it may be tried again at once.
    Conflict(String),
    InDoubt(String),
}

pub(crate) struct Failure {
    /// One line, of limited length.
    pub why: String,
    pub(super) advice: Option<Advice>,
}

/// Whether the latest two looks found an attempt waiting for a lock, or for a store's answer.
#[derive(Default)]
struct Waiting {
    now: bool,
    before: bool,
}

impl Failure {
    pub fn for_good(why: String) -> Self {
        Self { why, advice: Some(Advice::Never) }
    }
}

impl Attempt<'_> {
    /// Commits if `work` gives true.
    pub async fn run<F>(self, work: impl FnOnce(TxnRef) -> F) -> Ending
    where
        F: Future<Output = Result<bool, BoxError>>,
    {
        let Policy { timeout, isolation, .. } = *self.policy;
        let mut options = self.node.transaction().class(self.class);
        options = timeout.into_iter().fold(options, |it, timeout| it.timeout(timeout));
        options = isolation.into_iter().fold(options, |it, level| it.isolation(level));
        options = self.trace_parent.into_iter().fold(options, |it, parent| it.trace_parent(parent));
        let txn = match options.begin().await {
            Ok(txn) => txn,
            Err(error) => return Ending::Hindered(error.full_text()),
        };
        let (handle, mut waiting) = (TxnRef::clone(&txn), Waiting::default());
        let work = AssertUnwindSafe(txn.scope(async { work(handle.clone()).await })).catch_unwind();
        let worked = tokio::select! {
            biased;
            worked = txn.unless_stopped(work) => worked,
            never = self.watch(&handle, &mut waiting) => match never {},
        };
        let error = match worked {
            Ok(Ok(Ok(true))) => {
                return match txn.end().await {
                    Ok(Outcome::Commit) => Ending::Committed,
                    Ok(Outcome::Abort(reason)) => self.judge(&handle, &reason, None, &waiting),
                    Err(doubt) => Ending::InDoubt(doubt.to_string()),
                };
            }
            Ok(Ok(Ok(false))) => {
                txn.abort().await;
                return Ending::Needless;
            }
            Ok(Ok(Err(error))) => error,
            Ok(Err(_)) => "its handler panicked".into(),
            Err(stopped) => stopped.into(),
        };
        let advice = Advice::in_error(&*error);
        self.judge(&handle, &txn.abort_with(error).await, advice, &waiting)
    }

    async fn watch(&self, txn: &TxnRef, waiting: &mut Waiting) -> Infallible {
        let (start, mut looks) = (tokio::time::Instant::now(), if self.is_retry { 0 } else { 100 });
        sleep(if self.is_retry { LOOKS.first } else { LONG }).await;
        loop {
            *waiting = Waiting { before: waiting.now, now: true };
            let answer = timeout(LONG, Box::pin(waits_for_lock(txn))).await;
            waiting.now = answer.as_ref().map_or(true, |waits| *waits);
            if waiting.now && start.elapsed() >= LONG {
                let what = if answer.is_ok() { "a lock" } else { "a store that is silent" };
                self.problem.set(format!("transaction {} waits for {what}", txn.id()));
            }
            looks += 1;
            sleep(LOOKS.after(looks)).await;
        }
    }

    fn judge(
        &self,
        txn: &TxnRef,
        reason: &AbortReason,
        advice: Option<Advice>,
        waiting: &Waiting,
    ) -> Ending {
        let (node, trouble) = (NodeRef::of(self.node), Trouble::of(txn));
        // The handler may have hidden a store's error.
        let seen = trouble.failure();
        let is = |kind| reason.kind() == kind || seen.as_ref().is_some_and(|it| it.kind() == kind);
        let (why, is_blameless) = (one_line(&reason.full_text()), waiting.now || waiting.before);
        let is_ours = !node.is_open()
            || trouble.has_met_outage()
            || is(AbortKind::CommFail)
            || is(AbortKind::LogFail)
            || causes(reason).any(|cause| Registry::sees_outage_in(&node, cause))
            || (is(AbortKind::Timeout) || is(AbortKind::PartTimeout))
                && (is_blameless || !self.is_retry);
        match reason.is_retryable() || seen.as_ref().is_some_and(AbortReason::is_retryable) {
            _ if is_ours => Ending::Hindered(why),
            true => Ending::Conflict(why),
            false => Ending::Failed(Failure { why, advice }),
        }
    }
}

pub(crate) fn one_line(text: &str) -> String {
    text.chars().map(|it| if it.is_control() { ' ' } else { it }).take(MAX_ERROR).collect()
}
