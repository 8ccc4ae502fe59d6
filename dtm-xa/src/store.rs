//! The handle that applications hold.

use std::ffi::CString;
use std::fmt;
use std::marker::PhantomData;

use dtm_core::rm::Declared;
use dtm_core::{BoxError, Error, Name, Node, TxnRef};

use crate::connection::{SetUp, Target};
use crate::manager::Manager;
use crate::xid::RawXid;
use crate::{Options, Switch};

const MAX_STRING: usize = 1_024;

/// A store that is reached through an XA switch. It is cheap to clone.
///
/// `C` is what each of its threads keeps for the application, such as the library's handles.
pub struct Xa<C = ()> {
    declared: Declared<Manager>,
    context: PhantomData<fn(&mut C)>,
}

impl Xa {
    /// Declares the store that `open_string` names, and recovers it.
    ///
    /// The store's manual gives the form of that string. It may have 1,024 bytes, although XA
    /// promises only 255, and dtm never shows it.
    pub async fn declare(
        node: &Node,
        name: &str,
        switch: Switch,
        open_string: &str,
    ) -> Result<Self, Error> {
        Self::declare_with(node, name, switch, open_string, Options::new(), |_| Ok(())).await
    }
}

impl<C: 'static> Xa<C> {
    /// As [`Xa::declare`], with options and a closure that sets each thread up.
    ///
    /// `set_up` runs on a thread after `xa_open` and outside any branch, and is given the `rmid`
    /// that `xa_open` got. Its value is lent to that thread's closures, and dropped before
    /// `xa_close`. After a failure of the store, all of that happens again. Several threads may run it
    /// at once, and while it waits, so does the `run` that needs the thread.
    pub async fn declare_with(
        node: &Node,
        name: &str,
        switch: Switch,
        open_string: &str,
        options: Options,
        set_up: impl Fn(i32) -> Result<C, BoxError> + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let (open, close) =
            (c_string("open", open_string)?, c_string("close", &options.close_string)?);
        let set_up: SetUp = Box::new(move |rmid| Ok(Box::new(set_up(rmid)?)));
        let manager = Manager::new(
            name,
            Target::new(switch, open, close, options.takes_turns, set_up),
            options,
        );
        Ok(Self { declared: node.declare(manager).await?, context: PhantomData })
    }

    /// Runs `work` in `txn`, on the thread that the transaction has in this store.
    ///
    /// The closure may block. Its result is its own affair: to undo its work, abort the
    /// transaction. A panic aborts it, and so does a failure to start the branch. If the transaction
    /// aborts or this future is dropped, a closure that has begun runs on, and is then rolled back.
    pub async fn run<T: Send + 'static>(
        &self,
        txn: &TxnRef,
        work: impl FnOnce(&mut C) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let failed = |error| Error::store(self.name(), error);
        let mut guard = self.declared.join(txn).await?;
        let xid = RawXid::of(guard.xid());
        let state = &mut *guard;
        let lease = match &mut state.lease {
            Some(lease) => lease,
            none => {
                let lease = txn.unless_stopped(self.declared.branches.lease(xid)).await?;
                none.insert(lease.map_err(failed)?)
            }
        };
        let was_cancelled = std::mem::replace(&mut state.is_running, true);
        let step = lease.run(|branch| {
            branch.work(|context| work(context.downcast_mut().expect("`set_up` gave a `C`")))
        });
        let result = txn.unless_stopped(step).await?.map_err(failed)?;
        state.is_running = was_cancelled;
        result.map_err(|reason| {
            let reason = reason.with_participant(self.name());
            txn.doom(reason.clone());
            reason.into()
        })
    }

    /// The name that it was declared under.
    pub fn name(&self) -> Name {
        self.declared.name()
    }

    /// Withdraws the store, as [`Declared::forget`] does. Its threads close their connections once
    /// no handle is left.
    pub fn forget(self) {
        self.declared.forget();
    }
}

impl<C> Clone for Xa<C> {
    fn clone(&self) -> Self {
        Self { declared: self.declared.clone(), context: PhantomData }
    }
}

impl<C> fmt::Debug for Xa<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Xa").field(&self.declared.name()).finish()
    }
}

/// The error leaves the text out, since it may hold a password.
fn c_string(kind: &str, text: &str) -> Result<CString, Error> {
    let fits = CString::new(text).ok().filter(|_| text.len() <= MAX_STRING);
    fits.ok_or_else(|| {
        Error::Invalid(format!(
            "an XA {kind} string has at most {MAX_STRING} bytes, and no zero byte"
        ))
    })
}
