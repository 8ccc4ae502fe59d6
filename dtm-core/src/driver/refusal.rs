//! Why the driver did not do what it was asked, and the public error for each case.

use std::sync::Arc;
use std::time::Duration;

use super::transaction::Who;
use crate::protocol::BranchRefusal;
use crate::{AbortReason, BoxError, Error, FullText, LogError, LogId, Name, TxnId};

pub(super) const LAPSED: &str = "the node's lease on its log has lapsed; check the log's database";

#[derive(Debug)]
pub(crate) enum Refusal {
    Aborted(AbortReason),
    Ended(TxnId),
    ShutDown,
    LogFailed(String),
    Store { name: Name, source: BoxError },
    Unreachable { node: LogId, source: BoxError },
    LongClass(Arc<str>),
    BadAddress(String),
    Limit(Limit),
    Conflict(Box<Conflict>),
}

/// A stated limit that was reached.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Limit {
    #[error(
        "the node has reached its limit of {0} unfinished transactions; look for a store that is \
         down, or raise `max_transactions`"
    )]
    Transactions(usize),
    #[error("transaction {txn} has reached the limit of {limit} participants; split the work")]
    Parties { txn: TxnId, limit: usize },
    #[error("transaction {txn} has reached the limit of {limit} branches; batch the calls")]
    Branches { txn: TxnId, limit: usize },
    #[error("transaction {txn} has reached the limit of {limit} hooks; batch their work")]
    Hooks { txn: TxnId, limit: usize },
    #[error("savepoints nest at most {0} deep; flatten them")]
    Savepoints(usize),
    #[error("the transaction already spans a chain of {0} calls; flatten them")]
    Depth(u32),
}

/// A request that does not fit the state that things are in.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Conflict {
    #[error("`{0}` is already declared on this node; clone its handle, or choose another name")]
    AlreadyDeclared(Name),
    #[error(
        "the log has unfinished work for a durable manager `{0}`, so a volatile one cannot take \
         its name; declare the durable one"
    )]
    WasDurable(Name),
    #[error("`{0}` is volatile, so it cannot decide; choose one")]
    VolatileDecider(Name),
    #[error(
        "`{0}` was a decider when the node last stopped, and may hold decisions; declare it as \
         one, with the other stores of that run, until they have recovered"
    )]
    WasDecider(Name),
    #[error(
        "`{name}` points at the store {identity:?}, but the log has {count} unfinished \
         transactions in {logged:?}; point it back until they finish, or remove the participant \
         from them through `node.admin()`"
    )]
    MovedWithWork { name: Name, identity: String, logged: String, count: usize },
    #[error(
        "`{name}` points at the store {identity:?}, but recovery from the last crash needs \
         {logged:?}; point it back once, or write it off through `node.admin()`"
    )]
    MovedBeforeRecovery { name: Name, identity: String, logged: String },

    #[error("`{0}` was forgotten; declare it again")]
    Forgotten(Name),
    #[error(
        "another manager already has a participant `{name}` in transaction {txn}; choose another \
         name"
    )]
    NameTaken { name: Name, txn: TxnId },
    #[error("`{manager}` cannot decide transaction {txn}: {why}")]
    CannotDecide { manager: Name, txn: TxnId, why: Box<NoDecider> },

    #[error(
        "a savepoint of transaction {txn} needs sole use of it, and that took over {limit:?}; \
         drop every guard before a savepoint, and spawn no work from under one"
    )]
    NoTurn { txn: TxnId, limit: Duration },
    #[error("the savepoint's work was undone: {}", .0.full_text())]
    Undone(AbortReason),
    #[error(
        "a branch's work cannot be undone by a savepoint; call outside `savepoint` and `nested`"
    )]
    BranchUnderSavepoint,
    #[error("the branch cannot start: {0}; add a branch for each start")]
    Branch(BranchRefusal),

    #[error(
        "{0} needs a log, and this node has none; open the node with `Node::open` or \
         `Cluster::open`"
    )]
    NoLog(String),
    #[error("this node has no link to other nodes; start one with `dtm_net::Link`")]
    NoLink,
    #[error("this node already has a link; use that one")]
    SecondLink,
    #[error(
        "node {0} runs on an older copy of its log, and cannot answer for this transaction; \
         restore the current log, or resolve it by hand"
    )]
    OlderLog(LogId),
    /// In another node's words.
    #[error("{0}")]
    Elsewhere(String),

    #[error("the system's random numbers repeat")]
    RepeatedId,

    #[error("this node has had a transaction {0} before; give each transaction an id of its own")]
    UsedId(TxnId),
}

/// Why a store cannot be a transaction's decider.
#[derive(Debug, thiserror::Error)]
pub(crate) enum NoDecider {
    #[error(
        "`{0}` already does; a transaction may write to only one store that cannot prepare, so let \
         one of them prepare, as with PostgreSQL's `max_prepared_transactions`"
    )]
    Second(Who),
    #[error(
        "`{0}` already does, and a write to a second store needs a log; open the node with \
         `Node::open` or `Cluster::open`"
    )]
    SecondWithoutLog(Who),
    #[error("it was not declared as one that may")]
    Undeclared,
    #[error("it began elsewhere; here, write only to stores that can prepare or stage")]
    NotRoot,
    #[error("it joins under another name; use `join`")]
    OtherName,
}

impl From<Limit> for Refusal {
    fn from(limit: Limit) -> Self {
        Self::Limit(limit)
    }
}

impl From<Conflict> for Refusal {
    fn from(conflict: Conflict) -> Self {
        Self::Conflict(conflict.into())
    }
}

impl From<BranchRefusal> for Refusal {
    fn from(refusal: BranchRefusal) -> Self {
        Conflict::Branch(refusal).into()
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Aborted(reason) => Self::Aborted(reason),
            Refusal::Ended(txn) => Self::Ended(txn),
            Refusal::ShutDown => Self::ShutDown,
            Refusal::LogFailed(why) => LogError::Failed(why).into(),
            Refusal::Store { name, source } => Self::Store { name, source },
            Refusal::Unreachable { node, source } => Self::Unreachable { node, source },
            Refusal::LongClass(class) => Self::invalid("class", &class, "keep it within 255 bytes"),
            Refusal::BadAddress(address) => {
                Self::invalid("address", &address, "keep it within 300 bytes")
            }
            Refusal::Limit(limit) => Self::Limit(limit.to_string()),
            Refusal::Conflict(conflict) => Self::Refused(conflict.to_string()),
        }
    }
}

impl From<Refusal> for BoxError {
    fn from(refusal: Refusal) -> Self {
        Error::from(refusal).into()
    }
}
