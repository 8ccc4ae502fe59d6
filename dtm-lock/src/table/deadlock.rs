//! Finding cycles of waits.
//!
//! The graph's nodes are waiting requests. One waits for the request just ahead of it in its
//! queue, and for every waiting request of an owner that holds an incompatible lock. Each change
//! that adds edges names the requests that a new cycle must pass through, and only those are
//! searched. Such a request is the victim, so one victim breaks all of the new cycles.

use dtm_core::rm::{Waiter, Waits};
use dtm_core::{AbortKind, AbortReason};
use hashbrown::{HashMap, HashSet};

use super::{LockId, Notice, OwnerId, ResourceId, Table};

/// A longer cycle is described by its start.
const DESCRIBED: usize = 8;
/// Behind more holders than this, a request is said to wait for the first one that they hold up. A
/// pair for each holder and each request would grow as the square of the load.
const MANY_HOLDERS: usize = 32;

/// For each queue met so far, who stands just ahead of whom.
type Predecessors = HashMap<ResourceId, HashMap<LockId, LockId>>;

impl Table {
    /// Each pair of an owner that waits and one that must release a lock before it can go on.
    pub fn waits(&self) -> Waits {
        let mut waits = Waits::new();
        if self.waiting == 0 {
            return waits;
        }
        let waiting = self.owners.values().flat_map(|owner| &owner.waiting);
        let resources: HashSet<_> = waiting.map(|id| self.locks[*id].resource).collect();
        resources.into_iter().for_each(|resource| self.add_waits(resource, &mut waits));
        waits
    }

    pub(super) fn break_deadlocks(&mut self) {
        while let Some(id) = self.suspects.pop() {
            let counts = |id| self.locks.get(id).filter(|entry| !entry.flags.no_deadlock_wait);
            if counts(id).is_some_and(|entry| entry.status.requested.is_some())
                && self.is_waited_for(id)
                && let Some(cycle) = self.cycle_through(id)
            {
                self.notices.push_back(Notice::Victim(id, self.describe(&cycle)));
                self.withdraw(id);
            } else if let Some(entry) = self.locks.get(id)
                && entry.status.requested.is_some()
                && entry.flags.no_deadlock_wait
            {
                // It cannot be a victim, but a cycle may run from those behind it through it.
                let queue = &self.resources[entry.resource].queue;
                let behind = queue.iter().skip_while(|queued| **queued != id).skip(1);
                self.suspects.extend(behind.filter(|queued| counts(**queued).is_some()));
            }
        }
    }

    fn add_waits(&self, resource: ResourceId, waits: &mut Waits) {
        // Whoever blocks a request also blocks everybody behind it.
        let mut ahead = HashSet::new();
        let mut modes_met = HashSet::new();
        let mut first_held_up = None;
        for &id in &self.resources[resource].queue {
            let (entry, before) = (&self.locks[id], ahead.len());
            if entry.status.granted.is_some() || modes_met.insert(entry.status.requested) {
                ahead.extend(self.blocking_owners(id));
            }
            if ahead.len() > before {
                first_held_up = None;
            }
            let waiter = self.waiter(entry.owner);
            match first_held_up {
                _ if entry.flags.no_deadlock_wait => {}
                Some(first) if first == waiter => {}
                Some(first) => waits.add(waiter, first),
                None => {
                    ahead.iter().for_each(|holder| waits.add(waiter, self.waiter(*holder)));
                    first_held_up = (ahead.len() > MANY_HOLDERS).then_some(waiter);
                }
            }
        }
    }

    /// A cheap test that spares the search for most requests, however long the queue ahead is.
    fn is_waited_for(&self, id: LockId) -> bool {
        let entry = &self.locks[id];
        let contended = |held: &LockId| {
            let held = &self.locks[*held];
            held.status.granted.is_some() && !self.resources[held.resource].queue.is_empty()
        };
        self.resources[entry.resource].queue.back() != Some(&id)
            || self.owners[entry.owner].locks.iter().any(contended)
    }

    fn cycle_through(&self, start: LockId) -> Option<Vec<LockId>> {
        let mut predecessors = Predecessors::new();
        let mut came_from = HashMap::new();
        let mut stack = vec![start];
        while let Some(id) = stack.pop() {
            for next in self.waits_for(id, &mut predecessors) {
                if next == start {
                    let back = std::iter::successors(Some(id), |at| came_from.get(at).copied());
                    let mut cycle: Vec<_> = back.collect();
                    cycle.reverse();
                    return Some(cycle);
                }
                came_from.entry(next).or_insert_with(|| {
                    stack.push(next);
                    id
                });
            }
        }
        None
    }

    fn waits_for(&self, id: LockId, predecessors: &mut Predecessors) -> Vec<LockId> {
        let resource = self.locks[id].resource;
        let ahead = predecessors.entry(resource).or_insert_with(|| {
            let queue = &self.resources[resource].queue;
            queue.iter().copied().skip(1).zip(queue.iter().copied()).collect()
        });
        let held_up = self.blocking_owners(id).flat_map(|owner| &self.owners[owner].waiting);
        let held_up = held_up.filter(|other| !self.locks[**other].flags.no_deadlock_wait);
        ahead.get(&id).into_iter().chain(held_up).copied().collect()
    }

    fn blocking_owners(&self, id: LockId) -> impl Iterator<Item = OwnerId> {
        let blockers = self.blockers(id).map(|blocker| &self.locks[blocker]);
        blockers.filter(|blocker| !blocker.yields).map(|blocker| blocker.owner)
    }

    fn waiter(&self, owner: OwnerId) -> Waiter {
        let owner = &self.owners[owner];
        owner.txn.map_or(Waiter::Session(owner.number), Waiter::Txn)
    }

    fn describe(&self, cycle: &[LockId]) -> AbortReason {
        let step = |id: &LockId| {
            let entry = &self.locks[*id];
            let owner = &self.owners[entry.owner];
            let who = owner
                .txn
                .map_or(format!("owner {}", owner.number), |txn| format!("transaction {txn}"));
            let name = self.resources[entry.resource].names().1.escape_ascii();
            let mode = entry.status.requested.map(|mode| mode.to_string()).unwrap_or_default();
            format!("{who} waits for {mode} on \"{name}\"")
        };
        let steps: Vec<_> = cycle.iter().take(DESCRIBED).map(step).collect();
        let text = format!("a cycle of {} waits: {}", cycle.len(), steps.join(", "));
        AbortReason::new(AbortKind::Serialization).with_source(text)
    }
}
