//! Whether a node needs attention.

mod pings;
mod standstill;

use std::sync::Arc;
use std::time::Duration;

use metrics::gauge;
use pings::Pings;
use standstill::Standstill;

use super::Host;
use super::refusal::LAPSED;
use crate::{Backlog, LoopInfo};

/// A transaction that has waited this long for a verdict or an acknowledgement is stuck.
const STUCK: Duration = Duration::from_secs(10);
const TARGET: &str = "dtm_core::observe::health";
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
    /// Its consumer loops and its queues of jobs, whose problems are among those.
    pub loops: Vec<LoopInfo>,
}

/// What a host has noticed of its stores and its commits.
#[derive(Default)]
pub(super) struct Pulse {
    pings: Pings,
    standstill: Standstill,
}

impl Health {
    /// Whether nothing is wrong.
    pub fn is_ok(&self) -> bool {
        self.problems.is_empty()
    }
}

pub(crate) fn check_health(host: &Arc<Host>) -> Health {
    health_with(host, work_problems(host))
}

/// `work` is what is wrong with the transactions of the host and its wards.
fn health_with(host: &Host, work: Vec<String>) -> Health {
    let dead = match host.journal().failure() {
        Some(failure) => Some(format!("the log has failed ({failure}); fix the cause and restart")),
        None => host.lifecycle().is_halted().then(|| "the node has stopped; restart it".into()),
    };
    let alive = dead.is_none();
    let lapsed = (alive && !host.custody().holds_lease()).then(|| LAPSED.into());
    let loops = host.loops().all();
    let own = dead.into_iter().chain(lapsed).chain(outages(host));
    let problems = own.chain(loops.iter().filter_map(LoopInfo::complaint)).chain(work).collect();
    Health { alive, problems, loops }
}

pub(super) async fn watch(host: &Arc<Host>) {
    // A ward's guardian watches for it.
    if !host.custody().is_ward() {
        let Pulse { pings, standstill } = host.pulse();
        futures::future::join3(pings.run(host), standstill.run(host), report(host)).await;
    }
}

/// Keeps the gauges current, and warns of problems without flooding the log.
async fn report(host: &Arc<Host>) {
    let (mut looks_until_warning, mut has_warned) = (0, false);
    loop {
        tokio::time::sleep(LOOK).await;
        set_gauges(&host.with_wards());
        set_backlog_gauges(host);
        host.loops().all().iter().for_each(LoopInfo::set_gauges);
        let work = work_problems(host);
        let first = work.first().cloned();
        gauge!("dtm_problems").set(health_with(host, work).problems.len() as f64);
        looks_until_warning = u32::saturating_sub(looks_until_warning, 1);
        match first {
            Some(problem) if looks_until_warning == 0 => {
                tracing::warn!(target: TARGET, ?problem, "the node needs attention");
                (looks_until_warning, has_warned) = (LOOKS_PER_WARNING, true);
            }
            None if std::mem::take(&mut has_warned) => {
                tracing::info!(target: TARGET, "the stuck work has cleared");
                looks_until_warning = 0;
            }
            _ => {}
        }
    }
}

fn set_gauges(hosts: &[Arc<Host>]) {
    let unfinished = hosts.iter().map(|host| host.registry().len());
    gauge!("dtm_unfinished").set(unfinished.sum::<usize>() as f64);
    let damaged = hosts.iter().map(|host| host.journal().read(|ledger| ledger.damage.len()));
    gauge!("dtm_damaged").set(damaged.sum::<usize>() as f64);
    let oldest = hosts.iter().filter_map(|host| host.registry().oldest()).min();
    let age = oldest.and_then(|id| id.began().elapsed().ok()).unwrap_or_default();
    gauge!("dtm_oldest_unfinished_seconds").set(age);
}

fn set_backlog_gauges(host: &Host) {
    for Backlog { store, messages, bytes, oldest, held, .. } in host.backlogs() {
        let labels = [("store", store.to_string())];
        gauge!("dtm_backlog_messages", &labels).set(messages as f64);
        gauge!("dtm_backlog_held_messages", &labels).set(held as f64);
        gauge!("dtm_backlog_bytes", &labels).set(bytes as f64);
        gauge!("dtm_backlog_oldest_seconds", &labels).set(oldest);
    }
}

fn outages(host: &Host) -> Vec<String> {
    let mut down = host.pulse().pings.down();
    let held_up = |Backlog { store, messages, held_up, .. }| {
        let mut why: String = held_up?;
        if let Some(outage) = down.remove(&store).filter(|outage| !why.contains(outage)) {
            why += &format!("; and it is down: {outage}");
        }
        Some(format!("`{store}` is held up, with a backlog of {messages}: {why}"))
    };
    let backlogs = Vec::from_iter(host.backlogs().into_iter().filter_map(held_up));
    let down = down.into_iter().map(|(store, why)| {
        format!("`{store}` is down: {why}; check its server, and the way to it")
    });
    down.chain(host.managers().unreached()).chain(backlogs).collect()
}

fn work_problems(host: &Arc<Host>) -> Vec<String> {
    let mut found = Vec::from_iter(host.with_wards().iter().flat_map(|host| problems(host)));
    found.extend(host.pulse().standstill.problem(host));
    found
}

fn problems(host: &Host) -> Vec<String> {
    let (mut problems, mut stuck) = (Vec::new(), host.registry().all());
    stuck.retain(|txn| txn.waiting_for_others().is_some_and(|waited| waited >= STUCK));
    if let Some(oldest) = stuck.iter().min_by_key(|txn| txn.id()) {
        let (count, oldest) = (stuck.len(), oldest.describe());
        problems.push(format!("{count} stuck, of which the oldest: {oldest}; see `dtm list`"));
    }
    host.journal().read(|ledger| {
        for id in ledger.damage.keys().take(10) {
            problems.push(format!("transaction {id} is damaged; see `dtm show {id}`"));
        }
    });
    let is_overdue = !host.custody().is_ward() && host.timers().now() >= STUCK;
    for store in host.journal().rosters().unrecovered().into_iter().filter(|_| is_overdue) {
        if !host.managers().has(store) {
            problems.push(format!(
                "`{store}` is not declared, and work that an earlier run has prepared there keeps its \
                 locks until it is; declare every store before a migration or any other use"
            ));
        }
    }
    for report in host.managers().reports() {
        let (store, count) = (report.manager, report.unknown.len());
        let unknown = (count > 0).then(|| {
            format!("the log cannot judge {count} prepared transactions; see `dtm doctor`")
        });
        let all = [report.error, report.waits_for, unknown].into_iter().flatten();
        problems.extend(all.map(|why| format!("recovery of `{store}` is held up: {why}")));
    }
    problems
}
