//! The records. Their postcard encoding is a stored format: add variants at the end, change none.
//! `stored` has the encoding of [`Record`] itself.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::PackedEntry;
use super::stored::StoredRecord;
use crate::base::EntryState;
use crate::{Damage, LogId, Name, TxnId};

/// One change to the [`Ledger`](super::Ledger).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "StoredRecord", into = "StoredRecord")]
pub enum Record {
    /// The log was opened under this incarnation.
    Opened(u64),
    /// A transaction is unfinished. A later entry for it replaces this one.
    Entry(PackedEntry),
    /// A transaction is finished.
    End(TxnId),
    /// Changes nothing. That it could be appended shows that the writer still owns the log.
    OwnershipProof,
    /// The manager of this name keeps its work in the store of this identity.
    Store(Name, String),
    /// Atomicity was broken.
    Damage(DamageRecord),
    /// An operator has dealt with a transaction's damage.
    Cleared(TxnId),
    /// The node with this log was last seen at this address.
    Address(LogId, String),
    /// The address of the node with this log is no longer kept.
    AddressForgotten(LogId),
    /// The stores that this incarnation may have left work in.
    Roster(u64, Roster),
    /// This incarnation has left no work in any store.
    RosterCleared(u64),
    /// An operator made a repair.
    Audit(AuditRecord),
}

/// One repair.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AuditRecord {
    /// Milliseconds since 1970.
    pub millis: u64,
    /// Who made it, in their own words.
    pub operator: String,
    /// What was done.
    pub action: String,
}

impl AuditRecord {
    /// A repair that is made now.
    pub fn now(operator: &str, action: String) -> Self {
        let millis = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        Self { millis, operator: operator.chars().take(200).collect(), action }
    }
}

/// The durable managers of one incarnation, less those where recovery has since finished.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    /// Those that may hold prepared work that the log has no entry for.
    pub stores: BTreeSet<Name>,
    /// Those that may have decided such work.
    pub deciders: BTreeSet<Name>,
}

impl Roster {
    /// Whether it names no manager.
    pub fn is_empty(&self) -> bool {
        self.stores.is_empty() && self.deciders.is_empty()
    }
}

/// An unfinished transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// The transaction.
    pub id: TxnId,
    /// The incarnation in its `Xid`s.
    pub incarnation: u64,
    /// Whether it is decided.
    pub state: EntryState,
    /// Who gives the verdict, unless this node does.
    pub superior: Option<Superior>,
    /// Its class.
    pub class: Option<Arc<str>>,
    /// Those who must still hear the outcome.
    pub parties: Vec<LoggedParty>,
}

/// Who gives a transaction's verdict.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Superior {
    /// Another node.
    Node(Peer),
    /// Another transaction manager, which knows the transaction by these bytes.
    Foreign(Arc<[u8]>),
    /// An operator, since a salvage may have lost the record that it was finished.
    Operator {
        /// Whether the log had it as committed.
        committed: bool,
    },
}

/// One opening of another node's log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Peer {
    /// The log.
    pub log: LogId,
    /// The opening.
    pub incarnation: u64,
}

impl Peer {
    /// For a greeting, which whichever opening has `log` now may answer.
    pub fn any_opening(log: LogId) -> Self {
        Self { log, incarnation: 0 }
    }
}

/// A party to an unfinished transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LoggedParty {
    /// A participant that voted yes.
    Participant {
        /// The manager that it belongs to.
        manager: Name,
        /// The name in its `Xid`.
        name: Name,
        /// What it voted with.
        payload: Option<Arc<[u8]>>,
        /// Whether that is the work itself, and not a receipt for it.
        staged: bool,
    },
    /// A subordinate node.
    Node(Peer),
    /// The store whose own commit is the decision.
    Decider(Name),
}

/// A known break of atomicity.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DamageRecord {
    /// The transaction.
    pub id: TxnId,
    /// The participant that disagrees, or `None` for an operator's choice that was wrong.
    pub participant: Option<Name>,
    /// What happened.
    pub detail: String,
}

#[doc(hidden)]
impl From<DamageRecord> for Damage {
    fn from(DamageRecord { id, participant, detail }: DamageRecord) -> Self {
        Self { txn: id, participant, detail }
    }
}
