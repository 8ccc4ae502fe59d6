//! Reading the table.

use super::{LockId, ResourceId, Table};
use crate::{LockInfo, ResourceInfo};

impl Table {
    /// How many locks and requests there are.
    pub fn count(&self) -> usize {
        self.locks.len()
    }

    /// Whether a granted lock, which is not converting, is incompatible with a queued request.
    pub fn is_blocking(&self, id: LockId) -> bool {
        let Ok(mode) = self.granted(id) else { return false };
        let queue = &self.resources[self.locks[id].resource].queue;
        let mut wanted = queue.iter().filter_map(|queued| self.locks[*queued].status.requested);
        wanted.any(|wanted| !wanted.is_compatible(mode))
    }

    /// Every resource that has a lock.
    pub fn list(&self) -> Vec<ResourceInfo> {
        self.resources.keys().map(|resource| self.resource_info(resource)).collect()
    }

    /// The resource that `id` is a lock on.
    pub fn resource_of(&self, id: LockId) -> Option<ResourceInfo> {
        self.locks.get(id).map(|entry| self.resource_info(entry.resource))
    }

    /// The granted locks that a waiting request is incompatible with.
    pub(super) fn blockers(&self, id: LockId) -> impl Iterator<Item = LockId> {
        let entry = &self.locks[id];
        let resource = &self.resources[entry.resource];
        let wanted = entry.status.requested;
        let blocked = wanted.is_some_and(|mode| !resource.admits(mode, entry.status.granted));
        let holders = if blocked { &resource.holders[..] } else { &[] };
        holders.iter().copied().filter(move |holder| {
            let modes = self.locks[*holder].status.granted.zip(wanted);
            *holder != id && modes.is_some_and(|(held, wanted)| !held.is_compatible(wanted))
        })
    }

    fn resource_info(&self, id: ResourceId) -> ResourceInfo {
        let resource = &self.resources[id];
        let mut line: Vec<_> =
            std::iter::successors(Some(resource), |it| self.resources.get(it.parent?)).collect();
        line.reverse();
        let info = |id: &LockId| {
            let (entry, owner) = (&self.locks[*id], self.locks[*id].owner);
            let number = |blocker| self.owners[self.locks[blocker].owner].number;
            LockInfo {
                owner: self.owners[owner].number,
                txn: self.owners[owner].txn,
                granted: entry.status.granted,
                requested: entry.status.requested,
                fence: entry.status.fence,
                blocked_by: self.blockers(*id).map(number).collect(),
            }
        };
        ResourceInfo {
            namespace: String::from_utf8_lossy(line[0].names().0).into_owned(),
            path: line.iter().map(|resource| resource.names().1.to_vec()).collect(),
            value: resource.value.clone(),
            holders: resource.holders.iter().map(info).collect(),
            queue: resource.queue.iter().map(info).collect(),
        }
    }
}
