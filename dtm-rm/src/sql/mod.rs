//! What the SQL stores share.
//!
//! A store is one [`Manager`], with two parts that know nothing of each other:
//!
//! - A [`Dialect`] is the conversation with one kind of server: which statements to send, and what
//!   the answers prove. `postgres`, `mysql` and `sqlite` each have one.
//! - A [`Driver`] carries the statements. `on_sqlx` has the one for sqlx's pools, and `on_deadpool`
//!   the one that Diesel and tokio-postgres share.

mod carrier;
mod checkout;
pub(crate) mod decider;
mod dialect;
mod driver;
pub(crate) mod encoding;
mod error;
mod holders;
pub(crate) mod inbox;
mod manager;
mod markers;
mod neighbours;
mod nesting;
#[cfg(feature = "_deadpool")]
pub(crate) mod on_deadpool;
#[cfg(feature = "_sqlx")]
pub(crate) mod on_sqlx;
mod options;
mod outside;
pub(crate) mod overlap;
mod pools;
mod public;
mod row;
pub(crate) mod schema;
mod session;
mod spares;
mod spelling;
mod starvation;
mod statement;
mod target;
pub(crate) mod text;
mod turns;

pub(crate) use carrier::{Access, Carrier, Carrying, Insert, Standing};
pub(crate) use checkout::Checkout;
pub(crate) use decider::Decider;
pub(crate) use dialect::{Dialect, Store, Use};
pub(crate) use driver::{Age, Connection, Driver};
pub(crate) use error::{ServerError, SqlError, SqlResult};
pub(crate) use manager::Manager;
pub(crate) use markers::Markers;
#[cfg(any(feature = "_sea-orm", feature = "_diesel"))]
pub(crate) use nesting::Failure;
pub use options::Options;
pub(crate) use outside::{Termination, same_store, session_key};
pub(crate) use pools::{Begin, Pools};
pub(crate) use public::{declaring, with_server};
pub(crate) use row::Row;
pub(crate) use session::{ROLLBACK_GRACE, Session, in_time};
pub(crate) use spelling::{Spelling, insert_returning};
pub(crate) use statement::Running;
pub(crate) use target::{Nested, Place, Target};
