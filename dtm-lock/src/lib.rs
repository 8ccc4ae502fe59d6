//! An async lock manager, after the one in OpenVMS. It is useful with or without transactions.
//!
//! A [`LockManager`] grants [`Lock`]s on named resources to [`Owner`]s, in one of six [`Mode`]s.
//!
//! ```
//! use dtm_lock::{LockManager, Mode};
//!
//! # #[tokio::main] async fn main() -> Result<(), dtm_lock::Error> {
//! let locks = LockManager::new();
//! let owner = locks.owner();
//!
//! let mut lock = owner.lock("prices", Mode::PR).await?; // shared with other readers
//! lock.convert(Mode::EX).await?; // now alone
//! lock.set_value(b"version 2")?;
//! lock.convert(Mode::NL).await?; // writes the value block, and keeps it alive
//!
//! let reader = locks.lock("prices", Mode::PR).await?;
//! assert_eq!(reader.value().as_deref(), Some(&b"version 2"[..]));
//! # Ok(()) }
//! ```
//!
//! A new request is granted at once only if it is compatible and nothing is queued. A compatible
//! conversion is granted at once, unless it asked to queue. Queued conversions go first, in order,
//! and then new requests, in order. A request that would close a cycle of waits fails with
//! [`Error::Deadlock`].

mod backend;
mod error;
mod listing;
mod lock;
mod manager;
mod mode;
mod options;
mod owner;
mod table;
mod value;

pub use error::Error;
pub use listing::{LockInfo, ResourceInfo};
pub use lock::Lock;
pub use manager::LockManager;
pub use mode::Mode;
pub use options::Options;
pub use owner::Owner;
pub use value::Value;

/// For the sibling crates and the project's own tests. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::backend::Backend;
    pub use crate::manager::{manager_over, with_backend};
    pub use crate::table::*;
    pub use crate::value::value_of;
}
