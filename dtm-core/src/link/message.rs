//! The messages between nodes.

use std::time::Duration;

use crate::base::Access;
use crate::log::Peer;
use crate::protocol::{AskReply, OutcomeKind, PrepareReply};
use crate::{AbortReason, BoxError, BranchId, LogId, Name, TxnId};

/// A message, with who sends it and whom it is for.
#[derive(Clone, Debug)]
pub struct Envelope {
    /// The sender's log, and the opening under which it has the transaction.
    pub from: Peer,
    /// Where the sender is now.
    pub address: String,
    /// The sender's name, if it has one.
    pub name: Option<Name>,
    /// Likewise for the receiver. A greeting may be for whoever is there.
    pub to: Option<Peer>,
    /// What it says.
    pub message: Message,
}

/// How [`LinkReply::OtherNode`] begins as text. The log's id follows.
const OTHER_NODE: &str = "the node at this address is ";

/// A request.
#[derive(Clone, Debug)]
pub enum Message {
    /// Only tells the sender's address.
    Hello,
    /// To a token's issuer: the sender wants to start the branch.
    Start {
        /// The transaction.
        txn: TxnId,
        /// The branch.
        branch: BranchId,
        /// Random, and the same in each repeat, so that a second use of the token shows.
        claim: u64,
    },
    /// To the superior: prepare nobody until this synchronized branch is released.
    Hold {
        /// The transaction.
        txn: TxnId,
        /// The branch.
        branch: BranchId,
        /// How many nodes have passed it on.
        hops: u32,
    },
    /// To the superior: a sign of life, news, and a question about the outcome.
    Ask {
        /// The transaction.
        txn: TxnId,
        /// A branch that the superior must know, or else it has lost the transaction since.
        witness: Option<BranchId>,
        /// The synchronized branches that have ended.
        released: Vec<BranchId>,
        /// Why the sender aborted, if it has.
        aborted: Option<AbortReason>,
    },
    /// To a node that started branches: vote.
    Prepare {
        /// The transaction.
        txn: TxnId,
        /// The branches that it started on this edge.
        branches: Vec<BranchId>,
    },
    /// To a node that started branches: the outcome.
    Finish {
        /// The transaction.
        txn: TxnId,
        /// The outcome.
        verdict: OutcomeKind,
        /// Why, if it aborted.
        reason: Option<AbortReason>,
    },
    /// To any neighbour in the transaction: which sessions work for it, there and beyond?
    Sessions {
        /// The transaction.
        txn: TxnId,
        /// The nodes that have been asked already.
        asked: Vec<LogId>,
    },
}

/// A reply.
#[derive(Clone, Debug)]
pub enum LinkReply {
    /// To `Hello`: who is here.
    Here(Peer),
    /// To `Start`.
    Started(Grant),
    /// To `Ask`.
    ToAsk(AskReply, Option<AbortReason>),
    /// To `Prepare`.
    ToPrepare(PrepareReply, Option<AbortReason>),
    /// To `Sessions`.
    Sessions(Vec<SessionId>),
    /// To `Hold` and `Finish`.
    Done,
    /// To `Finish`: done, but stores there contradict the outcome.
    Damaged(String),
    /// It is under way, and waits for this. Ask again.
    Pending(String),
    /// The transaction has aborted.
    Aborted(AbortReason),
    /// Nothing was done, since the node at this address has this other log.
    OtherNode(LogId),
    /// Nothing was done, for this reason.
    Refused(String),
}

/// What a branch inherits.
#[derive(Clone, Debug)]
pub struct Grant {
    /// The time until the deadline, so that clocks need not agree.
    pub time_left: Option<Duration>,
    /// The class.
    pub class: Option<String>,
    /// The W3C `traceparent`, if the application gave one.
    pub trace_parent: Option<String>,
    /// The branch's distance from the root.
    pub depth: u32,
    /// What it asks of every store.
    pub access: Access,
}

/// What a store's server knows a session by.
#[derive(Clone, Debug)]
pub struct SessionId {
    /// The server, as [`Waits::in_server`](crate::rm::Waits::in_server) names it.
    pub server: String,
    /// The server's number for the connection.
    pub number: u64,
}

impl Message {
    /// Whether it still has a use after its receiver has moved to another address. The others
    /// belong to a running transaction, which does not survive a move.
    pub(crate) fn outlives_moves(&self) -> bool {
        matches!(self, Self::Hello | Self::Finish { .. } | Self::Ask { witness: None, .. })
    }
}

impl LinkReply {
    /// The refusal that `text` stands for. A link carries both kinds of refusal as text.
    pub fn from_refusal(text: String) -> Self {
        let log = text.strip_prefix(OTHER_NODE).and_then(|log| log.parse().ok());
        log.map_or(Self::Refused(text), Self::OtherNode)
    }

    /// What it says, for a sender who wanted another reply.
    pub fn into_error(self) -> BoxError {
        match self {
            Self::Refused(why) | Self::Pending(why) | Self::Damaged(why) => why.into(),
            Self::OtherNode(log) => format!("{OTHER_NODE}{log}").into(),
            Self::Aborted(reason) => reason.into(),
            _ => "its reply does not fit the request".into(),
        }
    }
}
