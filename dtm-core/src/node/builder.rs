//! A node's settings, and opening it.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::base::{Accepted, Entropy};
use crate::driver::{Custody, Host, OpenLog, Settings, Sharing};
use crate::log::{Disk, FileLog, Folder, Ledger, Queue, Record, discard, spawn_writer};
use crate::{Error, LogError, Name, Node, Risk};

/// Settings for a [`Node`]. Each wait is kept between one millisecond and one year.
#[derive(Clone, Debug)]
#[must_use = "call `open` or `without_log` to start the node"]
pub struct NodeBuilder {
    settings: Settings,
    log_space: u64,
    name: Option<String>,
    requires_log: bool,
    pub(crate) accepted: Accepted,
}

impl Default for NodeBuilder {
    fn default() -> Self {
        let (settings, accepted) = Default::default();
        Self { settings, log_space: 4 << 20, name: None, requires_log: false, accepted }
    }
}

impl NodeBuilder {
    /// The name of the service. Its replicas share it, and by it they relay each other's messages.
    /// [`TxnRef::add_branch_for`](crate::TxnRef::add_branch_for) knows the node by it too.
    /// `open` fails unless it is a valid [`Name`].
    pub fn name(mut self, name: &str) -> Self {
        self.name = Some(name.into());
        self
    }

    pub(crate) fn given_name(&self) -> Option<String> {
        self.name.clone()
    }

