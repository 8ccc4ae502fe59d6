//! What a transaction waits for, and what is safe to do about it.

use dtm_core::{BranchState, TxnInfo, TxnState};

/// What it waits for, and the next step. `running` is false for a log read from outside its node.
pub(super) fn advise(txn: &TxnInfo, running: bool) -> (String, String) {
    let id = txn.id;
    let parties = Vec::from_iter(txn.waits_for().map(|party| quoted(txn, &party.name))).join(", ");
    let superior = match (txn.superior, &txn.foreign_id) {
        (Some(log), _) => Some(label(txn, &format!("node:{log}"))),
        (_, Some(_)) => Some("its XA coordinator".into()),
        _ => None,
    };
    let start =
        if running { "" } else { "If the node runs, --admin shows its errors; if not, start it. " };
    let known =
        if txn.was_committed { "It committed" } else { "Its superior or decider has its outcome" };
    let in_use = txn.participants.iter().filter(|party| party.in_use_for.is_some());
    let in_use: Vec<_> = in_use.map(|party| quoted(txn, &party.name)).collect();
    let is_working = txn.branches.iter().any(|it| {
        it.node.is_none() && matches!(it.state, BranchState::Awaited | BranchState::Working)
    });
    let force = format!("`dtm resolve {id} --commit` or `--abort`");
    let (waits, step) = match (txn.state, superior) {
        (TxnState::Active, _) if !in_use.is_empty() => (
            format!("its operation in {}", in_use.join(", ")),
            format!(
                "If this lasts, see `dtm locks` and check that store. `dtm resolve {id} --abort` is safe."
            ),
        ),
        (TxnState::Active, _) if txn.waits_for_lock => (
            "a lock".into(),
            format!("If this lasts, see `dtm locks`. `dtm resolve {id} --abort` is safe."),
        ),
        (TxnState::Active, _) if txn.waits_for_reply => (
            format!("the reply of another service{}", callees(txn)),
            format!(
                "If this lasts, look for {id} in that service. `dtm resolve {id} --abort` is safe."
            ),
        ),
        (TxnState::Active, Some(superior)) if !is_working => (
            format!("its caller, {superior}"),
            format!(
                "None. It ends or times out with its caller; `dtm resolve {id} --abort` is safe."
            ),
        ),
        (TxnState::Active, _) => (
            "the application".into(),
            format!("None. It ends or times out by itself; `dtm resolve {id} --abort` is safe."),
        ),
        (TxnState::Preparing, _) => (
            match txn.waits_for().count() {
                0 => "its branches and hooks, or the log".into(),
                1 => format!("the vote of {parties}"),
                _ => format!("the votes of {parties}"),
            },
            format!("None. It aborts at its deadline; `dtm resolve {id} --abort` is safe."),
        ),
        (TxnState::Committing, _) => {
            ("the log".into(), "If this lasts, check the log's disk or database.".into())
        }
        (TxnState::Unknowable, _) => {
            ("a restart".into(), "Fix the log's disk or database, and restart the node.".into())
        }
        (TxnState::Prepared, Some(superior)) => (
            format!("the verdict of {superior}"),
            format!(
                "{start}Restart or reconnect {superior}. Only if it is lost, learn the outcome from its stores and use {force}."
            ),
        ),
        (TxnState::Prepared, None) => (
            "an operator".into(),
            format!(
                "{known}, and a salvage may have lost its end. If all of its stores have its work, \
                 use `dtm forget {id}`. If not, give it its real outcome with {force}."
            ),
        ),
        (TxnState::OnePhaseCommitting, _) => {
            let decider = if parties.is_empty() { "its store" } else { &parties };
            (
                format!("the verdict of {decider}"),
                format!("{start}Restart or reconnect {decider}. Only if it is lost, use {force}."),
            )
        }
        (_, superior) if txn.forced && parties.is_empty() => (
            format!("the real verdict of {}", superior.as_deref().unwrap_or("its decider")),
            format!("Its locks are free. If that verdict will never come, use `dtm forget {id}`."),
        ),
        _ if parties.is_empty() => ("the log".into(), "None. It is finishing.".into()),
        _ => {
            let name = match Vec::from_iter(txn.waits_for())[..] {
                [only] => &only.name,
                _ => "NAME",
            };
            let step = match running {
                true => format!(
                    "Restart or reconnect {parties}, or fix the error; the node keeps trying."
                ),
                false => format!("{start}It then tells {parties}."),
            };
            let forget = format!("`dtm forget {id} --participant {name}`");
            (
                parties.clone(),
                format!("{step} Only for a store that is gone for good, use {forget}."),
            )
        }
    };
    (waits, step)
}

/// A participant's name, or for a node, its id with its name and address.
pub(super) fn label(txn: &TxnInfo, party: &str) -> String {
    let node = txn.nodes.iter().find(|node| format!("node:{}", node.log) == party);
    node.map_or_else(|| party.into(), ToString::to_string)
}

/// As [`label`], for a sentence, where a store's bare name could pass for a word.
fn quoted(txn: &TxnInfo, party: &str) -> String {
    if party.starts_with("node:") { label(txn, party) } else { format!("`{party}`") }
}

/// The nodes that it has called. The one that has not replied is among them, unless it has not joined.
fn callees(txn: &TxnInfo) -> String {
    let called = txn.nodes.iter().filter(|node| Some(node.log) != txn.superior);
    match Vec::from_iter(called.map(ToString::to_string)).join(", ") {
        nodes if nodes.is_empty() => nodes,
        nodes => format!("; it has called {nodes}"),
    }
}

pub(super) fn after_damage(id: impl std::fmt::Display) -> String {
    format!("Make its stores agree by hand, and then use `dtm forget {id} --damage`.")
}
