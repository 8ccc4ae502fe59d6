//! The reference to a node that a store may keep.

use std::any::Any;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio_util::task::task_tracker::TaskTrackerToken;

use super::Owner;
use crate::driver::{Host, LoopMeter, Settings};
use crate::log::DamageRecord;
use crate::manager::{JobRepairs, Outbox};
use crate::{Error, LoopKind, Name, Node, Risk, Xid};

/// A store's view of its node. It is cheap to clone, and unlike a [`Node`] it does not keep that open.
#[derive(Clone, Debug)]
pub struct NodeRef {
    host: Weak<Host>,
    owner: Weak<Owner>,
    settings: Arc<Settings>,
    service: Arc<str>,
    has_log: bool,
}

/// While one lives, [`Node::shutdown`] waits for a little beyond the last transaction.
#[derive(Clone, Debug)]
pub struct ShutdownDelay {
    _token: Option<TaskTrackerToken>,
}

impl NodeRef {
    /// A reference to `node`.
    pub fn of(node: &Node) -> Self {
        let host = node.host();
        Self {
            host: Arc::downgrade(host),
            owner: Arc::downgrade(&node.owner),
            settings: Arc::new(*host.settings()),
            service: node.owner.service.clone(),
            has_log: host.custody().has_log(),
        }
    }

    /// The node itself, unless its last clone has been dropped.
    pub fn upgrade(&self) -> Result<Node, Error> {
        Ok(Node { owner: self.owner.upgrade().ok_or(Error::ShutDown)? })
    }

    /// What it shares with its replicas, and with no other service. That is its name, if it has one.
    /// It is empty for a member of a cluster that has none, which others of any service may be too.
    pub fn service(&self) -> &str {
        &self.service
    }

    /// False if it was made by [`Node::new`].
    pub fn has_log(&self) -> bool {
        self.has_log
    }

    /// Fails unless the node accepts `risk`. `why` says what is wrong with the set-up, and how to mend it.
    pub fn check_risk(&self, risk: Risk<'_>, why: &str) -> Result<(), Error> {
        self.upgrade()?.owner.accepted.check(risk, why)
    }

    /// Whether it has a manager that can be written to only as the decider: one that
    /// [is that](crate::rm::Participant::is_decider), or that may decide and never
    /// [needs a log](crate::rm::Participant::needs_log).
    pub fn has_decider(&self) -> bool {
        self.host.upgrade().is_some_and(|host| host.managers().has_decider())
    }

    /// Whether the store called `name` may hold decisions that recovery still needs. If so, it must be
    /// declared as one that may decide.
    pub fn was_decider(&self, name: Name) -> bool {
        self.host.upgrade().is_some_and(|host| host.was_decider(name))
    }

    /// The node's one value of this type, by which stores find each other. It goes when the node stops.
    pub fn local<T: Any + Default + Send + Sync>(&self) -> Arc<T> {
        let host = self.host.upgrade().filter(|host| !host.lifecycle().is_halted());
        host.map(|host| host.locals().get_or_default()).unwrap_or_default()
    }

    /// Runs `work` in a task of its own, until the node stops.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        if let Some(host) = self.host.upgrade() {
            host.lifecycle().spawn(work);
        }
    }

    /// Has the node show `outbox`, and drain it when it shuts down.
    pub fn add_outbox(&self, outbox: Weak<dyn Outbox>) {
        if let Some(host) = self.host.upgrade() {
            host.outboxes().add(outbox);
        }
    }

    /// Has the node show a loop, for as long as its meter lives.
    pub fn add_loop(&self, kind: LoopKind, name: &str, source: &str) -> Arc<LoopMeter> {
        let meter = LoopMeter::new(kind, name, source);
        self.host.upgrade().inspect(|host| host.loops().add(&meter));
        meter
    }

    /// Has [`Admin::jobs`](crate::Admin::jobs) cover `queue`.
    pub fn add_jobs(&self, queue: Weak<dyn JobRepairs>) {
        self.host.upgrade().inspect(|host| host.loops().add_queue(queue));
    }

    /// For a loop that has something to give back when the node shuts down.
    pub fn delay_shutdown(&self) -> ShutdownDelay {
        ShutdownDelay { _token: self.host.upgrade().map(|host| host.lifecycle().delay_shutdown()) }
    }

    /// Waits until it begins no more transactions.
    pub async fn closing(&self) {
        if let Some(closing) = self.host.upgrade().map(|host| host.lifecycle().closing()) {
            closing.await;
        }
    }

    /// Whether it has been [idle](crate::NodeBuilder::sleep_when_idle) for so long that nothing should
    /// poll a server, unless work is owed.
    pub fn is_asleep(&self) -> bool {
        self.host.upgrade().is_some_and(|host| host.lifecycle().sleep().is_asleep())
    }

    /// Waits until it is no longer asleep.
    pub async fn awake(&self) {
        if let Some(awake) = self.host.upgrade().map(|host| host.lifecycle().sleep().awake()) {
            awake.await;
        }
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

    /// Logs a fuller identity of the store called `name`, which was declared before it could be asked.
    pub fn log_identity(&self, name: Name, identity: String) {
        if let Some(host) = self.host.upgrade() {
            host.journal().record_identity(name, identity);
        }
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
