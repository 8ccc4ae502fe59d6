//! For the macros, the sibling crates and the project's own tests. It may change in any release.

use std::any::Any;
use std::sync::Arc;

pub use crate::attempt::{Attempt, Call, Inspect, Probe, Propagation, Returns};
pub use crate::deadlock::{LockWait, Reading, WaitSource};
pub use crate::entropy::Entropy;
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

/// Starts a node on a log that the caller has opened, and whose queue the caller writes out.
pub fn start(
    builder: NodeBuilder,
    id: LogId,
    ledger: log::Ledger,
    queue: Arc<log::Queue>,
    entropy: Entropy,
) -> Node {
    builder.start(id, ledger, queue, entropy)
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
