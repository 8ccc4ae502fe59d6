//! The lock table: who holds what, and who is next.
//!
//! It has no tasks, clock or wakers. Calls change it, and [`Table::next_notice`] says which locks
//! have news. The async layer turns those into wake-ups.

mod deadlock;
mod grant;
mod inspect;
mod names;
mod request;
mod saved;

use std::collections::VecDeque;
use std::hash::BuildHasher;

use dtm_core::{AbortReason, TxnId};
use hashbrown::{DefaultHashBuilder, HashMap};
pub use request::{Flags, MAX_DEPTH, Scope, check_names};
pub use saved::Saved;
use slotmap::SlotMap;
use smallvec::SmallVec;

use crate::{Error, Mode, Value};

slotmap::new_key_type! {
    /// One lock or request. It is never used again.
    pub struct LockId;
    /// One owner.
    pub struct OwnerId;
    struct ResourceId;
}

/// All locks of one manager.
#[derive(Debug)]
pub struct Table {
    locks: SlotMap<LockId, Entry>,
    owners: SlotMap<OwnerId, OwnerEntry>,
    resources: SlotMap<ResourceId, Resource>,
    by_name: names::Names,
    hasher: DefaultHashBuilder,
    /// The one lock that each re-entrant owner has on a resource.
    reentrant: HashMap<(OwnerId, ResourceId), LockId>,
    notices: VecDeque<Notice>,
    /// Waiting requests that a cycle may now pass through.
    suspects: Vec<LockId>,
    waiting: usize,
    fence: u64,
    limit: usize,
}

/// News about a lock.
#[derive(Debug)]
pub enum Notice {
    /// It was granted after a wait, is blocking somebody, or has gone.
    Changed(LockId),
    /// Its wait was cancelled to break a deadlock.
    Victim(LockId, AbortReason),
    /// Its wait has ended without a grant, for another reason.
    Refused(LockId, Error),
}

/// A lock, as its holder sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Status {
    /// The mode held.
    pub granted: Option<Mode>,
    /// The mode waited for.
    pub requested: Option<Mode>,
    /// The number of its latest grant.
    pub fence: u64,
    /// Its copy of the value block. `None` is "not valid".
    pub value: Option<Value>,
}

#[derive(Debug)]
struct Entry {
    owner: OwnerId,
    resource: ResourceId,
    parent: Option<LockId>,
    status: Status,
    /// The flags of the latest request.
    flags: Flags,
    /// `no_deadlock_block`, as of the latest grant.
    yields: bool,
    /// Released, and kept only for its sublocks.
    orphaned: bool,
    sublocks: u32,
    place_in_owner: u32,
    place_in_holders: u32,
}

#[derive(Debug, Default)]
struct OwnerEntry {
    number: u64,
    txn: Option<TxnId>,
    reentrant: bool,
    locks: SmallVec<[LockId; 2]>,
    waiting: SmallVec<[LockId; 2]>,
}

#[derive(Debug)]
struct Resource {
    hash: u64,
    parent: Option<ResourceId>,
    depth: u8,
    /// The namespace and then the name.
    key: SmallVec<[u8; 32]>,
    namespace_len: u8,
    value: Option<Value>,
    holders: SmallVec<[LockId; 2]>,
    /// How many hold each mode, so that a grant costs the same with any number of holders.
    held: [u32; 6],
    /// Conversions first, then new requests.
    queue: VecDeque<LockId>,
}

impl Table {
    /// An empty table of at most `limit` locks, whose fencing numbers start above `fence`.
    pub fn new(limit: usize, fence: u64) -> Self {
        Self {
            locks: SlotMap::default(),
            owners: SlotMap::default(),
            resources: SlotMap::default(),
            by_name: names::Names::default(),
            hasher: DefaultHashBuilder::default(),
            reentrant: HashMap::new(),
            notices: VecDeque::new(),
            suspects: Vec::new(),
            waiting: 0,
            fence,
            limit: limit.min(u32::MAX as usize - 2),
        }
    }

