//! PostgreSQL, on a pool of deadpool-postgres.
//!
//! ```no_run
//! use dtm_rm::tokio_postgres::Postgres;
//!
//! # async fn run(node: dtm_core::Node, pool: deadpool_postgres::Pool) -> anyhow::Result<()> {
//! let orders = Postgres::declare(&node, "orders", pool).await?;
//! let txn = node.begin().await?;
//! orders.on(&txn).execute("insert into orders values ($1)", &[&1]).await?;
//! txn.commit().await?;
//! # Ok(()) }
//! ```
//!
//! A store has the methods of a [`Client`], and sends `BEGIN` together with the first statement. For a
//! function that needs the library's own type, [`Postgres::conn`] lends that. The server needs the same
//! settings as with sqlx, and a store can change its driver with work in doubt.

mod client;
mod error;
mod params;
mod statement;
mod wire;

use std::ops::Deref;

pub use client::{Client, Transaction};
use deadpool_postgres::Pool;
use dtm_core::TxnRef;
use dtm_core::kit::Lazy;
use dtm_core::rm::Work;
pub use error::Error;
pub use statement::{Statement, ToStatement};
use wire::PgWire;

use crate::postgres::PgDialect;
pub use crate::sql::Options;
use crate::sql::on_deadpool::{DeadpoolDriver, Pooled};
use crate::sql::{Manager, Place, Target};

/// A PostgreSQL database that takes part in transactions. It is cheap to clone.
///
/// It derefs to a [`Client`] that runs each statement in the [current](dtm_core::current) transaction,
/// and fails if there is none. Where the application has asked for none, it works as its pool does.
#[derive(Clone)]
pub struct Postgres {
    declared: Lazy<Manager<PgDialect>>,
    pool: Pool,
    client: Client,
}

/// A transaction's connection to the store. `&*conn` is a `&deadpool_postgres::Client`.
///
/// It borrows the transaction, which cannot end until the guard is dropped. It gives no `&mut`, so the
/// library's `transaction` does not compile. Never send `COMMIT` or `ROLLBACK` through it.
#[derive(Debug)]
pub struct Conn<'t>(Work<'t, Manager<PgDialect>>);

crate::sql::declaring!(Postgres, Pool, Conn<'t>, DeadpoolDriver::<PgWire>::new);
crate::sql::with_server!(Postgres, Pool, DeadpoolDriver::<PgWire>::new);

impl Postgres {
    /// A client for `txn`, which need not be the current transaction.
    pub fn on(&self, txn: &TxnRef) -> Client {
        Client::new(Target::new(&self.declared, &self.pool, Place::In(txn.clone())))
    }

    /// A client for the current transaction, which works as the pool does if there is none.
    pub fn or_pool(&self) -> Client {
        Client::new(Target::new(&self.declared, &self.pool, Place::CurrentOrPool))
    }

    fn new(declared: Lazy<Manager<PgDialect>>, pool: Pool) -> Self {
        Self { client: Client::new(Target::new(&declared, &pool, Place::Current)), declared, pool }
    }
}

impl<'t> Conn<'t> {
    /// The store cannot see what comes next, so the transaction must have begun for certain.
    async fn lent(mut work: Work<'t, Manager<PgDialect>>) -> Result<Self, dtm_core::Error> {
        let (txn, name) = (work.txn(), work.xid().participant());
        if let Some(connection) = work.checkout.as_deref_mut() {
            let begun = Pooled::<PgWire>::inside_mut(connection).opening.settle();
            txn.unless_stopped(begun)
                .await?
                .map_err(|error| dtm_core::Error::store(name, error))?;
        }
        txn.check().map(|()| Self(work))
    }
}

impl Deref for Postgres {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Deref for Conn<'_> {
    type Target = deadpool_postgres::Client;

    fn deref(&self) -> &deadpool_postgres::Client {
        let wire = self.0.checkout.as_deref().map(Pooled::<PgWire>::inside);
        wire.and_then(|wire| wire.held.object())
            .expect("a guard has a connection of the user's pool")
    }
}
