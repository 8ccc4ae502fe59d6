//! The words that the machine and the node exchange.

use std::time::Duration;

pub use crate::base::{Durability, EntryState, OutcomeKind};

/// Time since the node opened.
pub type Time = Duration;

/// How long the machine waits for things.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Timing {
    /// For parties to acknowledge, before the caller hears the outcome anyway.
    pub acknowledgement: Duration,
    /// At most, for one call, and for a verdict before the caller hears that it is in doubt.
    pub call: Duration,
    /// At most, between two attempts at the same call.
    pub longest_retry: Duration,
    /// Between a subordinate's questions to its superior.
    pub heartbeat: Duration,
    /// For a sign of life from another node, before an unprepared transaction aborts.
    pub silence: Duration,
}

/// Who gives the verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    /// This node.
    Root,
    /// Another node, which this one can ask.
    Subordinate,
    /// Somebody who cannot be asked, such as another transaction manager.
    Imported,
}

/// What sort of party joined.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// Its prepared work survives a crash.
    Durable,
    /// It is never logged or recovered.
    Volatile,
    /// It cannot prepare. It commits last, and that commit is the decision.
    Decider,
    /// Another node.
    Remote,
}

/// How far a transaction has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Stage {
    /// Work is going on.
    Active,
    /// Waiting for synchronized branches and before-commit hooks.
    Ending,
    /// Collecting votes.
    Preparing,
    /// The prepared record is queued. No vote has been given, so it may still abort.
    ForcingPrepared,
    /// Voted yes, and waiting for the superior.
    Prepared,
    /// One party has been told to commit, and its answer is the verdict.
    Deciding,
    /// The commit record is queued.
    ForcingCommit,
    /// An operator's choice is queued.
    ForcingOverride(OutcomeKind),
    /// A decision may or may not be on disk. Only reopening the log can tell.
    Stranded,
    /// The outcome is fixed, and is being delivered.
    Decided(OutcomeKind),
}

/// How far a party has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Progress {
    /// It has not voted yes.
    Joined,
    /// It voted yes, and its store lists the work.
    Prepared,
    /// It voted yes, and only this node's log can lead back to the work.
    Staged,
    /// It voted yes with nothing durable, and wants the outcome.
    Listening,
    /// It was told to commit in one phase, and has not said what happened.
    Deciding,
    /// It gets no more events.
    Done,
}

/// Why the machine aborted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Cause {
    /// The reason came with the event.
    Given,
    /// The deadline passed.
    Timeout,
    /// A branch was authorized, and neither started nor revoked.
    NeverStarted,
    /// An unsynchronized branch was still held.
    StillHeld,
    /// An operation or a synchronized branch was in progress at prepare.
    StillWorking,
    /// The log refused or failed a record that decides nothing.
    LogFailed,
    /// The superior stopped answering.
    SuperiorSilent,
    /// The superior has no record of the transaction.
    SuperiorForgot,
    /// This remote party has a working branch and stopped reporting.
    PartySilent(usize),
    /// An operator chose to abort.
    Operator,
    /// It was decided before a restart.
    Restarted,
}

/// Something that happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Event {
    /// Time passed, or the branches changed.
    Tick,
    /// The owner asks for a commit, or the superior for a vote.
    End,
    /// A foreign coordinator leaves the decision to this node, and asks for a commit.
    EndAsRoot,
    /// Something here asks for an abort. It is ignored once nothing may abort.
    Abort,
    /// The before-commit hooks have run.
    BeforeHooksDone,
    /// The after-completion hooks have run.
    AfterHooksDone,
    /// A party answered its call.
    Replied(usize, Reply),
    /// A forced write ended.
    Written(Write, Durability),
    /// The superior sent the outcome.
    Told(OutcomeKind),
    /// [`Action::Ask`] ended.
    SuperiorReplied(AskReply),
    /// A remote party, or one that commits in one phase, showed a sign of life.
    Heard(usize),
    /// Try everything that waits, now.
    Retry,
    /// An operator chooses the outcome of a transaction that is in doubt.
    Override(OutcomeKind),
    /// An operator gives up on delivering to a party.
    Remove(usize),
    /// An operator gives up on the whole transaction.
    Delete,
}

/// Something for the node to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// Call a party, and answer with [`Event::Replied`].
    Call(usize, Call),
    /// Write and sync, and answer with [`Event::Written`].
    Force(Write),
    /// Write when convenient.
    Note(Write),
    /// Report to the superior, and answer with [`Event::SuperiorReplied`].
    Ask,
    /// Run the waiting hooks, and answer with [`Event::BeforeHooksDone`] or [`Event::Abort`].
    RunBeforeHooks,
    /// Run the hooks, and answer with [`Event::AfterHooksDone`].
    RunAfterHooks,
    /// Record that this party, or else an operator's choice, broke atomicity.
    Damage(Option<usize>),
}

/// A log record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Write {
    /// The state, and every party that is durable or deciding.
    Entry(EntryState),
    /// The transaction can be forgotten.
    End,
}

/// A question or an order for a party.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Call {
    /// Vote.
    Prepare,
    /// Commit now, or refuse.
    OnePhase,
    /// Say how the one-phase commit ended.
    Verify,
    /// Take the outcome.
    Finish(OutcomeKind),
}

/// A party's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reply {
    /// Yes, and the store lists the work.
    Prepared,
    /// Yes, and the log must carry the work or the way to it.
    Staged,
    /// Yes, with nothing durable.
    Listening,
    /// Yes, and it needs no outcome.
    ReadOnly,
    /// It has become the decider, and has done nothing yet.
    Decides,
    /// No. After a one-phase commit: it has rolled back.
    Veto,
    /// It has no one-phase commit, and did nothing.
    Declined,
    /// It committed in one phase.
    Committed,
    /// How the one-phase commit ended can never be known.
    Unknowable,
    /// It has the outcome.
    Forget,
    /// It wants to be called again.
    Remember,
    /// It wants to be called again, and nobody needs to wait for that.
    Later,
    /// The node withheld the call, or stopped it. Only a volatile party is not called again.
    CutOff,
    /// The call panicked, timed out or got no answer.
    Failed,
    /// Its manager is not declared.
    Parked,
    /// Its store has no trace of the work.
    Missing,
    /// Its store did the opposite, or a part of it.
    Damaged,
}

/// What a subordinate learns by asking.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AskReply {
    /// The superior is there, and has no outcome yet.
    Pending,
    /// The outcome.
    Known(OutcomeKind),
    /// The owner of the superior's log has no record, and may presume an abort.
    NoRecord,
    /// No answer that can be trusted.
    Unreachable,
}

/// A subordinate's answer to a prepare.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum PrepareReply {
    /// Yes, durably.
    Prepared,
    /// Yes, with nothing durable, and it wants the outcome.
    Listening,
    /// Yes, and it has left the transaction.
    ReadOnly,
    /// No.
    Veto,
}

impl Default for Timing {
    fn default() -> Self {
        Self {
            acknowledgement: Duration::from_secs(5),
            call: Duration::from_secs(30),
            longest_retry: Duration::from_secs(2),
            heartbeat: Duration::from_secs(1),
            silence: Duration::from_secs(4),
        }
    }
}
