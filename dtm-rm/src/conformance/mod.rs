//! Tests that a resource manager keeps the rules, in orders that only crashes produce.
//!
//! ```
//! use dtm_rm::{conformance, kv::Kv};
//!
//! # #[tokio::main] async fn main() -> anyhow::Result<()> {
//! let folder = tempfile::tempdir()?;
//! conformance::check(
//!     async |node| Ok(Kv::declare(node, "kv", folder.path().join("kv")).await?),
//!     async |kv, txn, item| Ok(kv.put(txn, item.to_string(), "").await?),
//!     async |kv, node, item| {
//!         let txn = node.begin().await?;
//!         Ok(kv.get(&txn, item.to_string()).await?.iter().count())
//!     },
//! )
//! .await?;
//! # Ok(()) }
//! ```

mod bench;
mod rules;

use std::fmt;

use dtm_core::{BoxError, FullText, Node, TxnRef};

/// A rule that the manager broke.
#[derive(Debug, thiserror::Error)]
#[error("the manager breaks the rule that {rule}: {detail}")]
#[non_exhaustive]
pub struct Violation {
    /// The rule.
    pub rule: Rule,
    /// What was seen.
    pub detail: String,
}

/// What a manager must do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Rule {
    /// A commit takes effect, and an abort does not.
    Outcome,
    /// A repeated commit takes effect once.
    RepeatedCommit,
    /// A repeated abort does no harm.
    RepeatedAbort,
    /// An abort may come with no prepare before it.
    AbortWithoutPrepare,
    /// Prepared work survives a restart, and can then take either outcome.
    Recovery,
    /// Any call may be dropped at any await.
    Cancellation,
    /// A decider can always say how it decided, and keeps its word.
    Verdict,
}

/// Runs every rule against one manager, on nodes of its own, and stops at the first that fails.
///
/// - `declare` makes a new manager on the same store, and declares it. It is called again after
///   each restart, once the earlier handle has been dropped.
/// - `write` adds an item to the store in a transaction. Items are numbered from 1.
/// - `count` says how many times an item is in the store. It shows more if a second apply would
///   count twice.
///
/// The store must start empty. For a volatile manager, the rules on restarts are left out.
pub async fn check<H>(
    declare: impl AsyncFn(&Node) -> Result<H, BoxError>,
    write: impl AsyncFn(&H, &TxnRef, u32) -> Result<(), BoxError>,
    count: impl AsyncFn(&H, &Node, u32) -> Result<usize, BoxError>,
) -> Result<(), Violation> {
    let mut bench = bench::Bench::new(bench::Closures(declare, write, count));
    let mut result = Ok(());
    for rule in rules::ALL {
        if let Err(error) = Box::pin(bench.test(rule)).await {
            result = Err(Violation { rule, detail: error.full_text() });
            break;
        }
    }
    bench.crash();
    result
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Outcome => "a commit takes effect and an abort does not",
            Self::RepeatedCommit => "a repeated commit takes effect once",
            Self::RepeatedAbort => "a repeated abort does no harm",
            Self::AbortWithoutPrepare => "an abort may come with no prepare",
            Self::Recovery => "prepared work survives a restart, and then takes its outcome",
            Self::Cancellation => "any call may be dropped at any await",
            Self::Verdict => "a decider can always say how it decided",
        })
    }
}
