//! For the macros, the sibling crates and the project's own tests. It may change in any release.

use std::any::Any;
use std::sync::Arc;

pub use crate::attempt::{Attempt, Inspect, Invocation, Probe, Propagation, Returns};
pub use crate::base::Entropy;
pub use crate::deadlock::{LockWait, Reading, WaitSource};
pub use crate::driver::{Cluster, Coverage, Lease, Ward};
use crate::driver::{Phase, Sharing};
pub use crate::observe::batch_written;
pub use crate::rm::direct::Direct;
use crate::{Error, LogId, Node, NodeBuilder, TxnRef};

/// What nodes say to each other.
pub mod link {
    pub use crate::link::*;
}

/// The log.
pub mod log {
    pub use crate::log::*;
}

/// The protocol's machine.
pub mod protocol {
    pub use crate::protocol::*;
}

/// Opens a node on any disk, with the real writer thread.
pub async fn open_disk(builder: NodeBuilder, disk: impl log::Disk) -> Result<Node, Error> {
    builder.open_disk(|| Ok(disk)).await
}

/// Fails if a setting is malformed. It must come before [`start`].
pub fn checked(builder: NodeBuilder) -> Result<NodeBuilder, Error> {
    builder.checked()
}

/// Starts a node on a log that the caller has opened, and whose queue the caller writes out.
pub fn start(
    builder: NodeBuilder,
    id: LogId,
    ledger: log::Ledger,
    queue: Arc<log::Queue>,
    entropy: Entropy,
) -> Node {
    builder.start(id, ledger, queue, entropy, Sharing::default())
}

/// As [`start`], on a log that another node may take over.
pub fn start_shared(
    builder: NodeBuilder,
    id: LogId,
    ledger: log::Ledger,
    queue: Arc<log::Queue>,
    entropy: Entropy,
    (cluster, lease): (Option<Arc<dyn Cluster>>, Arc<Lease>),
) -> Node {
    builder.start(
        id,
        ledger,
        queue,
        entropy,
        Sharing { cluster, lease: Some(lease), ..Sharing::default() },
    )
}

/// A node that only shows what is in `logs`, with the first as its own. It can change nothing.
pub fn view(logs: Vec<(LogId, log::Ledger)>) -> (Node, Vec<Ward>) {
    let closed = || {
        let queue = Arc::new(log::Queue::default());
        queue.release();
        queue
    };
    let mut logs = logs.into_iter();
    let (id, ledger) = logs.next().unwrap_or_else(|| (LogId([0; 12]), log::Ledger::default()));
    let node = start(Node::builder(), id, ledger, closed(), Entropy::default());
    let wards = logs.map(|(id, ledger)| node.host().adopt(id, ledger, closed(), true)).collect();
    (node, wards)
}

/// The logs that a node has, its own first, each without its transactions.
pub fn ledgers(node: &Node) -> Vec<(LogId, log::Ledger)> {
    node.host().with_wards().iter().map(|host| (host.id, host.ledger.lock().clone())).collect()
}

/// A node as its cluster sees it. It does not keep the node open.
#[derive(Clone, Debug)]
pub struct Member(Node);

impl Member {
    /// For `node`.
    pub fn new(node: &Node) -> Self {
        Self(Node::borrowed(node.host().clone()))
    }

    /// The node's name and its link's address.
    pub fn labels(&self) -> (Option<String>, Option<String>) {
        let host = self.0.host();
        (
            host.settings.name.map(|name| name.to_string()),
            host.link.get().map(|link| link.address().into()),
        )
    }

    /// How many transactions each of its logs has.
    pub fn loads(&self) -> Vec<(LogId, usize)> {
        self.0.host().with_wards().iter().map(|host| (host.id, host.registry.len())).collect()
    }

    /// How much of a log's work it could do.
    pub fn coverage(&self, ledger: &log::Ledger) -> Coverage {
        self.0.host().coverage(ledger)
    }

    /// Whether it has every store in which a log may have left marks.
    pub fn can_sweep(&self, ledger: &log::Ledger) -> bool {
        self.0.host().can_sweep(ledger)
    }

    /// Starts work on a log whose epoch the caller has raised, and whose queue it writes out.
    pub fn adopt(
        &self,
        id: LogId,
        ledger: log::Ledger,
        queue: Arc<log::Queue>,
        keeps_marks: bool,
    ) -> Ward {
        self.0.host().adopt(id, ledger, queue, keeps_marks)
    }

    /// Has it take readings for a while, because another member's transaction has stalled.
    pub fn share_waits(&self) {
        self.0.host().share_waits();
    }

    /// Whether it still begins transactions.
    pub fn is_open(&self) -> bool {
        self.0.host().phase() == Phase::Open
    }

