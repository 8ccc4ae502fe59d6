//! What the admin routes and `dtm --json` answer with. Fields may be added, and none is changed.
#![allow(missing_docs, reason = "docs/operating.md describes the fields")]

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use dtm_core::kit::NodeRef;
use dtm_core::{Admin, FullText, MemberInfo, Node, TxnId, TxnInfo};
use dtm_lock::{LockInfo, ResourceInfo};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::advice::{advise, after_damage, label};
use super::ids::{self, Failure};

pub const STATES: [&str; 8] = [
    "active",
    "preparing",
    "prepared",
    "one-phase-committing",
    "committing",
    "committed",
    "aborted",
    "unknowable",
];
/// The most resources, and the most ids of each kind from one store, that a report has.
const LISTED: usize = 1_000;
/// The stores are not asked about younger transactions, and get this long to answer.
const HELD_UP_SECONDS: f64 = 0.3;
const PATIENCE: Duration = Duration::from_secs(2);
/// A running node gives its status within this time, or its console would take it for dead.
const MEMBERS_PATIENCE: Duration = Duration::from_secs(1);

macro_rules! reports {
    ($($name:ident { $($field:ident: $kind:ty),* $(,)? })*) => {$(
        #[derive(Clone, Debug, Default, Serialize, Deserialize)]
        #[serde(default)]
        pub struct $name { $(pub $field: $kind),* }
    )*};
}

reports! {
    Filter { state: Option<String>, participant: Option<String>, older_than: Option<f64>, limit: Option<usize> }
    Txn {
        id: String, log: String, state: String, age_seconds: f64, class: Option<String>,
        superior: Option<String>, foreign_id: Option<String>, forced: bool, reason: Option<String>,
        last_error: Option<String>, waits_for: String, next_step: String,
        operation_seconds: Option<f64>, superior_node: Option<String>,
        participants: Vec<Participant>, branches: Vec<Branch>, damage: Vec<Damage>,
    }
    Participant {
        name: String, node: Option<String>, manager: Option<String>, state: String,
        last_error: Option<String>,
    }
    Branch { id: String, state: String, node: Option<String> }
    Damage { txn: String, participant: Option<String>, detail: String, next_step: String }
    Status {
        log: String, alive: bool, problems: Vec<String>, commits: u64, aborts: u64,
        latencies: Vec<(f64, u64)>, unfinished: usize, damage: Vec<Damage>, stores: Vec<Store>,
        unrecovered: BTreeSet<String>, members: Vec<MemberRow>, repairs: Vec<Repair>,
        backlogs: Vec<Backlog>, name: Option<String>, address: Option<String>, allows_repairs: bool,
        service: String, without_log: bool, loops: Vec<Loop>, unfinished_elsewhere: u64,
    }
    Loop {
        kind: String, name: String, source: String, state: String, problem: Option<String>,
        last_error: Option<String>, lag: Option<u64>, oldest_seconds: f64, retrying: u64, failed: u64,
        handled: u64, repeats: u64, failures: u64, given_up: u64,
    }
    Jobs { queues: Vec<JobQueue>, failed: Vec<Job> }
    JobQueue {
        service: String, name: String, due: u64, oldest_seconds: f64, later: u64, running: u64,
        retrying: u64, failed: u64,
    }
    Job {
        id: String, service: String, queue: String, age_seconds: f64, attempts: u32, error: String,
        next_seconds: Option<f64>, body: Option<String>,
    }
    Backlog {
        store: String, transactions: usize, messages: u64, bytes: u64, oldest_seconds: f64,
        held: u64, held_up: Option<String>,
    }
    Outbox { queues: Vec<Queue>, refused: Vec<Message> }
    Queue { service: String, store: String, messages: u64, held: u64, oldest_seconds: f64 }
    Message {
        id: String, service: String, store: String, txn: String, age_seconds: f64, attempts: u32,
        reason: String, behind: u64, content: Option<Content>,
    }
    Content { destination: Option<String>, key: Option<Bytes>, headers: Vec<Header>, body: Option<Bytes> }
    Header { name: String, value: Bytes }
    Bytes { text: Option<String>, hex: Option<String> }
    Store {
        name: String, error: Option<String>, waits_for: Option<String>, unknown: Vec<String>,
        undecided: Vec<String>, other_logs: Vec<String>, strangers: Vec<String>,
    }
    MemberRow {
        log: String, state: String, owner: Option<String>, name: Option<String>,
        address: Option<String>, epoch: u64, lease_seconds: f64, unfinished: u64,
    }
    Repair { time: f64, operator: String, action: String }
    Locks { waits: Vec<Wait>, deadlocks: Vec<Deadlock>, resources: Vec<Resource>, resource_count: usize }
    Wait { waiter: String, holder: String, place: String }
    Deadlock { time: f64, victim: String, cycle: String }
    Resource { namespace: String, path: Vec<String>, holders: Vec<Lock>, queue: Vec<Lock> }
    Lock { owner: u64, txn: Option<String>, granted: Option<String>, requested: Option<String>, fence: u64 }
}

