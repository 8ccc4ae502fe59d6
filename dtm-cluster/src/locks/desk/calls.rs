//! The lock manager's calls, which the desk answers at once and plays in the database later.

use dtm_core::TxnId;
use dtm_core::internal::cluster::Member;
use dtm_core::rm::Waits;
use dtm_lock::internal::{
    Backend, Flags, LockId, MAX_DEPTH, Notice, OwnerId, Scope, Status, check_names,
};
use dtm_lock::{Error, Mode, ResourceInfo, Value};
use tokio::time::Instant;

use super::{Desk, Key, Local, Owner, Step, gone};

/// The most locks and requests of one member.
const MAX_LOCKS: usize = 1_000_000;

/// A name's row, its path within that, and its parent's number.
type Location = (Key, Vec<Vec<u8>>, Option<u64>);

impl Backend for Desk {
    fn add_owner(&mut self, number: u64, txn: Option<TxnId>, _: bool) -> OwnerId {
        self.owners.insert(Owner { number, txn, ..Owner::default() })
    }

    fn end_owner(&mut self, owner: OwnerId, abnormal: bool) {
        let Some(Owner { txn, locks, .. }) = self.owners.remove(owner) else { return };
        // A node that stops lets go of its transactions unfinished. Their locks must outlast it.
        let abandoned = txn.is_some() && self.member.as_ref().is_none_or(Member::is_halted);
        for id in locks {
            if abandoned { self.lose(id) } else { self.release(id, abnormal) }
        }
    }

    fn find(&self, owner: OwnerId, scope: Scope<'_>, name: &[u8]) -> Option<LockId> {
        let (key, path, _) = self.locate(scope, name).ok()?;
        let same = |id: &&LockId| self.locks[**id].owner == owner && self.locks[**id].path == path;
        self.rows.get(&key)?.locks.iter().find(same).copied()
    }

    fn request(
        &mut self,
        owner: OwnerId,
        scope: Scope<'_>,
        name: &[u8],
        mode: Mode,
        flags: Flags,
    ) -> Result<LockId, Error> {
        flags.check_request(mode)?;
        let (key, path, parent) = self.locate(scope, name)?;
        if self.stopped {
            return Err(gone());
        } else if self.locks.len().max(self.rows.len()) >= MAX_LOCKS {
            return Err(Error::Limit(MAX_LOCKS));
        }
        let holder = self.owners.get_mut(owner).ok_or(Error::Ended)?;
        let step = Step::Request {
            owner: holder.number,
            txn: holder.txn,
            parent,
            name: name.into(),
            mode,
            flags,
        };
        let status = Status { granted: None, requested: Some(mode), fence: 0, value: None };
        let (number, since) = (self.serial + 1, Instant::now());
        let id = self.locks.insert(Local {
            number,
            owner,
            key: key.clone(),
            path,
            status,
            serial: 0,
            flags,
            since,
            blocking: false,
        });
        holder.locks.insert(id);
        self.rows.entry(key).or_default().locks.insert(id);
        self.waiting.insert(id);
        self.intend(id, step);
        Ok(id)
    }

    fn convert(&mut self, id: LockId, to: Mode, flags: Flags) -> Result<(), Error> {
        let from = self.granted(id)?;
        flags.check_conversion(from, to)?;
        let local = &mut self.locks[id];
        (local.flags, local.since) = (flags, Instant::now());
        // Giving something up cannot be taken back, so it counts from now and is never cancelled.
        if from.covers(to) && (from != to || from.covers(Mode::PW)) {
            (local.status.granted, local.blocking) = (Some(to), false);
        } else {
            local.status.requested = Some(to);
            self.waiting.insert(id);
        }
        let value = local.status.value.clone();
        self.intend(id, Step::Convert(to, flags, value));
        Ok(())
    }

    fn cancel(&mut self, id: LockId) {
        let Some(status) = self.locks.get_mut(id).map(|local| &mut local.status) else { return };
        match (status.granted, status.requested.take()) {
            (None, _) => self.release(id, false),
            (Some(from), Some(to)) => {
                // Between `CW` and `PR` it may have either by now, so until it knows it has neither.
                status.granted = Some(if to.covers(from) { from } else { Mode::CR });
                self.waiting.remove(&id);
                self.notices.push_back(Notice::Changed(id));
                self.intend(id, Step::Cancel(from));
            }
            (Some(_), None) => {}
        }
    }

    fn release(&mut self, id: LockId, abnormal: bool) {
        let Some(status) = self.status(id) else { return };
        let writes = status.granted.is_some_and(|mode| mode.covers(Mode::PW));
        let value = writes.then(|| status.value.clone().filter(|_| !abnormal));
        self.intend(id, Step::Release(value));
        self.forget(id);
    }

    fn set_value(&mut self, id: LockId, value: Option<Value>) -> Result<(), Error> {
        let mode = self.granted(id)?;
        if !mode.covers(Mode::PW) {
            return Err(Error::NotWriter(mode));
        }
        self.locks[id].status.value = value;
        Ok(())
    }

    fn status(&self, id: LockId) -> Option<&Status> {
        self.locks.get(id).map(|local| &local.status)
    }

    fn next_notice(&mut self) -> Option<Notice> {
        self.notices.pop_front()
    }

    fn count(&self) -> usize {
        self.locks.len()
    }

    fn is_blocking(&self, id: LockId) -> bool {
        self.locks.get(id).is_some_and(|local| local.blocking)
    }

    fn is_lost(&self, id: LockId) -> bool {
        !self.locks.contains_key(id) || !self.lease.is_held()
    }

    fn list(&self) -> Vec<ResourceInfo> {
        self.rows.values().flat_map(|row| row.resources.clone()).collect()
    }

    fn resource_of(&self, id: LockId) -> Option<ResourceInfo> {
        let local = self.locks.get(id)?;
        self.rows.get(&local.key)?.resources.iter().find(|it| it.path == local.path).cloned()
    }

    fn waits(&self) -> Waits {
        self.waits.clone()
    }
}

impl Desk {
    fn granted(&self, id: LockId) -> Result<Mode, Error> {
        let status = self.status(id).ok_or(Error::Ended)?;
        status.granted.filter(|_| status.requested.is_none()).ok_or(Error::NotGranted)
    }

    fn locate(&self, scope: Scope<'_>, name: &[u8]) -> Result<Location, Error> {
        match scope {
            Scope::Namespace(namespace) => {
                let length = check_names(namespace.as_bytes(), name)?;
                Ok(([&[length], namespace.as_bytes(), name].concat(), vec![name.into()], None))
            }
            Scope::Parent(id) => {
                self.granted(id).and(check_names(b"", name))?;
                let parent = &self.locks[id];
                if parent.path.len() > MAX_DEPTH.into() {
                    return Err(Error::TooDeep);
                }
                Ok((
                    parent.key.clone(),
                    [&parent.path[..], &[name.into()]].concat(),
                    Some(parent.number),
                ))
            }
        }
    }
}
