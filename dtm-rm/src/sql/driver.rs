//! What a database driver must do to carry a dialect's statements.

use std::any::Any;
use std::error::Error as StdError;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use dtm_core::{BoxError, async_trait};

use super::{Begin, Row, ServerError, SqlError, SqlResult};

/// The user's pool, and a few connections beside it for ending sessions and finishing branches.
/// Those must work when every pooled connection waits for the very locks that they would free.
#[async_trait]
pub(crate) trait Driver: Send + Sync {
    /// The most connections that the user's pool gives.
    fn size(&self) -> u32;

    /// Whether the user has closed the pool.
    fn is_closed(&self) -> bool;

    /// What tells its server from others, if the database has a server.
    fn address(&self) -> Option<String>;

    /// Whether a connection keeps one session for its whole life, so that no pooler hands that on.
    async fn reaches_server_directly(&self) -> SqlResult<bool>;

    /// A connection from the user's pool.
    async fn pooled(&self) -> Result<Box<dyn Connection>, BoxError>;

    /// A connection from beside the user's pool, with the same role and settings.
    async fn reserved(&self, age: Age) -> SqlResult<Box<dyn Connection>>;

    /// Opens a connection outside every pool, and closes it.
    async fn knock(&self) -> SqlResult<()>;

    /// What the server said, if this link of an error's chain is the driver's and has that.
    fn server_error(&self, error: &(dyn StdError + 'static)) -> Option<ServerError>;
}

/// How many connections a driver opens beside the pool. A relay keeps one of them, and jobs keep two.
pub(crate) const RESERVED: u32 = if cfg!(feature = "jobs") { 5 } else { 3 };

/// How old a reserved connection may be.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Age {
    Any,
    /// It is opened for this use. After a failover, an older one may still reach the old primary,
    /// which would deny work that the new primary has.
    New,
}

/// One connection. Dropping it closes it, on any thread.
///
/// A driver keeps its own count of open transactions, so that the application's `begin` inside one
/// makes a savepoint. That count is the connection's depth.
#[async_trait]
pub(crate) trait Connection: Any + Send + Sync {
    /// Sends one or more statements as text, and gives the rows of them all.
    async fn send(&mut self, sql: String) -> SqlResult<Vec<Row>>;

    /// Sends `sql` as the start of a transaction, which makes the depth 1.
    async fn begin(&mut self, sql: String) -> SqlResult<()>;

    /// Begins a transaction for the application. A driver may return before the answer has come, and
    /// then reports a failure at the connection's next use.
    async fn start(&mut self, begin: Begin) -> SqlResult<()> {
        match begin {
            Begin::Counted(sql) => self.begin(sql).await,
            Begin::Uncounted(sql) => self.send(sql).await.map(drop),
        }
    }

    /// Commits the innermost level.
    async fn commit(&mut self) -> SqlResult<()>;

    /// Rolls back the innermost level.
    async fn roll_back(&mut self) -> SqlResult<()>;

    fn depth(&self) -> usize;

    /// Lowers the depth, after a statement has ended the transaction. The driver may send a
    /// `ROLLBACK` for that with the next message.
    fn forget_transaction(&mut self);

    /// As [`Self::forget_transaction`], with `sql` in the same packet as any `ROLLBACK`. It gives no
    /// rows, and must leave no transaction open.
    async fn send_outside(&mut self, sql: String) -> SqlResult<()>;

    async fn ping(&mut self) -> SqlResult<()>;

    /// Returns the connection to its pool.
    fn release(self: Box<Self>);

    /// Closes the connection politely, so that the server logs no complaint.
    fn close(self: Box<Self>);

    /// For SQLite alone. With a flag, every commit becomes a rollback, any rollback sets the flag,
    /// and no statement runs once it is set. With `None`, it waits for any cancelled statement, and
    /// takes all that away.
    async fn set_guard(&mut self, _stopped: Option<Arc<AtomicBool>>) -> SqlResult<()> {
        Err(SqlError::unanswered("its driver has no hooks"))
    }
}
