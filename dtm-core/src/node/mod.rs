//! The node, as applications and operators see it.

mod admin;
mod builder;
mod installed;
mod job_admin;
mod outbox_admin;
mod query;
mod reference;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

pub use admin::{Admin, Decision, Repair};
pub use builder::NodeBuilder;
pub use job_admin::JobAdmin;
pub use outbox_admin::OutboxAdmin;
pub use reference::{NodeRef, ShutdownDelay};

use crate::base::Accepted;
use crate::driver::{Claim, Host};
use crate::manager::ResourceManager;
use crate::txn::Declared;
use crate::{Active, Branch, BranchKind, BranchToken, Error, LogId, Txn, TxnBuilder};

/// A transaction manager, embedded in this process. It is cheap to clone.
///
/// It runs on the tokio runtime that opened it. When the last clone is dropped, it closes as soon
/// as its transactions have ended. [`Self::shutdown`] waits for that.
#[derive(Clone)]
pub struct Node {
    owner: Arc<Owner>,
}

/// Closes the host when the last clone of its node is dropped. The host's own count of references
/// cannot tell when that is, since transactions and tasks hold it too.
struct Owner {
    host: Arc<Host>,
    service: Arc<str>,
    accepted: Accepted,
}

impl Node {
    /// Starts a node of the service `name` that has no log, so it needs no disk.
    ///
    /// Each transaction may write to one SQL store, publish to any brokers, and read any other SQL
    /// stores. What would need a log is refused when it is used. Give all replicas of a service the
    /// same name, and each service its own.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub fn new(name: &str) -> Self {
        Self::builder().without_log(name)
    }

    /// Opens the log in `folder`, or starts one there, with the default settings.
    ///
    /// Unfinished transactions resume as their managers are declared. A log that is locked,
    /// damaged, unwritable or of a newer version is refused with [`Error::Log`]. If this is
    /// cancelled, the log is opened and closed again.
    pub async fn open(folder: impl AsRef<Path>) -> Result<Self, Error> {
        Self::builder().open(folder).await
    }

    /// Settings for a node.
    pub fn builder() -> NodeBuilder {
        NodeBuilder::default()
    }

    /// The id of the node's log.
    pub fn log_id(&self) -> LogId {
        self.host().log_id()
    }

    /// Begins a transaction with the default timeout.
    pub async fn begin(&self) -> Result<Txn<Active>, Error> {
        self.transaction().begin().await
    }

    /// Options for one transaction.
    pub fn transaction(&self) -> TxnBuilder<'_> {
        TxnBuilder::new(self)
    }

    /// Starts the branch that `token` authorizes, as a `Branch<Synced>` or a `Branch<Unsynced>`.
    ///
    /// A token from another node needs a link on both, from the crate `dtm-net`.
    /// It must return before the transaction's owner calls `end`. Cancelling it may abort the
    /// transaction.
    pub async fn start_branch<K: BranchKind>(
        &self,
        token: BranchToken,
    ) -> Result<Branch<K>, Error> {
        Branch::start(self, token, None).await
    }

    /// As [`Self::start_branch`], with a class for this node's part of a transaction that has none
    /// and is new here.
    pub async fn start_branch_with_class<K: BranchKind>(
        &self,
        token: BranchToken,
        class: &str,
    ) -> Result<Branch<K>, Error> {
        if class.len() > TxnBuilder::MAX_CLASS {
            return Err(Error::invalid("class", class, "keep it within 255 bytes"));
        }
        Branch::start(self, token, Some(class)).await
    }

    /// Makes `manager` known under its name.
    ///
    /// Before this returns, a durable manager is given the decisions that the log still owes it,
    /// and its orphaned work is rolled back. Work that cannot be finished yet does not make it fail:
    /// see [`Self::unfinished`] and [`Self::recovery_reports`]. If this fails or is cancelled, the
    /// name stays free.
    pub async fn declare<R: ResourceManager>(&self, manager: R) -> Result<Declared<R>, Error> {
        Declared::on(self.host(), manager, Claim::New).await
    }

    /// The handle for repairs. Give it only to code that acts for an operator.
    pub fn admin(&self) -> Admin {
        Admin::new(self.clone())
    }

    /// Stops the node for all of its clones, and unlocks the log.
    ///
    /// New transactions are refused. Running ones get [`NodeBuilder::shutdown_grace`] to end, and
    /// then abort. Consumers and workers give back what they have not finished. The outboxes drain
    /// for the rest of that time. What cannot be delivered stays for
    /// another replica, or the next start. Once polled, the shutdown completes even if this future is
    /// dropped.
    pub async fn shutdown(&self) {
        let host = self.host();
        let _ = host.lifecycle().runtime().spawn(host.clone().shut_down()).await;
    }

    pub(crate) fn on(host: Arc<Host>, service: Arc<str>, accepted: Accepted) -> Self {
        Self { owner: Arc::new(Owner { host, service, accepted }) }
    }

    pub(crate) fn host(&self) -> &Arc<Host> {
        &self.owner.host
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.host.close_when_quiet();
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Node").field(&self.log_id()).finish()
    }
}
