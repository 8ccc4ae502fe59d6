//! Objects in S3, Google Cloud Storage, Azure or a folder, which commit with your database.
//!
//! A new object can be read by the time that its transaction's rows can, and is removed if that aborts or
//! its process dies. A deletion or a replacement takes effect only after the commit. One of your SQL
//! stores keeps track of them, so the node needs no log.
//!
//! ```no_run
//! use dtm_rm::objects::Bucket;
//! use object_store::local::LocalFileSystem;
//!
//! # #[cfg(feature = "postgres")]
//! # async fn run(node: dtm_core::Node, db: dtm_rm::postgres::Postgres) -> anyhow::Result<()> {
//! let bucket = Bucket::folder(LocalFileSystem::new_with_prefix("media")?); // Or `Bucket::new`, for a cloud.
//! let media = db.objects("media", bucket).await?;
//!
//! let txn = node.begin().await?;
//! media.put(&txn, "invoices/7.txt", "3 teas").await?;
//! sqlx::query("insert into invoices values (7)").execute(db.on(&txn)).await?;
//! txn.commit().await?;
//! # Ok(()) }
//! ```

mod bucket;
mod entry;
mod folder;
mod plan;
mod upload;

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

pub use bucket::Bucket;
use bucket::{OWN, found};
use bytes::Bytes;
use dtm_core::kit::{NodeRef, Under, local, savepoints_of_caller};
use dtm_core::{BoxError, Error, JobAdmin, Name, TxnRef};
use entry::{Entry, Version};
use futures::{Stream, stream};
use object_store::path::Path;
use object_store::{Attribute, AttributeValue, Attributes, GetResult, ObjectStoreExt};
use plan::{Next, Plan};
use tokio::sync::{Mutex, OwnedMappedMutexGuard, OwnedMutexGuard};
use upload::{Cutter, MAX_PARTS, MAX_PARTS_TO_COPY, PART};

use crate::jobs::pledges::{Pledges, decode, encode};
use crate::sql::Carrier;

const MAX_KEY: usize = 1_024;
/// For one transaction.
const MAX_KEYS: usize = 10_000;

/// The objects of one bucket. A SQL store's `objects` gives it. It is cheap to clone.
///
/// A transaction that puts or deletes a key has it until its work there is finished. Another waits for up
/// to 30 s, and then aborts with a conflict. Each method is safe to cancel. After one that fails or is
/// cancelled, the key is as it was.
#[derive(Clone)]
pub struct Objects {
    pledges: Arc<Pledges>,
    bucket: Arc<Bucket>,
    attributes: Attributes,
}

/// A transaction's keys, by the address of their `Pledges`. Calls on one key take turns.
#[derive(Default)]
struct Slots(parking_lot::Mutex<HashMap<(usize, Path), Slot>>);

type Slot = Arc<Mutex<Option<Entry>>>;
type Taken = OwnedMappedMutexGuard<Option<Entry>, Entry>;

impl Objects {
    /// Makes or replaces the object at `key`. The upload is over when this returns.
    ///
    /// A key is used as it is written, but for a slash at either end. It has up to 1,024 bytes, and no part that is empty, `.` or `..`.
    pub async fn put(
        &self,
        txn: &TxnRef,
        key: impl AsRef<str>,
        contents: impl Into<Bytes>,
    ) -> Result<(), Error> {
        self.put_stream(
            txn,
            key,
            stream::iter([Ok::<_, std::convert::Infallible>(contents.into())]),
        )
        .await
    }

