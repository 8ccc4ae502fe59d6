//! Doing the work for each message, or each request, once.
//!
//! An [`Inbox`] keeps ids in a table of a SQL store. An id is marked inside the transaction that does
//! its work, so the mark and the work commit together or not at all.
//!
//! ```no_run
//! # #[cfg(feature = "postgres")]
//! # async fn run(node: dtm_core::Node, orders: dtm_rm::postgres::Postgres) -> anyhow::Result<()> {
//! let inbox = orders.inbox("payments");
//! inbox.create_table().await?;
//!
//! let txn = node.begin().await?;
//! if inbox.mark(&txn, "payment 1").await? {
//!     sqlx::query("update orders set paid = true").execute(orders.on(&txn)).await?;
//! }
//! txn.commit().await?;
//! # Ok(()) }
//! ```
//!
//! Each broker's `consume` does this for you, with a [`Consumer`].

mod consumer;
mod envelope;
mod rows;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

pub use consumer::Consumer;
pub(crate) use consumer::Order;
use dtm_core::{BoxError, Error, TxnRef, async_trait};
pub use envelope::Envelope;
pub(crate) use rows::{Key, Noted, SHARED};

use crate::sql::{Access, Row, Spelling};

const WEEK: Duration = Duration::from_secs(7 * 86_400);
const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
const MAX_NAME: usize = 255;

/// The ids that one consumer has seen. A SQL store's `inbox` gives one. It is cheap to clone.
#[derive(Clone)]
#[must_use]
pub struct Inbox {
    table: Arc<dyn Table>,
    name: Arc<str>,
    pub(crate) keep: Duration,
}

/// The table of one store, which all of its inboxes share.
#[async_trait]
pub(crate) trait Table: Send + Sync {
    fn spelling(&self) -> &'static Spelling;

    /// Makes it, unless it is there. The inner error says why it cannot be made, and the outer one why
    /// the store cannot be asked.
    async fn create(&self) -> Result<Result<(), Error>, Error>;

    /// Runs the statements that `sql` words for the table's name in `txn`, and gives the first column of
    /// their rows. Now and then it also starts a purge.
    async fn execute(
        &self,
        txn: &TxnRef,
        sql: Wording<'_>,
        keep: Duration,
    ) -> Result<Vec<String>, Error>;

    /// The same for whole transactions, from outside the pool.
    async fn send(&self, access: Access, sql: Wording<'_>) -> Result<Vec<Row>, BoxError>;
}

pub(crate) type Wording<'a> = &'a (dyn Fn(&str) -> String + Sync);

impl Inbox {
    /// How long an id is remembered, at least. The default is a week. Make it longer than a message
    /// can wait in its broker, or a client may take to try again.
    pub fn keep_for(mut self, keep: Duration) -> Self {
        self.keep = keep.clamp(Duration::from_secs(1), CENTURY);
        self
    }

    /// Makes the table `dtm_inbox_v1`, unless it is there. A broker's `consume` does so by itself.
    pub async fn create_table(&self) -> Result<(), Error> {
        self.table.create().await?
    }

    /// Marks `id` inside `txn`, and says whether it is new. If `txn` aborts, it is new again.
    ///
    /// While another transaction has marked the same id, this waits for that one's outcome. The id
    /// may have any length and any bytes, since the table keeps its hash. Now and then a call also
    /// starts the removal of ids that have expired, in the background.
    pub async fn mark(&self, txn: &TxnRef, id: impl AsRef<[u8]>) -> Result<bool, Error> {
        self.check_name()?;
        self.mark_keys(txn, &self.key(id.as_ref()), None).await
    }

    /// A queue of handlers there would only keep a lease from being renewed.
    pub(crate) fn takes_one_at_a_time(&self) -> bool {
        self.table.spelling().has_one_writer
    }

    pub(crate) fn check_name(&self) -> Result<(), Error> {
        let why = || format!("an inbox's name has at most {MAX_NAME} bytes; shorten it");
        if self.name.len() > MAX_NAME { Err(Error::Limit(why())) } else { Ok(()) }
    }

    pub(crate) fn new(table: Arc<dyn Table>, name: &str) -> Self {
        Self { table, name: name.into(), keep: WEEK }
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }
}

impl fmt::Debug for Inbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inbox").field("name", &self.name).field("keep", &self.keep).finish()
    }
}
