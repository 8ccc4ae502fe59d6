//! Moving locks into and out of a resource's queue and holders.

use super::{LockId, Notice, ResourceId, Table};
use crate::Mode;

impl Table {
    /// Gives a request that is in no queue its mode, and moves the value block one way or the other.
    pub(super) fn grant(&mut self, id: LockId) {
        let entry = &mut self.locks[id];
        let resource = &mut self.resources[entry.resource];
        let Some(to) = entry.status.requested.take() else { return };
        let from = entry.status.granted.replace(to);
        match from {
            Some(from) => resource.held[from as usize] -= 1,
            None => {
                entry.place_in_holders = resource.holders.len() as u32;
                resource.holders.push(id);
            }
        }
        resource.held[to as usize] += 1;

        let writes = from.is_some_and(|from| from.writes_value() && from.covers(to));
        let reads = from.is_none_or(|from| to.covers(from) || (from, to) == (Mode::CW, Mode::PR));
        if writes {
            resource.value = entry.status.value.clone();
        } else if reads {
            entry.status.value = resource.value.clone();
        }
        entry.yields = entry.flags.no_deadlock_block;
        self.fence += 1;
        entry.status.fence = self.fence;
        if !resource.queue.is_empty() {
            // Those in the queue may now wait for this owner, and so for whatever it waits for.
            self.suspects.extend(&self.owners[entry.owner].waiting);
            // Its new mode may be in their way.
            self.notices.push_back(Notice::Changed(id));
        }
    }

    pub(super) fn enqueue(&mut self, id: LockId) {
        let entry = &self.locks[id];
        let resource = &mut self.resources[entry.resource];
        let converting = |other: &LockId| self.locks[*other].status.granted.is_some();
        let place = match entry.status.granted {
            Some(_) => resource.queue.partition_point(converting),
            None => resource.queue.len(),
        };
        // Those in its way have heard already, if a new request waits for the same mode.
        let is_alike = |other: &LockId| {
            let other = &self.locks[*other].status;
            other.granted.is_none() && other.requested == entry.status.requested
        };
        let is_news = !resource.queue.iter().rev().any(is_alike);
        resource.queue.insert(place, id);
        self.owners[entry.owner].waiting.push(id);
        self.waiting += 1;
        self.suspects.push(id);
        if is_news {
            let blockers: Vec<_> = self.blockers(id).map(Notice::Changed).collect();
            self.notices.extend(blockers);
        }
    }

    /// Takes a request out of its queue without granting it, and lets nobody move up yet.
    pub(super) fn dequeue(&mut self, id: LockId) {
        self.leave_queue(id);
        self.locks[id].status.requested = None;
        self.notices.push_back(Notice::Changed(id));
    }

    pub(super) fn withdraw(&mut self, id: LockId) {
        let Some(entry) = self.locks.get(id).filter(|entry| entry.status.requested.is_some())
        else {
            return;
        };
        let (resource, parent, new) =
            (entry.resource, entry.parent, entry.status.granted.is_none());
        self.dequeue(id);
        if new {
            self.remove(id, false);
            parent.into_iter().for_each(|parent| self.remove_orphans(parent));
        } else {
            self.regrant(resource);
        }
    }

    /// Grants from the head of the queue, for as long as the head fits.
    pub(super) fn regrant(&mut self, resource: ResourceId) {
        while let Some(found) = self.resources.get(resource)
            && let Some(&first) = found.queue.front()
            && let status = &self.locks[first].status
            && status.requested.is_some_and(|mode| found.admits(mode, status.granted))
        {
            self.leave_queue(first);
            self.grant(first);
            self.notices.push_back(Notice::Changed(first));
        }
    }

    /// Removes `id` if it is released and has no sublocks, and then its parents likewise.
    pub(super) fn remove_orphans(&mut self, mut id: LockId) {
        while let Some(entry) = self.locks.get(id).filter(|it| it.orphaned && it.sublocks == 0) {
            let parent = entry.parent;
            self.remove(id, false);
            let Some(parent) = parent else { return };
            id = parent;
        }
    }

    /// Removes a lock that is in no queue.
    pub(super) fn remove(&mut self, id: LockId, abnormal: bool) {
        let Some(entry) = self.locks.remove(id) else { return };
        let owner = &mut self.owners[entry.owner];
        owner.locks.swap_remove(entry.place_in_owner as usize);
        if let Some(moved) = owner.locks.get(entry.place_in_owner as usize) {
            self.locks[*moved].place_in_owner = entry.place_in_owner;
        }
        if owner.reentrant {
            self.reentrant.remove(&(entry.owner, entry.resource));
        }
        if let Some(parent) = entry.parent.and_then(|parent| self.locks.get_mut(parent)) {
            parent.sublocks -= 1;
        }

        let Some(resource) = self.resources.get_mut(entry.resource) else { return };
        if let Some(mode) = entry.status.granted {
            resource.held[mode as usize] -= 1;
            resource.holders.swap_remove(entry.place_in_holders as usize);
            if let Some(moved) = resource.holders.get(entry.place_in_holders as usize) {
                self.locks[*moved].place_in_holders = entry.place_in_holders;
            }
            if mode.writes_value() {
                resource.value = entry.status.value.filter(|_| !abnormal);
            }
        }
        if !resource.queue.is_empty() {
            self.regrant(entry.resource);
        } else if resource.holders.is_empty() {
            self.by_name.remove(resource.hash, entry.resource);
            self.resources.remove(entry.resource);
        }
    }

    fn leave_queue(&mut self, id: LockId) {
        let entry = &self.locks[id];
        let queue = &mut self.resources[entry.resource].queue;
        let place = queue.iter().position(|queued| *queued == id);
        queue.remove(place.expect("a waiting request is in its resource's queue"));
        self.owners[entry.owner].waiting.retain(|waiting| *waiting != id);
        self.waiting -= 1;
    }
}
