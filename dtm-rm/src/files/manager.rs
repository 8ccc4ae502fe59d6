//! The folder's votes and acknowledgements.

use std::path::PathBuf;
use std::sync::Arc;

use dtm_core::rm::{Ack, Context, Participant, ResourceManager, Savepoint, Vote, Work};
use dtm_core::{BoxError, Error, LogId, Name, Xid, async_trait};
use dtm_lock::Mode;
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;

use super::folder::{DONE, Folder, SPOOL, removed_folders, spooled};
use super::plan::{self, Change, Plan};
use crate::staged::{Format, Held, Keys, List};

#[derive(Participant)]
#[participant(state = Changes)]
pub(super) struct Manager {
    #[participant(name)]
    name: Name,
    folder: Arc<Folder>,
    pub keys: Keys,
}

#[derive(Default)]
pub(crate) struct Changes {
    pub(super) locks: Held,
    /// By operation, for savepoints. `plan` is their sum.
    history: List<Vec<Change>>,
    plan: Plan,
    numbers: u64,
    /// A cancelled call's blocking work goes on, so the next call waits for it here.
    turn: Arc<Mutex<()>>,
}

#[async_trait]
impl ResourceManager for Manager {
    async fn prepare(&self, cx: &Context, changes: &mut Changes) -> Vote {
        let (xid, plan) = (*cx.xid(), changes.plan.clone());
        if plan.is_empty() {
            // Recovery must never find a spool whose transaction committed with no plan.
            let cleared = self.run(Some(changes), move |folder| folder.discard(&xid)).await;
            return cleared.map_or_else(Vote::veto, |()| crate::reader_vote(cx));
        }
        let prepared = self.run(Some(changes), move |folder| folder.prepare(&xid, &plan)).await;
        prepared.map_or_else(Vote::veto, |()| Format::FILES.vote(&changes.plan))
    }

    async fn commit(&self, cx: &Context, changes: Option<&mut Changes>) -> Ack {
        if cx.payload().is_none() {
            changes.into_iter().for_each(|changes| changes.locks.release());
            return Ack::Forget;
        }
        let (xid, plan) = (*cx.xid(), Format::FILES.decode(cx));
        match self.run(changes.as_deref(), move |folder| folder.apply(&xid, &plan?)).await {
            Ok(found) => {
                changes.into_iter().for_each(|changes| changes.locks.release());
                if found { Ack::Forget } else { Ack::Missing }
            }
            Err(error) => Ack::Remember(error),
        }
    }

    async fn abort(&self, cx: &Context, mut changes: Option<&mut Changes>) -> Ack {
        let xid = *cx.xid();
        changes.iter_mut().for_each(|changes| changes.locks.release());
        self.run(changes.as_deref(), move |folder| folder.remove(SPOOL, &xid)).await.into()
    }

    /// Recovery removes what the transaction has spooled.
    async fn interrupt(&self, cx: &Context) -> bool {
        self.keys.interrupt(cx.xid().txn());
        true
    }

    async fn savepoint(&self, step: Savepoint, changes: &mut Changes) -> Result<(), BoxError> {
        changes.history.savepoint(step);
        if let Savepoint::RollBack(_) = step {
            let all = changes.history.items().iter().flatten();
            changes.plan = all.map(|change| (change.path.clone(), change.contents)).collect();
        }
        Ok(())
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        self.run(None, |folder| folder.list(SPOOL)).await
    }

    async fn identity(&self) -> Result<Option<String>, BoxError> {
        Ok(Some(self.folder.identity.clone()))
    }

    async fn restore(&self, cx: &Context) -> Result<Option<Changes>, BoxError> {
        let (xid, mut changes) = (*cx.xid(), Changes::default());
        if self.run(None, move |folder| folder.is_done(&xid)).await? {
            return Ok(None);
        }
        for path in Format::FILES.decode::<Plan>(cx)?.keys() {
            for (name, mode) in
                plan::folders(path).map(|it| (it, Mode::CR)).chain([(&**path, Mode::CW)])
            {
                self.keys.restore(&mut changes.locks, Some(name.as_bytes()), mode).await?;
            }
        }
        Ok(Some(changes))
    }

    async fn marks(&self, _: LogId) -> Result<Vec<Xid>, BoxError> {
        let names = self.run(None, |folder| folder.list(DONE)).await?;
        Ok(names.iter().filter_map(|name| name.parse().ok()).collect())
    }

    async fn remove_marks(&self, marks: &[Xid]) -> Result<(), BoxError> {
        let marks = marks.to_vec();
        self.run(None, move |folder| marks.iter().try_for_each(|xid| folder.remove(DONE, xid)))
            .await
    }
}

impl Manager {
    pub async fn open(name: Name, path: PathBuf) -> Result<Self, BoxError> {
        let folder = Arc::new(spawn_blocking(move || Folder::open(&path)).await??);
        Ok(Self { name, folder, keys: Keys::exclusive(name) })
    }

    /// Where the contents of `path` are, for this transaction. It fails unless a file could be there.
    pub async fn locate(
        &self,
        work: &Work<'_, Self>,
        path: &str,
    ) -> Result<Option<String>, BoxError> {
        plan::admit(&work.plan, path)?;
        if let Some(contents) = work.plan.get(path) {
            return Ok(contents.map(|number| spooled(work.xid(), number)));
        }
        let (removed, path) = (removed_folders(&work.plan, path), path.to_owned());
        self.run(None, move |folder| Ok(folder.has_file(&path, &removed)?.then_some(path))).await
    }

    /// Does blocking work on a transaction's spool.
    pub async fn spool<T: Send + 'static>(
        &self,
        work: &Work<'_, Self>,
        job: impl FnOnce(&Folder, &Xid) -> Result<T, BoxError> + Send + 'static,
    ) -> Result<T, BoxError> {
        let xid = *work.xid();
        self.run(Some(work), move |folder| job(folder, &xid)).await
    }

    async fn run<T: Send + 'static>(
        &self,
        changes: Option<&Changes>,
        job: impl FnOnce(&Folder) -> Result<T, BoxError> + Send + 'static,
    ) -> Result<T, BoxError> {
        let turn =
            changes.map(|changes| changes.turn.clone()).unwrap_or_default().lock_owned().await;
        let (folder, locks) = (self.folder.clone(), changes.and_then(|it| it.locks.owner()));
        spawn_blocking(move || {
            let _held = (turn, locks);
            job(&folder)
        })
        .await?
    }
}

impl Changes {
    pub(super) fn next_number(&mut self) -> u64 {
        self.numbers += 1;
        self.numbers
    }

    pub(super) fn add(&mut self, store: Name, changes: Vec<Change>) -> Result<(), Error> {
        let sum: Vec<_> = changes.iter().map(|it| (it.path.clone(), it.contents)).collect();
        self.history.push(store, changes)?;
        self.plan.extend(sum);
        Ok(())
    }
}