    /// Adds an owner, shown as `number`. A re-entrant one has at most one lock on each resource.
    pub fn add_owner(&mut self, number: u64, txn: Option<TxnId>, reentrant: bool) -> OwnerId {
        self.owners.insert(OwnerEntry { number, txn, reentrant, ..OwnerEntry::default() })
    }

    /// Cancels the owner's waits, releases its locks and forgets it.
    pub fn end_owner(&mut self, owner: OwnerId, abnormal: bool) {
        let Some(entry) = self.owners.get(owner) else { return };
        // All waits go before any queue moves, so none of them is granted on the way out.
        let waits = entry.waiting.clone();
        let resources: Vec<_> = waits.iter().map(|id| self.locks[*id].resource).collect();
        waits.iter().for_each(|id| self.dequeue(*id));
        while let Some(&id) = self.owners[owner].locks.last() {
            self.remove(id, abnormal);
            self.notices.push_back(Notice::Changed(id));
        }
        resources.into_iter().for_each(|resource| self.regrant(resource));
        self.owners.remove(owner);
        self.break_deadlocks();
    }

    /// The lock that a re-entrant owner already has on a name.
    pub fn find(&self, owner: OwnerId, scope: Scope<'_>, name: &[u8]) -> Option<LockId> {
        let (parent, namespace) = self.resolve(scope).ok()?;
        let hash = self.hasher.hash_one((parent, namespace, name));
        self.reentrant.get(&(owner, self.lookup(hash, parent, namespace, name)?)).copied()
    }

    /// Asks for a new lock. It is granted or queued on return, unless a notice says otherwise.
    pub fn request(
        &mut self,
        owner: OwnerId,
        scope: Scope<'_>,
        name: &[u8],
        mode: Mode,
        flags: Flags,
    ) -> Result<LockId, Error> {
        flags.check_request(mode)?;
        if !self.owners.contains_key(owner) {
            return Err(Error::Ended);
        } else if self.locks.len() >= self.limit {
            return Err(Error::Limit(self.limit));
        }
        let resource = self.resource(scope, name)?;
        let found = &self.resources[resource];
        let free = flags.expedite || found.queue.is_empty() && found.admits(mode, None);
        if !free && flags.no_queue {
            return Err(Error::NotQueued);
        }

        let id = self.insert(owner, resource, scope, flags);
        self.locks[id].status.requested = Some(mode);
        if free {
            self.grant(id)
        } else {
            self.enqueue(id)
        }
        self.break_deadlocks();
        Ok(id)
    }

    /// Asks for another mode. It is granted or queued on return, unless a notice says otherwise.
    pub fn convert(&mut self, id: LockId, to: Mode, flags: Flags) -> Result<(), Error> {
        let from = self.granted(id)?;
        flags.check_conversion(from, to)?;
        let resource = self.locks[id].resource;
        let found = &self.resources[resource];
        let converting = |first: &LockId| self.locks[*first].status.granted.is_some();
        let behind = flags.queue_conversion && found.queue.front().is_some_and(converting);
        let free = !behind && found.admits(to, Some(from));
        if !free && flags.no_queue {
            return Err(Error::NotQueued);
        }
        self.locks[id].status.requested = Some(to);
        self.locks[id].flags = flags;
        if free {
            self.grant(id);
            self.regrant(resource);
        } else {
            self.enqueue(id);
        }
        self.break_deadlocks();
        Ok(())
    }

    /// Stops a wait. A new request is gone, and a conversion keeps its old mode.
    pub fn cancel(&mut self, id: LockId) {
        self.withdraw(id);
        self.break_deadlocks();
    }

    /// Releases a lock, as soon as its sublocks have gone. `abnormal` invalidates a writer's value.
    pub fn release(&mut self, id: LockId, abnormal: bool) {
        self.withdraw(id);
        if let Some(entry) = self.locks.get_mut(id) {
            entry.orphaned = true;
            if abnormal {
                entry.status.value = None;
            }
            self.remove_orphans(id);
        }
        self.break_deadlocks();
    }

