//! The graph of waits, and the choice of a victim.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;

use serde::{Deserialize, Serialize};

use super::WaitInfo;
use crate::TxnId;
use crate::manager::{Waiter, Waits};

/// A longer cycle is described by its start.
const DESCRIBED: usize = 8;

/// What one store or lock table said.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    place: String,
    pub(super) waits: Waits,
}

/// For each waiter, whom it waits for and where.
#[derive(Default)]
pub(super) struct Graph(BTreeMap<Vertex, BTreeMap<Vertex, String>>);

/// A deadlock, and the transaction that is to end it.
pub(super) struct Cycle {
    pub victim: TxnId,
    pub description: String,
    /// The victim waits for nobody but itself.
    pub is_own_lock: bool,
}

/// In this order, the youngest transaction is the greatest.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Vertex {
    Session(String, u64),
    Txn(TxnId),
}

impl Reading {
    /// `own` names the server if the waits do not.
    pub(super) fn new(place: String, own: String, mut waits: Waits) -> Self {
        if waits.server.is_empty() {
            waits.server = own;
        }
        Self { place, waits }
    }
}

impl Graph {
    pub fn new(readings: &[Reading]) -> Self {
        let mut txns = BTreeMap::new();
        for Waits { server, sessions, .. } in readings.iter().map(|reading| &reading.waits) {
            txns.extend(sessions.iter().map(|(session, txn)| ((server, *session), *txn)));
        }
        let mut graph = Self::default();
        for Reading { place, waits } in readings {
            let vertex = |waiter: Waiter| match waiter {
                Waiter::Txn(txn) => Vertex::Txn(txn),
                Waiter::Session(number) => match txns.get(&(&waits.server, number)) {
                    Some(txn) => Vertex::Txn(*txn),
                    None => Vertex::Session(waits.server.clone(), number),
                },
            };
            for (waiter, holder) in &waits.edges {
                graph.0.entry(vertex(*waiter)).or_default().insert(vertex(*holder), place.clone());
            }
        }
        graph
    }

    /// The waits that `other` has too.
    pub fn shared_with(&self, other: &Self) -> Self {
        let shared = self.0.iter().filter_map(|(waiter, holders)| {
            let (mut holders, others) = (holders.clone(), other.0.get(waiter)?);
            holders.retain(|holder, _| others.contains_key(holder));
            Some((waiter.clone(), holders))
        });
        Self(shared.collect())
    }

    /// Drops the waits of the transactions that fail the test.
    pub fn retain(&mut self, keep: impl Fn(TxnId) -> bool) {
        self.0.retain(|waiter, _| !matches!(waiter, Vertex::Txn(txn) if !keep(*txn)));
    }

    /// Takes out a transaction that waits for itself, since no other abort frees it, or else the
    /// youngest that is on a cycle. Every node that has the same graph makes the same choice.
    pub fn take_victim(&mut self) -> Option<Cycle> {
        if let Some(cycle) = self.own_lock() {
            self.0.remove(&Vertex::Txn(cycle.victim));
            return Some(cycle);
        }
        while let Some((youngest @ Vertex::Txn(txn), _)) = self.0.last_key_value() {
            let (victim, description) = (*txn, self.cycle_through(youngest));
            self.0.pop_last();
            if let Some(description) = description {
                return Some(Cycle { victim, description, is_own_lock: false });
            }
        }
        None
    }

    /// The transactions that wait for a session which nobody has identified, oldest first.
    pub fn waiting_for_sessions(&self) -> Vec<TxnId> {
        let is_session = |holder: &Vertex| matches!(holder, Vertex::Session(..));
        let waiting = self.0.iter().filter_map(|(waiter, holders)| match waiter {
            Vertex::Txn(txn) => holders.keys().any(is_session).then_some(*txn),
            Vertex::Session(..) => None,
        });
        waiting.collect()
    }

    /// For each of `holders` that somebody waits for, one such wait in words.
    pub fn waiters_for(&self, holders: &BTreeSet<TxnId>) -> BTreeMap<TxnId, String> {
        let waits = self.0.iter().flat_map(|(waiter, all)| all.iter().map(move |it| (waiter, it)));
        let chosen = waits.rev().filter_map(|(waiter, (holder, place))| match holder {
            Vertex::Txn(txn) if holders.contains(txn) => {
                Some((*txn, format!("{waiter} was waiting in {place}")))
            }
            _ => None,
        });
        chosen.collect()
    }

    pub fn list(&self) -> Vec<WaitInfo> {
        let all = self.0.iter().flat_map(|(waiter, holders)| {
            holders.iter().map(move |(holder, place)| WaitInfo {
                waiter: waiter.to_string(),
                holder: holder.to_string(),
                place: place.clone(),
            })
        });
        all.collect()
    }

    fn own_lock(&self) -> Option<Cycle> {
        self.0.iter().find_map(|(waiter, holders)| {
            let (Vertex::Txn(txn), Some(place)) = (waiter, holders.get(waiter)) else {
                return None;
            };
            let description = format!(
                "transaction {txn} waits in {place} for itself: it holds its own lock through \
                 another node or store; use those rows in one place, or have the load balancer \
                 hash on the header `dtm-transaction`"
            );
            Some(Cycle { victim: *txn, description, is_own_lock: true })
        })
    }

    fn cycle_through(&self, start: &Vertex) -> Option<String> {
        let (mut came_from, mut queue) = (BTreeMap::new(), VecDeque::from([start]));
        while !came_from.contains_key(start) {
            let waiter = queue.pop_front()?;
            for (holder, place) in self.0.get(waiter).into_iter().flatten() {
                came_from.entry(holder).or_insert_with(|| {
                    queue.push_back(holder);
                    (waiter, place)
                });
            }
        }
        let (mut steps, mut holder) = (Vec::new(), start);
        while steps.is_empty() || holder != start {
            let (waiter, place) = came_from[holder];
            steps.push(format!("{waiter} waits in {place} for {holder}"));
            holder = waiter;
        }
        let described: Vec<_> = steps.iter().rev().take(DESCRIBED).cloned().collect();
        Some(format!("a cycle of {} waits: {}", steps.len(), described.join(", ")))
    }
}

impl fmt::Display for Vertex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Session(_, number) => write!(f, "session {number}"),
            Self::Txn(txn) => write!(f, "transaction {txn}"),
        }
    }
}
