//! Hears every outcome, and notices when two differ.

use std::collections::BTreeMap;

use dtm_core::TxnId;

use crate::world::State;

#[derive(Default)]
pub struct Oracle {
    /// Whether each transaction committed, and who said so first.
    outcomes: BTreeMap<TxnId, (bool, &'static str)>,
    /// How many synchronized branches of each transaction are at work.
    pub working: BTreeMap<TxnId, u32>,
    pub violation: Option<String>,
}

impl Oracle {
    pub fn committed(&self, txn: TxnId) -> Option<bool> {
        self.outcomes.get(&txn).map(|outcome| outcome.0)
    }
}

impl State {
    /// Somebody has acted on an outcome, or has been told it.
    pub fn witness(&mut self, txn: TxnId, committed: bool, who: &'static str) {
        let word = |committed| if committed { "commit" } else { "abort" };
        self.note("outcomes", || format!("{who} has {} for {txn}", word(committed)));
        let (first, by) = *self.oracle.outcomes.entry(txn).or_insert((committed, who));
        if first != committed {
            let (first, second) = (word(first), word(committed));
            self.violate(format!("{txn} is split: {by} has {first}, and {who} has {second}"));
        }
    }

    pub fn violate(&mut self, what: String) {
        self.note("violations", || format!("VIOLATION {what}"));
        self.oracle.violation.get_or_insert(what);
    }
}
