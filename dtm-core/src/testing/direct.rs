//! Calling a participant by hand, in orders that a node would need a crash to produce.

use std::sync::Arc;

use crate::driver::{Manager, StateCell};
use crate::log::{Entry, LoggedParty};
use crate::manager::Context;
use crate::protocol::{Call, EntryState, Reply};
use crate::{BoxError, Error, FullText, Txn, Xid};

/// The one participant of a transaction, which its node no longer looks after. A test of a manager
/// makes its calls by hand, as the feature `conformance` of `dtm-rm` does.
pub struct Direct {
    manager: Arc<dyn Manager>,
    state: Option<StateCell>,
    cx: Context,
    txn: Txn,
}

impl Direct {
    /// Takes the participant out of `txn`. `None` unless exactly one has joined.
    pub fn take(txn: Txn) -> Option<Self> {
        let [party] = &txn.transaction.parties_left(|_| true)[..] else { return None };
        let ((manager, state), cx) = (party.manager_and_state()?, Context::bare(party.xid()?));
        txn.transaction.abandon();
        Some(Self { manager, state, cx, txn })
    }

    /// Makes a call, and gives the reply with whatever explains it.
    pub async fn call(&mut self, call: Call) -> (Reply, String) {
        let response = self.manager.clone().call(call, self.cx.clone(), self.state.clone()).await;
        let details = response.details.into_parts();
        self.cx.payload = details.payload.or(self.cx.payload.take());
        let why = details.error.or(details.reason.map(|reason| reason.full_text()));
        (response.reply, why.unwrap_or_default())
    }

    /// The same participant as a restart would leave it.
    pub fn drop_state(&mut self) {
        self.state = None;
    }

    /// Makes the calls that follow about other work of the same manager.
    pub fn turn_to(&mut self, xid: Xid) {
        (self.state, self.cx) = (None, Context::bare(xid));
    }

    /// The work's id.
    pub fn xid(&self) -> Xid {
        self.cx.xid
    }

    /// Whether the manager is volatile.
    pub fn is_volatile(&self) -> bool {
        self.manager.registration().volatile
    }

    /// Whether the manager is a decider.
    pub fn is_decider(&self) -> bool {
        self.manager.registration().decider
    }

    /// Whether the manager becomes a decider once it has been written to, if it cannot prepare that.
    pub fn may_decide(&self) -> bool {
        self.manager.registration().may_decide
    }

    /// Whether `recover` lists the work.
    pub async fn is_listed(&self) -> Result<bool, BoxError> {
        Ok(self.manager.recover().await?.contains(&self.cx.xid.to_string()))
    }

    /// Puts a decision to commit in the log, for the next opening to deliver.
    pub async fn log_commit(&self) -> Result<(), Error> {
        let Xid { txn: id, incarnation, participant: name, .. } = self.cx.xid;
        let (manager, payload) = (self.manager.registration().name, self.cx.payload.clone());
        let parties =
            vec![LoggedParty::Participant { manager, name, staged: payload.is_some(), payload }];
        let state = EntryState::Committed;
        let entry = Entry { id, incarnation, state, superior: None, class: None, parties };
        Ok(self.txn.transaction.host().journal().write_entry(entry).await?)
    }
}

impl std::fmt::Debug for Direct {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.cx.fmt(f)
    }
}
