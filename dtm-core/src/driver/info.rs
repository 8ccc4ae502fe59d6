//! What queries give.

use std::fmt;
use std::time::Duration;

use crate::protocol::BranchState;
use crate::{BranchId, LogId, Name, TxnId};

/// An unfinished transaction, at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TxnInfo {
    /// Its id, which also tells when it began.
    pub id: TxnId,
    /// The log that has it.
    pub log: LogId,
    /// How far it has come.
    pub state: TxnState,
    /// Its class.
    pub class: Option<String>,
    /// The node that gives its verdict, unless this one does.
    pub superior: Option<LogId>,
    /// The id that it was imported under.
    pub foreign_id: Option<Vec<u8>>,
    /// Whether the log had it as committed before a salvage left it to an operator.
    pub was_committed: bool,
    /// Why it aborted.
    pub abort_reason: Option<crate::AbortReason>,
    /// Why the latest question to the superior got no answer.
    pub superior_error: Option<String>,
    /// Whether an operator forced its outcome, and the real one is still unknown.
    pub forced: bool,
    /// Its participants and subordinate nodes.
    pub participants: Vec<ParticipantInfo>,
    /// Its branches on this node.
    pub branches: Vec<BranchInfo>,
    /// Its superior and its subordinate nodes.
    pub nodes: Vec<NodeInfo>,
    /// Whether the application waits for a lock of a lock manager.
    pub waits_for_lock: bool,
    /// Whether the application waits for the reply of another service.
    pub waits_for_reply: bool,
}

/// A node. It is shown by its name and address, where those are known, and its log's id.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeInfo {
    /// Its log.
    pub log: LogId,
    /// Its name, if it has one and has sent a message since this node started.
    pub name: Option<Name>,
    /// Where its link was last.
    pub address: Option<String>,
}

/// How far a transaction has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TxnState {
    /// It takes work.
    Active,
    /// It was asked to end, and is collecting votes.
    Preparing,
    /// It has voted yes, and waits for its superior.
    Prepared,
    /// One store's own commit decides it, and has not answered.
    OnePhaseCommitting,
    /// Its decision is being written.
    Committing,
    /// It committed, and not every participant has confirmed.
    Committed,
    /// It aborted, and not every participant has confirmed.
    Aborted,
    /// This running node will never learn its outcome.
    Unknowable,
}

/// A party to an unfinished transaction.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ParticipantInfo {
    /// A participant's name, or `node:` and another node's log id.
    pub name: String,
    /// The manager that it belongs to, unless it is a node.
    pub manager: Option<Name>,
    /// How far it has come.
    pub state: ParticipantState,
    /// Why its last call did not succeed.
    pub last_error: Option<String>,
    /// Set while the application has an operation on it in progress, to about how long that has
    /// lasted. It stays zero if deadlock detection is off.
    pub in_use_for: Option<Duration>,
    /// It has a call of the node to answer.
    pub(crate) is_called: bool,
}

/// How far a participant has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ParticipantState {
    /// It has not voted yes.
    Joined,
    /// It voted yes, and has not confirmed the outcome.
    Prepared,
    /// Its own commit decides the transaction.
    Deciding,
    /// It needs nothing more.
    Done,
}

/// A branch that was authorized or started on this node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BranchInfo {
    /// Its id.
    pub id: BranchId,
    /// How far it has come.
    pub state: BranchState,
    /// The participant that stands for the node where it started, unless it is this one.
    pub node: Option<String>,
}

/// One log of a cluster, and who has it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemberInfo {
    /// The log.
    pub log: LogId,
    /// The member that has it: itself, one that took it over, or none.
    pub owner: Option<LogId>,
    /// The name of the node that made it.
    pub name: Option<String>,
    /// Where its owner's link is.
    pub address: Option<String>,
    /// How often it has changed hands.
    pub epoch: u64,
    /// What is left of its lease. It is zero once that has lapsed.
    pub lease: Duration,
    /// How many unfinished transactions its owner last reported.
    pub unfinished: u64,
    /// Whether all of its work is done, and it is kept only to answer late questions.
    pub retired: bool,
}

impl TxnInfo {
    /// The participants that are not done.
    pub fn needs(&self) -> impl Iterator<Item = &ParticipantInfo> {
        self.participants.iter().filter(|party| party.state != ParticipantState::Done)
    }

    /// Those of them that hold it up now. One that has voted does so only once the outcome is known.
    pub fn waits_for(&self) -> impl Iterator<Item = &ParticipantInfo> {
        self.needs().filter(|party| match self.state {
            TxnState::Active | TxnState::Committed | TxnState::Aborted => true,
            TxnState::Preparing => party.is_called,
            TxnState::OnePhaseCommitting => party.state == ParticipantState::Deciding,
            TxnState::Prepared | TxnState::Committing | TxnState::Unknowable => false,
        })
    }

    fn node(&self, name: &str) -> Option<&NodeInfo> {
        let log = name.strip_prefix("node:")?.parse::<LogId>().ok()?;
        self.nodes.iter().find(|node| node.log == log)
    }
}

impl NodeInfo {
    /// Its name and address, such as "stock at http://10.0.0.1:7070", if either is known.
    pub(crate) fn label(&self) -> Option<String> {
        match (self.name, &self.address) {
            (Some(name), Some(address)) => Some(format!("{name} at {}", address.escape_debug())),
            (None, Some(address)) => Some(format!("at {}", address.escape_debug())),
            (name, None) => name.map(|name| name.to_string()),
        }
    }
}

impl fmt::Display for NodeInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "node {}", self.log)?;
        self.label().iter().try_for_each(|label| write!(f, " ({label})"))
    }
}

impl fmt::Display for TxnInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "transaction {} is {}", self.id, self.state)?;
        if let (TxnState::Prepared, Some(superior)) = (self.state, self.superior) {
            match self.nodes.iter().find(|node| node.log == superior) {
                Some(node) => write!(f, "; it waits for the verdict of {node}")?,
                None => write!(f, "; it waits for the verdict of node {superior}")?,
            }
            return self.superior_error.iter().try_for_each(|error| write!(f, " ({error})"));
        }
        if self.state == TxnState::Prepared {
            let whom =
                if self.foreign_id.is_some() { "its foreign coordinator" } else { "an operator" };
            return write!(f, "; it waits for the verdict of {whom}");
        }
        if self.state == TxnState::Committing {
            return write!(f, "; it waits for the log");
        }
        for party in self.waits_for() {
            write!(f, "; it waits for `{}`", party.name)?;
            let label = self.node(&party.name).and_then(NodeInfo::label);
            label.iter().try_for_each(|label| write!(f, ", {label}"))?;
            party.last_error.iter().try_for_each(|error| write!(f, " ({error})"))?;
        }
        Ok(())
    }
}

impl fmt::Display for TxnState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Active => "active",
            Self::Preparing => "preparing",
            Self::Prepared => "prepared",
            Self::OnePhaseCommitting => "one-phase-committing",
            Self::Committing => "committing",
            Self::Committed => "committed",
            Self::Aborted => "aborted",
            Self::Unknowable => "unknowable",
        })
    }
}

impl fmt::Display for ParticipantState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Joined => "joined",
            Self::Prepared => "prepared",
            Self::Deciding => "deciding",
            Self::Done => "done",
        })
    }
}
