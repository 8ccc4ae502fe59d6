//! Ready-made stores for `dtm-core`, each behind a Cargo feature of its own name.
//!
//! | Feature | Store | Mode |
//! |---|---|---|
//! | `postgres` | PostgreSQL, on your sqlx pool | Two-phase, or decider |
//! | `mysql` | MariaDB or MySQL, on your sqlx pool | Two-phase, or decider |
//! | `sqlite` | SQLite, on your sqlx pool | Decider |
//! | `sea-orm` | Makes those three SeaORM connections too | The same |
//! | `diesel` | PostgreSQL or MariaDB, on your diesel-async pool | Two-phase, or decider |
//! | `tokio-postgres` | PostgreSQL, on your deadpool-postgres pool | Two-phase, or decider |
//! | `kv` | An embedded key-value store that needs no server | Staged |
//! | `nats` | Messages to NATS JetStream | Staged |
//! | `kafka` | Records to Kafka, on rdkafka | Staged |
//! | `rabbitmq` | Messages to RabbitMQ, on lapin | Staged |
//! | `redis` | Writes to Redis, and cache invalidation | Staged, and volatile |
//! | `files` | The files under one folder, on Unix | Staged |
//! | `jobs` | Work for after the commit, or later, and reservations at outside APIs | Through a SQL store |
//! | `object-store` | S3, Google Cloud Storage, Azure or a folder, on your `object_store` client | Through a SQL store |
//! | `broker` | What it takes to add a broker of your own | Staged |
//! | `conformance` | Tests for a manager of your own | |
//!
//! For one database alone, use `sea-orm-postgres`, `sea-orm-mysql`, `sea-orm-sqlite`, `diesel-postgres`
//! or `diesel-mysql`.
//!
//! Each has a `declare` that takes the node and a name. The name goes into the log, so keep it the
//! same across restarts.
//!
//! A transaction may use any number of two-phase and staged stores, and one decider. Each SQL store
//! also has an inbox, on which the brokers consume each message once.

#[cfg(feature = "broker")]
#[cfg_attr(
    not(all(feature = "kafka", feature = "nats", feature = "rabbitmq")),
    allow(dead_code, unused_imports, unused_macros)
)]
pub mod broker;
#[cfg(feature = "conformance")]
pub mod conformance;
#[cfg(feature = "_diesel")]
pub mod diesel;
#[cfg(all(feature = "files", unix))]
pub mod files;
#[cfg(feature = "_sql")]
#[cfg_attr(not(all(feature = "kafka", feature = "nats")), allow(dead_code, unused_imports))]
pub mod inbox;
#[cfg(feature = "jobs")]
#[cfg_attr(
    not(any(feature = "_mysql", feature = "_postgres", feature = "sqlite")),
    allow(dead_code)
)]
pub mod jobs;
#[cfg(feature = "kafka")]
pub mod kafka;
#[cfg(feature = "kv")]
pub mod kv;
#[cfg(feature = "mysql")]
pub mod mysql;
#[cfg(feature = "nats")]
pub mod nats;
#[cfg(feature = "object-store")]
#[cfg_attr(
    not(any(feature = "_mysql", feature = "_postgres", feature = "sqlite")),
    allow(dead_code)
)]
pub mod objects;
#[cfg(feature = "postgres")]
pub mod postgres;
#[cfg(feature = "rabbitmq")]
pub mod rabbitmq;
#[cfg(feature = "redis")]
pub mod redis;
#[cfg(feature = "jobs")]
#[cfg_attr(
    not(any(feature = "_mysql", feature = "_postgres", feature = "sqlite")),
    allow(dead_code)
)]
pub mod reservations;
#[cfg(feature = "sqlite")]
pub mod sqlite;
#[cfg(feature = "_standbys")]
#[doc(hidden)]
pub mod standbys;
#[cfg(feature = "tokio-postgres")]
pub mod tokio_postgres;

#[cfg(feature = "broker")]
pub use broker::pending::PendingMessage;
#[cfg(feature = "_sql")]
pub use handling::Retry;
#[cfg(feature = "_sql")]
pub use outbox::OwnTables;
#[cfg(feature = "_sql")]
#[doc(hidden)]
pub use outbox::relay_nothing;
#[cfg(feature = "_sql")]
pub use responses::Responses;
#[cfg(feature = "_sea-orm")]
pub use sql::on_sqlx::sea_orm::sea_orm_error;
#[cfg(feature = "_sqlx")]
pub use sql::on_sqlx::sqlx_error;

// The dialects, for the drivers that are not sqlx.
#[cfg(all(feature = "_mysql", not(feature = "mysql")))]
mod mysql;
#[cfg(all(feature = "_postgres", not(feature = "postgres")))]
mod postgres;

// Each store uses only a part of what they share.
#[cfg(feature = "_sql")]
#[cfg_attr(not(all(feature = "broker", feature = "jobs")), allow(dead_code, unused_imports))]
mod handling;
#[cfg(feature = "_sql")]
#[cfg_attr(not(all(feature = "broker", feature = "jobs")), allow(dead_code, unused_imports))]
mod outbox;
#[cfg(feature = "_sql")]
#[cfg_attr(
    not(any(feature = "_mysql", feature = "_postgres", feature = "sqlite")),
    allow(dead_code)
)]
mod responses;
#[cfg(feature = "_sql")]
#[cfg_attr(
    not(all(
        feature = "diesel",
        feature = "jobs",
        feature = "sea-orm",
        feature = "tokio-postgres"
    )),
    allow(dead_code, unused_imports, unused_macros)
)]
mod sql;
#[cfg(feature = "_staged")]
#[cfg_attr(
    not(all(feature = "kafka", feature = "kv", feature = "nats", feature = "redis")),
    allow(dead_code, unused_imports)
)]
mod staged;

/// The vote of a participant that has changed nothing. Its locks may guard what others have written, so
/// it keeps them until they have committed.
#[cfg(any(feature = "_postgres", feature = "_mysql", feature = "kv", feature = "files"))]
fn reader_vote(cx: &dtm_core::rm::Context) -> dtm_core::rm::Vote {
    use dtm_core::rm::Vote;
    if cx.is_read_only() { Vote::ReadOnly } else { Vote::Listening }
}
