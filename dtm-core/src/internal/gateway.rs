//! For the XA gateway of `dtm-net`.

use crate::{Error, Node, TxnRef};

/// Whether a transaction's absence from the node means that it has finished, or never was.
pub fn trusts_absence(node: &Node) -> bool {
    node.host().recovery().trusts_absence()
}

/// Whether the node's log is a cluster's.
pub fn is_in_cluster(node: &Node) -> bool {
    node.host().custody().is_shared()
}

/// Whether an imported transaction has still to hear from its coordinator.
pub fn awaits_verdict(txn: &TxnRef) -> bool {
    txn.transaction.awaits_verdict()
}

/// Adds to the node's audit trail, and waits until that and all before it are durable.
pub async fn audit(node: &Node, author: &str, action: String) -> Result<(), Error> {
    Ok(node.host().journal().audit(author, action).await?)
}
