//! Which rows of a page may be sent now, and what is to be recorded. It does no I/O.
//!
//! A *lane* is the rows of one key. When one is refused, it is *held*: it leaves the flow for its lane's
//! own shelf, and so does each later row of that lane until the shelf is empty.

use std::collections::{BTreeMap, HashSet};

use dtm_core::Name;
use dtm_core::kit::Backoff;

use super::{Objection, RowId};
use crate::sql::overlap::Overlap;

/// The most rows that are read at once.
pub(super) const PAGE: usize = 2_000;
/// A row that has waited this many milliseconds for another store is held, so that others can pass.
const PATIENCE: u64 = 1_000;
const BACKOFF: Backoff = Backoff::millis(250, 10_000);

/// One row. Its times are milliseconds since 1970.
pub(super) struct Entry {
    pub id: RowId,
    pub lane: i64,
    pub created: i64,
    pub overlap: Option<Overlap>,
    /// The other stores in which its transaction must have committed.
    pub awaits: Vec<Name>,
    pub attempts: u32,
    pub due: i64,
    pub is_behind_held: bool,
    pub size: usize,
    pub body: Option<Vec<u8>>,
}

#[derive(Default)]
pub(super) struct Plan {
    pub batch: Vec<Entry>,
    pub settlement: Settlement,
    /// There may be more to do at once.
    pub is_cut_short: bool,
    /// The lane of the last row that it got to.
    pub last_lane: Option<i64>,
}

#[derive(Default)]
pub(super) struct Settlement {
    pub sent: Vec<RowId>,
    pub behind_held: Vec<RowId>,
    pub refused: BTreeMap<Refusal, Vec<RowId>>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Refusal {
    pub attempts: u32,
    pub due: i64,
    pub why: String,
}

impl Plan {
    /// The batch takes no more rows once their bodies have `room` bytes. `obstacle` says why a row's
    /// transaction is not known to have committed in all of its stores.
    pub fn new(
        page: Vec<Entry>,
        now: i64,
        room: usize,
        obstacle: impl Fn(&Entry) -> Option<String>,
    ) -> Self {
        let mut plan = Self { is_cut_short: page.len() >= PAGE, ..Self::default() };
        let (mut stopped, mut bytes) = (HashSet::new(), 0);
        // Another replica's clock may have set it, and one that is too far ahead is not believed.
        let resting = now + 1..=now + Objection::SPARING.longest.as_millis() as i64;
        for entry in page {
            let lane = entry.lane;
            if entry.is_behind_held {
                plan.settlement.behind_held.push(entry.id);
            } else if stopped.contains(&entry.lane) || resting.contains(&entry.due) {
                stopped.insert(entry.lane);
            } else if let Some(why) = obstacle(&entry) {
                stopped.insert(entry.lane);
                if now.abs_diff(entry.created) > PATIENCE {
                    plan.settlement.refuse(&entry, now, why.into());
                }
            } else if bytes >= room {
                plan.is_cut_short = true;
                break;
            } else {
                // Not every broker keeps the later ones back if it refuses this again.
                stopped.extend((entry.attempts > 0).then_some(entry.lane));
                bytes += entry.size;
                plan.batch.push(entry);
            }
            plan.last_lane = Some(lane);
        }
        plan
    }
}

impl Settlement {
    pub fn refuse(&mut self, entry: &Entry, now: i64, Objection { why, is_partial }: Objection) {
        let attempts = entry.attempts.saturating_add(1).min(i32::MAX.unsigned_abs());
        let backoff = if is_partial { Objection::SPARING } else { BACKOFF };
        let due = now + backoff.after(attempts).as_millis() as i64;
        self.refused.entry(Refusal { attempts, due, why }).or_default().push(entry.id);
    }
}
