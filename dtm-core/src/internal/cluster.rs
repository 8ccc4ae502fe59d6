//! For `dtm-cluster`, which keeps logs in a database and takes them over.

use std::sync::Arc;
use std::time::Duration;

pub use crate::base::{Durability, Entropy, EntryState};
pub use crate::driver::{Coverage, Lease, Marks, Membership, OpenLog, Reading, Sharing, Ward};
use crate::driver::{Host, can_sweep, coverage};
pub use crate::log::{Batch, Ledger, LoggedParty, Queue, Record, Unwritten, batch_written};
use crate::{Error, LogId, MemberInfo, Node, NodeBuilder};

/// Fails if a setting is malformed. It must come before [`start_member`].
pub fn check_settings(builder: NodeBuilder) -> Result<NodeBuilder, Error> {
    if builder.sleeps() {
        let why = "a member of a cluster must keep renewing its lease; leave `sleep_when_idle` off";
        return Err(Error::Invalid(why.into()));
    }
    if builder.requires_log() {
        let why = "a member of a cluster starts a log of its own each time, and takes the others \
                   over; leave `require_existing_log` off";
        return Err(Error::Invalid(why.into()));
    }
    builder.checked()
}

/// As [`NodeRef::check_risk`](crate::kit::NodeRef::check_risk), before there is a node.
pub fn check_risk(builder: &NodeBuilder, risk: crate::Risk<'_>, why: &str) -> Result<(), Error> {
    builder.accepted.check(risk, why)
}

/// The name that a node would have.
pub fn name_of(builder: &NodeBuilder) -> Option<String> {
    builder.given_name()
}

/// Starts a node on a log that another node may take over.
pub fn start_member(
    builder: NodeBuilder,
    log: OpenLog,
    entropy: Entropy,
    sharing: Sharing,
) -> Node {
    builder.start(log, entropy, Some(sharing))
}

/// A log that has no owner, for the caller to fill in.
pub fn blank_member_info(log: LogId) -> MemberInfo {
    MemberInfo {
        log,
        owner: None,
        name: None,
        address: None,
        epoch: 0,
        lease: Duration::ZERO,
        unfinished: 0,
        retired: false,
    }
}

/// A node as its cluster sees it. It does not keep the node open.
#[derive(Clone)]
pub struct Member {
    host: Arc<Host>,
}

impl Member {
    /// For `node`.
    pub fn new(node: &Node) -> Self {
        Self { host: node.host().clone() }
    }

    /// The node's name.
    pub fn name(&self) -> Option<String> {
        self.host.settings().name.map(|name| name.to_string())
    }

    /// Its link's address.
    pub fn address(&self) -> Option<String> {
        self.host.courier().link().ok().map(|link| link.address().into())
    }

    /// How many transactions each of its logs has.
    pub fn loads(&self) -> Vec<(LogId, usize)> {
        self.host.with_wards().iter().map(|host| (host.log_id(), host.registry().len())).collect()
    }

    /// How much of a log's work it could do.
    pub fn coverage(&self, ledger: &Ledger) -> Coverage {
        coverage(&self.host, ledger)
    }

    /// Whether it has every store in which a log may have left marks.
    pub fn can_sweep(&self, ledger: &Ledger) -> bool {
        can_sweep(&self.host, ledger)
    }

    /// Starts work on a log whose epoch the caller has raised.
    pub fn adopt(&self, log: OpenLog, marks: Marks) -> Ward {
        Ward::adopt(&self.host, log, marks)
    }

    /// Has it take readings for a while, because another member's transaction has stalled.
    pub fn share_waits(&self) {
        self.host.detector().share_waits(&self.host);
    }

    /// Whether it still begins transactions.
    pub fn is_open(&self) -> bool {
        self.host.lifecycle().is_open()
    }

    /// Whether it has stopped.
    pub fn is_halted(&self) -> bool {
        self.host.lifecycle().is_halted()
    }

    /// Stops it at once.
    pub fn halt(&self) {
        self.host.halt();
    }

    /// Runs `work` until the node stops.
    pub async fn unless_halted<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.host.lifecycle().unless_halted(work).await
    }
}

impl std::fmt::Debug for Member {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Member").field(&self.host.log_id()).finish()
    }
}