/// `running` is false for a log that is read from outside its node, which has no errors to show.
pub fn list(node: &Node, filter: &Filter, running: bool) -> Result<Vec<Txn>, Failure> {
    let Filter { state, participant, older_than, limit } = filter;
    if state.as_deref().is_some_and(|state| !STATES.contains(&state)) {
        return Err(Failure::Refused(format!(
            "that is not a state; use one of {}",
            STATES.join(", ")
        )));
    }
    let chosen = node.unfinished().into_iter().filter(|txn| {
        state.as_ref().is_none_or(|state| *state == txn.state.to_string())
            && participant
                .as_ref()
                .is_none_or(|start| txn.participants.iter().any(|it| it.name.starts_with(start)))
            && older_than.is_none_or(|seconds| age(txn.id) >= seconds)
    });
    let damage = damage(node);
    Ok(chosen
        .take(limit.unwrap_or(usize::MAX))
        .map(|txn| describe(txn, &damage, running))
        .collect())
}

pub fn show(node: &Node, id: &str, running: bool) -> Result<Txn, Failure> {
    let (id, mut damage) = (ids::find(node, id)?, damage(node));
    if let Some(txn) = node.find(id) {
        return Ok(describe(txn, &damage, running));
    }
    damage.retain(|damage| damage.txn == id.to_string());
    let (state, next_step) = match damage.is_empty() {
        false => ("damaged", after_damage(id)),
        true => ("stranded", {
            let logs =
                ids::stranded(node).into_iter().filter(|xid| xid.txn() == id).map(|xid| xid.log());
            let logs = BTreeSet::from_iter(logs);
            format!(
                "A store has it prepared for the log {logs:?}, and this node cannot judge it. If that log's node runs, leave it to that node; if not, see `dtm doctor`."
            )
        }),
    };
    let (state, waits_for) = (state.into(), "an operator".into());
    Ok(Txn {
        id: id.to_string(),
        age_seconds: age(id),
        state,
        waits_for,
        next_step,
        damage,
        ..Txn::default()
    })
}

/// Adds to each active transaction who holds what it waits for, as the stores and lock tables say.
pub async fn name_holders(node: &Node, txns: &mut [Txn]) {
    let is_held_up = |txn: &Txn| txn.state == "active" && txn.age_seconds >= HELD_UP_SECONDS;
    if !txns.iter().any(is_held_up) {
        return;
    }
    let waits = timeout(PATIENCE, node.waits()).await.unwrap_or_default();
    for txn in txns.iter_mut().filter(|txn| is_held_up(txn)) {
        if let Some(wait) = waits.iter().find(|wait| wait.waiter.contains(&txn.id)) {
            txn.waits_for += &format!(", behind {}", wait.holder);
        }
    }
}

