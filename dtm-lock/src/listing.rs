//! What a listing shows.

use dtm_core::TxnId;

use crate::{Mode, Value};

/// A resource and its locks, at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ResourceInfo {
    /// Its namespace, which is empty by default.
    pub namespace: String,
    /// The names of its parents, outermost first, and then its own.
    pub path: Vec<Vec<u8>>,
    /// Its value block, if that is valid.
    pub value: Option<Value>,
    /// The granted locks, including those that wait to convert.
    pub holders: Vec<LockInfo>,
    /// The waiting conversions and then the waiting new requests, in the order of their turn.
    pub queue: Vec<LockInfo>,
}

/// A lock or a request.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LockInfo {
    /// Its owner's [`number`](crate::Owner::number).
    pub owner: u64,
    /// The transaction that the owner stands for.
    pub txn: Option<TxnId>,
    /// The mode held.
    pub granted: Option<Mode>,
    /// The mode waited for.
    pub requested: Option<Mode>,
    /// The fencing number of its latest grant, or 0.
    pub fence: u64,
    /// The owners whose granted locks it waits for.
    pub blocked_by: Vec<u64>,
}
