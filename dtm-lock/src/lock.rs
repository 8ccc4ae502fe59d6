//! A granted lock.

use std::future::poll_fn;
use std::task::Poll;

use crate::backend::Backend;
use crate::table::{LockId, Scope, Status};
use crate::{Error, Mode, Options, Owner, ResourceInfo, Value};

/// A granted lock. Dropping it releases it, unless a transaction owns it.
///
/// A `PW` or `EX` lock writes its copy of the value block as it goes. Dropped in a panic, it
/// invalidates the value block instead. See also [`Self::invalidate_on_drop`].
#[derive(Debug)]
#[must_use = "a lock is released when it is dropped"]
pub struct Lock {
    pub(crate) owner: Owner,
    pub(crate) id: LockId,
    /// Whether a drop counts as a failure of its holder.
    pub(crate) invalidates_on_drop: bool,
}

impl Lock {
    /// Changes the mode. If this fails or is cancelled, the lock keeps its old mode.
    ///
    /// One race is the exception. A conversion between `CW` and `PR` that is granted just as its
    /// future is dropped stays granted if others have since taken the new mode too.
    pub async fn convert(&mut self, mode: Mode) -> Result<(), Error> {
        self.convert_with(mode, Options::new()).await
    }

    /// As [`Self::convert`], with options.
    pub async fn convert_with(&mut self, mode: Mode, options: Options<'_>) -> Result<(), Error> {
        self.owner.0.convert(self.id, mode, options).await
    }

    /// Takes a lock on `name` within this lock's resource, for the same owner.
    /// This lock stays held, even if dropped, until its sublocks have gone. Dropping the future
    /// withdraws the request.
    pub async fn sublock(&self, name: impl AsRef<[u8]>, mode: Mode) -> Result<Self, Error> {
        self.sublock_with(name, mode, Options::new()).await
    }

    /// As [`Self::sublock`], with options.
    pub async fn sublock_with(
        &self,
        name: impl AsRef<[u8]>,
        mode: Mode,
        options: Options<'_>,
    ) -> Result<Self, Error> {
        let is_other = |parent: ResourceInfo| parent.namespace != options.namespace;
        if !options.namespace.is_empty() && self.resource().is_some_and(is_other) {
            let why = "a sublock is in its parent's namespace; name that one, or none";
            return Err(Error::Invalid(why.into()));
        }
        self.owner.request(Scope::Parent(self.id), name.as_ref(), mode, options).await
    }

    /// The mode held. It is `NL` once the transaction that owned the lock has ended.
    pub fn mode(&self) -> Mode {
        self.read(|status| status.granted).unwrap_or(Mode::NL)
    }

    /// The number of the latest grant or conversion, or 0 once the lock has gone.
    ///
    /// Each grant's is higher than all before it, so a store can refuse a holder that is out of
    /// date. Numbers start from the system clock, and so rise across restarts if that does. In a
    /// cluster they come from the database, and rise for each resource.
    pub fn fence(&self) -> u64 {
        self.read(|status| Some(status.fence)).unwrap_or(0)
    }

    /// This lock's copy of the value block, or `None` if a writer invalidated it.
    ///
    /// It is read by a new lock, and by a conversion to an equal or higher mode or from `CW` to
    /// `PR`, unless that conversion writes it. The value block goes with the resource's last lock.
    pub fn value(&self) -> Option<Value> {
        self.read(|status| status.value.clone())
    }

    /// Changes the copy that a `PW` or `EX` lock writes when it is released or converted.
    /// A conversion from `PW` to `EX` reads instead, and so discards the change.
    pub fn set_value(&mut self, value: impl AsRef<[u8]>) -> Result<(), Error> {
        self.write(Some(crate::value::value_of(value.as_ref())?))
    }

    /// As [`Self::set_value`], to mark the value block as not valid until it is next set.
    pub fn invalidate_value(&mut self) -> Result<(), Error> {
        self.write(None)
    }

    /// Makes the value block count only if the holder finishes. From now on, dropping this guard in
    /// `PW` or `EX` invalidates the value block, as when its task is cancelled or returns early.
    /// [`Self::release`] and a conversion still write it.
    pub fn invalidate_on_drop(&mut self) {
        self.invalidates_on_drop = true;
    }

    /// Lets go of the guard, as a holder that has finished its work.
    pub fn release(mut self) {
        self.invalidates_on_drop = false;
    }

    /// Waits until this lock is in the way of a queued request, or has gone.
    pub async fn blocking(&self) {
        self.until(|table| table.is_blocking(self.id) || table.status(self.id).is_none()).await;
    }

    /// Waits until the lock can no longer be relied on: its transaction has ended, or in a cluster
    /// this node's lease has lapsed. Stop the work that it guards.
    pub async fn lost(&self) {
        self.until(|table| table.is_lost(self.id)).await;
    }

    /// The resource, with all of its holders and its queue. `None` once the lock has gone.
    pub fn resource(&self) -> Option<ResourceInfo> {
        self.owner.0.manager.0.lock().table.resource_of(self.id)
    }

    /// The lock's owner.
    pub fn owner(&self) -> &Owner {
        &self.owner
    }

    async fn until(&self, test: impl Fn(&dyn Backend) -> bool) {
        poll_fn(|cx| {
            let mut state = self.owner.0.manager.0.lock();
            if test(&*state.table) {
                return Poll::Ready(());
            }
            state.watch(self.id, cx.waker());
            Poll::Pending
        })
        .await;
    }

    fn read<T>(&self, read: impl FnOnce(&Status) -> Option<T>) -> Option<T> {
        self.owner.0.manager.0.lock().table.status(self.id).and_then(read)
    }

    fn write(&self, value: Option<Value>) -> Result<(), Error> {
        self.owner.0.manager.0.lock().table.set_value(self.id, value)
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if !self.owner.0.holding {
            let is_abnormal = self.invalidates_on_drop || std::thread::panicking();
            self.owner.0.manager.change(|state| {
                state.table.release(self.id, is_abnormal);
                if !state.wakers.is_empty() {
                    state.wakers.remove(&self.id);
                }
            });
        } else if self.invalidates_on_drop {
            // It fails only for a lock that writes no value.
            let _ = self.write(None);
        }
    }
}
