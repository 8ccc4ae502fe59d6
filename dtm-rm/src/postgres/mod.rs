//! PostgreSQL 13 or later, through `PREPARE TRANSACTION`.
//!
//! ```no_run
//! use dtm_core::Node;
//! use dtm_rm::postgres::Postgres;
//!
//! # async fn run(node: Node, pool: sqlx::PgPool) -> anyhow::Result<()> {
//! let orders = Postgres::declare(&node, "orders", pool).await?;
//! let txn = node.begin().await?;
//! sqlx::query("insert into orders values (1)").execute(orders.on(&txn)).await?;
//! txn.commit().await?;
//! # Ok(()) }
//! ```
//!
//! The server needs `max_prepared_transactions` of at least the pool's size, unless the store is a
//! [decider](Options::decider). The store opens up
//! to three connections beside the pool. A proxy in between may pool sessions or transactions.

mod alone;
mod decider;
mod dialect;
mod errors;
mod guards;
mod names;
mod prepared;
mod server;
mod session;
mod standbys;
mod voting;
mod waits;

use crate::sql::on_sqlx;
pub use crate::sql::{Isolation, Options};

on_sqlx::store! {
    /// A PostgreSQL database that takes part in transactions. It is cheap to clone.
    Postgres {
        dialect: dialect::PgDialect,
        database: sqlx::Postgres,
        pool: sqlx::PgPool,
        connection: sqlx::PgConnection,
    }
}
on_sqlx::with_server!(Postgres, sqlx::PgPool);
