//! Options for one transaction.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::{Active, Imported, State, Txn, TxnRef};
use crate::driver::{Host, Origin, Transaction};
use crate::{Error, Node};

/// Begins a transaction with options. [`Node::transaction`] makes one.
#[derive(Debug)]
#[must_use = "call `begin` to start the transaction"]
pub struct TxnBuilder<'n> {
    node: &'n Node,
    origin: Origin,
    pub(crate) default: bool,
}

impl<'n> TxnBuilder<'n> {
    /// The longest class, in bytes.
    pub const MAX_CLASS: usize = 255;

    /// Aborts the transaction, and frees its locks, if it is undecided after this long.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.origin.timeout = Some(timeout);
        self
    }

    /// As [`Self::timeout`], at a point in time.
    pub fn deadline(self, deadline: impl Into<Instant>) -> Self {
        let now = tokio::time::Instant::now().into_std();
        self.timeout(deadline.into().saturating_duration_since(now))
    }

    /// Lets the transaction run for ever.
    pub fn no_timeout(mut self) -> Self {
        self.origin.timeout = None;
        self
    }

    /// Labels the transaction for managers and operators, with up to 255 bytes of any text.
    pub fn class(mut self, class: impl AsRef<str>) -> Self {
        self.origin.class = Some(class.as_ref().into());
        self
    }

    /// Puts the transaction in a trace, given as a W3C `traceparent`. It travels to every branch.
    /// A malformed one is ignored, as the standard asks.
    pub fn trace_parent(mut self, trace_parent: &str) -> Self {
        self.origin.trace_parent = is_trace_parent(trace_parent).then(|| trace_parent.into());
        self
    }

    /// Begins the transaction. Nothing is written yet. If this is cancelled, it aborts.
    pub async fn begin(self) -> Result<Txn<Active>, Error> {
        let host = self.node.host();
        host.admit()?;
        announce(Txn::new(TxnRef(begin(host, self.origin)?)), self.default).await
    }

    /// As [`Node::import`]. The options count only if the transaction is new.
    pub async fn import(self, foreign_id: impl AsRef<[u8]>) -> Result<Txn<Imported>, Error> {
        match self.node.find_or_import(foreign_id.as_ref(), self.origin)? {
            (txn, true) => announce(txn, false).await,
            (txn, false) => Ok(txn),
        }
    }

    pub(crate) fn new(node: &'n Node) -> Self {
        let origin = Origin { timeout: node.host().settings.default_timeout, ..Origin::default() };
        Self { node, origin, default: false }
    }
}

pub(crate) fn is_trace_parent(text: &str) -> bool {
    text.split('-').map(str::len).eq([2, 32, 16, 2])
        && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f' | b'-'))
}

pub(super) fn begin(host: &Arc<Host>, origin: Origin) -> Result<Arc<Transaction>, Error> {
    if let Some(class) = origin.class.as_deref().filter(|it| it.len() > TxnBuilder::MAX_CLASS) {
        return Err(Error::invalid("class", class, "keep it within 255 bytes"));
    }
    Transaction::begin(host, host.entropy.txn_id(), origin)
        .map_err(|_| Error::Refused("the system's random numbers repeat".into()))
}

async fn announce<S: State>(txn: Txn<S>, default: bool) -> Result<Txn<S>, Error> {
    if txn.0.host.announces.load(Ordering::Acquire) {
        Box::pin(txn.0.host.announce(&txn.0, default, false)).await;
        txn.check()?;
    }
    Ok(txn)
}
