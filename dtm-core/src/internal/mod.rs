//! What the project's other crates need beyond the public API. It may change in any release.
//!
//! There is one module for each of them, with only what that one uses.

pub mod cluster;
pub mod gateway;
pub mod layers;
pub mod link;
pub mod locks;
pub mod testing;
pub mod tools;

/// For the code that `#[transactional]` writes.
pub mod macros {
    pub use crate::txn::attempt::{Attempt, Invocation, Propagation};
    pub use crate::txn::probe::{Inspect, Opaque, Probe, Readable};
    pub use crate::txn::returns::{Returns, ReturnsAny};
}
