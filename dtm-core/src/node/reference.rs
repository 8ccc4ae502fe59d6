//! The reference to a node that a store may keep.

use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::driver::{Host, Settings};
use crate::log::DamageRecord;
use crate::{Name, Node, Xid};

/// A store's view of its node. It is cheap to clone, and unlike a [`Node`] it does not keep that open.
#[derive(Clone, Debug)]
pub struct NodeRef {
    host: Weak<Host>,
    settings: Arc<Settings>,
}

impl NodeRef {
    /// A reference to `node`.
    pub fn of(node: &Node) -> Self {
        Self { host: Arc::downgrade(node.host()), settings: Arc::new(*node.host().settings()) }
    }

    /// Whether it still begins transactions.
    pub fn is_open(&self) -> bool {
        self.host.upgrade().is_some_and(|host| host.lifecycle().is_open())
    }

    /// See [`NodeBuilder::call_timeout`](crate::NodeBuilder::call_timeout).
    pub fn call_timeout(&self) -> Duration {
        self.settings.timing.call
    }

    /// See [`NodeBuilder::max_transactions`](crate::NodeBuilder::max_transactions).
    pub fn max_transactions(&self) -> usize {
        self.settings.max_transactions
    }

    /// The identity that the store called `name` last gave. `None` if the log has never had it.
    pub fn logged_identity(&self, name: Name) -> Option<String> {
        self.host.upgrade()?.journal().identity_of(name)
    }

    /// Records that the store of `xid` disagrees with its transaction's outcome. It is for damage
    /// that shows before there is any acknowledgement to give.
    pub fn record_damage(&self, xid: &Xid, detail: &str) {
        if let Some(host) = self.host.upgrade() {
            let (id, participant) = (xid.txn(), Some(xid.participant()));
            host.journal().record_damage(DamageRecord { id, participant, detail: detail.into() });
        }
    }
}
