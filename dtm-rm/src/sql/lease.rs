//! A pooled connection that goes back to its pool only when it is known to be clean.

use std::fmt;
use std::ops::{Deref, DerefMut};

use sqlx::pool::PoolConnection;
use sqlx::{AssertSqlSafe, Database, Executor, SqlSafeStr};
use sqlx_core::transaction::TransactionManager;
use tokio::runtime::Handle;

use super::holders::Holding;

/// Dropped without [`Self::release`], it closes the connection.
pub(crate) struct Lease<DB: Database> {
    connection: Option<PoolConnection<DB>>,
    clean: bool,
    /// Dropping a pooled connection needs a runtime, and the dropping thread may have none.
    runtime: Handle,
    holding: Option<Holding>,
}

impl<DB: Database> Lease<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    pub(super) fn new(connection: PoolConnection<DB>, holding: Option<Holding>) -> Self {
        let runtime = Handle::current();
        Self { connection: Some(connection), clean: false, runtime, holding }
    }

    /// Sends `sql` as the start of a transaction, so that the user's `begin` makes a savepoint.
    pub async fn begin(&mut self, sql: String) -> sqlx::Result<()> {
        DB::TransactionManager::begin(self, Some(AssertSqlSafe(sql).into_sql_str())).await
    }

    /// Sends one or more statements as text. Only ids, which have a safe alphabet, go into `sql`.
    pub async fn send(&mut self, sql: String) -> sqlx::Result<Vec<DB::Row>> {
        (&mut **self).fetch_all(sqlx::raw_sql(AssertSqlSafe(sql))).await
    }

    /// Ends the driver's idea of the transaction, with a `ROLLBACK` that goes out with the next
    /// message. The driver offers no silent way.
    pub fn forget_transaction(&mut self) {
        DB::TransactionManager::start_rollback(self);
    }

    /// As [`Self::send`], for statements whose last row is the answer.
    pub async fn ask(&mut self, sql: String) -> sqlx::Result<DB::Row> {
        self.send(sql).await?.pop().ok_or(sqlx::Error::RowNotFound)
    }

    /// Returns the connection to its pool, unless a kill may be on its way to it.
    pub fn release(mut self) {
        let condemned = self.holding.as_ref().is_some_and(Holding::is_condemned);
        self.clean = !condemned && DB::TransactionManager::get_transaction_depth(&self) == 0;
    }
}

impl<DB: Database> Deref for Lease<DB> {
    type Target = DB::Connection;

    fn deref(&self) -> &DB::Connection {
        self.connection.as_ref().expect("only `drop` takes the connection")
    }
}

impl<DB: Database> DerefMut for Lease<DB> {
    fn deref_mut(&mut self) -> &mut DB::Connection {
        self.connection.as_mut().expect("only `drop` takes the connection")
    }
}

impl<DB: Database> Drop for Lease<DB> {
    fn drop(&mut self) {
        let _runtime = self.runtime.enter();
        match self.connection.take() {
            Some(connection) if !self.clean => drop(connection.detach()),
            clean => drop(clean),
        }
    }
}

impl<DB: Database> fmt::Debug for Lease<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Lease")
    }
}
