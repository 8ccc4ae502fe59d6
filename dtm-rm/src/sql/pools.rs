//! Lending a driver's connections, and knowing which transactions hold them.

use std::sync::Arc;

use dtm_core::{AbortKind, AbortReason, Error, Name, TxnRef, Xid};

use super::holders::Holders;
use super::starvation::starved;
use super::{Driver, Lease, SqlResult};

pub(crate) struct Pools {
    pub driver: Box<dyn Driver>,
    name: Name,
    holders: Arc<Holders>,
    /// Undoes, on a reserved connection, the settings that would change the store's statements.
    setup: Option<&'static str>,
}

impl Pools {
    pub fn new(name: Name, driver: Box<dyn Driver>, setup: Option<&'static str>) -> Self {
        Self { holders: Arc::new(Holders::new(driver.size())), driver, name, setup }
    }

    /// A connection from the user's pool, on which `begin` has been sent.
    pub async fn begin(&self, txn: &TxnRef, begin: String) -> Result<Lease, Error> {
        let start = async {
            let connection = tokio::select! {
                biased;
                connection = self.driver.pooled() => connection,
                () = starved(&self.holders, txn) => return Err(self.starve(txn)),
            };
            let connection = connection.map_err(|error| Error::store(self.name, error))?;
            let mut lease = Lease::new(connection, Some(self.holders.hold(txn.id())));
            lease.begin(begin).await.map_err(|error| Error::store(self.name, error))?;
            Ok(lease)
        };
        let lease = txn.unless_stopped(start).await??;
        // An abort that came meanwhile may have looked for this session too early.
        txn.check().map(|()| lease)
    }

    /// A connection from outside the user's pool.
    pub async fn reserved(&self) -> SqlResult<Lease> {
        let mut lease = Lease::new(self.driver.reserved().await?, None);
        if let Some(setup) = self.setup {
            lease.send(setup.into()).await?;
        }
        Ok(lease)
    }

    /// A reserved connection for ending the session of `xid`, which then never returns to the pool.
    pub async fn reserved_to_end(&self, xid: &Xid) -> SqlResult<Lease> {
        self.holders.condemn(xid.txn());
        self.reserved().await
    }

    fn starve(&self, txn: &TxnRef) -> Error {
        let why = format!(
            "all {} connections of its pool are held by transactions that wait for a connection \
             themselves; make the pool larger, or use stores in one order and without nesting",
            self.driver.size()
        );
        let reason = AbortReason::new(AbortKind::PartTimeout).with_participant(self.name);
        let reason = reason
            .with_source(why)
            .with_retryable(dtm_core::internal::stores::outer_transactions(txn).is_empty());
        txn.doom(reason.clone());
        reason.into()
    }
}
