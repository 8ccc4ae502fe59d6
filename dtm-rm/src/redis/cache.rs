//! Deleting cached keys once a transaction has committed.

use std::collections::BTreeMap;
use std::time::Duration;

use dtm_core::rm::{Ack, Context, Declared, Participant, ResourceManager, Savepoint, Vote};
use dtm_core::{BoxError, Error, FullText, Name, Node, TxnRef, async_trait};
use redis::aio::{ConnectionManager, ConnectionManagerConfig};
use redis::{Client, ConnectionAddr, ErrorKind, RedisError, ServerErrorKind};

use super::failover::leave_a_replica;
use crate::staged::List;

const PAUSE: Duration = Duration::from_millis(500);

/// A Redis cache whose keys are deleted when a transaction commits. It is cheap to clone.
///
/// It is volatile: it costs no log write and never aborts a transaction, but a crash between the
/// commit and the delete leaves the keys stale. So give cached keys an expiry. While Redis is down,
/// the transaction stays undelivered and the node keeps trying.
///
/// On Redis Cluster it follows each key to its node.
#[derive(Clone, Debug)]
pub struct Cache(Declared<Manager>);

struct Manager {
    name: Name,
    connection: ConnectionManager,
    /// How to log in to the other nodes of a cluster.
    client: Client,
}

/// The keys that belong on other nodes of a cluster, by address.
type Elsewhere<'k> = BTreeMap<String, Vec<&'k [u8]>>;

#[derive(Default)]
struct Stale(List<Vec<u8>>);

impl Cache {
    /// Declares the database that `client` leads to as `name`. It does not wait for the server.
    ///
    /// The other nodes of a cluster are reached with the same user, password and TLS settings.
    pub async fn declare(node: &Node, name: &str, client: Client) -> Result<Self, Error> {
        let name = Name::new(name)?;
        let connection = client.get_connection_manager_lazy(ConnectionManagerConfig::new());
        let connection = connection.map_err(|error| Error::store(name, error))?;
        node.declare(Manager { name, connection, client }).await.map(Self)
    }

    /// Deletes `key` once `txn` has committed, or may have. Cancelling this call is safe.
    ///
    /// The delete follows the commits of this node's SQL stores. A reader that read the old row
    /// before that may still cache it afterwards, which the expiry bounds.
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

impl Participant for Manager {
    type State = Stale;

    fn name(&self) -> &str {
        self.name.as_str()
    }

    fn is_volatile(&self) -> bool {
        true
    }

    fn commits_last(&self) -> bool {
        true
    }
}

#[async_trait]
impl ResourceManager for Manager {
    async fn prepare(&self, _: &Context, stale: &mut Stale) -> Vote {
        if stale.0.items().is_empty() { Vote::ReadOnly } else { Vote::Listening }
    }

    async fn commit(&self, _: &Context, stale: Option<&mut Stale>) -> Ack {
        let Some(stale) = stale else { return Ack::Forget };
        self.delete(stale.0.items()).await.into()
    }

    async fn abort(&self, _: &Context, _: Option<&mut Stale>) -> Ack {
        Ack::Forget
    }

    /// It loops, because this call is made only once.
    async fn outcome_lost(&self, _: &Context, stale: &mut Stale) {
        while let Err(error) = self.delete(stale.0.items()).await {
            tracing::warn!(store = %self.name, error = error.full_text(), "cannot invalidate yet");
            tokio::time::sleep(PAUSE).await;
        }
    }

    async fn ping(&self) -> Result<(), BoxError> {
        super::failover::ping(&self.connection).await
    }

    async fn savepoint(&self, step: Savepoint, stale: &mut Stale) -> Result<(), BoxError> {
        stale.0.savepoint(step);
        Ok(())
    }
}

impl Manager {
    /// One command for each key, since a cluster refuses one whose keys lie in two slots.
    async fn delete(&self, keys: &[Vec<u8>]) -> Result<(), BoxError> {
        let mut pipeline = redis::pipe();
        keys.iter().for_each(|key| _ = pipeline.cmd("UNLINK").arg(&key[..]));
        let deleted = pipeline.exec_async(&mut self.connection.clone()).await;
        let Err(error) = leave_a_replica(&self.connection, deleted).await else { return Ok(()) };
        for (address, keys) in redirections(error, keys)? {
            self.delete_at(&address, &keys).await.map_err(|error| {
                format!("cannot delete keys on the cluster's node {address:?}: {error}")
            })?;
        }
        Ok(())
    }

    async fn delete_at(&self, address: &str, keys: &[&[u8]]) -> Result<(), BoxError> {
        let (host, port) = address.rsplit_once(':').ok_or("that is no address")?;
        let (host, port) = (host.to_owned(), port.parse()?);
        let info = self.client.get_connection_info();
        let mut there = info.addr().clone();
        match &mut there {
            ConnectionAddr::TcpTls { host: name, port: number, .. } => {
                (*name, *number) = (host, port)
            }
            plain => *plain = ConnectionAddr::Tcp(host, port),
        }
        let client = Client::open(info.clone().set_addr(there))?;
        let mut pipeline = redis::pipe();
        keys.iter().for_each(|key| _ = pipeline.cmd("UNLINK").arg(key));
        Ok(pipeline.exec_async(&mut client.get_multiplexed_async_connection().await?).await?)
    }
}

/// Where the keys of a failed pipeline belong. It fails if anything else went wrong, or if a slot is
/// on the move.
fn redirections(error: RedisError, keys: &[Vec<u8>]) -> Result<Elsewhere<'_>, RedisError> {
    let Some(answers) = error.clone().into_server_errors() else { return Err(error) };
    let mut elsewhere = Elsewhere::new();
    for (place, answer) in answers.iter() {
        let answer = RedisError::from(answer.clone());
        let moved = answer.kind() == ErrorKind::Server(ServerErrorKind::Moved);
        match answer.redirect_node().filter(|_| moved).zip(keys.get(*place)) {
            Some(((address, _), key)) => elsewhere.entry(address.into()).or_default().push(key),
            None => return Err(answer),
        }
    }
    Ok(elsewhere)
}
