//! For the operator's tools: the `dtm` command and the admin routes.

use std::sync::Arc;

use crate::base::Entropy;
use crate::driver::{Marks, OpenLog, Ward};
use crate::log::Queue;
pub use crate::log::{Contents, Entry, Ledger, LoggedParty, Record, Salvaged, Superior};
pub use crate::log::{is_open, move_log, read, salvage};
use crate::{Error, LogId, Node, NodeBuilder, NodeInfo};

/// A tool finishes work in whatever store has it.
pub fn accepting_all_risks(mut builder: NodeBuilder) -> NodeBuilder {
    builder.accepted.all = true;
    builder
}

/// A node that only shows what is in some logs. It can change nothing.
#[derive(Debug)]
pub struct View {
    /// The node. The first log is its own.
    pub node: Node,
    _wards: Vec<Ward>,
}

impl View {
    /// Shows these logs.
    pub fn of(logs: Vec<(LogId, Ledger)>) -> Self {
        let mut logs = logs.into_iter().map(read_only);
        let own = logs
            .next()
            .unwrap_or_else(|| read_only((LogId::from_bytes([0; 12]), Ledger::default())));
        let node = Node::builder().start(own, Entropy::default(), None);
        let _wards = logs.map(|log| Ward::adopt(node.host(), log, Marks::Keep)).collect();
        Self { node, _wards }
    }
}

/// The logs that a node has, its own first, each without its transactions.
pub fn ledgers(node: &Node) -> Vec<(LogId, Ledger)> {
    let hosts = node.host().with_wards();
    hosts.iter().map(|host| (host.log_id(), host.journal().read(Ledger::clone))).collect()
}

/// How many transactions are unfinished in each of a node's logs.
pub fn count_unfinished(node: &Node) -> std::collections::BTreeMap<LogId, usize> {
    node.host().with_wards().iter().map(|host| (host.log_id(), host.registry().len())).collect()
}

/// Completes when the node has stopped. It does not keep the node open.
pub fn halted(node: &Node) -> impl Future<Output = ()> + use<> {
    node.host().lifecycle().child_token().cancelled_owned()
}

/// Records a repair in each log that an operator's node has. In a cluster that node has a new log of
/// its own too, which is left out, since it goes with the node.
pub async fn audit(node: &Node, operator: &str, action: &str) -> Result<(), Error> {
    let own_log_goes = node.host().custody().is_shared();
    for host in node.host().with_wards().iter().skip(own_log_goes.into()) {
        host.journal().audit(operator, action.into()).await?;
    }
    Ok(())
}

fn read_only((id, ledger): (LogId, Ledger)) -> OpenLog {
    let queue = Arc::new(Queue::default());
    queue.release();
    OpenLog { id, ledger, queue }
}

/// The node itself, by its name and its link's address.
pub fn describe(node: &Node) -> NodeInfo {
    let host = node.host();
    let address = host.courier().link().ok().map(|link| link.address().into());
    NodeInfo { log: host.log_id(), name: host.settings().name, address }
}
