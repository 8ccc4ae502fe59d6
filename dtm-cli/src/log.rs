//! The commands on a log as a whole.

use std::path::Path;

use anyhow::{Result, bail};
use dtm_core::internal::tools::{self, Entry, Ledger, LoggedParty, Superior};
use dtm_core::{FullText, LogError, LogId};
use serde_json::{Value, json};

use crate::args::{Common, LogCommand};
use crate::exit::{Finding, Usage};
use crate::print::{self, line};
use crate::source::{Log, explain};

pub async fn run(common: &Common, command: LogCommand) -> Result<Finding> {
    let log = Log::given(common).ok_or(Usage("say which log, with --log"))?;
    let (value, text) = match (command, log) {
        (LogCommand::Verify, _) => return verify(common, log).await,
        (LogCommand::Dump, _) => {
            return dump(common, &log.view().await?.survey.ledgers).map(|()| Finding::Fine);
        }
        (_, Log::Cluster(_)) => bail!(Usage(
            "a cluster's log is moved and restored with its database; use PostgreSQL's tools"
        )),
        (LogCommand::Move { to }, Log::Folder(from)) => {
            tools::read(from).map_err(|error| explain(error, from))?;
            tools::move_log(from, &to, &print::operator())?;
            (
                json!({ "moved_to": to.to_string_lossy() }),
                format!("Moved the log. Start the node on {}.", to.display()),
            )
        }
        (LogCommand::Salvage, Log::Folder(folder)) => salvage(common, folder)?,
    };
    if common.json { print::json(&value) } else { line(text) }.map(|()| Finding::Fine)
}

async fn verify(common: &Common, log: Log<'_>) -> Result<Finding> {
    let (value, text) = match log.view().await {
        Ok(view) => {
            let unfinished = view.node.unfinished().len();
            (
                json!({ "ok": true, "unfinished": unfinished }),
                format!("The log is whole, with {unfinished} unfinished."),
            )
        }
        Err(error) => match error.downcast_ref() {
            Some(LogError::Damaged { offset, .. }) => (
                json!({ "ok": false, "offset": offset, "error": error.full_text() }),
                error.full_text(),
            ),
            _ => return Err(error),
        },
    };
    if common.json { print::json(&value) } else { line(text) }
        .map(|()| Finding::unless(value["ok"] == true))
}

fn salvage(common: &Common, folder: &Path) -> Result<(Value, String)> {
    match tools::read(folder) {
        Err(LogError::Damaged { .. }) => {}
        Err(other) => return Err(explain(other, folder)),
        Ok(_) => {
            bail!(dtm_core::Error::Refused("the log is not damaged; leave it as it is".into()))
        }
    }
    let risk = "Decisions in the unreadable part are lost, with their staged writes. Work that is still prepared \
        for them waits until you resolve it by hand. A mirror of the file, if you have one, loses nothing.";
    print::confirm(common, "Replace the log with what can be read of it", risk)?;
    let tools::Salvaged { original, id, kept, held, dropped } =
        tools::salvage(folder, &print::operator())?;
    let mut text = format!(
        "Kept the original as {}. The new log has {kept} unfinished, of which {} wait for you; see `dtm list`, and `dtm doctor` for prepared work.",
        original.display(),
        held.len()
    );
    if !dropped.is_empty() {
        let listed: Vec<_> =
            dropped.iter().map(|it| format!("{} is {:?}", it.id, it.state)).collect();
        text += &format!(
            " The header was lost, so the log has a new id, and these are for you to finish: {}.",
            listed.join(", ")
        );
    }
    let dropped: Vec<_> = dropped.iter().map(|it| entry(it)).collect();
    Ok((
        json!({ "original": original.to_string_lossy(), "log": id.to_string(), "kept": kept, "held": held, "dropped": dropped }),
        text,
    ))
}

fn dump(common: &Common, ledgers: &[(LogId, Ledger)]) -> Result<()> {
    let mut records = Vec::new();
    for (id, ledger) in ledgers {
        let mut add = |kind: &str, mut fields: Value| {
            (fields["kind"], fields["log"]) = (kind.into(), id.to_string().into());
            records.push(fields);
        };
        // A view of a closed log has an opening 0 of its own.
        let openings = || ledger.incarnations.iter().filter(|it| **it != 0);
        let latest = openings().next_back().map(|it| format!("{it:016x}"));
        add("log", json!({ "openings": openings().count(), "incarnation": latest }));
        ledger.stores.iter().for_each(|(name, identity)| {
            add("store", json!({ "name": name, "identity": identity }))
        });
        for (run, roster) in &ledger.rosters {
            add(
                "roster",
                json!({ "incarnation": format!("{run:016x}"), "stores": roster.stores, "deciders": roster.deciders }),
            );
        }
        ledger.addresses.iter().for_each(|(node, address)| {
            add("contact", json!({ "node": node.to_string(), "address": address }))
        });
        ledger.entries().iter().for_each(|it| add("transaction", entry(it)));
        for damage in ledger.damage.values().flatten() {
            add(
                "damage",
                json!({ "id": damage.id, "participant": damage.participant, "detail": damage.detail }),
            );
        }
        for audit in &ledger.audit {
            add(
                "repair",
                json!({ "time": print::time(audit.millis as f64 / 1e3), "operator": audit.operator, "action": audit.action }),
            );
        }
    }
    if common.json {
        return print::json(&records);
    }
    records.iter().try_for_each(|record| {
        let shown = |(name, value): &(&String, &Value)| {
            *name != "kind" && !value.is_null() && (*name != "log" || record["kind"] == "log")
        };
        let fields = record
            .as_object()
            .into_iter()
            .flatten()
            .filter(shown)
            .map(|(name, value)| format!(" {name}={value}"));
        line(format!(
            "{:<11}{}",
            record["kind"].as_str().unwrap_or_default(),
            fields.collect::<String>()
        ))
    })
}

fn entry(entry: &Entry) -> Value {
    let member = |party: &LoggedParty| match party {
        LoggedParty::Participant { manager, name, payload, .. } => {
            json!({ "name": name, "manager": manager, "payload_bytes": payload.as_ref().map(|it| it.len()) })
        }
        LoggedParty::Node(peer) => json!({ "node": peer.log.to_string() }),
        LoggedParty::Decider(name) => json!({ "decider": name }),
    };
    let superior = entry.superior.as_ref().map(|superior| match superior {
        Superior::Node(peer) => format!("node:{}", peer.log),
        Superior::Foreign(id) => format!("foreign:{}", hex::encode(id)),
        Superior::Operator { .. } => "operator".into(),
    });
    let (standing, members) = (
        format!("{:?}", entry.state).to_lowercase(),
        Vec::from_iter(entry.parties.iter().map(member)),
    );
    json!({ "id": entry.id, "standing": standing, "class": entry.class, "superior": superior, "members": members })
}
