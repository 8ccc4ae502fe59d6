//! This member's side of the cluster's locks. `calls` is what the lock manager asks of it.

mod calls;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use dtm_core::internal::cluster::{Lease, Member};
use dtm_core::rm::Waits;
use dtm_core::{AbortKind, AbortReason, BoxError, FullText, TxnId};
use dtm_lock::internal::{Backend, Flags, LockId, Notice, OwnerId, Status};
use dtm_lock::{Error, ResourceInfo};
use slotmap::SlotMap;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Key;
use super::sync::{Intent, Step, Visit};

/// The most intents that one visit plays.
const BATCH: usize = 1_000;

pub(super) struct Desk {
    pub member: Option<Member>,
    pub waits: Waits,
    lease: Arc<Lease>,
    work: Arc<Notify>,
    locks: SlotMap<LockId, Local>,
    owners: SlotMap<OwnerId, Owner>,
    rows: HashMap<Key, Row>,
    /// The rows that need a visit, and are not having one.
    due: VecDeque<Key>,
    waiting: BTreeSet<LockId>,
    notices: VecDeque<Notice>,
    serial: u64,
    stopped: bool,
}

struct Local {
    number: u64,
    owner: OwnerId,
    key: Key,
    path: Vec<Vec<u8>>,
    status: Status,
    /// Its latest intent, with that request's flags and time.
    serial: u64,
    flags: Flags,
    since: Instant,
    blocking: bool,
}

#[derive(Default)]
struct Owner {
    number: u64,
    txn: Option<TxnId>,
    locks: BTreeSet<LockId>,
}

#[derive(Default)]
struct Row {
    locks: BTreeSet<LockId>,
    intents: Vec<Intent>,
    resources: Vec<ResourceInfo>,
    /// It needs a visit that starts from now.
    stale: bool,
    visited: bool,
}

impl Desk {
    pub fn new(lease: Arc<Lease>, work: Arc<Notify>) -> Self {
        let (member, waits, locks, owners, rows, due, waiting, notices) = Default::default();
        Self {
            member,
            waits,
            lease,
            work,
            locks,
            owners,
            rows,
            due,
            waiting,
            notices,
            serial: 0,
            stopped: false,
        }
    }

    pub fn keys(&self) -> Vec<Key> {
        self.rows.keys().cloned().collect()
    }

    pub fn touch(&mut self, key: Key) {
        let row = self.rows.entry(key.clone()).or_default();
        if !std::mem::replace(&mut row.stale, true) && !row.visited {
            self.due.push_back(key);
            self.work.notify_one();
        }
    }

    pub fn refresh_waiting(&mut self) {
        let keys: BTreeSet<_> = self.waiting.iter().map(|id| self.locks[*id].key.clone()).collect();
        keys.into_iter().for_each(|key| self.touch(key));
    }

    pub fn has_waited(&self, long: Duration) -> bool {
        self.waiting.iter().any(|id| self.locks[*id].since.elapsed() >= long)
    }

    pub fn wake_all(&mut self) {
        self.notices.extend(self.locks.keys().map(Notice::Changed));
    }

    /// Ends every lock here. Only the intents that are already queued still go out.
    pub fn stop(&mut self) {
        if std::mem::replace(&mut self.stopped, true) {
            return;
        }
        for id in Vec::from_iter(self.locks.keys()) {
            self.lose(id);
        }
        self.rows.values_mut().for_each(|row| (row.stale, row.visited) = (true, false));
        self.due = self
            .rows
            .iter()
            .filter(|(_, row)| !row.intents.is_empty())
            .map(|(key, _)| key.clone())
            .collect();
    }

    /// Ends a wait to break a deadlock, if it is still the same wait.
    pub fn sacrifice(&mut self, number: u64, serial: u64, reason: AbortReason) {
        let same =
            |id: &&LockId| (self.locks[**id].number, self.locks[**id].serial) == (number, serial);
        if let Some(&id) = self.waiting.iter().find(same) {
            self.cancel(id);
            self.notices.push_back(Notice::Victim(id, reason));
        }
    }

