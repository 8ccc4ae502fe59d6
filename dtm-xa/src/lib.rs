//! Lets dtm coordinate any resource manager that exports an XA switch.
//!
//! XA is the C interface by which a transaction manager drives a store. The store's client library
//! exports a [`Switch`], which is a table of its functions. XA ties a branch, the store's share of
//! one transaction, to a thread, and its calls block. So work is a closure, which [`Xa::run`] runs
//! on the branch's own thread.
//!
//! ```no_run
//! use dtm_core::Node;
//! use dtm_xa::{Switch, Xa};
//!
//! # fn debit(_: u32) -> anyhow::Result<()> { Ok(()) }
//! # #[tokio::main] async fn main() -> anyhow::Result<()> {
//! let node = Node::open("dtm-log").await?;
//! // SAFETY: the library's manual says that this symbol is its XA switch.
//! let switch = unsafe { Switch::load("/opt/ledger/libledger.so", "ledger_xa_switch")? };
//! let ledger = Xa::declare(&node, "ledger", switch, "db=main").await?;
//!
//! let txn = node.begin().await?;
//! ledger.run(&txn, |()| debit(10)).await??;
//! txn.commit().await?;
//! # Ok(()) }
//! ```

mod branch;
mod code;
mod connection;
mod ffi;
mod manager;
mod options;
mod outcomes;
mod registration;
mod store;
mod threads;
mod xid;

pub use code::XaError;
pub use ffi::Switch;
pub use options::Options;
pub use store::Xa;
