//! PostgreSQL 13 or later.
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
//! On a server as it is shipped, the store is a [decider](Options::decider). To write to two such
//! stores in one transaction, give one `max_prepared_transactions` of at least the pool's size.
//! The store keeps up to three connections beside the pool, or five with the feature `jobs`, and opens
//! another for a moment. A proxy in between may pool sessions or transactions.

mod alone;
mod carrying;
mod check;
mod decider;
mod dialect;
mod errors;
mod foreign;
mod guards;
mod history;
mod names;
mod prepared;
mod server;
mod session;
mod standbys;
mod voting;
mod waits;

pub(crate) use dialect::PgDialect;

#[cfg(feature = "postgres")]
pub use crate::sql::Options;

#[cfg(feature = "postgres")]
crate::sql::on_sqlx::store! {
    /// A PostgreSQL database that takes part in transactions. It is cheap to clone.
    Postgres {
        dialect: PgDialect,
        database: sqlx::Postgres,
        pool: sqlx::PgPool,
        connection: sqlx::PgConnection,
    }
}
#[cfg(feature = "postgres")]
crate::sql::with_server!(Postgres, sqlx::PgPool, crate::sql::on_sqlx::SqlxDriver::new);
#[cfg(feature = "sea-orm-postgres")]
crate::sql::on_sqlx::sea_orm::connection!(Postgres, PgDialect, sqlx::Postgres, Postgres);