    /// As [`Self::put`], for up to 78 GiB, or 5 GiB in place of another object. It holds about 40 MiB at a
    /// time. The transaction's timeout must leave time for it.
    pub async fn put_stream<E: Into<BoxError>>(
        &self,
        txn: &TxnRef,
        key: impl AsRef<str>,
        contents: impl Stream<Item = Result<Bytes, E>>,
    ) -> Result<(), Error> {
        let under = savepoints_of_caller(txn);
        let (slot, mut entry) = txn.unless_stopped(self.take(txn, key.as_ref())).await??;
        let (pledge, bucket, attributes) =
            (entry.pledge.clone(), self.bucket.clone(), self.attributes.clone());
        let mut contents = Cutter::new(contents);
        let first =
            txn.unless_stopped(contents.next()).await?.map_err(|error| self.failed(error))?;
        if first.content_length() < PART {
            let put = async move { (entry.put_whole(&bucket, attributes, first).await, entry) };
            let (place, entry) = pledge.errand(txn, put).await?;
            return self.keep(
                txn,
                slot,
                entry,
                Version::At(place.map_err(|error| self.failed(error))?),
                under,
            );
        }
        let begin = async move { (entry.begin_upload(&bucket, attributes).await, entry) };
        let (upload, mut entry) = pledge.errand(txn, begin).await?;
        let upload = upload.map_err(|error| self.failed(error))?;
        let most = if upload.key == entry.undo.key { MAX_PARTS } else { MAX_PARTS_TO_COPY };
        let send = contents.send(first, &self.bucket, &upload, most);
        let parts = txn.unless_stopped(send).await?.map_err(|error| self.failed(error))?;
        let (bucket, version) = (self.bucket.clone(), Version::At(upload.key.clone()));
        let complete = async move {
            bucket
                .uploads
                .complete_multipart(&Path::parse(&upload.key)?, &upload.id, parts)
                .await?;
            entry.undo.uploads.pop();
            Ok::<_, BoxError>(entry)
        };
        let entry = pledge.errand(txn, complete).await?.map_err(|error| self.failed(error))?;
        self.keep(txn, slot, entry, version, under)
    }

    /// Deletes the object at `key`, if there is one, after the commit.
    pub async fn delete(&self, txn: &TxnRef, key: impl AsRef<str>) -> Result<(), Error> {
        let under = savepoints_of_caller(txn);
        let (slot, entry) = txn.unless_stopped(self.take(txn, key.as_ref())).await??;
        self.keep(txn, slot, entry, Version::Deleted, under)
    }

    /// The object as `txn` has left it, or else as the latest commit has, even if that has not reached the
    /// bucket yet. It waits for no other transaction, and locks nothing.
    pub async fn get(
        &self,
        txn: &TxnRef,
        key: impl AsRef<str>,
    ) -> Result<Option<GetResult>, Error> {
        let key = self.parse(key.as_ref())?;
        let slot =
            local::<Slots>(txn).0.lock().get(&self.slot_of(&key)).cloned().unwrap_or_default();
        let read = async {
            let own = slot.lock().await.as_ref().and_then(Entry::latest);
            let known = if own.is_some() { own } else { self.committed(&key).await? };
            let place = match &known {
                Some(Version::At(place)) => Some(Path::parse(place)?),
                Some(Version::Deleted) => return Ok(None),
                None => None,
            };
            // What is staged goes once it has been copied to the key.
            for place in place.iter().chain([&key]) {
                if let Some(mut object) = found(self.bucket.client.get(place).await)? {
                    object.meta.location = key.clone();
                    // Another transaction may have put it there meanwhile.
                    let is_gone = known.is_none()
                        && matches!(self.committed(&key).await?, Some(Version::Deleted));
                    return Ok((!is_gone).then_some(object));
                }
            }
            Ok::<_, BoxError>(None)
        };
        txn.check()?;
        txn.unless_stopped(read).await?.map_err(|error| self.failed(error))
    }

    /// A handle whose puts also set this attribute, such as `Attribute::ContentType`. A folder keeps none.
    #[must_use]
    pub fn with(&self, attribute: Attribute, value: impl Into<AttributeValue>) -> Self {
        let mut other = self.clone();
        if self.bucket.folder.is_none() {
            other.attributes.insert(attribute, value.into());
        }
        other
    }

    /// The handle for the changes and clean-ups that have failed.
    pub fn admin(&self) -> JobAdmin {
        self.pledges.admin()
    }

    pub(crate) async fn open(
        node: &NodeRef,
        carrier: &(dyn Fn() -> Arc<dyn Carrier> + Sync),
        name: &str,
        bucket: Bucket,
    ) -> Result<Self, Error> {
        let (name, bucket) = (Name::new(name)?, Arc::new(bucket));
        bucket.check().await.map_err(|error| Error::store(name, error))?;
        let pledges = Pledges::open(node, carrier, "objects", name, bucket.clone()).await?;
        Ok(Self { pledges, bucket, attributes: Attributes::new() })
    }

