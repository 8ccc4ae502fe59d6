//! sqlx as the driver, and the public types that lend its connections.

mod backend;
mod connection;
mod executor;
mod pool;
mod public;

pub(crate) use connection::Pooled;
pub(crate) use executor::Target;
pub(crate) use pool::SqlxDriver;
pub(crate) use public::{executor, store, with_server};
