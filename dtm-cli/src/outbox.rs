//! `dtm outbox`, through a running node or on a database alone.

use anyhow::Result;
use dtm_net::internal::outbox;
use dtm_net::internal::repair::Action;
use dtm_net::internal::report::{Content, Message, Outbox, Queue};

use crate::args::{self, Common, OutboxCommand};
use crate::exit::Finding;
use crate::print::{self, age, bytes as text, clip, line, section, table};
use crate::repair::dry_run;
use crate::tables::Source;

pub async fn run(common: &Common, args: &args::Outbox) -> Result<Finding> {
    let source = Source::new(common, args.url())?;
    match &args.command {
        None => list(common, &source, args.limit as usize).await,
        Some(OutboxCommand::Show { message, content }) => {
            show(common, &source, &message.id, *content).await
        }
        Some(OutboxCommand::Retry(it)) => {
            repair(common, &source, Action::RetryMessage, &it.id).await
        }
        Some(OutboxCommand::Drop(it)) => repair(common, &source, Action::DropMessage, &it.id).await,
    }
    .map(|()| Finding::Fine)
}

async fn list(common: &Common, source: &Source, limit: usize) -> Result<()> {
    let found: Outbox = match source {
        Source::Node(remote) => remote.get("outbox", &[("limit", Some(limit.to_string()))])?,
        Source::Database(tables) => outbox::list(&tables.outbox(), limit).await?,
    };
    if common.json {
        return print::json(&found);
    }
    let Outbox { queues, refused } = found;
    if queues.is_empty() {
        return line(match source {
            Source::Node(_) => "The node has no outbox, which takes a SQL store and a broker.",
            Source::Database(_) => "The database has no outbox that this user can see.",
        });
    }
    let queue = |it: Queue| {
        let oldest = if it.messages > 0 { age(it.oldest_seconds) } else { "-".into() };
        [it.service, it.store, it.messages.to_string(), oldest, it.held.to_string()]
    };
    table(["SERVICE", "STORE", "MESSAGES", "OLDEST", "HELD"], queues.into_iter().map(queue))?;
    let count = refused.len();
    let row = |it: Message| {
        let (attempts, behind) = (it.attempts.to_string(), it.behind.to_string());
        [it.id, it.service, it.store, age(it.age_seconds), attempts, behind, clip(&it.reason, 160)]
    };
    let head = ["ID", "SERVICE", "STORE", "AGE", "ATTEMPTS", "BEHIND", "REASON"];
    section("Refused", head, refused.into_iter().map(row))?;
    if count == limit {
        line(format!("There may be more than these {limit}; see --limit."))?;
    }
    if count > 0 {
        line("")?;
        line(
            "Next step: fix the cause, and they are published by themselves. See one with `dtm outbox show ID --content`. Only for one that can never be published, use `dtm outbox drop ID`.",
        )?;
    }
    Ok(())
}

async fn show(common: &Common, source: &Source, id: &str, with_content: bool) -> Result<()> {
    let it: Message = match source {
        Source::Node(remote) => {
            remote.get_one("outbox", id, &[("content", Some(with_content.to_string()))])?
        }
        Source::Database(tables) => outbox::show(&tables.outbox(), id, with_content).await?,
    };
    if common.json {
        return print::json(&it);
    }
    let mut fields = vec![
        ("Message", it.id),
        ("Service", it.service),
        ("Store", it.store),
        ("Transaction", it.txn),
        ("Age", age(it.age_seconds)),
        ("Attempts", it.attempts.to_string()),
        ("Reason", it.reason),
        ("Behind it", it.behind.to_string()),
    ];
    if let Some(Content { destination, key, headers, body }) = it.content {
        let unknown =
            "unknown; the message cannot be decoded, so its body is shown as it is stored";
        fields.push(("Destination", destination.unwrap_or(unknown.into())));
        fields.extend(key.map(|key| ("Key", text(key))));
        fields.extend(
            headers.into_iter().map(|it| ("Header", format!("{}: {}", it.name, text(it.value)))),
        );
        fields.push(("Body", body.map_or("none; it is a tombstone".into(), text)));
    }
    print::fields(&fields)
}

async fn repair(common: &Common, source: &Source, action: Action, id: &str) -> Result<()> {
    let request = dry_run(action, Some(id.into()), None);
    source
        .repair(common, request, async |tables, it| outbox::repair(&tables.outbox(), it).await)
        .await
}
