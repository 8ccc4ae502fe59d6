//! sqlx as the driver, and the public types that lend its connections.

mod acquire;
mod backend;
mod connection;
mod executor;
mod pool;
mod public;
#[cfg(feature = "_sea-orm")]
pub(crate) mod sea_orm;
mod tell;

pub(crate) use acquire::{Acquired, Sleeves};
pub(crate) use connection::Pooled;
pub use executor::sqlx_error;
pub(crate) use pool::SqlxDriver;
pub(crate) use public::{executor, store};
