//! The commands that only read.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use dtm_net::internal::report::{self, Filter, Lock, Locks, Status, Txn};

use crate::args::Common;
use crate::exit::{Finding, Usage};
use crate::print::{self, age, clip, line, or_dash, section, table};
use crate::remote::Remote;
use crate::source::{Log, View};

/// The most next steps that a list spells out.
const ADVISED: usize = 5;

const STUCK_SECONDS: f64 = 10.0;
const SLOW_SECONDS: f64 = 1.0;
/// The most transactions of one kind that the status reads, and the most that it lists.
const READ: usize = 10_000;
const SHOWN: usize = 50;

enum Source {
    Node(Remote),
    Log(Box<View>),
}

pub async fn status(common: &Common) -> Result<Finding> {
    let source = Source::open(common).await?;
    let oldest = |state| source.list(&Filter { state, limit: Some(READ), ..Filter::default() });
    let (status, mut stuck) = (source.status().await?, oldest(None)?);
    let failing = |txn: &Txn| matches!(source, Source::Node(_)) && txn.last_error.is_some();
    let is_slow = |txn: &Txn| txn.operation_seconds.is_some_and(|it| it > SLOW_SECONDS);
    let slow: Vec<_> =
        oldest(Some("active".into()))?.into_iter().filter(is_slow).take(SHOWN).collect();
    stuck.retain(|txn| txn.state != "active" && (txn.age_seconds > STUCK_SECONDS || failing(txn)));
    let vacant =
        status.members.iter().any(|it| it.state == "lapsed" || it.state == "waits for a taker");
    let fine = status.problems.is_empty()
        && status.damage.is_empty()
        && stuck.is_empty()
        && status.unrecovered.is_empty()
        && !vacant;
    if common.json {
        return print::json(&status).map(|()| Finding::unless(fine));
    }
    let Status { unfinished, commits, aborts, .. } = status;
    let verdict = if fine { "Nothing needs attention" } else { "Something needs attention" };
    line(match status.unfinished_elsewhere {
        0 => format!("{verdict}; {unfinished} unfinished."),
        count => format!("{verdict}; {unfinished} unfinished here, and {count} on other members."),
    })?;
    if let Source::Node(_) = source {
        let name = status.name.as_ref().map(|name| format!(" `{name}`")).unwrap_or_default();
        let address = status.address.as_ref().map(|it| format!(" at {it}")).unwrap_or_default();
        let node = match status.without_log {
            true => format!("This replica of `{}`, which has no log,", status.service),
            false => format!("Node{name} {}{address}", status.log),
        };
        line(format!("{node} has committed {commits} and aborted {aborts} since it started."))?;
    }
    if let Source::Log(_) = source {
        line("A log does not show the messages that wait in a database; see `dtm outbox URL`.")?;
    }
    status.problems.iter().try_for_each(|problem| line(format!("- {problem}")))?;
    for store in &status.unrecovered {
        line(format!(
            "- `{store}` has not been recovered since a run that left work behind; start the node with it. Only if the store is gone for good, use `dtm forget --store {store}`"
        ))?;
    }
    for store in status.stores.iter().filter(|store| !store.other_logs.is_empty()) {
        let (name, count) = (&store.name, store.other_logs.len());
        line(format!(
            "- `{name}` has {count} prepared by other logs. If one of those logs is lost, see `dtm doctor`"
        ))?;
    }
    if !stuck.is_empty() {
        line("")?;
        line(format!("Failing, or older than {STUCK_SECONDS} s:"))?;
        print_list(&stuck[..stuck.len().min(SHOWN)])?;
        if stuck.len() > SHOWN {
            line("There are more; see `dtm list`.")?;
        }
    }
    if !slow.is_empty() {
        line("")?;
        line(format!("In one operation for over {SLOW_SECONDS} s:"))?;
        print_list(&slow)?;
    }
    let backlogs = status.backlogs.iter().filter(|it| it.transactions > 0).map(|it| {
        let held_up = it.held_up.as_deref().unwrap_or("-").into();
        [
            it.store.clone(),
            it.messages.to_string(),
            age(it.oldest_seconds),
            it.held.to_string(),
            held_up,
        ]
    });
    section(
        "Backlogs, with the outboxes that all replicas share",
        ["STORE", "MESSAGES", "OLDEST", "HELD", "HELD UP BY"],
        backlogs,
    )?;
    let loops = status.loops.iter().map(|it| {
        let [handled, repeats, failures, given_up] =
            [it.handled, it.repeats, it.failures, it.given_up].map(|count| count.to_string());
        let (lag, error) =
            (or_dash(&it.lag.map(|it| it.to_string())), print::clip(&or_dash(&it.last_error), 160));
        [
            it.name.clone(),
            it.source.clone(),
            it.state.clone(),
            lag,
            handled,
            repeats,
            failures,
            given_up,
            error,
        ]
    });
    let head = [
        "NAME",
        "SOURCE",
        "STATE",
        "LAG",
        "HANDLED",
        "REPEATS",
        "FAILURES",
        "GIVEN UP",
        "LAST ERROR",
    ];
    section("Consumers and jobs", head, loops)?;
    section(
        "Damage",
        ["ID", "PARTICIPANT", "WHAT HAPPENED", "NEXT STEP"],
        status.damage.iter().map(|it| {
            [it.txn.clone(), or_dash(&it.participant), it.detail.clone(), it.next_step.clone()]
        }),
    )?;
    if !status.members.is_empty() {
        line("")?;
        print_members(&status)?;
    }
    let repairs = status
        .repairs
        .iter()
        .rev()
        .take(10)
        .map(|it| [print::time(it.time), it.operator.clone(), it.action.clone()]);
    section("Latest repairs", ["WHEN", "WHO", "WHAT"], repairs).map(|()| Finding::unless(fine))
}

