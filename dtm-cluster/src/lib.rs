//! A node whose log and locks are in PostgreSQL, so that it needs no disk and no stable name.
//!
//! ```no_run
//! use dtm_cluster::Cluster;
//! use dtm_lock::Mode;
//!
//! # async fn run() -> anyhow::Result<()> {
//! let cluster = Cluster::open("postgres://dtm@localhost/dtm").await?;
//! let node = cluster.node(); // Declare stores and begin transactions as on any node.
//!
//! let leader = cluster.locks().lock("nightly-report", Mode::EX).await?;
//! leader.lost().await;
//! # Ok(()) }
//! ```
//!
//! Each start makes a new log, and holds a lease on it. When a lease lapses, or a node shuts down
//! with work left, one other member that has declared the same stores takes the log and finishes it.
//!
//! There is no consensus here. The database orders everything, and its replication is what makes
//! the cluster available.

mod cluster;
mod db;
mod directory;
mod keeper;
mod locks;
mod logs;
mod schema;
mod standbys;
mod takeover;
mod wards;
mod writer;

pub use cluster::{Cluster, ClusterBuilder, Database};

/// For the sibling crates and the project's own tests. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::cluster::{Survey, open_passive, survey, take};
}
