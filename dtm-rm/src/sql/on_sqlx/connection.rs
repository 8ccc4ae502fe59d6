//! One of a sqlx pool's connections.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use dtm_core::async_trait;
use futures::TryStreamExt;
use sqlx::pool::PoolConnection;
use sqlx::{AssertSqlSafe, Connection as _, Executor, Row as _, SqlSafeStr};
use sqlx_core::transaction::TransactionManager;
use tokio::runtime::Handle;

use super::backend::Backend;
use crate::sql::{Connection, Row, SqlResult};

const PRESENT: &str = "only the end of its life takes the connection";
const OWN_KIND: &str = "a store's connections come from its own driver";

pub(crate) struct Pooled<DB: Backend> {
    connection: Option<PoolConnection<DB>>,
    /// Dropping a pooled connection needs a runtime, and the dropping thread may have none.
    runtime: Handle,
}

impl<DB: Backend> Pooled<DB> {
    pub(super) fn new(connection: PoolConnection<DB>) -> Self {
        Self { connection: Some(connection), runtime: Handle::current() }
    }

    /// The sqlx connection inside one that a [`SqlxDriver`](super::SqlxDriver) of `DB` gave.
    pub fn inside(connection: &dyn Connection) -> &DB::Connection {
        (connection as &dyn Any).downcast_ref::<Self>().expect(OWN_KIND).raw()
    }

    /// As [`Self::inside`].
    pub fn inside_mut(connection: &mut dyn Connection) -> &mut DB::Connection {
        (connection as &mut dyn Any).downcast_mut::<Self>().expect(OWN_KIND).raw_mut()
    }

    fn raw(&self) -> &DB::Connection {
        self.connection.as_ref().expect(PRESENT)
    }

    fn raw_mut(&mut self) -> &mut DB::Connection {
        self.connection.as_mut().expect(PRESENT)
    }
}

#[async_trait]
impl<DB: Backend> Connection for Pooled<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    async fn send(&mut self, sql: String) -> SqlResult<Vec<Row>> {
        let mut steps = self.raw_mut().fetch_many(sqlx::raw_sql(AssertSqlSafe(sql)));
        let mut rows = Vec::new();
        while let Some(step) = steps.try_next().await.map_err(DB::failure)? {
            rows.extend(step.right());
        }
        let copy = |row: &DB::Row| {
            let columns = (0..row.len()).map(|index| DB::column(row, index));
            Ok(Row { columns: columns.collect::<sqlx::Result<_>>()? })
        };
        rows.iter().map(copy).collect::<sqlx::Result<_>>().map_err(DB::failure)
    }

    async fn begin(&mut self, sql: String) -> SqlResult<()> {
        let sql = Some(AssertSqlSafe(sql).into_sql_str());
        DB::TransactionManager::begin(self.raw_mut(), sql).await.map_err(DB::failure)
    }

    async fn commit(&mut self) -> SqlResult<()> {
        DB::TransactionManager::commit(self.raw_mut()).await.map_err(DB::failure)
    }

    async fn roll_back(&mut self) -> SqlResult<()> {
        DB::TransactionManager::rollback(self.raw_mut()).await.map_err(DB::failure)
    }

    fn depth(&self) -> usize {
        DB::TransactionManager::get_transaction_depth(self.raw())
    }

    fn forget_transaction(&mut self) {
        if self.depth() > 0 {
            DB::TransactionManager::start_rollback(self.raw_mut());
        }
    }

    async fn send_outside(&mut self, sql: String) -> SqlResult<()> {
        self.forget_transaction();
        // Only `begin` queues a statement without waiting for the one before. It also builds no stream.
        let sql = Some(AssertSqlSafe(sql).into_sql_str());
        match DB::TransactionManager::begin(self.raw_mut(), sql).await {
            Ok(()) | Err(sqlx::Error::BeginFailed) => Ok(()),
            Err(error) => Err(DB::failure(error)),
        }
    }

    async fn ping(&mut self) -> SqlResult<()> {
        self.raw_mut().ping().await.map_err(DB::failure)
    }

    fn release(mut self: Box<Self>) {
        let connection = self.connection.take();
        let _runtime = self.runtime.enter();
        drop(connection);
    }

    fn close(mut self: Box<Self>) {
        self.connection.iter_mut().for_each(PoolConnection::close_on_drop);
        self.release();
    }

    async fn set_guard(&mut self, stopped: Option<Arc<AtomicBool>>) -> SqlResult<()> {
        DB::set_guard(self.raw_mut(), stopped).await.map_err(DB::failure)
    }
}

impl<DB: Backend> Drop for Pooled<DB> {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take() {
            let _runtime = self.runtime.enter();
            drop(connection.detach());
        }
    }
}