pub async fn list(common: &Common, filter: &Filter) -> Result<Finding> {
    let source = Source::open(common).await?;
    let txns = source.list(filter)?;
    if common.json {
        return print::json(&txns).map(|()| Finding::Fine);
    }
    let status = source.status().await?;
    match txns.len() {
        0 if status.unfinished == 0 && status.unfinished_elsewhere > 0 => {
            line("Nothing is unfinished here, but other members have work; see `dtm members`.")?;
        }
        0 if status.unfinished == 0 => line("Nothing is unfinished.")?,
        0 => line(format!("None of the {} unfinished transactions matches.", status.unfinished))?,
        _ => print_list(&txns)?,
    }
    if !status.damage.is_empty() {
        line("There is damage too; see `dtm status`.")?;
    }
    Ok(Finding::Fine)
}

pub async fn show(common: &Common, id: &str) -> Result<Finding> {
    let txn: Txn = match Source::open(common).await? {
        Source::Log(view) => report::show(&view.node, id, false)?,
        Source::Node(remote) => remote.get_one("transactions", id, &[])?,
    };
    if common.json {
        return print::json(&txn).map(|()| Finding::Fine);
    }
    let state = if txn.forced { format!("{}, by an operator", txn.state) } else { txn.state };
    let fields = [
        ("Transaction", Some(txn.id)),
        ("Log", Some(txn.log).filter(|log| !log.is_empty())),
        ("State", Some(state)),
        ("Age", Some(age(txn.age_seconds))),
        ("Class", txn.class),
        ("Superior", txn.superior_node.or(txn.superior)),
        ("Foreign id", txn.foreign_id),
        ("Reason", txn.reason),
        ("Waits for", Some(txn.waits_for)),
        ("Last error", txn.last_error),
        ("Next step", Some(txn.next_step)),
    ];
    fields.iter().try_for_each(|(name, value)| {
        value.iter().try_for_each(|it| line(format!("{name:<12} {it}")))
    })?;
    section(
        "Participants",
        ["NAME", "STATE", "LAST ERROR", "WHERE"],
        txn.participants.into_iter().map(|it| {
            [it.name, it.state, or_dash(&it.last_error), it.node.unwrap_or("here".into())]
        }),
    )?;
    section(
        "Branches",
        ["ID", "STATE", "ON"],
        txn.branches.into_iter().map(|it| [it.id, it.state, or_dash(&it.node)]),
    )?;
    section(
        "Damage",
        ["PARTICIPANT", "WHAT HAPPENED"],
        txn.damage.into_iter().map(|it| [or_dash(&it.participant), it.detail]),
    )?;
    Ok(Finding::Fine)
}

