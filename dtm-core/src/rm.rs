//! Resource managers: how a store takes part in transactions.
//!
//! A manager derives [`Participant`] for its name and per-transaction state, and implements
//! [`ResourceManager`] for its votes. [`Node::declare`](crate::Node::declare) then gives a
//! [`Declared`] handle, whose [`join`](Declared::join) enters a transaction on first use.
//!
//! ```
//! use std::collections::HashSet;
//! use std::sync::Mutex;
//!
//! use dtm_core::rm::{Ack, Context, Participant, ResourceManager, Vote};
//! use dtm_core::{BoxError, FullText, Node, async_trait};
//!
//! #[derive(Default, Participant)]
//! #[participant(name = "seats", state = u32)]
//! struct Seats {
//!     // Stands in for a store that survives a crash.
//!     reserved: Mutex<HashSet<String>>,
//! }
//!
//! #[async_trait]
//! impl ResourceManager for Seats {
//!     async fn prepare(&self, cx: &Context, seats: &mut u32) -> Vote {
//!         if *seats > 4 {
//!             return Vote::veto("at most four seats");
//!         }
//!         self.reserved.lock().unwrap().insert(cx.xid().to_string());
//!         Vote::Prepared
//!     }
//!
//!     async fn commit(&self, cx: &Context, _: Option<&mut u32>) -> Ack {
//!         self.reserved.lock().unwrap().remove(&cx.xid().to_string());
//!         Ack::Forget
//!     }
//!
//!     async fn abort(&self, cx: &Context, _: Option<&mut u32>) -> Ack {
//!         self.reserved.lock().unwrap().remove(&cx.xid().to_string());
//!         Ack::Forget
//!     }
//!
//!     async fn recover(&self) -> Result<Vec<String>, BoxError> {
//!         Ok(self.reserved.lock().unwrap().iter().cloned().collect())
//!     }
//! }
//!
//! # #[tokio::main] async fn main() -> Result<(), BoxError> {
//! # let folder = tempfile::tempdir()?;
//! let node = Node::open(folder.path()).await?;
//! let seats = node.declare(Seats::default()).await?;
//! let txn = node.begin().await?;
//! *seats.join(&txn).await? += 5;
//! let reason = txn.commit().await.unwrap_err();
//! assert!(reason.full_text().contains("in `seats`: at most four seats"));
//! # Ok(()) }
//! ```

pub use dtm_macros::Participant;

pub use crate::manager::{Ack, Context, Events, Join, MAX_PAYLOAD, OnePhase, Participant};
pub use crate::manager::{ResourceManager, Savepoint, Started, Vote, Waiter, Waits};
pub use crate::txn::{Declared, Work};
