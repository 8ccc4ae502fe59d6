//! Owners, and how one waits for a grant.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use dtm_core::TxnRef;
use dtm_core::internal::locks::{Attachment, LockWait, attachment};

use crate::backend::Backend;
use crate::table::{Flags, LockId, OwnerId, Scope};
use crate::{Error, Lock, LockManager, Mode, Options};

/// Whoever holds locks and waits for them. Deadlock detection takes an owner that waits for one
/// lock to be stuck with all of its others. Clones are the same owner.
///
/// A transaction's owner, from [`LockManager::owner_for`], keeps each lock until the outcome has
/// been delivered, whether or not the guard lives. Asking again for a name gives the same lock, in
/// a mode that covers both requests, and a conversion never lowers it. Its waits end when the
/// transaction does. A changed value block is written at commit, and an abort invalidates it.
#[derive(Clone, Debug)]
pub struct Owner(pub(crate) Arc<Inner>);

#[derive(Debug)]
pub(crate) struct Inner {
    pub manager: LockManager,
    id: OwnerId,
    number: u64,
    txn: Option<TxnRef>,
    /// Its locks are re-entrant, and last until it ends.
    pub holding: bool,
}

/// Undoes a request whose future is dropped, or whose wait fails.
struct Pending<'a> {
    owner: &'a Inner,
    id: LockId,
    /// The mode before a conversion.
    from: Option<Mode>,
}

/// What one look at the table came to.
enum Step {
    Granted(LockId),
    Queued(LockId, Option<Mode>),
    /// Another task of this owner waits for the same lock.
    Busy(LockId),
}

impl Owner {
    /// Releases all of its locks now, whatever guards remain. An `abnormal` end marks their values
    /// as invalid, as a panic does.
    pub fn end(&self, abnormal: bool) {
        self.0.manager.change(|state| state.table.end_owner(self.0.id, abnormal));
    }

    /// Takes a lock on `name`, of 1 to 255 bytes. Dropping the future cancels the request.
    pub async fn lock(&self, name: impl AsRef<[u8]>, mode: Mode) -> Result<Lock, Error> {
        self.lock_with(name, mode, Options::new()).await
    }

    /// As [`Self::lock`], with options.
    pub async fn lock_with(
        &self,
        name: impl AsRef<[u8]>,
        mode: Mode,
        options: Options<'_>,
    ) -> Result<Lock, Error> {
        self.request(Scope::Namespace(options.namespace), name.as_ref(), mode, options).await
    }

    /// The number that listings show for this owner.
    pub fn number(&self) -> u64 {
        self.0.number
    }

    pub(crate) fn new(manager: &LockManager, txn: Option<&TxnRef>, holding: bool) -> Self {
        let mut state = manager.0.lock();
        state.owners += 1;
        let number = state.owners;
        let id = state.table.add_owner(number, txn.map(TxnRef::id), holding);
        drop(state);
        Self(Arc::new(Inner { manager: manager.clone(), id, number, txn: txn.cloned(), holding }))
    }

    pub(crate) fn of_txn(manager: &LockManager, txn: &TxnRef) -> Result<Self, Error> {
        let key = Arc::as_ptr(&manager.0).addr();
        let kept = attachment(txn, key, || KeptByTxn(Self::new(manager, Some(txn), true)))?;
        Ok(kept.0.clone())
    }

    pub(crate) async fn request(
        &self,
        scope: Scope<'_>,
        name: &[u8],
        mode: Mode,
        options: Options<'_>,
    ) -> Result<Lock, Error> {
        let owner = &*self.0;
        let id = owner
            .obtain(options, |table| {
                match owner.holding.then(|| table.find(owner.id, scope, name)).flatten() {
                    Some(id) => owner.convert_step(table, id, mode, options.flags),
                    None => {
                        let id = table.request(owner.id, scope, name, mode, options.flags)?;
                        let granted = table.status(id).is_some_and(|it| it.requested.is_none());
                        Ok(if granted { Step::Granted(id) } else { Step::Queued(id, None) })
                    }
                }
            })
            .await?;
        Ok(Lock { owner: self.clone(), id, invalidates_on_drop: false })
    }
}

