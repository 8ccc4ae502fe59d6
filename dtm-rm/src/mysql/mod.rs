//! MariaDB 10.5.2 or later, or MySQL 8.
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
//! The store is its transaction's [decider](Options::decider), in a plain `BEGIN` and `COMMIT`, and uses
//! XA only where another store or node needs that place. `declare` makes the table `dtm_markers_v1`.
//!
//! Tables must be InnoDB: a write to another engine survives an abort. The store opens up to three
//! connections beside the pool. Grant the user `PROCESS`, and for XA on MySQL `XA_RECOVER_ADMIN`.

mod branch;
mod carrying;
mod counters;
mod decider;
mod dialect;
mod errors;
mod identity;
mod outside;
mod plain;
mod server;
mod session;
mod waits;
mod witness;

pub(crate) use dialect::MySqlDialect;
#[cfg(feature = "diesel-mysql")]
pub(crate) use errors::number_of;

#[cfg(feature = "mysql")]
pub use crate::sql::Options;

#[cfg(feature = "mysql")]
crate::sql::on_sqlx::store! {
    /// A MariaDB or MySQL server that takes part in transactions. It is cheap to clone.
    MySql {
        dialect: MySqlDialect,
        database: sqlx::MySql,
        pool: sqlx::MySqlPool,
        connection: sqlx::MySqlConnection,
    }
}
#[cfg(feature = "mysql")]
crate::sql::with_server!(MySql, sqlx::MySqlPool, crate::sql::on_sqlx::SqlxDriver::new);
#[cfg(feature = "sea-orm-mysql")]
crate::sql::on_sqlx::sea_orm::connection!(MySql, MySqlDialect, sqlx::MySql, MySql);
