//! Messages that ride in a SQL store's own commit.
//!
//! Just before the vote, a transaction's messages become rows of one of its SQL stores, the *carrier*.
//! Each pair of a carrier and a broker has a *queue* in that table, which all replicas of the service
//! share. Each replica has a [`Relay`] for it, and the one that has the queue's lease publishes the
//! committed rows in the order of their ids, and deletes them.
//!
//! A row's id is taken when its transaction has all of its locks, so a commit that came before has a
//! lower one. Ids still commit out of order, so a relay always reads from the start.
//!
//! The lease only saves repeats. Order holds without it, since every relay sends in order and deletes
//! only what the broker has. A broker that takes each message once shuts other relays out by itself.

mod awaits;
mod content;
#[cfg_attr(
    not(any(feature = "_mysql", feature = "_postgres", feature = "sqlite")),
    allow(dead_code)
)]
mod own_tables;
mod pass;
mod plan;
mod registry;
mod relay;
mod repairs;
mod sender;
mod table;
mod watch;

use std::time::UNIX_EPOCH;

pub(crate) use awaits::{Prepared, awaits_as_sql};
pub use own_tables::{OwnTables, relay_nothing};
pub(crate) use registry::Registry;
use relay::Relay;
pub(crate) use repairs::age;
pub(crate) use sender::{Objection, Outgoing, Sender, Sent, Stored, number_for};
pub use sender::{OutboxId, Resumed, RowId};

/// This machine's time, in milliseconds since 1970.
pub(crate) fn now() -> i64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_millis().try_into().unwrap_or(i64::MAX)
}
