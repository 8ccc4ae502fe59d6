//! A row's stored form, and the lock table that it stands for.

use std::collections::{BTreeSet, HashMap};

use dtm_core::{BoxError, LogId, TxnId};
use dtm_lock::internal::{Flags, LockId, OwnerId, Saved, Scope, Status, Table};
use dtm_lock::{Mode, Value};
use serde::{Deserialize, Serialize};

const FORMAT: u8 = 1;

/// Whose a lock is. Its postcard encoding, followed by a [`State`]'s, is a stored format.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Stored {
    pub member: LogId,
    /// Unique within its member, as is `parent`.
    pub number: u64,
    pub parent: Option<u64>,
    pub owner: u64,
    pub txn: Option<TxnId>,
    pub name: Vec<u8>,
    /// The latest of its member's intents that has been played for it.
    pub serial: u64,
    /// Orders the latest requests of all locks in the cluster.
    pub ticket: u64,
}

#[derive(Serialize, Deserialize)]
struct State {
    granted: Option<u8>,
    requested: Option<u8>,
    place: Option<usize>,
    fence: u64,
    value: Option<Vec<u8>>,
    block: Option<Vec<u8>>,
    no_deadlock_wait: bool,
    no_deadlock_block: bool,
    yields: bool,
    orphaned: bool,
}

/// One or more rows as a table.
pub(super) struct Loaded {
    pub table: Table,
    /// Parents before their sublocks. It may still list locks that the table has dropped.
    pub locks: Vec<(LockId, Stored)>,
    places: HashMap<(LogId, u64), usize>,
    owners: HashMap<(LogId, u64), OwnerId>,
}

impl Loaded {
    pub fn new(limit: usize, fence: u64) -> Self {
        Self {
            table: Table::new(limit, fence),
            locks: Vec::new(),
            places: HashMap::new(),
            owners: HashMap::new(),
        }
    }

    pub fn load(&mut self, key: &[u8], state: &[u8]) -> Result<(), BoxError> {
        let state =
            state.strip_prefix(&[FORMAT]).ok_or("a lock's row needs a later dtm; upgrade")?;
        let mut waiting = Vec::new();
        for (stored, state) in postcard::from_bytes::<Vec<(Stored, State)>>(state)? {
            let saved = state.into_saved().ok_or("a lock's row is damaged")?;
            let (owner, scope) = (self.owner(&stored), self.scope(key, &stored)?);
            let id = self.table.load(owner, scope, &stored.name, &saved)?;
            self.add(id, stored);
            waiting.extend(saved.place.map(|_| (id, saved)));
        }
        waiting.sort_by_key(|(_, saved)| saved.place);
        waiting.iter().for_each(|(id, saved)| self.table.requeue(*id, saved));
        Ok(())
    }

    pub fn encode(&self) -> Result<Vec<u8>, BoxError> {
        let live = self
            .locks
            .iter()
            .filter_map(|(id, stored)| Some((stored, State::of(self.table.save(*id)?))));
        Ok(postcard::to_extend(&live.collect::<Vec<_>>(), vec![FORMAT])?)
    }

    pub fn add(&mut self, id: LockId, stored: Stored) {
        self.places.insert((stored.member, stored.number), self.locks.len());
        self.locks.push((id, stored));
    }

    pub fn find(&mut self, member: LogId, number: u64) -> Option<(LockId, &mut Stored)> {
        let (id, stored) = &mut self.locks[*self.places.get(&(member, number))?];
        self.table.status(*id).map(|_| (*id, stored))
    }

    pub fn stored(&self, id: LockId) -> Option<&Stored> {
        self.locks.iter().find(|(own, _)| *own == id).map(|(_, stored)| stored)
    }

    pub fn owner(&mut self, stored: &Stored) -> OwnerId {
        let add = || self.table.add_owner(stored.owner, stored.txn, false);
        *self.owners.entry((stored.member, stored.owner)).or_insert_with(add)
    }

    pub fn scope<'k>(
        &mut self,
        key: &'k [u8],
        stored: &Stored,
    ) -> Result<Scope<'k>, dtm_lock::Error> {
        let namespace = || {
            std::str::from_utf8(key.get(1..=usize::from(*key.first()?)).unwrap_or_default()).ok()
        };
        let scope = match stored.parent {
            Some(parent) => self.find(stored.member, parent).map(|(id, _)| Scope::Parent(id)),
            None => namespace().map(Scope::Namespace),
        };
        scope.ok_or(dtm_lock::Error::Ended)
    }

    /// The locks that the table still has.
    pub fn live(&self) -> impl Iterator<Item = (LockId, &Stored, &Status)> {
        self.locks.iter().filter_map(|(id, stored)| Some((*id, stored, self.table.status(*id)?)))
    }

    pub fn members(&self) -> BTreeSet<LogId> {
        self.live().map(|(_, stored, _)| stored.member).collect()
    }

    /// The waiting requests, oldest first.
    pub fn waiting_by_age(&self) -> Vec<LockId> {
        let mut waiting: Vec<_> =
            self.live().filter(|(_, _, status)| status.requested.is_some()).collect();
        waiting.sort_by_key(|(_, stored, _)| (stored.ticket, stored.serial));
        waiting.into_iter().map(|(id, ..)| id).collect()
    }
}

impl State {
    fn of(Saved { status, flags, yields, orphaned, block, place }: Saved) -> Self {
        let (mode, bytes) = (|mode| mode as u8, |value: Value| value.to_vec());
        Self {
            granted: status.granted.map(mode),
            requested: status.requested.map(mode),
            place,
            fence: status.fence,
            value: status.value.map(bytes),
            block: block.map(bytes),
            no_deadlock_wait: flags.no_deadlock_wait,
            no_deadlock_block: flags.no_deadlock_block,
            yields,
            orphaned,
        }
    }

    fn into_saved(self) -> Option<Saved> {
        let Self { place, fence, no_deadlock_wait, no_deadlock_block, yields, orphaned, .. } = self;
        let mode = |mode: Option<u8>| {
            mode.map_or(Some(None), |it| Mode::ALL.get(usize::from(it)).copied().map(Some))
        };
        let value = |bytes: Option<Vec<u8>>| {
            bytes.map(|bytes| dtm_lock::internal::value_of(&bytes)).transpose().ok()
        };
        let status = Status {
            granted: mode(self.granted)?,
            requested: mode(self.requested)?,
            fence,
            value: value(self.value)?,
        };
        let flags = Flags { no_deadlock_wait, no_deadlock_block, ..Flags::default() };
        let whole = status.requested.is_some() == place.is_some()
            && status.granted.or(status.requested).is_some();
        whole.then_some(Saved { status, flags, yields, orphaned, block: value(self.block)?, place })
    }
}