    /// What is committed at `key`, if the bucket may show something else.
    async fn committed(&self, key: &Path) -> Result<Option<Version>, BoxError> {
        let Some(body) = self.pledges.peek(key.as_ref()).await? else { return Ok(None) };
        Ok(match decode::<Plan>(&body)?.next {
            Next::Delete | Next::DeleteAgain => Some(Version::Deleted),
            Next::Replace { from } => Some(Version::At(from)),
            Next::Nothing => None,
        })
    }

    /// Takes `key` for `txn`, and then the caller's turn on it.
    async fn take(&self, txn: &TxnRef, key: &str) -> Result<(Slot, Taken), Error> {
        let (key, slots) = (self.parse(key)?, local::<Slots>(txn));
        self.pledges.admit(txn)?;
        let slot = {
            let (mut slots, name) = (slots.0.lock(), self.slot_of(&key));
            if slots.len() >= MAX_KEYS && !slots.contains_key(&name) {
                return Err(Error::Limit(format!(
                    "a transaction changes at most {MAX_KEYS} objects; use several"
                )));
            }
            slots.entry(name).or_default().clone()
        };
        let mut place = slot.clone().lock_owned().await;
        let entry = match place.take() {
            Some(entry) => entry,
            None => {
                let (bucket, next) = (self.bucket.client.to_string(), Next::Nothing);
                let undo = Plan {
                    bucket,
                    key: key.to_string(),
                    next,
                    uploads: Vec::new(),
                    staged: Vec::new(),
                };
                let body = encode(&undo).map_err(|error| self.failed(error))?;
                let pledge = self.pledges.pledge(txn, key.as_ref(), body).await?;
                Entry { pledge, key, undo, is_replacing: None, versions: Vec::new() }
            }
        };
        let mut entry = OwnedMutexGuard::map(place, |place| place.insert(entry));
        if entry.is_replacing.is_none() {
            entry.is_replacing =
                Some(self.bucket.has(&entry.key).await.map_err(|error| self.failed(error))?);
        }
        Ok((slot, entry))
    }

    fn keep(
        &self,
        txn: &TxnRef,
        slot: Slot,
        mut entry: Taken,
        version: Version,
        under: Under,
    ) -> Result<(), Error> {
        let bucket = self.bucket.clone();
        let vote = async move {
            slot.lock().await.as_ref().ok_or("its key was never taken")?.vote(&bucket).await
        };
        entry.pledge.keep(txn, vote)?;
        entry.versions.push((version, under));
        Ok(())
    }

    fn parse(&self, key: &str) -> Result<Path, Error> {
        if key.len() > MAX_KEY {
            return Err(Error::Limit(format!(
                "an object's key has at most {MAX_KEY} bytes; shorten it"
            )));
        }
        let refuse = |why: &str| {
            Error::Invalid(format!("{key:?} cannot be an object's key: {why}; change it"))
        };
        let path = Path::parse(key).map_err(|_| {
            refuse("it has a control character, or a part that is empty, `.` or `..`")
        })?;
        let refusal = match path.parts().next() {
            None => Some("it is empty".into()),
            _ if key.contains(['\u{fffe}', '\u{ffff}']) => {
                Some("it has a character that XML lacks".into())
            }
            Some(first) if first.as_ref() == OWN => Some(format!("`{OWN}` is for dtm's own")),
            Some(_) => self.bucket.folder.as_ref().and_then(|folder| folder.refusal(&path)),
        };
        refusal.map_or(Ok(path), |why| Err(refuse(&why)))
    }

    fn slot_of(&self, key: &Path) -> (usize, Path) {
        (Arc::as_ptr(&self.pledges).addr(), key.clone())
    }

    fn failed(&self, error: impl Into<BoxError>) -> Error {
        Error::store(self.pledges.name, error)
    }
}

impl fmt::Debug for Objects {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Objects").field(&self.pledges.name).field(&self.bucket).finish()
    }
}
