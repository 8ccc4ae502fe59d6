//! A guardian's manager, as a ward uses it.

use std::error::Error as StdError;
use std::sync::Arc;

use futures::future::BoxFuture;

use super::erased::Fallible;
use super::{DetailedReply, Manager, Registration, StateCell};
use crate::driver::Host;
use crate::manager::{Context, Join, Line, Savepoint, Started, Waits};
use crate::protocol::Call;
use crate::{AbortKind, LogId, Xid};

/// It passes every call on. Only the registration is the ward's own.
pub(crate) struct Borrowed {
    registration: Registration,
    lent: Arc<dyn Manager>,
}

impl Borrowed {
    pub fn new(ward: &Arc<Host>, lent: Arc<dyn Manager>) -> Self {
        Self { registration: lent.registration().for_host(ward), lent }
    }
}

impl Manager for Borrowed {
    fn registration(&self) -> &Registration {
        &self.registration
    }

    fn new_state(&self) -> StateCell {
        self.lent.new_state()
    }

    fn line(&self) -> Option<&dyn Line> {
        self.lent.line()
    }

    fn call(
        self: Arc<Self>,
        call: Call,
        cx: Context,
        state: Option<StateCell>,
    ) -> BoxFuture<'static, DetailedReply> {
        self.lent.clone().call(call, cx, state)
    }

    fn started<'a>(&'a self, started: &'a Started) -> BoxFuture<'a, (Join, StateCell)> {
        self.lent.started(started)
    }

    fn classify(&self, error: &(dyn StdError + 'static)) -> Option<AbortKind> {
        self.lent.classify(error)
    }

    fn recover(&self) -> Fallible<'_, Vec<String>> {
        self.lent.recover()
    }

    fn waits<'a>(&'a self, live: &'a [Xid]) -> Fallible<'a, Waits> {
        self.lent.waits(live)
    }

    fn is_committing<'a>(&'a self, cx: &'a Context) -> Fallible<'a, bool> {
        self.lent.is_committing(cx)
    }

    fn ping(&self) -> Fallible<'_, ()> {
        self.lent.ping()
    }

    fn identity(&self) -> Fallible<'_, Option<String>> {
        self.lent.identity()
    }

    fn had_identity(&self, identity: &str) -> bool {
        self.lent.had_identity(identity)
    }

    fn restore<'a>(&'a self, cx: &'a Context) -> Fallible<'a, Option<StateCell>> {
        self.lent.restore(cx)
    }

    fn savepoint(&self, step: Savepoint, state: StateCell) -> Fallible<'_, ()> {
        self.lent.savepoint(step, state)
    }

    fn marks(&self, log: LogId) -> Fallible<'_, Vec<Xid>> {
        self.lent.marks(log)
    }

    fn remove_marks<'a>(&'a self, marks: &'a [Xid]) -> Fallible<'a, ()> {
        self.lent.remove_marks(marks)
    }
}
