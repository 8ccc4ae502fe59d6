//! Options for one transaction.

use std::time::{Duration, Instant};

use super::{Active, Imported, State, Txn};
use crate::driver::{Import, Origin, Start, announce, is_trace_parent};
use crate::{Error, Isolation, Node, TxnId};

const MAX_FOREIGN_ID: usize = 255;

/// Begins a transaction with options. [`Node::transaction`] makes one.
#[derive(Debug)]
#[must_use = "call `begin` to start the transaction"]
pub struct TxnBuilder<'n> {
    node: &'n Node,
    origin: Origin,
    start: Start,
}

impl<'n> TxnBuilder<'n> {
    /// The longest class, in bytes.
    pub const MAX_CLASS: usize = crate::driver::MAX_CLASS;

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
    /// An empty class is no class.
    pub fn class(mut self, class: impl AsRef<str>) -> Self {
        self.origin.class = Some(class.as_ref()).filter(|class| !class.is_empty()).map(Into::into);
        self
    }

    /// Runs the transaction at this level in every SQL store, here and on the nodes that it calls.
    /// Without it, each store uses its own options, or else its server's default.
    pub fn isolation(mut self, isolation: Isolation) -> Self {
        self.origin.access.isolation = Some(isolation);
        self
    }

    /// Forbids writes, here and on the nodes that it calls. A SQL store refuses the statement. A
    /// write to a staged store aborts the transaction at its end.
    pub fn read_only(mut self) -> Self {
        self.origin.access.read_only = true;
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
        started(Txn::new(self.node.host().begin(self.origin)?), self.start).await
    }

    /// As [`Node::import`]. The options count only if the transaction is new.
    pub async fn import(self, foreign_id: impl AsRef<[u8]>) -> Result<Txn<Imported>, Error> {
        self.import_under(foreign_id.as_ref(), None).await
    }

    /// As [`Self::import`], and the transaction has `id` here. A coordinator that reaches several
    /// nodes gives each the id that the first one chose, so that they all know it by one id.
    ///
    /// An id must never serve two transactions, since stores remember applied work by it. The node
    /// refuses one that is in use, or is among the last 65,536 that it was given since it opened.
    pub async fn import_as(
        self,
        foreign_id: impl AsRef<[u8]>,
        id: TxnId,
    ) -> Result<Txn<Imported>, Error> {
        if id.as_u128() == 0 {
            return Err(Error::Invalid("a transaction's id cannot be nil; give another".into()));
        }
        let txn = self.import_under(foreign_id.as_ref(), Some(id)).await?;
        match txn.id() {
            known if known == id => Ok(txn),
            known => Err(Error::Refused(format!(
                "this foreign id is already transaction {known}, and cannot also be {id}; give \
                 the same id each time"
            ))),
        }
    }

    async fn import_under(
        self,
        foreign_id: &[u8],
        id: Option<TxnId>,
    ) -> Result<Txn<Imported>, Error> {
        if !(1..=MAX_FOREIGN_ID).contains(&foreign_id.len()) {
            let why = format!("a foreign id has 1 to {MAX_FOREIGN_ID} bytes; shorten it");
            return Err(Error::Invalid(why));
        }
        match self.node.host().import(foreign_id.into(), id, self.origin)? {
            Import::New(txn) => started(Txn::new(txn), Start::Transaction).await,
            Import::Known(txn) => Ok(Txn::new(txn)),
        }
    }

    pub(crate) fn new(node: &'n Node) -> Self {
        let origin =
            Origin { timeout: node.host().settings().default_timeout, ..Origin::default() };
        Self { node, origin, start: Start::Transaction }
    }

    /// Tells managers that the transaction starts as its task's default one.
    pub(super) fn for_scope(self) -> Self {
        Self { start: Start::DefaultTransaction, ..self }
    }
}

async fn started<S: State>(txn: Txn<S>, start: Start) -> Result<Txn<S>, Error> {
    if txn.transaction.host().managers().wants_started() {
        Box::pin(announce(&txn.transaction, start)).await;
        txn.check()?;
    }
    Ok(txn)
}
