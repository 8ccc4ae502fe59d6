//! For the tests of an application, or of a manager.
//!
//! ```
//! use dtm_core::testing::TestNode;
//! use dtm_core::{AbortKind, Error, transactional};
//!
//! #[transactional]
//! async fn place_order() -> Result<(), Error> {
//!     Ok(())
//! }
//!
//! # #[tokio::main] async fn main() -> Result<(), Error> {
//! let node = TestNode::start().await?;
//! node.abort_next_commit(AbortKind::CommFail);
//! assert!(matches!(place_order().await, Err(Error::Aborted(_))));
//! node.doubt_next_commit();
//! assert!(matches!(place_order().await, Err(Error::InDoubt(_))));
//! node.rolled_back(place_order()).await??;
//! # Ok(()) }
//! ```

mod direct;
mod memory;

use std::ops::Deref;

pub use direct::Direct;

use crate::driver::{Script, Twist};
pub use crate::protocol::{Call, OutcomeKind, Reply};
use crate::{AbortKind, AbortReason, Error, Node, NodeBuilder};

/// A node for one test. It is installed, keeps its log in memory, accepts every
/// [`Risk`](crate::Risk), and derefs to [`Node`].
///
/// Dropping it stops the node at once and lets go of its stores, so that a test's database can be
/// dropped after it. Its log goes with it, so never use one in a service.
#[derive(Debug)]
#[must_use = "the node stops when this is dropped; keep it until the end of the test"]
pub struct TestNode {
    node: Node,
}

/// Keeps the node from committing, until it is dropped.
struct Forbidding<'n>(&'n Script);

impl TestNode {
    /// Starts one with the default settings.
    pub async fn start() -> Result<Self, Error> {
        Self::start_with(Node::builder()).await
    }

    /// Starts one with these settings.
    pub async fn start_with(mut builder: NodeBuilder) -> Result<Self, Error> {
        builder.accepted.all = true;
        let node = builder.log_space(64 << 10).checked()?.open_disk(|| Ok(memory::Memory)).await?;
        node.install();
        Ok(Self { node })
    }

    /// Runs `test` in a transaction that is then rolled back, so that no store keeps anything.
    ///
    /// `#[transactional]` functions join it, and see each other's writes. One that fails aborts it,
    /// so check a failure last. Meanwhile any other transaction of this node aborts where it would
    /// commit, such as one from `requires_new` or a spawned task.
    pub async fn rolled_back<F: Future>(&self, test: F) -> Result<F::Output, Error> {
        let _forbidding = Forbidding::new(self.script());
        let txn = self.node.transaction().no_timeout().begin().await?;
        let output = txn.scope(test).await;
        txn.abort().await;
        Ok(output)
    }

    /// Makes the next commit on this node abort, with a reason of this kind.
    /// [`AbortKind::PartSerial`] is a conflict, which `retries` tries again. Calls add up, in order.
    pub fn abort_next_commit(&self, kind: AbortKind) {
        self.script().push(Twist::Abort(AbortReason::because(kind, "a test asked for it")));
    }

    /// Makes the next commit on this node answer [`InDoubt`](crate::InDoubt), although it commits.
    pub fn doubt_next_commit(&self) {
        self.script().push(Twist::Doubt { commits: true });
    }

    /// As [`Self::doubt_next_commit`], but the transaction aborts.
    pub fn doubt_and_abort_next_commit(&self) {
        self.script().push(Twist::Doubt { commits: false });
    }

    fn script(&self) -> &Script {
        self.node.host().script_for_tests()
    }
}

/// Stops `node` at once, as a crash would, and unlocks its log.
pub fn crash(node: &Node) {
    node.host().halt_and_unlock();
}

impl Deref for TestNode {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.node
    }
}

impl Drop for TestNode {
    fn drop(&mut self) {
        crash(&self.node);
    }
}

impl<'n> Forbidding<'n> {
    fn new(script: &'n Script) -> Self {
        script.forbid_commits();
        Self(script)
    }
}

impl Drop for Forbidding<'_> {
    fn drop(&mut self) {
        self.0.allow_commits();
    }
}
