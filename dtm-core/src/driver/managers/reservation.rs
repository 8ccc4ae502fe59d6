//! Keeping a name for a store that is declared in the background.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::Name;
use crate::driver::refusal::Conflict;
use crate::driver::{Host, Refusal};

pub(crate) struct Reservation {
    name: Name,
    /// Why the latest attempt failed.
    failure: Mutex<Option<String>>,
    stop: CancellationToken,
}

impl Reservation {
    pub fn make(host: &Host, name: Name) -> Result<Arc<Self>, Refusal> {
        if !host.lifecycle().is_open() {
            return Err(Refusal::ShutDown);
        }
        let managers = host.managers();
        let declaring = managers.declaring.lock();
        let mut reserved = managers.reserved.lock();
        if declaring.contains(&name) || managers.has(name) || reserved.contains_key(&name) {
            return Err(Conflict::AlreadyDeclared(name).into());
        }
        let stop = host.lifecycle().child_token();
        let reservation = Arc::new(Self { name, failure: Mutex::default(), stop });
        reserved.insert(name, reservation.clone());
        Ok(reservation)
    }

    /// Runs `attempts` until the reservation ends, or the host halts.
    pub fn spawn(&self, host: &Host, attempts: impl Future<Output = ()> + Send + 'static) {
        host.lifecycle().spawn_until(self.stop.clone(), attempts);
    }

    /// Frees the name, and stops the attempts. False if it had ended before.
    pub fn end(self: &Arc<Self>, host: &Host) -> bool {
        self.stop.cancel();
        let mut reserved = host.managers().reserved.lock();
        let is_own = reserved.get(&self.name).is_some_and(|it| Arc::ptr_eq(it, self));
        is_own && reserved.remove(&self.name).is_some()
    }

    pub fn has_ended(&self) -> bool {
        self.stop.is_cancelled()
    }

    /// Notes why an attempt failed. It logs only a new cause.
    pub fn fail(&self, why: String) {
        if self.failure.lock().replace(why.clone()).as_ref() != Some(&why) {
            tracing::warn!(store = %self.name, ?why, "a store cannot be declared yet, and will be tried again");
        }
    }

    pub fn why_unreached(&self) -> String {
        let failure = self.failure.lock();
        let why = failure.as_deref().unwrap_or("its first attempt is under way");
        format!("it has not been reached and recovered yet ({why}); the node keeps trying")
    }
}
