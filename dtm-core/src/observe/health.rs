//! Whether a node needs attention.

use std::sync::Arc;
use std::time::Duration;

use metrics::gauge;

use crate::Node;
use crate::driver::{Host, LAPSED, Phase};
use crate::node::describe;

/// A transaction that has waited this long for a verdict or an acknowledgement is stuck.
const STUCK: Duration = Duration::from_secs(10);
const LOOK: Duration = Duration::from_secs(5);
/// While a node stays unwell, it says so once in this many looks.
const LOOKS_PER_WARNING: u32 = 60;

/// What is wrong with a node, if anything.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Health {
    /// False if the node can never commit again, so that only a restart helps.
    pub alive: bool,
    /// What needs an operator, or will if it lasts. Each says what to do.
    pub problems: Vec<String>,
}

impl Health {
    /// Whether nothing is wrong.
    pub fn is_ok(&self) -> bool {
        self.problems.is_empty()
    }
}

impl Node {
    /// What is wrong with the node, from what it already knows. It asks no store.
    pub fn health(&self) -> Health {
        let host = self.host();
        let dead = match host.queue.failure() {
            Some(failure) => {
                Some(format!("the log has failed ({failure}); fix the cause and restart"))
            }
            None => {
                (host.phase() == Phase::Halted).then(|| "the node has stopped; restart it".into())
            }
        };
        let alive = dead.is_none();
        let lapsed = (alive && !host.holds_lease()).then(|| LAPSED.into());
        let work = host.with_wards().into_iter().flat_map(|host| host.problems());
        Health { alive, problems: dead.into_iter().chain(lapsed).chain(work).collect() }
    }
}

impl Host {
    /// Keeps the gauges current, and warns of problems without flooding the log.
    pub(crate) async fn watch(self: &Arc<Self>) {
        if self.sharing.is_ward {
            return;
        }
        let mut unwell = 0;
        loop {
            tokio::time::sleep(LOOK).await;
            let hosts = self.with_wards();
            let oldest = hosts.iter().filter_map(|host| host.registry.oldest()).min();
            let sum = |count: fn(&Host) -> usize| {
                hosts.iter().map(|host| count(host)).sum::<usize>() as f64
            };
            gauge!("dtm_unfinished").set(sum(|host| host.registry.len()));
            gauge!("dtm_damaged").set(sum(|host| host.ledger.lock().damage.len()));
            let age = oldest.and_then(|id| id.began().elapsed().ok()).unwrap_or_default();
            gauge!("dtm_oldest_unfinished_seconds").set(age);
            if unwell % LOOKS_PER_WARNING != 0 {
                unwell += 1;
            } else if let Some(problem) = hosts.iter().flat_map(|host| host.problems()).next() {
                tracing::warn!(?problem, "the node needs attention");
                unwell = 1;
            }
        }
    }

    fn problems(&self) -> Vec<String> {
        let (mut problems, now) = (Vec::new(), self.now());
        let mut stuck = self.registry.all();
        stuck.retain(|txn| {
            txn.core.lock().clock.ending_since().is_some_and(|since| since + STUCK <= now)
        });
        if let Some(first) = stuck.iter().min_by_key(|txn| txn.id) {
            problems.push(format!(
                "{} stuck, of which the oldest: {}; see `dtm list`",
                stuck.len(),
                describe(first)
            ));
        }
        for id in self.ledger.lock().damage.keys().take(10) {
            problems.push(format!("transaction {id} is damaged; see `dtm show {id}`"));
        }
        for report in
            self.managers.read().values().filter_map(|it| it.registration().report.lock().clone())
        {
            let store = report.manager;
            let unknown = (!report.unknown.is_empty()).then(|| {
                format!(
                    "the log cannot judge {} prepared transactions; see `dtm doctor`",
                    report.unknown.len()
                )
            });
            let all = [report.error, report.waits_for, unknown].into_iter().flatten();
            problems.extend(all.map(|why| format!("recovery of `{store}` is held up: {why}")));
        }
        problems
    }
}
