//! The user's pool, and a few connections beside it for ending sessions and finishing branches.
//! Those must work when every pooled connection waits for the very locks that they would free.

use std::sync::Arc;
use std::time::Duration;

use dtm_core::{AbortKind, AbortReason, BoxError, Error, LogId, Name, TxnRef, Xid};
use sqlx::{ConnectOptions, Database, Executor, Pool};

use super::holders::Holders;
use super::markers::Texts;
use super::starvation::starved;
use super::{Lease, Markers};

const RESERVED: u32 = 3;

pub(crate) struct Pools<DB: Database> {
    pub user: Pool<DB>,
    name: Name,
    reserve: Pool<DB>,
    holders: Arc<Holders>,
    /// Undoes, on a reserved connection, the settings that would change the store's statements.
    setup: Option<&'static str>,
}

impl<DB: Database> Pools<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    pub fn new(name: Name, user: Pool<DB>, setup: Option<&'static str>) -> Self {
        // The user's own options carry the hooks that set a role or a search path.
        let options = user.options().clone();
        let patience = options.get_acquire_timeout().min(Duration::from_secs(10));
        let holders = Arc::new(Holders::new(options.get_max_connections()));
        let reserve = options
            .max_connections(RESERVED)
            .min_connections(0)
            .acquire_timeout(patience.max(Duration::from_secs(2)))
            .test_before_acquire(true)
            .connect_lazy_with((*user.connect_options()).clone());
        Self { user, name, reserve, holders, setup }
    }

    /// A connection from the user's pool, on which `begin` has been sent.
    pub async fn begin(&self, txn: &TxnRef, begin: String) -> Result<Lease<DB>, Error> {
        let start = async {
            let connection = tokio::select! {
                biased;
                connection = self.user.acquire() => connection.map_err(|error| self.no_connection(error))?,
                () = starved(&self.holders, txn) => return Err(self.starve(txn)),
            };
            let mut lease = Lease::new(connection, Some(self.holders.hold(txn.id())));
            lease.begin(begin).await.map_err(|error| Error::store(self.name, error))?;
            Ok(lease)
        };
        let lease = txn.unless_stopped(start).await??;
        // An abort that came meanwhile may have looked for this session too early.
        txn.check().map(|()| lease)
    }

    /// A connection from outside the user's pool.
    pub async fn reserved(&self) -> sqlx::Result<Lease<DB>> {
        // The user may have rotated the password since.
        self.reserve.set_connect_options((*self.user.connect_options()).clone());
        match self.reserve.acquire().await {
            // The pool keeps quiet about a server that refuses connections, so ask once more.
            Err(timeout @ sqlx::Error::PoolTimedOut) => {
                let options = self.user.connect_options();
                let direct = tokio::time::timeout(Duration::from_secs(1), options.connect()).await;
                Err(direct.ok().and_then(Result::err).unwrap_or(timeout))
            }
            connection => {
                let mut lease = Lease::new(connection?, None);
                if let Some(setup) = self.setup {
                    lease.send(setup.into()).await?;
                }
                Ok(lease)
            }
        }
    }

    /// A reserved connection for ending the session of `xid`, which then never returns to the pool.
    pub async fn reserved_to_end(&self, xid: &Xid) -> sqlx::Result<Lease<DB>> {
        self.holders.condemn(xid.txn());
        self.reserved().await
    }

    /// The markers of `log`, if the store is a decider.
    pub async fn marks(&self, markers: Option<&Markers>, log: LogId) -> Result<Vec<Xid>, BoxError>
    where
        Lease<DB>: Texts,
    {
        let Some(markers) = markers else { return Ok(Vec::new()) };
        let mut lease = self.reserved().await?;
        let marks = markers.list(&mut lease, log).await?;
        lease.release();
        Ok(marks)
    }

    pub async fn remove_marks(
        &self,
        markers: Option<&Markers>,
        marks: &[Xid],
    ) -> Result<(), BoxError>
    where
        Lease<DB>: Texts,
    {
        let Some(markers) = markers else { return Ok(()) };
        let mut lease = self.reserved().await?;
        markers.remove(&mut lease, marks).await?;
        lease.release();
        Ok(())
    }

    fn no_connection(&self, error: sqlx::Error) -> Error {
        if !matches!(error, sqlx::Error::PoolTimedOut) {
            return Error::store(self.name, error);
        }
        let options = self.user.options();
        let why = format!(
            "its pool of {} gave no connection within {:?}; check that the server is up, or make \
             the pool larger",
            options.get_max_connections(),
            options.get_acquire_timeout(),
        );
        Error::store(self.name, why)
    }

    fn starve(&self, txn: &TxnRef) -> Error {
        let why = format!(
            "all {} connections of its pool are held by transactions that wait for a connection \
             themselves; make the pool larger, or use stores in one order and without nesting",
            self.user.options().get_max_connections()
        );
        let reason = AbortReason::new(AbortKind::PartTimeout).with_participant(self.name);
        let reason = reason
            .with_source(why)
            .with_retryable(dtm_core::internal::stores::outer_transactions(txn).is_empty());
        txn.doom(reason.clone());
        reason.into()
    }
}
