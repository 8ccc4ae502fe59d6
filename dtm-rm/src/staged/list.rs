//! A transaction's writes, in order.

use dtm_core::rm::{MAX_PAYLOAD, Savepoint};
use dtm_core::{Error, Name};
use postcard::ser_flavors::Size;
use serde::Serialize;

/// Leaves room for the payload's own first bytes.
const MAX_SIZE: usize = MAX_PAYLOAD - 16;

pub(crate) struct List<T> {
    items: Vec<T>,
    size: usize,
    /// The length and the size at each savepoint.
    savepoints: Vec<(usize, usize)>,
}

impl<T: Serialize> List<T> {
    /// Adds a write, unless the payload would then be too large.
    pub fn push(&mut self, store: Name, item: T) -> Result<(), Error> {
        let size = postcard::serialize_with_flavor(&item, Size::default());
        let total = self.size + size.map_err(|error| Error::store(store, error))?;
        if total > MAX_SIZE {
            return Err(Error::Limit(format!(
                "this write would bring the transaction to {total} bytes in `{store}`, over the \
                 limit of {MAX_SIZE}; split the work"
            )));
        }
        self.size = total;
        self.items.push(item);
        Ok(())
    }

    pub fn items(&self) -> &Vec<T> {
        &self.items
    }

    /// Moves the writes out, at the vote.
    pub fn take(&mut self) -> Vec<T> {
        std::mem::take(self).items
    }

    /// How many bytes the writes take in a payload.
    pub fn size(&self) -> usize {
        self.size
    }

    pub fn savepoint(&mut self, step: Savepoint) {
        match step {
            Savepoint::Set(_) => self.savepoints.push((self.items.len(), self.size)),
            Savepoint::Release(_) => drop(self.savepoints.pop()),
            Savepoint::RollBack(_) => {
                let (len, size) = self.savepoints.pop().unwrap_or_default();
                self.items.truncate(len);
                self.size = size;
            }
        }
    }
}

impl<T> Default for List<T> {
    fn default() -> Self {
        Self { items: Vec::new(), size: 0, savepoints: Vec::new() }
    }
}
