//! Runs the protocol on tokio.
//!
//! A [`Transaction`] holds a machine and what the machine leaves out: names, payloads, states and
//! errors. Feeding it an event steps the machine under the transaction's own lock, and turns the
//! actions into jobs. Each job is polled once on the spot, and spawned only if it has to wait. So
//! a transaction has no task of its own, and nothing that it has started depends on its caller.
//!
//! The [`Host`] is what transactions share: the log's queue, the managers and the registry.

mod declare;
mod host;
mod jobs;
mod join;
mod recovery;
mod registry;
mod roster;
mod sharing;
mod step;
mod transaction;
mod ward;

pub(crate) use host::{Host, Phase, Settings};
pub(crate) use jobs::guarded;
pub(crate) use join::Joined;
pub use recovery::RecoveryReport;
pub use sharing::{Cluster, Lease};
pub(crate) use sharing::{LAPSED, Sharing};
pub(crate) use step::Input;
pub(crate) use transaction::{Core, Origin, Slot, Transaction, Who};
pub use ward::{Coverage, Ward};