    pub fn next_job(&mut self) -> Option<(Key, Vec<Intent>)> {
        let key = self.due.pop_front()?;
        let row = self.rows.get_mut(&key)?;
        (row.stale, row.visited) = (false, true);
        Some((key, row.intents.iter().take(BATCH).cloned().collect()))
    }

    pub fn finish_job(&mut self, key: Key, played: usize, result: Result<Visit, BoxError>) {
        let Some(row) = self.rows.get_mut(&key).filter(|row| row.visited) else { return };
        let (locks, failed) = (row.locks.clone(), result.is_err());
        match result {
            Ok(mut visit) => {
                row.intents.drain(..played);
                row.resources = std::mem::take(&mut visit.resources);
                let next = row.intents.first().map_or(u64::MAX, |intent| intent.serial);
                // The row is behind any lock that has an intent still to play.
                for id in locks {
                    if self.locks[id].serial < next {
                        self.update(id, &mut visit);
                    }
                }
            }
            Err(error) => {
                for id in locks {
                    if self.waiting.contains(&id) && self.locks[id].flags.no_queue {
                        self.cancel(id);
                        self.notices.push_back(Notice::Refused(
                            id,
                            Error::Unreachable(error.full_text().into()),
                        ));
                    }
                }
            }
        }
        let Some(row) = self.rows.get_mut(&key) else { return };
        row.visited = false;
        if std::mem::take(&mut row.stale) || failed || !row.intents.is_empty() {
            self.touch(key);
        } else if row.locks.is_empty() {
            self.rows.remove(&key);
        }
    }

    fn update(&mut self, id: LockId, visit: &mut Visit) {
        let local = &mut self.locks[id];
        let (found, wanted) = (visit.locks.remove(&local.number), local.status.requested);
        let refusal =
            visit.refusals.remove(&local.number).unwrap_or_else(|| match local.flags.no_queue {
                true => Error::NotQueued,
                false => Error::Deadlock(
                    AbortReason::new(AbortKind::Serialization)
                        .with_source("a cycle of waits on one resource"),
                ),
            });
        let Some((status, blocking)) = found else {
            if local.status.granted.is_none() {
                self.notices.push_back(Notice::Refused(id, refusal));
                self.forget(id);
                return;
            }
            return self.lose(id);
        };
        local.blocking = blocking;
        self.notices.push_back(Notice::Changed(id));
        if status.requested.is_some() {
            return;
        }
        self.waiting.remove(&id);
        if wanted.is_some() && wanted == status.granted {
            local.status = status;
        } else {
            local.status = Status { value: local.status.value.take(), ..status };
            self.notices.extend(wanted.map(|_| Notice::Refused(id, refusal)));
        }
    }

    fn intend(&mut self, id: LockId, step: Step) {
        self.serial += 1;
        let local = &mut self.locks[id];
        local.serial = self.serial;
        let (key, intent) =
            (local.key.clone(), Intent { serial: self.serial, lock: local.number, step });
        self.rows.entry(key.clone()).or_default().intents.push(intent);
        self.touch(key);
    }

    fn lose(&mut self, id: LockId) {
        if self.waiting.contains(&id) {
            self.notices.push_back(Notice::Refused(id, gone()));
        }
        self.forget(id);
    }

    fn forget(&mut self, id: LockId) -> Option<()> {
        let local = self.locks.remove(id)?;
        self.notices.push_back(Notice::Changed(id));
        self.waiting.remove(&id);
        self.rows.get_mut(&local.key)?.locks.remove(&id);
        self.owners.get_mut(local.owner)?.locks.remove(&id);
        Some(())
    }
}

fn gone() -> Error {
    Error::Unreachable("this node has left the cluster, or has lost its lease; restart it".into())
}
