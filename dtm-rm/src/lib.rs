//! Ready-made stores for `dtm-core`, each behind a Cargo feature of its own name.
//!
//! | Feature | Store | Mode |
//! |---|---|---|
//! | `postgres` | PostgreSQL, on your sqlx pool | Two-phase, or decider |
//! | `mysql` | MariaDB or MySQL, on your sqlx pool | Two-phase, or decider |
//! | `sqlite` | SQLite, on your sqlx pool | Decider |
//! | `kv` | An embedded key-value store that needs no server | Staged |
//! | `nats` | Messages to NATS JetStream | Staged |
//! | `kafka` | Records to Kafka, on rdkafka | Staged |
//! | `rabbitmq` | Messages to RabbitMQ, on lapin | Staged |
//! | `redis` | Writes to Redis, and cache invalidation | Staged, and volatile |
//! | `files` | The files under one folder, on Unix | Staged |
//! | `conformance` | Tests for a manager of your own | |
//!
//! Each has a `declare` that takes the node and a name. The name goes into the log, so keep it the
//! same across restarts.
//!
//! A transaction may use any number of two-phase and staged stores, and one decider. Each SQL store
//! also has an inbox, on which the brokers consume each message once.

#[cfg(feature = "conformance")]
pub mod conformance;
#[cfg(all(feature = "files", unix))]
pub mod files;
#[cfg(any(feature = "_broker", feature = "_sql"))]
#[cfg_attr(not(all(feature = "_broker", feature = "_sql")), allow(dead_code))]
pub mod inbox;
#[cfg(feature = "kafka")]
pub mod kafka;
#[cfg(feature = "kv")]
pub mod kv;
#[cfg(feature = "mysql")]
pub mod mysql;
#[cfg(feature = "nats")]
pub mod nats;
#[cfg(feature = "postgres")]
pub mod postgres;
#[cfg(feature = "rabbitmq")]
pub mod rabbitmq;
#[cfg(feature = "redis")]
pub mod redis;
#[cfg(feature = "sqlite")]
pub mod sqlite;

// Each store uses only a part of what they share.
#[cfg(feature = "_broker")]
#[cfg_attr(
    not(all(feature = "kafka", feature = "nats", feature = "rabbitmq")),
    allow(dead_code, unused_imports)
)]
mod broker;
#[cfg(feature = "_sql")]
#[cfg_attr(
    not(all(feature = "mysql", feature = "postgres", feature = "sqlite")),
    allow(dead_code, unused_imports, unused_macros)
)]
mod sql;
#[cfg(feature = "_staged")]
#[cfg_attr(
    not(all(feature = "kafka", feature = "kv", feature = "nats", feature = "redis")),
    allow(dead_code, unused_imports)
)]
mod staged;
