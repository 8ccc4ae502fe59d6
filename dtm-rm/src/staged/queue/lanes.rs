//! One log's payloads in their order, and which of them may be applied now. It does no I/O.
//!
//! Each key is a *lane*. A job may be applied once it has committed, and all that are ahead of it in
//! its lanes are applied, or are ahead of it in the same batch.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use dtm_core::kit::{Permit, Place};
use tokio::time::Instant;

use super::job::{Job, Lane};

/// A batch takes no more jobs once it has this many bytes.
const BATCH_BYTES: u64 = 1 << 20;

pub(super) struct Lanes<W> {
    /// By their numbers, which rise in the order of the log.
    entries: BTreeMap<u64, Entry<W>>,
    lanes: HashMap<Lane, BTreeSet<u64>>,
    /// The waiting jobs that are first in all of their lanes.
    ready: BTreeSet<u64>,
}

struct Entry<W> {
    job: Arc<Job<W>>,
    place: Option<Place>,
    since: Instant,
    stage: Stage,
    permit: Option<Permit>,
    /// Why the store refused it last time. It then goes in a batch of its own.
    refusal: Option<String>,
    refusals: u32,
    /// It may have been applied already.
    was_tried: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// Its outcome is not known yet.
    Undecided,
    Waiting,
    Running,
    /// It has been refused, and is tried again after a pause.
    Resting,
}

/// A job in a batch.
pub(crate) struct Turn<W> {
    pub(super) number: u64,
    pub job: Arc<Job<W>>,
    pub place: Option<Place>,
    /// An earlier attempt, or an earlier process, may have applied it.
    pub is_repeat: bool,
    /// For a store that must ask again, since it may start on the job much later.
    pub permit: Option<Permit>,
    pub(super) is_answered: AtomicBool,
}

impl<W> Lanes<W> {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn jobs(&self) -> impl Iterator<Item = &Job<W>> {
        self.entries.values().map(|entry| &*entry.job)
    }

    pub fn oldest(&self) -> Option<Instant> {
        self.entries.first_key_value().map(|(_, entry)| entry.since)
    }

    /// Adds a job behind all others.
    pub fn push(&mut self, number: u64, job: Arc<Job<W>>, place: Option<Place>, was_tried: bool) {
        for lane in &job.lanes {
            self.lanes.entry(lane.clone()).or_default().insert(number);
        }
        let (since, stage) = (Instant::now(), Stage::Undecided);
        let entry =
            Entry { job, place, since, stage, permit: None, refusal: None, refusals: 0, was_tried };
        self.entries.insert(number, entry);
    }

    pub fn commit(&mut self, number: u64, permit: Option<Permit>) {
        if let Some(entry) = self.entries.get_mut(&number) {
            entry.permit = permit;
            self.wait(number, Stage::Undecided);
            self.offer(number);
        }
    }

    /// Takes a job out, whether or not it was applied.
    pub fn remove(&mut self, number: u64) {
        let Some(Entry { job, .. }) = self.entries.remove(&number) else { return };
        self.ready.remove(&number);
        for name in &job.lanes {
            let Some(lane) = self.lanes.get_mut(name) else { continue };
            lane.remove(&number);
            match lane.first().copied() {
                Some(next) => self.offer(next),
                None => drop(self.lanes.remove(name)),
            }
        }
    }

    /// Notes that the store refused a running job, and gives how often it has.
    pub fn refuse(&mut self, number: u64, why: String) -> u32 {
        let Some(entry) = self.entries.get_mut(&number) else { return 0 };
        (entry.stage, entry.refusal) = (Stage::Resting, Some(why));
        entry.refusals = entry.refusals.saturating_add(1);
        entry.refusals
    }

    pub fn end_rest(&mut self, number: u64) {
        self.wait(number, Stage::Resting);
    }

    /// Puts back a job that its batch gave no answer to.
    pub fn put_back(&mut self, number: u64) {
        self.wait(number, Stage::Running);
    }