    /// The timeout of a transaction that names none. The default is 60 s, and `None` is no limit.
    pub fn default_timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.settings.default_timeout = timeout.into();
        self
    }

    /// How long `end` waits for a participant to acknowledge the outcome. The default is 5 s.
    pub fn acknowledgement_timeout(mut self, timeout: Duration) -> Self {
        self.settings.timing.acknowledgement = bounded(timeout);
        self
    }

    /// How long one call to a manager, other than `prepare`, may take before it is dropped and
    /// tried again. It is also the longest that `end` waits for a verdict before it answers
    /// [`InDoubt`](crate::InDoubt). The default is 30 s.
    pub fn call_timeout(mut self, timeout: Duration) -> Self {
        self.settings.timing.call = bounded(timeout);
        self
    }

    /// How long an operation waits for another one of the same transaction to release a store.
    /// The default is 10 s.
    pub fn guard_timeout(mut self, timeout: Duration) -> Self {
        self.settings.guard_timeout = bounded(timeout);
        self
    }

    /// The pause between recovery passes over each store. The default is 5 s.
    pub fn recovery_interval(mut self, interval: Duration) -> Self {
        self.settings.recovery_interval = bounded(interval);
        self
    }

    /// How long [`Node::shutdown`] lets transactions run and outboxes drain. The default is 5 s.
    pub fn shutdown_grace(mut self, grace: Duration) -> Self {
        self.settings.shutdown_grace = bounded(grace);
        self
    }

    /// Lets a serverless database sleep. Once no transaction has used a store for `idle`, the node stops
    /// all polling and closes its own connections, unless work is owed. The next such transaction wakes
    /// it, and so does a job that comes due. A member of a cluster refuses this setting.
    ///
    /// While it sleeps, it does not notice what other replicas enqueue, or leave behind when they die.
    pub fn sleep_when_idle(mut self, idle: Duration) -> Self {
        self.settings.sleep_after = Some(bounded(idle));
        self
    }

    pub(crate) fn sleeps(&self) -> bool {
        self.settings.sleep_after.is_some()
    }

    /// The number of unfinished transactions at which `begin` fails with [`Error::Limit`].
    /// The default is 250,000.
    pub fn max_transactions(mut self, limit: usize) -> Self {
        self.settings.max_transactions = limit;
        self
    }

    /// Whether to find and break deadlocks that span stores. The default is to do so.
    pub fn deadlock_detection(mut self, on: bool) -> Self {
        self.settings.detects_deadlocks = on;
        self
    }

    /// The bytes that the log file sets aside for new records, and fills before it is compacted.
    /// The default is 4 MiB, and it is kept between 4 KiB and 1 GiB. The disk needs room for twice
    /// that, since the next file is made before this one is full.
    pub fn log_space(mut self, bytes: u64) -> Self {
        self.log_space = bytes.clamp(4 << 10, 1 << 30);
        self
    }

    /// Makes `open` fail with [`LogError::Missing`] where it would start a new log. Set it once a
    /// service has run, so that a mistyped path or an empty volume cannot strand prepared work.
    /// A member of a cluster has no such folder, and refuses this setting.
    pub fn require_existing_log(mut self, required: bool) -> Self {
        self.requires_log = required;
        self
    }

    pub(crate) fn requires_log(&self) -> bool {
        self.requires_log
    }

    /// Lets the node run with `risk`, where it would refuse a store, a log or a link. Calls add up.
    pub fn accept(mut self, risk: Risk<'_>) -> Self {
        self.accepted.add(risk);
        self
    }

    /// Opens the node, as [`Node::open`] does.
    pub async fn open(self, folder: impl AsRef<Path>) -> Result<Node, Error> {
        let folder = folder.as_ref().to_owned();
        if folder.to_string_lossy().contains("://") {
            let why = "a log's folder cannot be a URL; for a log in PostgreSQL, use `dtm_cluster::Cluster`";
            return Err(Error::Invalid(why.into()));
        }
        if folder.to_string_lossy().starts_with('~') {
            return Err(Error::Invalid(format!(
                "the log's path {folder:?} starts with `~`, which only a shell reads as the home \
                 folder; give its whole path, or if the service has run with this one, put `./` \
                 before it, since its log is under the working directory"
            )));
        }
        let lock = if self.requires_log { Folder::lock_existing } else { Folder::lock };
        self.checked()?.open_disk(move || lock(&folder)).await
    }

    /// Starts the node, as [`Node::new`] does.
    pub fn without_log(mut self, name: &str) -> Node {
        let (entropy, queue) = (Entropy::default(), Arc::new(Queue::default()));
        let mut ledger = Ledger::default();
        ledger.apply(Record::Opened(entropy.number()));
        tokio::spawn(discard(queue.clone()));
        self.settings.name = Name::new(name).ok();
        let log = OpenLog { id: entropy.stand_in_for_log_id(), ledger, queue };
        Node::on(
            Host::start(log, self.settings, entropy, Custody::without_log()),
            name.into(),
            self.accepted,
        )
    }

    pub(crate) fn checked(mut self) -> Result<Self, Error> {
        self.settings.name = self.name.as_deref().map(Name::new).transpose()?;
        Ok(self)
    }

    pub(crate) async fn open_disk<D: Disk>(
        self,
        disk: impl FnOnce() -> Result<D, LogError> + Send + 'static,
    ) -> Result<Node, Error> {
        let space = self.log_space;
        let opening =
            tokio::task::spawn_blocking(move || FileLog::open(disk()?, space, Entropy::default()));
        let log = opening.await.map_err(|_| Error::ShutDown)??;
        let (id, ledger, path) = (log.id(), log.ledger().clone(), log.path());
        let queue = Arc::new(Queue::default());
        let writer =
            spawn_writer(log, queue.clone()).map_err(|source| LogError::Io { path, source })?;
        let node = self.start(OpenLog { id, ledger, queue }, Entropy::default(), None);
        node.host().journal().keep_writer(writer);
        Ok(node)
    }

    pub(crate) fn start(self, log: OpenLog, entropy: Entropy, sharing: Option<Sharing>) -> Node {
        // Nothing says that two folders with no name belong to one service.
        let unnamed = if sharing.is_some() { String::new() } else { format!("log:{}", log.id) };
        let host = Host::start(log, self.settings, entropy, Custody::own(sharing));
        Node::on(host, self.name.unwrap_or(unnamed).into(), self.accepted)
    }
}

fn bounded(wait: Duration) -> Duration {
    wait.clamp(Duration::from_millis(1), Duration::from_secs(365 * 86_400))
}
