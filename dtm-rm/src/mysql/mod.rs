//! MariaDB 10.5.2 or later, or MySQL 8, through XA.
//!
//! ```no_run
//! use dtm_core::Node;
//! use dtm_rm::mysql::MySql;
//!
//! # async fn run(node: Node, pool: sqlx::MySqlPool) -> anyhow::Result<()> {
//! let stock = MySql::declare(&node, "stock", pool).await?;
//! let txn = node.begin().await?;
//! sqlx::query("update stock set n = n - 1").execute(stock.on(&txn)).await?;
//! txn.commit().await?;
//! # Ok(()) }
//! ```
//!
//! Tables must be InnoDB: a write to another engine survives an abort. The store opens up to three
//! connections beside the pool. Grant the user `PROCESS`, and on MySQL `XA_RECOVER_ADMIN`.

mod decider;
mod dialect;
mod errors;
mod identity;
mod outside;
mod server;
mod session;
mod waits;

use crate::sql::on_sqlx;
pub use crate::sql::{Isolation, Options};

on_sqlx::store! {
    /// A MariaDB or MySQL server that takes part in transactions. It is cheap to clone.
    MySql {
        dialect: dialect::MySqlDialect,
        database: sqlx::MySql,
        pool: sqlx::MySqlPool,
        connection: sqlx::MySqlConnection,
    }
}
on_sqlx::with_server!(MySql, sqlx::MySqlPool);
