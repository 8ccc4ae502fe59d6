//! sqlx as the driver, and the public types that lend its connections.

mod backend;
mod connection;
mod executor;
mod pool;
mod public;
#[cfg(feature = "_sea-orm")]
pub(crate) mod sea_orm;

pub(crate) use connection::Pooled;
pub(crate) use pool::SqlxDriver;
pub(crate) use public::{executor, store};
