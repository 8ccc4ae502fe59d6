//! The key-value store's locks, votes and acknowledgements.
//!
//! Each key's lock comes with a lock on the whole store that says what is going on below it: `CR`
//! for a read and `CW` for a write. A scan takes `PR` there, which shuts out writers and so phantoms.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use dtm_core::rm::{Ack, Context, OnePhase, Participant, ResourceManager, Vote, Work};
use dtm_core::{BoxError, Error, Name, TxnId, Xid, async_trait};
use dtm_lock::internal::{end_owner, holding_owner};
use dtm_lock::{LockManager, Mode, Options, Owner};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use super::file::{Change, File, Pairs, Range, Writes};
use super::writer::{Receipt, Writer};

const PAYLOAD_VERSION: u8 = 1;
/// Longer keys share the lock of their start.
const LOCKED_PREFIX: usize = 254;

type Owners = Arc<Mutex<HashMap<TxnId, Owner>>>;

#[derive(Participant)]
#[participant(state = Changes)]
pub(super) struct Manager {
    #[participant(name)]
    name: Name,
    pub file: Arc<File>,
    writer: Writer,
    locks: LockManager,
    /// So that an abort can free the locks of a transaction whose state is in use.
    owners: Owners,
}

/// One transaction's share of the store.
#[derive(Default)]
pub(crate) struct Changes {
    pub(super) writes: Writes,
    pub(super) size: usize,
    locks: Option<Locks>,
    /// Of a one-phase commit that is under way.
    receipt: Option<Receipt>,
}

struct Locks {
    owner: Owner,
    listed: Option<(Owners, TxnId)>,
}

#[async_trait]
impl ResourceManager for Manager {
    async fn prepare(&self, _: &Context, changes: &mut Changes) -> Vote {
        if changes.writes.is_empty() {
            changes.locks = None;
            return Vote::ReadOnly;
        }
        match postcard::to_extend(&changes.writes, vec![PAYLOAD_VERSION]) {
            Ok(payload) => Vote::Staged(payload),
            Err(error) => Vote::veto(error),
        }
    }

    async fn commit_one_phase(&self, cx: &Context, changes: &mut Changes) -> OnePhase {
        if changes.writes.is_empty() {
            changes.locks = None;
            return OnePhase::Committed;
        }
        let change = Change::Apply(None, std::mem::take(&mut changes.writes));
        changes.receipt = Some(self.writer.submit(&self.file, change, changes.owner()));
        self.verify(cx, Some(changes)).await
    }

    async fn verify(&self, _: &Context, changes: Option<&mut Changes>) -> OnePhase {
        let Some(Changes { receipt: Some(receipt), locks, .. }) = changes else {
            return OnePhase::Unknowable;
        };
        let written = receipt.await;
        *locks = None;
        match written {
            Ok(Ok(())) => OnePhase::Committed,
            failure => {
                tracing::error!(store = %self.name, ?failure, "a commit could not be written");
                OnePhase::Unknowable
            }
        }
    }

    async fn commit(&self, cx: &Context, changes: Option<&mut Changes>) -> Ack {
        let apply = async {
            let change = Change::Apply(Some(*cx.xid()), decode(cx)?);
            let locks = changes.as_ref().and_then(|changes| changes.owner());
            self.writer.submit(&self.file, change, locks).await??;
            changes.into_iter().for_each(|changes| changes.locks = None);
            Ok::<_, BoxError>(())
        };
        apply.await.into()
    }

    async fn abort(&self, _: &Context, changes: Option<&mut Changes>) -> Ack {
        changes.into_iter().for_each(|changes| changes.locks = None);
        Ack::Forget
    }

    async fn interrupt(&self, cx: &Context) -> bool {
        let owner = self.owners.lock().remove(&cx.xid().txn());
        owner.iter().for_each(|owner| end_owner(owner, true));
        true
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        Ok(Vec::new())
    }

    async fn identity(&self) -> Result<Option<String>, BoxError> {
        Ok(Some(self.file.identity.clone()))
    }

    async fn restore(&self, cx: &Context) -> Result<Option<Changes>, BoxError> {
        if self.file.is_marked(cx.xid())? {
            return Ok(None);
        }
        // `CW` shuts out readers and writers but not another payload. Two can share a key when the
        // first aborted and the crash came before its end record.
        let (owner, now) = (holding_owner(&self.locks, None), Options::new().no_queue());
        drop(owner.lock_with(lock_name(None), Mode::CW, now).await?);
        for key in decode(cx)?.keys() {
            drop(owner.lock_with(lock_name(Some(key)), Mode::CW, now).await?);
        }
        Ok(Some(Changes { locks: Some(Locks { owner, listed: None }), ..Changes::default() }))
    }

    async fn marks(&self) -> Result<Vec<Xid>, BoxError> {
        let file = self.file.clone();
        spawn_blocking(move || file.marks()).await?
    }

    async fn remove_marks(&self, marks: &[Xid]) -> Result<(), BoxError> {
        Ok(self.writer.submit(&self.file, Change::Unmark(marks.to_vec()), None).await??)
    }
}

impl Manager {
    pub async fn open(name: Name, path: PathBuf) -> Result<Self, BoxError> {
        let file = Arc::new(spawn_blocking(move || File::open(&path)).await??);
        let (writer, locks, owners) = Default::default();
        Ok(Self { name, file, writer, locks, owners })
    }

    /// Locks one key, or the whole store. A deadlock aborts the transaction.
    pub async fn lock(
        &self,
        work: &mut Work<'_, Self>,
        key: Option<&[u8]>,
        mode: Mode,
    ) -> Result<(), Error> {
        let txn = work.txn();
        let Locks { owner, .. } = work.locks.get_or_insert_with(|| {
            let owner = holding_owner(&self.locks, Some(txn));
            self.owners.lock().insert(txn.id(), owner.clone());
            Locks { owner, listed: Some((self.owners.clone(), txn.id())) }
        });
        let take = async {
            if key.is_some() {
                let intent = if mode == Mode::EX { Mode::CW } else { Mode::CR };
                drop(owner.lock(lock_name(None), intent).await?);
            }
            owner.lock(lock_name(key), mode).await.map(drop)
        };
        take.await.map_err(|error| {
            if let dtm_lock::Error::Deadlock(reason) = &error {
                txn.doom(reason.clone().with_participant(self.name));
            }
            txn.check().err().unwrap_or_else(|| Error::store(self.name, error))
        })
    }

    pub async fn range(&self, range: Range, own: Writes, limit: usize) -> Result<Pairs, BoxError> {
        let file = self.file.clone();
        spawn_blocking(move || file.range(&range, own, limit)).await?
    }
}

impl Changes {
    fn owner(&self) -> Option<Owner> {
        self.locks.as_ref().map(|locks| locks.owner.clone())
    }
}

impl Drop for Locks {
    fn drop(&mut self) {
        if let Some((owners, txn)) = &self.listed {
            owners.lock().remove(txn);
        }
    }
}

fn lock_name(key: Option<&[u8]>) -> Vec<u8> {
    match key {
        Some(key) => [b"/", &key[..key.len().min(LOCKED_PREFIX)]].concat(),
        None => b"the whole store".into(),
    }
}

fn decode(cx: &Context) -> Result<Writes, BoxError> {
    match cx.payload() {
        Some([PAYLOAD_VERSION, writes @ ..]) => Ok(postcard::from_bytes(writes)?),
        _ => {
            Err("the log's work for this name is not a key-value store's, or needs a later dtm"
                .into())
        }
    }
}
