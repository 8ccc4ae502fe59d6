//! MariaDB 10.5.2 or later, or MySQL 8, through XA.
//!
//! ```no_run
//! use dtm_core::Node;
//! use dtm_rm::mysql::MySql;
//!
//! # async fn run(node: Node, pool: sqlx::MySqlPool) -> anyhow::Result<()> {
//! let stock = MySql::declare(&node, "stock", pool).await?;
//! let txn = node.begin().await?;
//! sqlx::query("update stock set n = n - 1").execute(&mut *stock.conn(&txn).await?).await?;
//! txn.commit().await?;
//! # Ok(()) }
//! ```
//!
//! Tables must be InnoDB: a write to another engine survives an abort. The store opens up to three
//! connections beside the pool. Grant the user `PROCESS`, and on MySQL `XA_RECOVER_ADMIN`.

mod decider;
mod errors;
mod identity;
mod manager;
mod outside;
mod server;
mod session;
mod waits;

use dtm_core::rm::Declared;
use dtm_core::{Error, Name, Node, TxnRef};
use manager::Manager;
use sqlx::{MySqlConnection, MySqlPool};

use crate::sql::{self, connection_guard};
pub use crate::sql::{Isolation, Options};

/// A MariaDB or MySQL server that takes part in transactions. It is cheap to clone.
#[derive(Clone, Debug)]
pub struct MySql(Declared<Manager>);

connection_guard!(Manager, MySqlConnection);

impl MySql {
    /// Declares the server behind `pool` as `name`, and finishes what a crash left there.
    ///
    /// It fails, and says what is missing, if the server's version or the user's rights do not
    /// allow two-phase commit.
    pub async fn declare(node: &Node, name: &str, pool: MySqlPool) -> Result<Self, Error> {
        Self::declare_with(node, name, pool, Options::new()).await
    }

    /// As [`Self::declare`], with the options of every transaction that names none.
    pub async fn declare_with(
        node: &Node,
        name: &str,
        pool: MySqlPool,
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
    pub fn pool(&self) -> &MySqlPool {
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
            let begin = session::begin(work.xid(), &options);
            let begin = begin + &sql::savepoints(work.savepoints);
            work.lease = Some(Box::pin(self.0.pools.begin(txn, begin)).await?);
            let xid = *work.xid();
            work.begun(xid, options);
        }
        Ok(Conn(work))
    }
}
