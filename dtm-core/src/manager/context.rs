//! What a manager is told with each event.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{Permit, Place};
use crate::{AbortReason, TxnId, Xid};

/// The participant and transaction that an event is about.
#[derive(Clone)]
pub struct Context {
    pub(crate) xid: Xid,
    pub(crate) class: Option<Arc<str>>,
    pub(crate) payload: Option<Arc<[u8]>>,
    pub(crate) reason: Option<AbortReason>,
    pub(crate) deadline: Option<Instant>,
    pub(crate) dependants: bool,
    pub(crate) read_only: bool,
    /// Set once it has one in some line.
    pub(crate) place: Option<Place>,
    /// Set for the commit of a manager that has a line.
    pub(crate) permit: Option<Permit>,
}

/// What to do with the savepoint at a depth, which counts from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Savepoint {
    /// Remember the work so far. After a cancellation, it may come again for the same depth.
    Set(usize),
    /// Keep the work since, and forget the savepoint.
    Release(usize),
    /// Undo the work since, and forget the savepoint.
    RollBack(usize),
}

/// A transaction or branch that has just started on this node.
#[derive(Clone, Debug)]
pub struct Started {
    pub(crate) id: TxnId,
    pub(crate) class: Option<Arc<str>>,
    pub(crate) default: bool,
    pub(crate) branch: bool,
}

impl Context {
    /// The id to keep the work under. It holds the transaction's id and the participant's name.
    pub fn xid(&self) -> &Xid {
        &self.xid
    }

    /// The transaction's class.
    pub fn class(&self) -> Option<&str> {
        self.class.as_deref()
    }

    /// What the participant voted with.
    pub fn payload(&self) -> Option<&[u8]> {
        self.payload.as_deref()
    }

    /// Why the transaction aborted, once it has.
    pub fn abort_reason(&self) -> Option<&AbortReason> {
        self.reason.as_ref()
    }

    /// The time until the transaction's deadline, if it has one.
    pub fn time_left(&self) -> Option<Duration> {
        self.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()))
    }

    /// Whether other stores' outcomes hang on this decider's commit, so that it needs a marker.
    pub fn decides_for_others(&self) -> bool {
        self.dependants
    }

    /// Whether the transaction is [`read_only`](crate::TxnBuilder::read_only). The node vetoes its
    /// staged votes, so a manager that stages should decline to commit it in one phase.
    pub fn is_read_only(&self) -> bool {
        self.read_only
    }

    /// The transaction's place in the manager's [`Line`](super::Line), if it has one yet.
    pub fn place(&self) -> Option<Place> {
        self.place
    }

    /// What says whether this commit's payload may still be applied. With none, it always may.
    pub fn permit(&self) -> Option<Permit> {
        self.permit.clone()
    }

    pub(crate) fn bare(xid: Xid) -> Self {
        Self {
            xid,
            class: None,
            payload: None,
            reason: None,
            deadline: None,
            dependants: true,
            read_only: false,
            place: None,
            permit: None,
        }
    }
}

impl Started {
    /// The transaction.
    pub fn id(&self) -> TxnId {
        self.id
    }

    /// Its class.
    pub fn class(&self) -> Option<&str> {
        self.class.as_deref()
    }

    /// Whether it starts as its task's default transaction, as under `#[transactional]`.
    pub fn is_default(&self) -> bool {
        self.default
    }

    /// Whether a branch started, rather than the transaction itself.
    pub fn is_branch(&self) -> bool {
        self.branch
    }
}

impl fmt::Debug for Context {
    /// Leaves out the payload, which is users' data.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context").field("xid", &self.xid).finish_non_exhaustive()
    }
}