    /// Takes jobs that may be applied, in their order, until they have `most` messages or writes.
    pub fn take_batch(&mut self, most: usize) -> Vec<Turn<W>> {
        let (mut batch, mut messages, mut bytes) = (Vec::new(), 0, 0);
        // The jobs that have become first in a lane, since those ahead are in this batch.
        let (mut followers, mut taken) = (BTreeSet::new(), HashMap::<Lane, u64>::new());
        while messages < most as u64 && bytes < BATCH_BYTES {
            let firsts = self.ready.first().into_iter().chain(followers.first());
            let Some(number) = firsts.min().copied() else { break };
            let entry = &self.entries[&number];
            let is_alone = entry.refusal.is_some();
            if is_alone && !batch.is_empty() {
                break;
            }
            let is_next = |lane: &Lane| self.next_in(lane, taken.get(lane)) == Some(number);
            let may_go = entry.stage == Stage::Waiting && entry.job.lanes.iter().all(is_next);
            self.ready.remove(&number);
            followers.remove(&number);
            // One that has lost its permit comes back with its next commit.
            let entry = &self.entries[&number];
            if !may_go || entry.permit.as_ref().is_some_and(|permit| !permit()) {
                continue;
            }
            let job = entry.job.clone();
            for lane in &job.lanes {
                followers.extend(self.next_in(lane, Some(&number)));
                taken.insert(lane.clone(), number);
            }
            (messages, bytes) = (messages + job.messages.max(1), bytes + job.bytes);
            batch.push(Turn {
                number,
                job,
                place: entry.place,
                is_repeat: entry.was_tried,
                permit: entry.permit.clone(),
                is_answered: false.into(),
            });
            self.entries
                .entry(number)
                .and_modify(|it| (it.stage, it.was_tried) = (Stage::Running, true));
            if is_alone {
                break;
            }
        }
        batch
    }

    /// Why the store refuses this job, or why the first of one of its lanes holds it up.
    pub fn obstacle(&self, number: u64) -> Option<String> {
        let entry = self.entries.get(&number)?;
        entry.refusal.clone().or_else(|| entry.job.lanes.iter().find_map(|it| self.obstacle_in(it)))
    }

    /// Why the first job of `lane` does not move, if that is more than a moment's wait.
    pub fn obstacle_in(&self, lane: &[u8]) -> Option<String> {
        let Entry { job, refusal, stage, since, .. } =
            self.entries.get(self.lanes.get(lane)?.first()?)?;
        let txn = job.xid.txn();
        match refusal {
            Some(why) => Some(format!("transaction {txn} is first in line, and {why}")),
            None if *stage == Stage::Undecided && since.elapsed().as_secs() > 0 => {
                Some(format!("transaction {txn} is first in line, and is in doubt"))
            }
            None => None,
        }
    }

    /// Why the store refuses the oldest job that it refuses.
    pub fn first_refusal(&self) -> Option<String> {
        self.entries.values().find_map(|entry| entry.refusal.clone())
    }

    fn wait(&mut self, number: u64, from: Stage) {
        if let Some(entry) = self.entries.get_mut(&number).filter(|entry| entry.stage == from) {
            entry.stage = Stage::Waiting;
            self.offer(number);
        }
    }

    fn offer(&mut self, number: u64) {
        let entry = &self.entries[&number];
        let is_first = |lane: &Lane| self.next_in(lane, None) == Some(number);
        if entry.stage == Stage::Waiting && entry.job.lanes.iter().all(is_first) {
            self.ready.insert(number);
        }
    }

    fn next_in(&self, lane: &Lane, after: Option<&u64>) -> Option<u64> {
        self.lanes.get(lane)?.range(after.map_or(0, |number| number + 1)..).next().copied()
    }
}

impl<W> Default for Lanes<W> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), lanes: HashMap::new(), ready: BTreeSet::new() }
    }
}
