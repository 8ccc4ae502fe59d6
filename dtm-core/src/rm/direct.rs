//! Calling a participant by hand, in orders that a node would need a crash to produce.

use std::sync::Arc;

use super::Context;
use super::erased::{Manager, StateCell};
use crate::log::{Entry, LoggedParty, Record};
use crate::protocol::{Call, EntryState, Reply};
use crate::{BoxError, Error, Txn, Xid};

/// The one participant of a transaction, which its node no longer looks after.
pub struct Direct {
    manager: Arc<dyn Manager>,
    state: Option<StateCell>,
    cx: Context,
    txn: Txn,
}

impl Direct {
    /// Takes the participant out of `txn`. `None` unless exactly one has joined.
    pub fn take(txn: Txn) -> Option<Self> {
        let core = txn.0.core.lock();
        let [slot] = &core.slots[..] else { return None };
        let (manager, state) = (slot.manager.clone()?, slot.state.clone());
        let cx = Context::bare(txn.0.xid(slot.who.name()?));
        drop(core);
        txn.0.abandon();
        Some(Self { manager, state, cx, txn })
    }

    /// Makes a call, and gives the reply with whatever explains it.
    pub async fn call(&mut self, call: Call) -> (Reply, String) {
        let response = self.manager.clone().call(call, self.cx.clone(), self.state.clone()).await;
        self.cx.payload = response.payload.or(self.cx.payload.take());
        let why = response.error.or(response.reason.map(|reason| reason.to_string()));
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

    /// Whether the manager is volatile, and whether it is a decider.
    pub fn kind(&self) -> (bool, bool) {
        (self.manager.registration().volatile, self.manager.registration().decider)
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
        self.txn.0.host.write(Record::Entry(Arc::new(entry))).await
    }
}

impl std::fmt::Debug for Direct {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.cx.fmt(f)
    }
}
