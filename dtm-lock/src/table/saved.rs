//! Taking locks out of a table and putting them back, for a table that is kept in a database.

use super::{Flags, LockId, OwnerId, Scope, Status, Table};
use crate::{Error, Value};

/// All that a table knows of one lock.
#[derive(Clone, Debug)]
pub struct Saved {
    /// Its modes, fence and copy of the value block.
    pub status: Status,
    /// The flags of its latest request.
    pub flags: Flags,
    /// Whether it is left out of deadlock detection.
    pub yields: bool,
    /// Whether it is released, and kept only for its sublocks.
    pub orphaned: bool,
    /// Its resource's value block.
    pub block: Option<Value>,
    /// Its place in the queue, if it waits.
    pub place: Option<usize>,
}

impl Table {
    /// The lock as [`Self::load`] takes it.
    pub fn save(&self, id: LockId) -> Option<Saved> {
        let entry = self.locks.get(id)?;
        let resource = &self.resources[entry.resource];
        Some(Saved {
            status: entry.status.clone(),
            flags: entry.flags,
            yields: entry.yields,
            orphaned: entry.orphaned,
            block: resource.value.clone(),
            place: entry
                .status
                .requested
                .and_then(|_| resource.queue.iter().position(|it| *it == id)),
        })
    }

    /// Puts a lock back, after its parent, as far as it is granted. [`Self::requeue`] does the rest.
    pub fn load(
        &mut self,
        owner: OwnerId,
        scope: Scope<'_>,
        name: &[u8],
        saved: &Saved,
    ) -> Result<LockId, Error> {
        let resource = self.resource(scope, name)?;
        let id = self.insert(owner, resource, scope, saved.flags);
        if saved.status.granted.is_some() {
            self.locks[id].status.requested = saved.status.granted;
            self.grant(id);
        }
        self.fence = self.fence.max(saved.status.fence);
        self.resources[resource].value = saved.block.clone();
        let entry = &mut self.locks[id];
        entry.status = Status { requested: None, ..saved.status.clone() };
        (entry.yields, entry.orphaned) = (saved.yields, saved.orphaned);
        Ok(id)
    }

    /// Puts a loaded lock at the back of its queue.
    pub fn requeue(&mut self, id: LockId, saved: &Saved) {
        let entry = &mut self.locks[id];
        entry.status.requested = saved.status.requested;
        self.resources[entry.resource].queue.push_back(id);
        self.owners[entry.owner].waiting.push(id);
        self.waiting += 1;
    }

    /// Breaks every cycle through these requests, at the cost of the last one in each.
    pub fn break_cycles(&mut self, requests: Vec<LockId>) {
        self.suspects = requests;
        self.break_deadlocks();
    }
}
