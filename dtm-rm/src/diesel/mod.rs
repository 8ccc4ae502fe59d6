//! PostgreSQL and MariaDB, on a deadpool pool of diesel-async.
//!
//! ```no_run
//! # #[cfg(feature = "diesel-postgres")]
//! # async fn run(node: dtm_core::Node) -> anyhow::Result<()> {
//! use diesel_async::RunQueryDsl;
//! use diesel_async::pooled_connection::{AsyncDieselConnectionManager, deadpool::Pool};
//! use dtm_rm::diesel::Postgres;
//!
//! let pool = Pool::builder(AsyncDieselConnectionManager::new("postgres://localhost/shop")).build()?;
//! let orders = Postgres::declare(&node, "orders", pool).await?;
//! let txn = node.begin().await?;
//! diesel::sql_query("insert into orders values (1)").execute(&mut orders.conn(&txn).await?).await?;
//! txn.commit().await?;
//! # Ok(()) }
//! ```
//!
//! A store lends Diesel's own connection, so a function that takes `&mut AsyncPgConnection` stays as it
//! is. Diesel's `transaction` makes a savepoint. The servers need the same settings as with sqlx, and a
//! store can change its driver with work in doubt. Oracle's MySQL needs sqlx.

mod loan;
#[cfg(feature = "diesel-mysql")]
mod mariadb;
mod nested;
#[cfg(feature = "diesel-postgres")]
mod postgres;
mod wire;

use diesel_async::pooled_connection::deadpool::Pool;
use dtm_core::kit::Lazy;
pub use loan::Conn;
use wire::DieselWire;

use crate::sql::Manager;
pub use crate::sql::Options;
use crate::sql::on_deadpool::DeadpoolDriver;

macro_rules! store {
    ($(#[$doc:meta])* $store:ident, $dialect:ty, $connection:ty) => {
        $(#[$doc])*
        #[derive(Clone)]
        pub struct $store {
            declared: Lazy<Manager<$dialect>>,
            pool: Pool<$connection>,
        }

        impl $store {
            fn new(declared: Lazy<Manager<$dialect>>, pool: Pool<$connection>) -> Self {
                Self { declared, pool }
            }
        }

        crate::sql::declaring!($store, Pool<$connection>, Conn<'t, $connection>, DeadpoolDriver::<DieselWire<$connection>>::new);
        crate::sql::with_server!($store, Pool<$connection>, DeadpoolDriver::<DieselWire<$connection>>::new);
    };
}

#[cfg(feature = "diesel-postgres")]
store! {
    /// A PostgreSQL database that takes part in transactions. It is cheap to clone.
    Postgres, crate::postgres::PgDialect, diesel_async::AsyncPgConnection
}

#[cfg(feature = "diesel-mysql")]
store! {
    /// A MariaDB server that takes part in transactions. It is cheap to clone.
    MySql, crate::mysql::MySqlDialect, diesel_async::AsyncMysqlConnection
}
