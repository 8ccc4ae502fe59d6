//! The key-value store's locks, votes and acknowledgements.
//!
//! Each key's lock comes with a lock on the whole store that says what is going on below it: `CR`
//! for a read and `CW` for a write. A scan takes `PR` there, which shuts out writers and so phantoms.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use dtm_core::rm::{Ack, Context, OnePhase, Participant, ResourceManager, Savepoint, Vote, Work};
use dtm_core::{BoxError, Error, LogId, Name, Xid, async_trait};
use dtm_lock::Mode;
use tokio::task::spawn_blocking;

use super::file::{Change, File, Pairs, Range, Writes};
use super::writer::{Receipt, Writer};
use crate::reader_vote;
use crate::staged::{Format, Held, Keys};

#[derive(Participant)]
#[participant(state = Changes)]
pub(super) struct Manager {
    #[participant(name)]
    name: Name,
    pub file: Arc<File>,
    writer: Writer,
    keys: Keys,
}

/// One transaction's share of the store.
#[derive(Default)]
pub(crate) struct Changes {
    pub(super) writes: Writes,
    pub(super) size: usize,
    savepoints: Vec<Undo>,
    locks: Held,
    one_phase: Option<OnePhaseCommit>,
}

/// A one-phase commit that is under way. Its keys stay locked, so it can be written again.
struct OnePhaseCommit {
    writes: Arc<Writes>,
    /// Of the attempt that is being written.
    receipt: Option<Receipt>,
}

/// What a savepoint goes back to.
struct Undo {
    size: usize,
    /// For each key written since, the transaction's write to it before, if it had one.
    earlier: BTreeMap<Vec<u8>, Option<Option<Vec<u8>>>>,
}

#[async_trait]
impl ResourceManager for Manager {
    async fn prepare(&self, cx: &Context, changes: &mut Changes) -> Vote {
        if changes.writes.is_empty() {
            return reader_vote(cx);
        }
        Format::KV.vote(&changes.writes)
    }

    async fn commit_one_phase(&self, cx: &Context, changes: &mut Changes) -> OnePhase {
        if changes.writes.is_empty() {
            changes.locks.release();
            return OnePhase::Committed;
        }
        if cx.is_read_only() {
            return OnePhase::Declined;
        }
        let writes = Arc::new(std::mem::take(&mut changes.writes));
        changes.one_phase = Some(OnePhaseCommit { writes, receipt: None });
        self.verify(cx, Some(changes)).await
    }

    async fn verify(&self, _: &Context, changes: Option<&mut Changes>) -> OnePhase {
        let Some(Changes { one_phase: Some(OnePhaseCommit { writes, receipt }), locks, .. }) =
            changes
        else {
            return OnePhase::Unknowable;
        };
        let submit =
            || self.writer.submit(&self.file, Change::Apply(None, writes.clone()), locks.owner());
        let written = receipt.get_or_insert_with(submit).await;
        *receipt = None;
        match written {
            Ok(Ok(())) => {
                locks.release();
                OnePhase::Committed
            }
            Ok(Err(error)) => OnePhase::Unknown(error.into()),
            Err(stopped) => OnePhase::Unknown(stopped.into()),
        }
    }

    async fn commit(&self, cx: &Context, changes: Option<&mut Changes>) -> Ack {
        if cx.payload().is_none() {
            return self.abort(cx, changes).await;
        }
        let apply = async {
            let change = Change::Apply(Some(*cx.xid()), Arc::new(Format::KV.decode(cx)?));
            let locks = changes.as_ref().and_then(|changes| changes.locks.owner());
            self.writer.submit(&self.file, change, locks).await??;
            changes.into_iter().for_each(|changes| changes.locks.release());
            Ok::<_, BoxError>(())
        };
        apply.await.into()
    }

    async fn abort(&self, _: &Context, changes: Option<&mut Changes>) -> Ack {
        changes.into_iter().for_each(|changes| changes.locks.release());
        Ack::Forget
    }

    async fn interrupt(&self, cx: &Context) -> bool {
        self.keys.interrupt(cx.xid().txn());
        true
    }

    async fn savepoint(&self, step: Savepoint, changes: &mut Changes) -> Result<(), BoxError> {
        changes.savepoint(step);
        Ok(())
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        Ok(Vec::new())
    }

    async fn identity(&self) -> Result<Option<String>, BoxError> {
        Ok(Some(self.file.identity()))
    }

    async fn restore(&self, cx: &Context) -> Result<Option<Changes>, BoxError> {
        if self.file.is_marked(cx.xid())? {
            return Ok(None);
        }
        let mut changes = Changes::default();
        self.keys.restore(&mut changes.locks, None, Mode::CW).await?;
        for key in Format::KV.decode::<Writes>(cx)?.keys() {
            self.keys.restore(&mut changes.locks, Some(key), Mode::CW).await?;
        }
        Ok(Some(changes))
    }

    async fn marks(&self, _: LogId) -> Result<Vec<Xid>, BoxError> {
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
        Ok(Self { name, file, writer: Writer::default(), keys: Keys::exclusive(name) })
    }

    /// Locks one key, or the whole store. A deadlock aborts the transaction.
    pub async fn lock(
        &self,
        work: &mut Work<'_, Self>,
        key: Option<&[u8]>,
        mode: Mode,
    ) -> Result<(), Error> {
        let txn = work.txn();
        if key.is_some() {
            let intent = if mode == Mode::EX { Mode::CW } else { Mode::CR };
            self.keys.lock(&mut work.locks, txn, None, intent).await?;
        }
        self.keys.lock(&mut work.locks, txn, key, mode).await
    }

    pub async fn range(&self, range: Range, own: Writes, limit: usize) -> Result<Pairs, BoxError> {
        let file = self.file.clone();
        spawn_blocking(move || file.range(&range, own, limit)).await?
    }
}

impl Changes {
    pub(super) fn write(&mut self, key: &[u8], value: Option<&[u8]>) {
        let earlier = self.writes.insert(key.to_vec(), value.map(<[u8]>::to_vec));
        if let Some(undo) = self.savepoints.last_mut() {
            undo.earlier.entry(key.to_vec()).or_insert(earlier);
        }
    }

    fn savepoint(&mut self, step: Savepoint) -> Option<()> {
        if let Savepoint::Set(_) = step {
            self.savepoints.push(Undo { size: self.size, earlier: BTreeMap::new() });
            return Some(());
        }
        let Undo { size, earlier } = self.savepoints.pop()?;
        let undoes = matches!(step, Savepoint::RollBack(_));
        self.size = if undoes { size } else { self.size };
        for (key, earlier) in earlier {
            match earlier {
                Some(write) if undoes => drop(self.writes.insert(key, write)),
                None if undoes => drop(self.writes.remove(&key)),
                _ => drop(self.savepoints.last_mut()?.earlier.entry(key).or_insert(earlier)),
            }
        }
        Some(())
    }
}
