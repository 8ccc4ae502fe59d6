//! Listing the messages that were set aside, and replaying them.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::time::Duration;

use dtm_core::kit::NodeRef;
use dtm_core::{BoxError, Error, Name, TxnRef};
use tokio::time::timeout;

use super::SOURCE_HEADER;
use super::copy::{ERROR_HEADER, ORIGIN_HEADER, PART_HEADER};

const PATIENCE: Duration = Duration::from_secs(30);

/// A message that a consumer has set aside.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SetAsideMessage {
    /// What `replay` knows it by.
    pub id: String,
    /// Where it was, as its header `dtm-source` says.
    pub source: String,
    /// Why its last attempt failed.
    pub error: String,
    /// Its Kafka key.
    pub key: Option<Vec<u8>>,
    /// Its other headers. Of RabbitMQ's, only texts.
    pub headers: Vec<(String, Vec<u8>)>,
    /// Its body, whole even if it was set aside in parts. A tombstone has none.
    pub body: Option<Vec<u8>>,
}

/// One message of the place: a copy, or a part of one.
pub(crate) struct Piece<H> {
    pub id: String,
    pub key: Option<Vec<u8>>,
    pub headers: Vec<(String, Vec<u8>)>,
    pub body: Option<Vec<u8>>,
    pub handle: H,
}

/// One reading of the place, from its start to the end that it had at first.
pub(crate) trait Shelf: Send {
    /// What it takes to send a piece back, and to remove it.
    type Handle: Send + Sync;

    fn next(
        &mut self,
    ) -> impl Future<Output = Result<Option<Piece<Self::Handle>>, BoxError>> + Send;

    /// Publishes it to where it came from.
    fn send_back(
        &mut self,
        txn: &TxnRef,
        message: SetAsideMessage,
        pieces: &[Self::Handle],
    ) -> impl Future<Output = Result<(), Error>> + Send;

    /// It comes once the broker has the message again.
    fn remove(&mut self, piece: &Self::Handle)
    -> impl Future<Output = Result<(), BoxError>> + Send;

    /// Puts back what it has read and not removed.
    fn close(&mut self) -> impl Future<Output = ()> + Send {
        async {}
    }
}

/// Puts the parts of copies together.
struct Reading<S: Shelf> {
    store: Name,
    shelf: S,
    /// By their source and origin, and then by their numbers.
    parts: HashMap<[String; 2], BTreeMap<usize, Piece<S::Handle>>>,
}

pub(crate) async fn list<S: Shelf>(
    store: Name,
    shelf: impl Future<Output = Result<S, BoxError>>,
    limit: usize,
) -> Result<Vec<SetAsideMessage>, Error> {
    let (mut reading, mut found) = (Reading::open(store, shelf).await?, Vec::new());
    while found.len() < limit
        && let Some((message, _)) = reading.next().await?
    {
        found.push(message);
    }
    let _ = timeout(PATIENCE, reading.shelf.close()).await;
    Ok(found)
}

/// Replays the message `id`, or all. One that is refused does not keep the others back.
pub(crate) async fn replay<S: Shelf>(
    (store, node): (Name, &NodeRef),
    shelf: impl Future<Output = Result<S, BoxError>>,
    id: Option<&str>,
) -> Result<usize, Error> {
    let (mut reading, node) = (Reading::open(store, shelf).await?, node.upgrade()?);
    let (mut count, mut refusal) = (0, None);
    while let Some((message, pieces)) = reading.next().await? {
        if id.is_some_and(|id| id.trim() != message.id) {
            continue;
        }
        let txn = node.begin().await?;
        let (handle, sent) = (txn.clone(), reading.shelf.send_back(&txn, message, &pieces).await);
        match async {
            sent?;
            txn.commit().await
        }
        .await
        {
            Err(error) if id.is_none() => refusal = Some(error),
            committed => {
                committed?;
                in_time(store, async { Ok(handle.delivered().await?) }).await?;
                for piece in &pieces {
                    in_time(store, reading.shelf.remove(piece)).await?;
                }
                count += 1;
            }
        }
        if id.is_some() {
            break;
        }
    }
    let _ = timeout(PATIENCE, reading.shelf.close()).await;
    let missing = id
        .filter(|_| count == 0)
        .map(|id| Error::Refused(format!("no message {id:?} is set aside there")));
    refusal.or(missing).map_or(Ok(count), Err)
}

