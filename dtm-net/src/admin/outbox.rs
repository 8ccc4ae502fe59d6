//! The outbox's reports and repairs, which are the same on a node and on a database alone.

use std::time::Duration;

use dtm_core::{
    Error, FullText, MessageContent, MessageId, OutboxAdmin, OutboxQueue, RefusedMessage,
};
use tokio::time::{Instant, sleep};

use super::ids::Failure;
use super::repair::{Action, Plan, Request};
use super::report::{Bytes, Content, Header, Message, Outbox, Queue};
use super::retry::PATIENCE;
use crate::typed::trim;

/// How many refused messages are listed, unless a limit is given.
pub const LISTED: usize = 100;
const LOST: &str = "It is lost for good, although its transaction has committed, and the later \
    messages of its key are published without it. To keep a copy, first use `dtm outbox show` with \
    --content. An attempt that is under way may still publish it.";

/// The queues, and up to `limit` refused messages.
pub async fn list(outbox: &OutboxAdmin, limit: usize) -> Result<Outbox, Failure> {
    let queue = |OutboxQueue { service, store, messages, held, oldest, .. }| Queue {
        service,
        store: store.to_string(),
        messages,
        held,
        oldest_seconds: oldest.as_secs_f64(),
    };
    let queues = Vec::from_iter(outbox.queues().await.map_err(failure)?.into_iter().map(queue));
    let refused = match queues.iter().any(|queue| queue.held > 0) {
        true => outbox.refused(limit).await.map_err(failure)?,
        false => Vec::new(),
    };
    Ok(Outbox { queues, refused: refused.into_iter().map(message).collect() })
}

/// One refused message.
pub async fn show(outbox: &OutboxAdmin, id: &str, with_content: bool) -> Result<Message, Failure> {
    let found = find(outbox, id).await?;
    let content = match with_content {
        true => Some(content(outbox.content(found.id).await.map_err(failure)?)),
        false => None,
    };
    Ok(Message { content, ..message(found) })
}

/// As [`run`](super::repair::run), for the repair of a message.
pub async fn repair(outbox: &OutboxAdmin, request: Request) -> Result<Plan, Failure> {
    let found = find(outbox, request.id.as_deref().unwrap_or_default()).await?;
    let (id, drops) = (found.id, request.action == Action::DropMessage);
    let summary =
        format!("{} message {id} for `{}`", if drops { "Drop" } else { "Retry" }, found.store);
    let mut plan = Plan::new(Some(id.to_string()), summary, drops.then_some(LOST), &request)?;
    if !request.dry_run && drops {
        outbox.drop_message(id).await.map_err(failure)?;
    } else if !request.dry_run {
        plan.result = Some(retry(outbox, &found).await.map_err(failure)?);
    }
    Ok(plan)
}

/// Says what comes of it.
async fn retry(outbox: &OutboxAdmin, before: &RefusedMessage) -> Result<String, Error> {
    outbox.retry(before.id).await?;
    let start = Instant::now();
    while start.elapsed() < PATIENCE {
        sleep(Duration::from_millis(100)).await;
        match outbox.find(before.id).await? {
            None => return Ok("It has left the outbox".into()),
            Some(now) if now.attempts > before.attempts => {
                return Ok(format!("It was refused again: {}", now.reason));
            }
            Some(_) => {}
        }
    }
    Ok(format!(
        "It is due, and has not been tried within {PATIENCE:?}; check that {:?} runs and reaches its broker",
        before.service
    ))
}

async fn find(outbox: &OutboxAdmin, id: &str) -> Result<RefusedMessage, Failure> {
    let id: MessageId = trim(id).parse()?;
    outbox.find(id).await.map_err(failure)?.ok_or_else(|| {
        Failure::NotFound(format!(
            "message {id} has left the outbox, or was never refused; see `dtm outbox`"
        ))
    })
}

pub(super) fn failure(error: Error) -> Failure {
    match error {
        Error::Store { .. } => Failure::Unanswered(error.full_text()),
        other => other.into(),
    }
}

fn message(it: RefusedMessage) -> Message {
    let RefusedMessage { id, service, store, age, attempts, reason, behind, .. } = it;
    let (id, txn, store) = (id.to_string(), id.txn.to_string(), store.to_string());
    let age_seconds = age.as_secs_f64();
    Message { id, service, store, txn, age_seconds, attempts, reason, behind, content: None }
}

fn content(it: MessageContent) -> Content {
    let headers = it.headers.into_iter().map(|(name, value)| Header { name, value: bytes(value) });
    let (key, body) = (it.key.map(bytes), it.body.map(bytes));
    Content { destination: it.destination, key, headers: headers.collect(), body }
}

/// Text where it is that, and otherwise hexadecimal digits.
pub fn bytes(bytes: Vec<u8>) -> Bytes {
    match String::from_utf8(bytes) {
        Ok(text) => Bytes { text: Some(text), hex: None },
        Err(error) => Bytes { text: None, hex: Some(hex::encode(error.as_bytes())) },
    }
}
