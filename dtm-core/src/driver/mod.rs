//! Runs the protocol on tokio.
//!
//! A [`Transaction`] holds a machine and what the machine leaves out: names, payloads, states and
//! errors. An operation on it steps the machine under the transaction's own lock, and turns the
//! actions into jobs. Each job is polled once on the spot, and spawned only if it has to wait. So
//! a transaction has no task of its own, and nothing that it has started depends on its caller.
//!
//! A [`Host`] is what the transactions of one log share. It is a set of parts, each with one job
//! and its own private state. The handles in `node` and `txn` call the parts' operations, and turn
//! a [`Refusal`] into the public error.

mod custody;
mod deadlock;
mod details;
mod guarded;
mod health;
mod host;
mod imports;
mod info;
mod journal;
mod lifecycle;
mod loops;
mod managers;
mod outboxes;
mod recovery;
mod refusal;
mod registry;
mod remote;
pub(crate) mod scope;
mod script;
mod settings;
mod sleep;
mod tally;
mod timers;
pub(crate) mod trace;
mod transaction;
mod wards;

pub(crate) use custody::Custody;
pub use custody::{Lease, Marks, Membership, Sharing};
pub use deadlock::{Deadlock, Reading, WaitInfo, WaitSource};
pub use health::Health;
pub(crate) use health::check_health;
pub(crate) use host::Host;
pub(crate) use imports::Import;
pub use info::{
    BranchInfo, MemberInfo, NodeInfo, ParticipantInfo, ParticipantState, TxnInfo, TxnState,
};
pub use journal::OpenLog;
pub use loops::{LoopEvent, LoopInfo, LoopKind, LoopMeter, LoopProblem, LoopState};
pub(crate) use managers::{
    Claim, Hosted, Manager, Reservation, Start, StateCell, announce, declare, forget,
};
pub use recovery::RecoveryReport;
pub(crate) use refusal::Refusal;
pub(crate) use remote::{attach_link, join_remote, receive};
pub(crate) use script::{Script, Twist};
pub(crate) use settings::Settings;
pub use tally::Counts;
pub(crate) use trace::is_trace_parent;
pub use transaction::{Attachment, Errand, Sending, Under};
pub(crate) use transaction::{CoordinatorsWord, Joined, MAX_CLASS, OpenSavepoint, Origin};
pub(crate) use transaction::{Owner, Transaction, under};
pub use wards::{Coverage, Ward};
pub(crate) use wards::{can_sweep, coverage};
