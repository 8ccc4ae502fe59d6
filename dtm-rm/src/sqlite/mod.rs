//! SQLite, as a [decider](Options::decider).
//!
//! ```
//! use dtm_rm::sqlite::{Options, Sqlite};
//!
//! # #[tokio::main] async fn main() -> anyhow::Result<()> {
//! # let folder = tempfile::tempdir()?;
//! # let node = dtm_core::Node::open(folder.path()).await?;
//! # let url = format!("sqlite:{}/orders.db?mode=rwc", folder.path().display());
//! let pool = sqlx::SqlitePool::connect(&url).await?;
//! sqlx::query("create table orders (id int)").execute(&pool).await?;
//! let options = Options::new().create_marker_table();
//! let orders = Sqlite::declare_with(&node, "orders", pool, options).await?;
//! let txn = node.begin().await?;
//! sqlx::query("insert into orders values (1)").execute(&mut *orders.conn(&txn).await?).await?;
//! txn.commit().await?;
//! # Ok(()) }
//! ```
//!
//! Transactions take turns, since SQLite has one writer, so there is no `conn_with`. For readers that need not wait, declare
//! the database a second time with [`Options::read_only`].
//!
//! The store sets each connection's commit hook, rollback hook and progress handler. A timeout stops
//! a running statement, but SQLite's lock stays until the task drops its guard.

mod attached;
mod manager;
mod session;

use dtm_core::rm::Declared;
use dtm_core::{Error, Name, Node, TxnRef};
use manager::Manager;
use sqlx::{SqliteConnection, SqlitePool};

use crate::sql::connection_guard;
pub use crate::sql::{Isolation, Options};

/// A SQLite database that takes part in transactions. It is cheap to clone.
#[derive(Clone, Debug)]
pub struct Sqlite(Declared<Manager>);

connection_guard!(Manager, SqliteConnection);

impl Sqlite {
    /// Declares the database behind `pool` as `name`. It must have its marker table.
    pub async fn declare(node: &Node, name: &str, pool: SqlitePool) -> Result<Self, Error> {
        Self::declare_with(node, name, pool, Options::new()).await
    }

    /// As [`Self::declare`], with options. SQLite is serializable at any isolation level.
    pub async fn declare_with(
        node: &Node,
        name: &str,
        pool: SqlitePool,
        options: Options,
    ) -> Result<Self, Error> {
        let name = Name::new(name)?;
        let manager = Manager::connect(name, pool, options).await;
        node.declare(manager.map_err(|error| Error::store(name, error))?).await.map(Self)
    }

    /// The connection that `txn` works through. The first call waits for its turn to write, and
    /// the transaction keeps that until its end. Cancelling this call is safe.
    pub async fn conn<'t>(&self, txn: &'t TxnRef) -> Result<Conn<'t>, Error> {
        let mut work = self.0.join(txn).await?;
        if work.lease.is_none() {
            Box::pin(self.0.begin(txn, &mut work)).await?;
        }
        Ok(Conn(work))
    }

    /// The pool, for work outside transactions.
    pub fn pool(&self) -> &SqlitePool {
        &self.0.pools.user
    }

    /// Withdraws the store, as [`Declared::forget`] does.
    pub fn forget(self) {
        self.0.forget();
    }
}