impl Inner {
    pub async fn convert(&self, id: LockId, mode: Mode, options: Options<'_>) -> Result<(), Error> {
        let step = |table: &mut dyn Backend| self.convert_step(table, id, mode, options.flags);
        self.obtain(options, step).await.map(drop)
    }

    fn convert_step(
        &self,
        table: &mut dyn Backend,
        id: LockId,
        mode: Mode,
        flags: Flags,
    ) -> Result<Step, Error> {
        let status = table.status(id).ok_or(Error::Ended)?;
        let from = status.granted;
        let to = match from {
            Some(held) if self.holding && held.covers(mode) => return Ok(Step::Granted(id)),
            _ if status.requested.is_some() && flags.no_queue => return Err(Error::NotQueued),
            _ if status.requested.is_some() => return Ok(Step::Busy(id)),
            Some(held) if self.holding => held.with(mode),
            _ => mode,
        };
        table.convert(id, to, flags)?;
        let granted =
            table.status(id).is_some_and(|it| (it.granted, it.requested) == (Some(to), None));
        Ok(if granted { Step::Granted(id) } else { Step::Queued(id, from) })
    }

    async fn obtain(
        &self,
        options: Options<'_>,
        step: impl Fn(&mut dyn Backend) -> Result<Step, Error>,
    ) -> Result<LockId, Error> {
        self.txn.iter().try_for_each(TxnRef::check)?;
        let step = || self.manager.change(|state| step(&mut *state.table));
        let first = match step()? {
            Step::Granted(id) => return Ok(id),
            Step::Queued(id, from) => Ok(Pending { owner: self, id, from }),
            Step::Busy(id) => Err(id),
        };
        let wait = async {
            let mut next = first;
            loop {
                match next {
                    Ok(pending) => return pending.granted().await,
                    Err(busy) => self.settled(busy).await,
                }
                next = match step()? {
                    Step::Granted(id) => return Ok(id),
                    Step::Queued(id, from) => Ok(Pending { owner: self, id, from }),
                    Step::Busy(id) => Err(id),
                };
            }
        };
        // Boxed, so that the future of a request that never waits stays small.
        Box::pin(self.bounded(options, wait)).await
    }

    async fn bounded(
        &self,
        options: Options<'_>,
        wait: impl Future<Output = Result<LockId, Error>>,
    ) -> Result<LockId, Error> {
        let wait = async {
            match options.timeout {
                Some(limit) => {
                    tokio::time::timeout(limit, wait).await.map_err(|_| Error::Timeout)?
                }
                None => wait.await,
            }
        };
        match &self.txn {
            Some(txn) => {
                let _watched = LockWait::begin(txn, self.manager.0.clone());
                txn.unless_stopped(wait).await?
            }
            None => wait.await,
        }
    }

    /// Waits until `id` waits no more, whichever way that ends.
    async fn settled(&self, id: LockId) {
        poll_fn(|cx| {
            let mut state = self.manager.0.lock();
            if state.table.status(id).is_none_or(|status| status.requested.is_none()) {
                return Poll::Ready(());
            }
            state.watch(id, cx.waker());
            Poll::Pending
        })
        .await;
    }
}

impl Pending<'_> {
    async fn granted(self) -> Result<LockId, Error> {
        let id = self.id;
        self.owner.settled(id).await;
        let mut state = self.owner.manager.0.lock();
        let result = match (state.refusals.remove(&id), state.table.status(id)) {
            (Some(error), _) => Err(error),
            (None, Some(_)) => Ok(id),
            (None, None) => Err(Error::Ended),
        };
        std::mem::forget(self);
        result
    }
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        let id = self.id;
        self.owner.manager.change(|state| {
            let waits = state.table.status(id).is_some_and(|status| status.requested.is_some());
            let refused = state.refusals.remove(&id).is_some();
            // If the grant came first, nobody has seen it, so it is taken back.
            match self.from {
                _ if waits => state.table.cancel(id),
                _ if refused || self.owner.holding => {}
                None => state.table.release(id, false),
                Some(from) => {
                    let _ =
                        state.table.convert(id, from, Flags { no_queue: true, ..Flags::default() });
                }
            }
        });
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.manager.change(|state| state.table.end_owner(self.id, std::thread::panicking()));
    }
}

struct KeptByTxn(Owner);

impl Attachment for KeptByTxn {
    fn end(&self, committed: bool) {
        self.0.end(!committed);
    }
}