    /// Changes a writer's copy of the value block. `None` makes it not valid.
    pub fn set_value(&mut self, id: LockId, value: Option<Value>) -> Result<(), Error> {
        let mode = self.granted(id)?;
        if !mode.writes_value() {
            return Err(Error::NotWriter(mode));
        }
        self.locks[id].status.value = value;
        Ok(())
    }

    /// The lock's state, unless it has gone.
    pub fn status(&self, id: LockId) -> Option<&Status> {
        self.locks.get(id).map(|entry| &entry.status)
    }

    /// The oldest news that has not been taken.
    pub fn next_notice(&mut self) -> Option<Notice> {
        self.notices.pop_front()
    }

    fn insert(
        &mut self,
        owner: OwnerId,
        resource: ResourceId,
        scope: Scope<'_>,
        flags: Flags,
    ) -> LockId {
        let parent = if let Scope::Parent(parent) = scope { Some(parent) } else { None };
        let status = Status { granted: None, requested: None, fence: 0, value: None };
        let holder = &mut self.owners[owner];
        let id = self.locks.insert(Entry {
            owner,
            resource,
            parent,
            status,
            flags,
            yields: false,
            orphaned: false,
            sublocks: 0,
            place_in_owner: holder.locks.len() as u32,
            place_in_holders: 0,
        });
        holder.locks.push(id);
        if holder.reentrant {
            self.reentrant.insert((owner, resource), id);
        }
        if let Some(parent) = parent {
            self.locks[parent].sublocks += 1;
        }
        id
    }

    fn granted(&self, id: LockId) -> Result<Mode, Error> {
        let status = self.status(id).ok_or(Error::Ended)?;
        status.granted.filter(|_| status.requested.is_none()).ok_or(Error::NotGranted)
    }

    fn resolve<'a>(&self, scope: Scope<'a>) -> Result<(Option<ResourceId>, &'a [u8]), Error> {
        match scope {
            Scope::Namespace(namespace) => Ok((None, namespace.as_bytes())),
            Scope::Parent(id) => self.granted(id).map(|_| (Some(self.locks[id].resource), &[][..])),
        }
    }

    fn lookup(
        &self,
        hash: u64,
        parent: Option<ResourceId>,
        namespace: &[u8],
        name: &[u8],
    ) -> Option<ResourceId> {
        self.by_name.find(hash, |id| {
            let resource = &self.resources[id];
            resource.parent == parent && resource.names() == (namespace, name)
        })
    }

    /// Finds or makes a resource. A new one is free, so the request that made it keeps it alive.
    fn resource(&mut self, scope: Scope<'_>, name: &[u8]) -> Result<ResourceId, Error> {
        let (parent, namespace) = self.resolve(scope)?;
        let namespace_len = check_names(namespace, name)?;
        let hash = self.hasher.hash_one((parent, namespace, name));
        if let Some(id) = self.lookup(hash, parent, namespace, name) {
            return Ok(id);
        }
        let depth = parent.map_or(0, |parent| self.resources[parent].depth + 1);
        if depth > MAX_DEPTH {
            return Err(Error::TooDeep);
        }
        let mut key = SmallVec::from_slice(namespace);
        key.extend_from_slice(name);
        let id = self.resources.insert(Resource {
            hash,
            parent,
            depth,
            key,
            namespace_len,
            value: Some(Value::default()),
            holders: SmallVec::new(),
            held: [0; 6],
            queue: VecDeque::new(),
        });
        self.by_name.insert(hash, id);
        Ok(id)
    }
}

impl Resource {
    /// Whether `mode` fits beside every holder, apart from one that holds `own`.
    fn admits(&self, mode: Mode, own: Option<Mode>) -> bool {
        Mode::ALL.into_iter().all(|held| {
            self.held[held as usize] == u32::from(own == Some(held)) || held.is_compatible(mode)
        })
    }

    fn names(&self) -> (&[u8], &[u8]) {
        self.key.split_at(self.namespace_len.into())
    }
}
