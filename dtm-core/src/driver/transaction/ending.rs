//! Asking a transaction to commit or abort, and waiting for its outcome.

use std::sync::Arc;

use futures::future::BoxFuture;

use super::step::Input;
use super::{Inner, Transaction};
use crate::base::Undecided;
use crate::driver::Refusal;
use crate::protocol::{Event, OutcomeKind, Stage};
use crate::{AbortKind, AbortReason, InDoubt, Outcome, TxnId, Unknowable};

impl Transaction {
    /// Asks for a commit or, if somebody else gives the verdict, for this node's vote.
    pub fn end(self: &Arc<Self>) {
        self.feed(Event::End);
    }

    /// Aborts, unless it is too late. The calls to its parties begin on this thread.
    pub fn abort(self: &Arc<Self>, reason: AbortReason) {
        self.feed(Input::abort(reason));
    }

    /// As [`Self::abort`], but no manager's code runs on this thread. Safe in any `Drop`.
    pub fn doom(self: &Arc<Self>, reason: AbortReason) {
        self.feed_detached(Input::abort(reason));
    }

    pub fn abort_reason(&self) -> Option<AbortReason> {
        self.inner.lock().reason.clone()
    }

    /// Waits as `end` does: until the parties have acknowledged, or for a bounded time.
    pub async fn settled(self: &Arc<Self>) -> Result<Outcome, InDoubt> {
        self.wait_for_release(|inner| self.outcome_or_doubt(inner)).await
    }

    /// As [`Self::settled`], but it does not wait for acknowledgements.
    pub async fn decided(self: &Arc<Self>) -> Result<Outcome, InDoubt> {
        let is_ready = |inner: &Inner| inner.machine.is_decided() || inner.releases_callers();
        self.wait(|inner| is_ready(inner).then(|| self.outcome_or_doubt(inner))).await
    }

    /// Waits for the outcome, however long it takes.
    pub async fn outcome(&self) -> Result<Outcome, Unknowable> {
        self.wait(|inner| self.outcome_in(inner)).await
    }

    pub fn is_delivered(&self) -> bool {
        let inner = self.inner.lock();
        inner.machine.is_delivered() && inner.are_messages_delivered()
    }

    /// Waits until every party has confirmed the outcome. It fails if the host halts first.
    pub async fn delivered(&self) -> Result<(), Refusal> {
        self.wait(|inner| match inner.machine.is_delivered() {
            true => Some(Ok(())),
            false => inner.abandoned.then_some(Err(Refusal::ShutDown)),
        })
        .await?;
        self.messages_delivered().await
    }

    /// Waits until the superior has had its chance to hear why it aborted here.
    pub async fn abort_reported(&self) {
        self.wait_until(|inner| !inner.machine.owes_notice() || inner.abandoned).await;
    }

    /// Whether nobody is still working in it, or waiting for [`Self::settled`].
    pub fn has_released_callers(&self) -> bool {
        self.inner.lock().releases_callers()
    }

    pub async fn callers_released(&self) {
        self.wait_for_release(|_| ()).await;
    }

    /// The outcome if there is one, or why there will be none. `None` means not yet.
    pub(super) fn outcome_in(&self, inner: &Inner) -> Option<Result<Outcome, Unknowable>> {
        let why = match inner.machine.stage() {
            Stage::Decided(OutcomeKind::Commit) => return Some(Ok(Outcome::Commit)),
            Stage::Decided(OutcomeKind::Abort) => {
                let reason = inner.reason.clone().unwrap_or_else(|| AbortKind::Unknown.into());
                return Some(Ok(Outcome::Abort(reason)));
            }
            Stage::Decided(OutcomeKind::Lost) => {
                "whoever decided it kept no record; look in the store"
            }
            Stage::Stranded => "the log failed; open the node again, which settles it",
            _ if inner.abandoned => "the node shut down; open it again, which settles it",
            _ => return None,
        };
        Some(Err(Unknowable::new(self.id, why)))
    }

    fn outcome_or_doubt(self: &Arc<Self>, inner: &Inner) -> Result<Outcome, InDoubt> {
        let mut why = match self.outcome_in(inner) {
            Some(Ok(outcome)) => return Ok(outcome),
            Some(Err(unknowable)) => unknowable.why().to_owned(),
            None => "no verdict has come yet".to_owned(),
        };
        for slot in &inner.slots {
            if let (Some(name), Some(error)) = (slot.who.name(), &slot.last_error) {
                why += &format!("; `{name}`: {error}");
            }
        }
        Err(InDoubt::new(self.clone(), why))
    }
}

impl Undecided for Transaction {
    fn id(&self) -> TxnId {
        self.id
    }

    fn await_outcome(&self) -> BoxFuture<'_, Result<Outcome, Unknowable>> {
        Box::pin(self.outcome())
    }
}

impl Inner {
    /// Whether a caller of `end` has waited as long as it should.
    pub(super) fn releases_callers(&self) -> bool {
        self.machine.is_settled() || self.machine.is_in_doubt() || self.abandoned
    }
}
