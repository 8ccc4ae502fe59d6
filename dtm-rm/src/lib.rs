//! Ready-made stores for `dtm-core`, each behind a Cargo feature of its own name.
//!
//! | Feature | Store |
//! |---|---|
//! | `postgres` | PostgreSQL, on your sqlx pool |
//! | `mysql` | MariaDB or MySQL, on your sqlx pool |
//! | `kv` | An embedded key-value store that needs no server |
//!
//! Each has a `declare` that takes the node and a name. The name goes into the log, so keep it the
//! same across restarts.

#[cfg(feature = "kv")]
pub mod kv;
#[cfg(feature = "mysql")]
pub mod mysql;
#[cfg(feature = "postgres")]
pub mod postgres;
#[cfg(any(feature = "mysql", feature = "postgres"))]
pub mod sql;