impl<S: Shelf> Reading<S> {
    async fn open(
        store: Name,
        shelf: impl Future<Output = Result<S, BoxError>>,
    ) -> Result<Self, Error> {
        let shelf = shelf.await.map_err(|error| Error::store(store, error))?;
        Ok(Self { store, shelf, parts: HashMap::new() })
    }

    /// It passes over a message that no consumer has put there.
    async fn next(&mut self) -> Result<Option<(SetAsideMessage, Vec<S::Handle>)>, Error> {
        while let Some(piece) = in_time(self.store, self.shelf.next()).await? {
            let header = |name| {
                let found = piece.headers.iter().find(|(own, _)| own == name);
                found.map(|(_, value)| String::from_utf8_lossy(value).into_owned())
            };
            let (Some(source), Some(error)) = (header(SOURCE_HEADER), header(ERROR_HEADER)) else {
                continue;
            };
            let numbers = |it: String| {
                it.split_once('/').and_then(|(a, b)| a.parse().ok().zip(b.parse().ok()))
            };
            let (number, count) = header(PART_HEADER).and_then(numbers).unwrap_or((1, 1));
            let whole = [source.clone(), header(ORIGIN_HEADER).unwrap_or_default()];
            let mut parts = self.parts.remove(&whole).unwrap_or_default();
            parts.insert(number, piece);
            if parts.len() < count {
                self.parts.insert(whole, parts);
            } else if let Some((_, Piece { id, key, mut headers, mut body, handle })) =
                parts.pop_first()
            {
                headers.retain(|(name, _)| {
                    ![SOURCE_HEADER, ERROR_HEADER, PART_HEADER].contains(&&**name)
                });
                let mut handles = vec![handle];
                for part in parts.into_values() {
                    body.get_or_insert_default().extend(part.body.unwrap_or_default());
                    handles.push(part.handle);
                }
                return Ok(Some((
                    SetAsideMessage { id, source, error, key, headers, body },
                    handles,
                )));
            }
        }
        Ok(None)
    }
}

async fn in_time<T>(
    store: Name,
    work: impl Future<Output = Result<T, BoxError>>,
) -> Result<T, Error> {
    let late = |_| {
        Err(format!("it has not done that within {PATIENCE:?}; nothing is lost, so try again")
            .into())
    };
    timeout(PATIENCE, work).await.unwrap_or_else(late).map_err(|error| Error::store(store, error))
}

impl fmt::Debug for SetAsideMessage {
    /// Leaves out what is users' data.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut message = f.debug_struct("SetAsideMessage");
        message.field("id", &self.id).field("source", &self.source).finish_non_exhaustive()
    }
}

/// The methods of a broker's public type, which has the field `store`. `$open` gives its [`Shelf`].
macro_rules! set_aside_methods {
    ($open:path) => {
        /// Up to `limit` of the messages that consumers have set aside in `place`, with their errors.
        pub async fn list_set_aside(
            &self,
            place: &str,
            limit: usize,
        ) -> Result<Vec<$crate::broker::SetAsideMessage>, Error> {
            $crate::broker::consume::list(self.store.name(), $open(self, place), limit).await
        }

        /// Sends the message `id` from `place` back to where it came from, and takes it off the list.
        ///
        /// Only the subscriber that set it aside handles it, with all of its attempts, and behind the
        /// later messages of its key. It takes effect once, however often it is replayed.
        pub async fn replay(&self, place: &str, id: &str) -> Result<(), Error> {
            let store = (self.store.name(), self.store.node());
            $crate::broker::consume::replay(store, $open(self, place), Some(id)).await.map(drop)
        }

        /// As [`Self::replay`], for all that `place` has now. It gives their number.
        pub async fn replay_all(&self, place: &str) -> Result<usize, Error> {
            let store = (self.store.name(), self.store.node());
            $crate::broker::consume::replay(store, $open(self, place), None).await
        }
    };
}
pub(crate) use set_aside_methods;