pub async fn locks(common: &Common) -> Result<Finding> {
    let locks: Locks = match Source::open(common).await? {
        Source::Node(remote) => remote.get("locks", &[])?,
        Source::Log(view) if matches!(Log::given(common), Some(Log::Cluster(_))) => {
            report::locks(&view.node, view.survey.resources.clone()).await
        }
        Source::Log(_) => {
            bail!(Usage("a log's folder has no locks; ask the running node, with --admin"))
        }
    };
    if common.json {
        return print::json(&locks).map(|()| Finding::Fine);
    }
    line(format!(
        "{} waits, {} locked resources, {} recent deadlocks.",
        locks.waits.len(),
        locks.resource_count,
        locks.deadlocks.len()
    ))?;
    if locks.resource_count == 0 && common.admin.is_some() {
        line("Resources show only if the service passes its manager to `AdminRoutes::locks`.")?;
    }
    section(
        "Waits",
        ["WAITER", "IN", "FOR"],
        locks.waits.into_iter().map(|it| [it.waiter, it.place, it.holder]),
    )?;
    let names = |locks: &[Lock], mode: fn(&Lock) -> &Option<String>| {
        let name = |it: &Lock| {
            format!(
                "{} {}",
                or_dash(mode(it)),
                it.txn.clone().unwrap_or(format!("owner {}", it.owner))
            )
        };
        clip(&locks.iter().map(name).collect::<Vec<_>>().join(", "), 120)
    };
    let row = |it: report::Resource| {
        [
            it.path.join("/"),
            it.namespace,
            names(&it.holders, |it| &it.granted),
            names(&it.queue, |it| &it.requested),
        ]
    };
    section(
        "Resources",
        ["NAME", "NAMESPACE", "HOLDERS", "QUEUE"],
        locks.resources.into_iter().map(row),
    )?;
    section(
        "Deadlocks",
        ["WHEN", "VICTIM", "CYCLE"],
        locks.deadlocks.into_iter().map(|it| [print::time(it.time), it.victim, it.cycle]),
    )?;
    Ok(Finding::Fine)
}

pub async fn members(common: &Common) -> Result<Finding> {
    let status = Source::open(common).await?.status().await?;
    match status.members.len() {
        _ if common.json => print::json(&status.members)?,
        0 => line("There are no members. Only a cluster's log has them.")?,
        _ => print_members(&status)?,
    }
    Ok(Finding::Fine)
}

impl Source {
    async fn open(common: &Common) -> Result<Self> {
        Ok(match &common.admin {
            Some(address) => Self::Node(Remote::new(address)?),
            None => Self::Log(Box::new(Log::required(common)?.view().await?)),
        })
    }

    fn list(&self, filter: &Filter) -> Result<Vec<Txn>> {
        let Filter { state, participant, older_than, limit } = filter.clone();
        match self {
            Self::Log(view) => Ok(report::list(&view.node, filter, false)?),
            Self::Node(remote) => remote.get(
                "transactions",
                &[
                    ("state", state),
                    ("participant", participant),
                    ("older_than", older_than.map(|it| it.to_string())),
                    ("limit", limit.map(|it| it.to_string())),
                ],
            ),
        }
    }

    async fn status(&self) -> Result<Status> {
        let view = match self {
            Self::Node(remote) => return remote.get("status", &[]),
            Self::Log(view) => view,
        };
        let mut status = report::status(&view.node.admin(), false).await;
        status.set_members(&view.node, view.survey.members.clone());
        status.problems.extend(view.survey.risks.iter().cloned());
        // In a cluster, a log that needs recovery shows as a member that waits for a taker.
        status.unrecovered.retain(|_| status.members.is_empty());
        Ok(status)
    }
}

pub fn print_list(txns: &[Txn]) -> Result<()> {
    let row = |it: &Txn| {
        let names: Vec<_> = it.participants.iter().map(|party| &*party.name).collect();
        let (class, error) = (clip(&or_dash(&it.class), 24), clip(&or_dash(&it.last_error), 80));
        [
            it.id.clone(),
            it.state.clone(),
            age(it.age_seconds),
            class,
            clip(&names.join(","), 40),
            clip(&it.waits_for, 110),
            error,
        ]
    };
    table(
        ["ID", "STATE", "AGE", "CLASS", "PARTICIPANTS", "WAITS FOR", "LAST ERROR"],
        txns.iter().map(row),
    )?;
    let mut kinds = BTreeMap::new();
    for txn in txns.iter().filter(|txn| !txn.next_step.starts_with("None")) {
        kinds.entry(txn.next_step.replace(&txn.id, "")).or_insert((txn, 0)).1 += 1;
    }
    for (txn, count) in kinds.values().take(ADVISED) {
        let others = if *count > 1 { format!(" and {} like it", count - 1) } else { String::new() };
        line("")
            .and_then(|()| line(format!("Next step for {}{others}: {}", txn.id, txn.next_step)))?;
    }
    Ok(())
}

fn print_members(status: &Status) -> Result<()> {
    let row = |it: &report::MemberRow| {
        [
            it.log.clone(),
            or_dash(&it.name),
            it.state.clone(),
            or_dash(&it.owner),
            or_dash(&it.address),
            age(it.lease_seconds),
            it.unfinished.to_string(),
        ]
    };
    table(
        ["LOG", "NAME", "STATE", "OWNER", "ADDRESS", "LEASE", "UNFINISHED"],
        status.members.iter().map(row),
    )
}
