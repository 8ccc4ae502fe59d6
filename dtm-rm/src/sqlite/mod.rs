//! SQLite, as a [decider](Options::decider).
//!
//! ```
//! use dtm_rm::sqlite::Sqlite;
//!
//! # #[tokio::main] async fn main() -> anyhow::Result<()> {
//! # let folder = tempfile::tempdir()?;
//! # let node = dtm_core::Node::open(folder.path()).await?;
//! # let url = format!("sqlite:{}/orders.db?mode=rwc", folder.path().display());
//! let pool = sqlx::SqlitePool::connect(&url).await?;
//! sqlx::query("create table orders (id int)").execute(&pool).await?;
//! let orders = Sqlite::declare(&node, "orders", pool).await?;
//! let txn = node.begin().await?;
//! sqlx::query("insert into orders values (1)").execute(orders.on(&txn)).await?;
//! txn.commit().await?;
//! # Ok(()) }
//! ```
//!
//! `declare` makes the marker table. SQLite is serializable at any isolation level, and has
//! one writer. So a transaction's first use waits for its turn, which it keeps until its end. For
//! readers that need not wait, declare the database a second time with [`Options::read_only`].
//!
//! The store sets each connection's commit hook, rollback hook and progress handler. A timeout stops
//! a running statement, but SQLite's lock stays until the task drops its guard.

mod attached;
mod changes;
mod decider;
mod dialect;
mod session;

pub use crate::sql::Options;
use crate::sql::on_sqlx;

on_sqlx::store! {
    /// A SQLite database that takes part in transactions. It is cheap to clone.
    Sqlite {
        dialect: dialect::SqliteDialect,
        database: sqlx::Sqlite,
        pool: sqlx::SqlitePool,
        connection: sqlx::SqliteConnection,
    }
}
#[cfg(feature = "sea-orm-sqlite")]
on_sqlx::sea_orm::connection!(Sqlite, dialect::SqliteDialect, sqlx::Sqlite, Sqlite);