    /// Whether it has stopped.
    pub fn is_halted(&self) -> bool {
        self.0.host().phase() == Phase::Halted
    }

    /// Stops it at once.
    pub fn halt(&self) {
        self.0.host().halt();
    }

    /// Runs `work` until the node stops.
    pub async fn unless_halted<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.0.host().unless_halted(work).await
    }
}

/// Whether a transaction's absence from the node means that it has finished, or never was.
pub fn can_answer(node: &Node) -> bool {
    node.host().phase() != Phase::Halted && node.host().holds_lease()
}

/// The opening of its log that issued `xid`.
pub fn incarnation(xid: &crate::Xid) -> u64 {
    xid.incarnation
}

/// Records a repair in each log that an operator's node has, apart from a cluster member's own.
pub async fn audit(node: &Node, operator: &str, action: &str) -> Result<(), Error> {
    for host in node.host().with_wards().iter().skip(node.host().settings.shared.into()) {
        host.write(log::Record::Audit(log::AuditRecord::now(operator, action.into()))).await?;
    }
    Ok(())
}

/// Whether the node's log is a cluster's.
pub fn is_shared(node: &Node) -> bool {
    node.host().settings.shared
}

/// Waits until no other log of the cluster can still apply work to `store`. It is for a store that
/// one process at a time can have, since its locks were that process's.
pub async fn inherit(txn: &TxnRef, store: crate::Name) {
    let host = &txn.0.host;
    let Some(cluster) = &host.sharing.cluster else { return };
    let identity = host.ledger.lock().stores.get(&store).cloned().unwrap_or_default();
    cluster.await_predecessors(&identity).await;
}

/// A log of a cluster that has no owner, for the caller to fill in.
pub fn member_info(log: LogId) -> crate::MemberInfo {
    let (owner, name, address, epoch, lease, unfinished, retired) = Default::default();
    crate::MemberInfo { log, owner, name, address, epoch, lease, unfinished, retired }
}

/// Stops a node at once, and delivers nothing more.
pub fn halt(node: &Node) {
    node.host().halt();
    node.host().join_writer();
}

/// Something that a transaction keeps until its outcome is delivered.
pub trait Attachment: Any + Send + Sync {
    /// Lets go. It runs under the transaction's lock, so it must not call the transaction.
    fn end(&self, committed: bool);
}

/// What `txn` keeps under `key`. It is made on first use, under the transaction's lock.
pub fn attachment<T: Attachment>(
    txn: &TxnRef,
    key: usize,
    make: impl FnOnce() -> T,
) -> Result<Arc<T>, Error> {
    let mut core = txn.0.core.lock();
    txn.0.check(&core)?;
    let mut under_key = core.attachments.iter().filter(|(known, _)| *known == key);
    let downcast = |value: Arc<dyn Any + Send + Sync>| value.downcast().ok();
    if let Some(found) = under_key.find_map(|(_, value)| downcast(value.clone())) {
        return Ok(found);
    }
    let value = Arc::new(make());
    core.attachments.push((key, value.clone()));
    core.machine.listen();
    Ok(value)
}

/// The transactions in whose scope `txn` began, outermost first. They wait while it does.
pub fn outer(txn: &TxnRef) -> &[crate::TxnId] {
    &txn.0.outer
}

/// Waits until the superior has had its chance to hear why `txn` aborted here.
pub async fn reported(txn: &TxnRef) {
    txn.0.wait(|core| (!core.machine.owes_notice() || core.abandoned).then_some(())).await;
}

/// Whether the running future is inside any scope, also that of `without_transaction`.
pub fn is_scoped() -> bool {
    crate::txn::is_scoped()
}

/// Runs `work` with `txn` as the default transaction.
pub fn in_scope<T>(txn: &TxnRef, work: impl FnOnce() -> T) -> T {
    crate::txn::with_current_now(Some(txn.clone()), work)
}

/// Whether the node has a part in the transaction.
pub fn takes_part(node: &Node, txn: crate::TxnId) -> bool {
    node.host().registry.get(txn).is_some()
}

/// Whether an imported transaction has still to hear from its coordinator.
pub fn awaits_verdict(txn: &TxnRef) -> bool {
    let machine = &txn.0.core.lock().machine;
    !machine.is_decided() || machine.is_overridden()
}

/// Adds to the node's audit trail, and waits until that and all before it are durable.
pub async fn record(node: &Node, author: &str, action: String) -> Result<(), Error> {
    node.host().write(log::Record::Audit(log::AuditRecord::now(author, action))).await
}

/// The name that a node would have.
pub fn name_of(builder: &NodeBuilder) -> Option<String> {
    builder.given_name()
}
