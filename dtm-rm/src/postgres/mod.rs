//! PostgreSQL 13 or later, through `PREPARE TRANSACTION`.
//!
//! ```no_run
//! use dtm_core::Node;
//! use dtm_rm::postgres::Postgres;
//!
//! # async fn run(node: Node, pool: sqlx::PgPool) -> anyhow::Result<()> {
//! let orders = Postgres::declare(&node, "orders", pool).await?;
//! let txn = node.begin().await?;
//! sqlx::query("insert into orders values (1)").execute(&mut *orders.conn(&txn).await?).await?;
//! txn.commit().await?;
//! # Ok(()) }
//! ```
//!
//! The server needs `max_prepared_transactions` of at least the pool's size, unless the store is a
//! [decider](Options::decider). The store opens up
//! to three connections beside the pool. A proxy in between must pool sessions, not transactions.

mod alone;
mod decider;
mod errors;
mod manager;
mod prepared;
mod server;
mod session;
mod standbys;
mod waits;

use dtm_core::rm::Declared;
use dtm_core::{Error, Name, Node, TxnRef};
use manager::Manager;
use sqlx::{PgConnection, PgPool};

use crate::sql::{self, connection_guard};
pub use crate::sql::{Isolation, Options};

/// A PostgreSQL database that takes part in transactions. It is cheap to clone.
#[derive(Clone, Debug)]
pub struct Postgres(Declared<Manager>);

connection_guard!(Manager, PgConnection);

impl Postgres {
    /// Declares the database behind `pool` as `name`, and finishes what a crash left there.
    ///
    /// It fails, and says what is missing, if the server's settings or the role's rights do not
    /// allow two-phase commit.
    pub async fn declare(node: &Node, name: &str, pool: PgPool) -> Result<Self, Error> {
        Self::declare_with(node, name, pool, Options::new()).await
    }

    /// As [`Self::declare`], with the options of every transaction that names none.
    pub async fn declare_with(
        node: &Node,
        name: &str,
        pool: PgPool,
        options: Options,
    ) -> Result<Self, Error> {
        let name = Name::new(name)?;
        let manager = Manager::connect(name, pool, options).await;
        node.declare(manager.map_err(|error| Error::store(name, error))?).await.map(Self)
    }

    /// The connection that `txn` works through. The first call takes one from the pool and begins
    /// on it, and the transaction keeps it until its end. Cancelling this call is safe.
    pub async fn conn<'t>(&self, txn: &'t TxnRef) -> Result<Conn<'t>, Error> {
        self.open(txn, None).await
    }

    /// As [`Self::conn`], with options for this transaction. They must come with its first call.
    pub async fn conn_with<'t>(
        &self,
        txn: &'t TxnRef,
        options: Options,
    ) -> Result<Conn<'t>, Error> {
        self.open(txn, Some(options)).await
    }

    /// The pool, for work outside transactions.
    pub fn pool(&self) -> &PgPool {
        &self.0.pools.user
    }

    /// Withdraws the store, as [`Declared::forget`] does.
    pub fn forget(self) {
        self.0.forget();
    }

    async fn open<'t>(&self, txn: &'t TxnRef, options: Option<Options>) -> Result<Conn<'t>, Error> {
        let mut work = self.0.join(txn).await?;
        let begun = work.lease.is_some().then_some(&work.options);
        if let Some(options) = self.0.options.choose(self.0.name(), options, begun)? {
            let begin = session::begin(work.xid(), &options, self.0.server.fence);
            let begin = begin + &sql::savepoints(work.savepoints);
            work.lease = Some(Box::pin(self.0.pools.begin(txn, begin)).await?);
            work.begun(options);
        }
        Ok(Conn(work))
    }
}
