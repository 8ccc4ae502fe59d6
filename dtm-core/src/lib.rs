//! Atomic commit across stores and services for async Rust.
//!
//! A process embeds a [`Node`], with a log of its own or with none. Stores are declared on the node, and
//! join a [`Txn`] when it first uses them. When it ends, all of them commit or none does, through
//! crashes, timeouts and cancelled futures.
//!
//! ```
//! use dtm_core::{FullText, Node, Outcome, transactional};
//!
//! #[transactional(timeout = "2s", retries = 3)]
//! async fn place_order() -> anyhow::Result<()> {
//!     let txn = dtm_core::current()?;
//!     // Work in any declared store, through `&txn`.
//!     Ok(())
//! }
//!
//! # #[tokio::main] async fn main() -> anyhow::Result<()> {
//! # let folder = tempfile::tempdir()?;
//! let node = Node::open(folder.path()).await?;
//!
//! let txn = node.begin().await?;
//! match txn.end().await? {
//!     Outcome::Commit => {}
//!     Outcome::Abort(reason) => eprintln!("{}", reason.full_text()),
//! }
//!
//! node.install();
//! place_order().await?;
//! node.shutdown().await;
//! # Ok(()) }
//! ```
//!
//! The crate `dtm-rm` has ready-made stores, and [`rm`] and [`kit`] are for writing one.

pub mod kit;
pub mod rm;
pub mod testing;

mod base;
mod driver;
mod link;
mod log;
mod manager;
mod node;
mod protocol;
mod txn;

#[doc(hidden)]
pub mod internal;

pub use async_trait::async_trait;
pub use base::{AbortKind, AbortReason, Isolation, Outcome, Risk};
pub use base::{BoxError, Damage, Error, FullText, InDoubt, LogError, Unknowable};
pub use base::{BranchId, LogId, Name, TxnId, Xid};
pub use driver::{BranchInfo, MemberInfo, ParticipantInfo, ParticipantState, TxnInfo, TxnState};
pub use driver::{Counts, Deadlock, Health, NodeInfo, RecoveryReport, WaitInfo};
pub use driver::{LoopInfo, LoopKind, LoopState};
pub use dtm_macros::transactional;
pub use manager::{Backlog, MessageContent, MessageId, OutboxQueue, RefusedMessage};
pub use manager::{FailedJob, JobId, JobQueue};
pub use node::{Admin, Decision, JobAdmin, Node, NodeBuilder, OutboxAdmin, Repair};
pub use protocol::BranchState;
pub use txn::{Active, Branch, BranchKind, BranchToken, State, Synced, Txn, TxnBuilder, TxnRef};
pub use txn::{Completion, Imported, Preparation, Prepared};
pub use txn::{Unsynced, current, spawn, without_transaction};
