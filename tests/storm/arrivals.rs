//! Judges what a consumer got against what the database committed. It does no I/O.

use std::collections::{BTreeSet, HashMap};

use anyhow::{Context, Result, ensure};

/// One message, as the consumer got it.
pub struct Arrival {
    pub transfer: String,
    pub account: String,
    /// What a consumer would know a repeat by.
    pub id: String,
}

pub struct Arrivals {
    /// In their order.
    pub all: Vec<Arrival>,
    /// The transfers whose row could not be read when their message arrived.
    pub early: Vec<String>,
    /// Each committed transfer's number. One account's rise in the order of their commits.
    pub turns: HashMap<String, u64>,
    /// The broker promises only that a repeat has the same id.
    pub may_repeat: bool,
}

impl Arrivals {
    /// It gives a summary.
    pub fn check(&self, aborts: &BTreeSet<String>) -> Result<String> {
        let (mut ids, mut latest) = (HashMap::new(), HashMap::new());
        for Arrival { transfer, account, id } in &self.all {
            ensure!(!aborts.contains(transfer), "{transfer} aborted, and was published");
            let turn = self.turns.get(transfer);
            let turn = turn.with_context(|| format!("{transfer} has no row, and was published"))?;
            ensure!(!id.is_empty() && !account.is_empty(), "{transfer} has no id or no account");
            if let Some(first) = ids.insert(transfer, id) {
                ensure!(self.may_repeat, "{transfer} was published twice");
                ensure!(first == id, "{transfer} was published as {first}, and again as {id}");
            } else if let Some((before, other)) = latest.insert(account, (turn, transfer)) {
                ensure!(before < turn, "{transfer} arrived after {other}, which committed later");
            }
        }
        let lost = Vec::from_iter(self.turns.keys().filter(|it| !ids.contains_key(it)));
        ensure!(lost.is_empty(), "{} messages never arrived, such as {}", lost.len(), lost[0]);
        let early = &self.early;
        ensure!(
            early.is_empty(),
            "{} arrived before their rows, such as {}",
            early.len(),
            early[0]
        );
        Ok(format!("{} messages, and {} repeats", ids.len(), self.all.len() - ids.len()))
    }
}
