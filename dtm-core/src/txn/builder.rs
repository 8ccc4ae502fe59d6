//! Options for one transaction.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::{Active, Txn, TxnRef};
use crate::driver::Transaction;
use crate::{Error, Node};

/// Begins a transaction with options. [`Node::transaction`] makes one.
#[derive(Debug)]
#[must_use = "call `begin` to start the transaction"]
pub struct TxnBuilder<'n> {
    node: &'n Node,
    timeout: Option<Duration>,
    class: Option<Arc<str>>,
    pub(crate) default: bool,
}

impl<'n> TxnBuilder<'n> {
    /// The longest class, in bytes.
    pub const MAX_CLASS: usize = 255;

    /// Aborts the transaction, and frees its locks, if it is undecided after this long.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// As [`Self::timeout`], at a point in time.
    pub fn deadline(self, deadline: impl Into<Instant>) -> Self {
        let now = tokio::time::Instant::now().into_std();
        self.timeout(deadline.into().saturating_duration_since(now))
    }

    /// Lets the transaction run for ever.
    pub fn no_timeout(mut self) -> Self {
        self.timeout = None;
        self
    }

    /// Labels the transaction for managers and operators, with up to 255 bytes of any text.
    pub fn class(mut self, class: impl AsRef<str>) -> Self {
        self.class = Some(class.as_ref().into());
        self
    }

    /// Begins the transaction. Nothing is written yet. If this is cancelled, it aborts.
    pub async fn begin(self) -> Result<Txn<Active>, Error> {
        let host = self.node.host();
        if let Some(class) = self.class.as_deref().filter(|class| class.len() > Self::MAX_CLASS) {
            return Err(Error::invalid("class", class, "keep it within 255 bytes"));
        }
        host.admit()?;
        let txn = Transaction::begin(host, host.entropy.txn_id(), None, self.class, self.timeout)
            .map_err(|_| Error::Refused("the system's random numbers repeat".into()))?;
        let txn = Txn::new(TxnRef(txn));
        if host.announces.load(Ordering::Acquire) {
            Box::pin(host.announce(&txn.0, self.default, false)).await;
            txn.check()?;
        }
        Ok(txn)
    }

    pub(crate) fn new(node: &'n Node) -> Self {
        Self { node, timeout: node.host().settings.default_timeout, class: None, default: false }
    }
}
