//! What other crates keep in a transaction until its outcome is delivered.

use std::any::Any;
use std::sync::Arc;

use super::{Inner, Transaction};
use crate::driver::Refusal;
use crate::protocol::{OutcomeKind, Stage};

/// Something that a transaction keeps until its outcome is delivered.
pub trait Attachment: Any + Send + Sync {
    /// Lets go. It runs under the transaction's lock, so it must not call the transaction.
    fn end(&self, committed: bool);
}

pub(super) struct Attached {
    key: usize,
    value: Arc<dyn Attachment>,
}

impl Transaction {
    /// What it keeps under `key`. That is made on first use, under the transaction's lock.
    pub fn attachment<T: Attachment>(
        &self,
        key: usize,
        make: impl FnOnce() -> T,
    ) -> Result<Arc<T>, Refusal> {
        let mut inner = self.inner.lock();
        self.check_in(&inner)?;
        let mut under_key = inner.attachments.iter().filter(|attached| attached.key == key);
        let downcast = |value: Arc<dyn Any + Send + Sync>| value.downcast().ok();
        if let Some(found) = under_key.find_map(|attached| downcast(attached.value.clone())) {
            return Ok(found);
        }
        let value = Arc::new(make());
        inner.attachments.push(Attached { key, value: value.clone() });
        inner.has_been_needed.set(true);
        inner.machine.listen();
        Ok(value)
    }
}

impl Inner {
    pub(super) fn end_attachments(&mut self) {
        let committed = self.machine.stage() == Stage::Decided(OutcomeKind::Commit);
        self.attachments.drain(..).for_each(|attached| attached.value.end(committed));
    }
}