pub async fn status(admin: &Admin, running: bool) -> Status {
    let node = admin.node();
    let (members, silent) = (node.members(), "the cluster's database does not list its members");
    let members = match running {
        true => timeout(MEMBERS_PATIENCE, members).await.map_err(|_| silent.to_owned()),
        false => Ok(members.await),
    };
    let members = members.and_then(|listed| listed.map_err(|error| error.full_text()));
    let (health, counts) = (node.health(), node.counts());
    let mut problems = if running { health.problems } else { Vec::new() };
    problems.extend(members.as_ref().err().cloned());
    let store = |it: dtm_core::RecoveryReport| Store {
        name: it.manager.to_string(),
        unknown: texts(&it.unknown),
        undecided: texts(&it.undecided),
        other_logs: texts(&it.other_logs),
        strangers: texts(&it.strangers),
        error: it.error,
        waits_for: it.waits_for,
    };
    let mut unrecovered = BTreeSet::new();
    for (_, ledger) in dtm_core::internal::tools::ledgers(node) {
        // The latest run's roster is a running node's own.
        let earlier =
            ledger.rosters.iter().filter(|(run, _)| Some(*run) != ledger.incarnations.back());
        unrecovered.extend(earlier.flat_map(|(_, roster)| &roster.stores).map(ToString::to_string));
    }
    let repair = |it: dtm_core::Repair| Repair {
        time: seconds(it.time),
        operator: it.operator,
        action: it.action,
    };
    let (own, reference) = (dtm_core::internal::tools::describe(node), NodeRef::of(node));
    let mut status = Status {
        name: text(own.name),
        address: own.address,
        service: if running { reference.service().into() } else { String::new() },
        without_log: !reference.has_log(),
        log: node.log_id().to_string(),
        alive: health.alive || !running,
        problems,
        commits: counts.commits,
        aborts: counts.aborts,
        latencies: counts
            .latencies
            .iter()
            .map(|(bound, count)| (bound.as_secs_f64(), *count))
            .collect(),
        unfinished: dtm_core::internal::tools::count_unfinished(node).values().sum(),
        damage: damage(node),
        stores: node.recovery_reports().into_iter().map(store).collect(),
        unrecovered,
        loops: health.loops.into_iter().map(a_loop).collect(),
        backlogs: node.backlogs().into_iter().map(backlog).collect(),
        repairs: admin.repairs().into_iter().map(repair).collect(),
        ..Status::default()
    };
    status.set_members(node, members.unwrap_or_default());
    status
}

impl Status {
    /// A member's own count is as old as its last heartbeat, so the logs that `node` has are counted anew.
    pub fn set_members(&mut self, node: &Node, members: Vec<MemberInfo>) {
        let own = dtm_core::internal::tools::count_unfinished(node);
        for mut it in members {
            match own.get(&it.log) {
                Some(count) => it.unfinished = *count as u64,
                None => self.unfinished_elsewhere += it.unfinished,
            }
            self.members.push(member(it));
        }
    }
}

pub async fn locks(node: &Node, mut resources: Vec<ResourceInfo>) -> Locks {
    resources.sort_by(|a, b| (b.queue.len(), &a.path).cmp(&(a.queue.len(), &b.path)));
    let lock = |it: &LockInfo| Lock {
        owner: it.owner,
        txn: text(it.txn),
        granted: text(it.granted),
        requested: text(it.requested),
        fence: it.fence,
    };
    let resource = |it: &ResourceInfo| Resource {
        namespace: it.namespace.clone(),
        path: it
            .path
            .iter()
            .map(|name| {
                String::from_utf8(name.clone()).unwrap_or_else(|_| name.escape_ascii().to_string())
            })
            .collect(),
        holders: it.holders.iter().map(lock).collect(),
        queue: it.queue.iter().map(lock).collect(),
    };
    let wait =
        |it: dtm_core::WaitInfo| Wait { waiter: it.waiter, holder: it.holder, place: it.place };
    let deadlock = |it: dtm_core::Deadlock| Deadlock {
        time: seconds(it.time),
        victim: it.victim.to_string(),
        cycle: it.cycle,
    };
    Locks {
        waits: node.waits().await.into_iter().take(LISTED).map(wait).collect(),
        deadlocks: node.deadlocks().into_iter().map(deadlock).collect(),
        resource_count: resources.len(),
        resources: resources.iter().take(LISTED).map(resource).collect(),
    }
}

