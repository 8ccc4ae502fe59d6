//! Deleting cached keys once a transaction has committed.

use std::time::Duration;

use dtm_core::rm::{Ack, Context, Declared, Participant, ResourceManager, Savepoint, Vote};
use dtm_core::{BoxError, Error, Name, Node, TxnRef, async_trait};
use redis::aio::ConnectionManager;

use crate::staged::List;

const PAUSE: Duration = Duration::from_millis(500);

/// A Redis cache whose keys are deleted when a transaction commits. It is cheap to clone.
///
/// It is volatile: it costs no log write and never aborts a transaction, but a crash between the
/// commit and the delete leaves the keys stale. So give cached keys an expiry. While Redis is down,
/// the transaction stays undelivered and the node keeps trying.
#[derive(Clone, Debug)]
pub struct Cache(Declared<Manager>);

#[derive(Participant)]
#[participant(volatile, state = Stale)]
struct Manager {
    #[participant(name)]
    name: Name,
    connection: ConnectionManager,
}

#[derive(Default)]
struct Stale(List<Vec<u8>>);

impl Cache {
    /// Declares the database behind `connection` as `name`.
    pub async fn declare(
        node: &Node,
        name: &str,
        connection: ConnectionManager,
    ) -> Result<Self, Error> {
        node.declare(Manager { name: Name::new(name)?, connection }).await.map(Self)
    }

    /// Deletes `key` once `txn` has committed, or may have. Cancelling this call is safe.
    ///
    /// The delete runs beside the other stores' commits. A reader that misses just then may cache
    /// the old value again, which the expiry bounds.
    pub async fn invalidate(&self, txn: &TxnRef, key: impl AsRef<[u8]>) -> Result<(), Error> {
        let key = key.as_ref().to_vec();
        self.0.join(txn).await?.0.push(self.0.name(), key)
    }

    /// The connection, for reading and filling the cache.
    pub fn connection(&self) -> ConnectionManager {
        self.0.connection.clone()
    }

    /// Withdraws the cache, as [`Declared::forget`] does.
    pub fn forget(self) {
        self.0.forget();
    }
}

#[async_trait]
impl ResourceManager for Manager {
    async fn prepare(&self, _: &Context, stale: &mut Stale) -> Vote {
        if stale.0.items().is_empty() { Vote::ReadOnly } else { Vote::Listening }
    }

    async fn commit(&self, cx: &Context, stale: Option<&mut Stale>) -> Ack {
        if let Some(stale) = stale {
            self.outcome_lost(cx, stale).await;
        }
        Ack::Forget
    }

    async fn abort(&self, _: &Context, _: Option<&mut Stale>) -> Ack {
        Ack::Forget
    }

    /// It loops, because a volatile manager that answers "not yet" is not asked again.
    async fn outcome_lost(&self, _: &Context, stale: &mut Stale) {
        let mut delete = redis::cmd("UNLINK");
        stale.0.items().iter().for_each(|key| _ = delete.arg(&key[..]));
        while let Err(error) = delete.exec_async(&mut self.connection.clone()).await {
            tracing::debug!(store = %self.name, %error, "cannot invalidate yet");
            tokio::time::sleep(PAUSE).await;
        }
    }

    async fn savepoint(&self, step: Savepoint, stale: &mut Stale) -> Result<(), BoxError> {
        stale.0.savepoint(step);
        Ok(())
    }
}