fn member(it: MemberInfo) -> MemberRow {
    let state = match it.owner {
        _ if it.retired => "retired",
        None => "waits for a taker",
        Some(_) if it.lease.is_zero() => "lapsed",
        Some(owner) if owner == it.log => "alive",
        Some(_) => "taken over",
    };
    let MemberInfo { name, address, epoch, unfinished, .. } = it;
    let (log, owner, lease_seconds) = (it.log.to_string(), text(it.owner), it.lease.as_secs_f64());
    MemberRow { log, state: state.into(), owner, name, address, epoch, lease_seconds, unfinished }
}

fn backlog(it: dtm_core::Backlog) -> Backlog {
    let dtm_core::Backlog { store, transactions, messages, bytes, oldest, held, held_up, .. } = it;
    let (store, oldest_seconds) = (store.to_string(), oldest.as_secs_f64());
    Backlog { store, transactions, messages, bytes, oldest_seconds, held, held_up }
}

fn a_loop(it: dtm_core::LoopInfo) -> Loop {
    Loop {
        kind: it.kind.to_string(),
        name: it.name,
        source: it.source,
        state: it.state.to_string(),
        problem: it.problem,
        last_error: it.last_error,
        lag: it.lag,
        oldest_seconds: it.oldest.as_secs_f64(),
        retrying: it.retrying,
        failed: it.failed,
        handled: it.handled,
        repeats: it.repeats,
        failures: it.failures,
        given_up: it.given_up,
    }
}

fn describe(txn: TxnInfo, damage: &[Damage], running: bool) -> Txn {
    let ((waits_for, next_step), id) = (advise(&txn, running), txn.id.to_string());
    let error =
        txn.needs().find_map(|party| party.last_error.clone()).or(txn.superior_error.clone());
    let participant = |it: &dtm_core::ParticipantInfo| Participant {
        name: it.name.clone(),
        node: it.manager.is_none().then(|| label(&txn, &it.name)),
        manager: text(it.manager),
        state: it.state.to_string(),
        last_error: it.last_error.clone().filter(|_| running),
    };
    let participants = txn.participants.iter().map(participant).collect();
    let superior_node = txn.superior.map(|log| label(&txn, &format!("node:{log}")));
    let branch = |it: dtm_core::BranchInfo| Branch {
        id: it.id.to_string(),
        state: it.state.to_string(),
        node: it.node,
    };
    Txn {
        damage: damage.iter().filter(|damage| damage.txn == id).cloned().collect(),
        id,
        log: txn.log.to_string(),
        state: txn.state.to_string(),
        age_seconds: age(txn.id),
        class: txn.class,
        superior: text(txn.superior),
        foreign_id: txn.foreign_id.map(hex::encode),
        forced: txn.forced,
        reason: txn.abort_reason.map(|reason| reason.full_text()),
        last_error: error.filter(|_| running),
        waits_for,
        next_step,
        operation_seconds: txn
            .participants
            .iter()
            .filter_map(|it| it.in_use_for)
            .max()
            .map(|it| it.as_secs_f64()),
        participants,
        superior_node,
        branches: txn.branches.into_iter().map(branch).collect(),
    }
}

fn damage(node: &Node) -> Vec<Damage> {
    let one = |it: dtm_core::Damage| Damage {
        txn: it.txn.to_string(),
        participant: text(it.participant),
        detail: it.detail,
        next_step: after_damage(it.txn),
    };
    node.damage().into_iter().map(one).collect()
}

fn age(id: TxnId) -> f64 {
    id.began().elapsed().unwrap_or_default().as_millis() as f64 / 1e3
}

fn seconds(time: SystemTime) -> f64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}

fn text(value: Option<impl ToString>) -> Option<String> {
    value.as_ref().map(ToString::to_string)
}

fn texts(values: &[impl ToString]) -> Vec<String> {
    values.iter().take(LISTED).map(ToString::to_string).collect()
}
