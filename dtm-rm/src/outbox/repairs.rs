//! An operator's statements on the outbox. Only numbers and ids go into them.
//!
//! None takes a row off its lane's shelf. The relay does that, by sending the lane's rows in order.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use dtm_core::kit::OutboxRepairs;
use dtm_core::{BoxError, MessageContent, MessageId, Name, async_trait};
use dtm_core::{OutboxAdmin, OutboxQueue, RefusedMessage};

use super::table::are;
use super::{OwnTables, Relay, RowId, content, now};
use crate::sql::encoding::decode;
use crate::sql::schema::{OUTBOX, RELAYS};
use crate::sql::{Access, Row, Spelling};

pub(super) enum Repairs {
    /// The one queue of this relay.
    Relay(Arc<Relay>),
    /// Every queue.
    Database(OwnTables),
}

/// The tables, once they have been found.
struct Found<'a> {
    through: &'a Repairs,
    spelling: &'static Spelling,
    /// The full names of the two tables.
    rows: String,
    relays: String,
    /// The only queue that may be seen.
    queue: Option<i64>,
}

#[async_trait]
impl OutboxRepairs for Repairs {
    fn carrier(&self) -> Name {
        match self {
            Self::Relay(relay) => relay.carrier.name(),
            Self::Database(tables) => tables.name,
        }
    }

    async fn queues(&self) -> Result<Vec<OutboxQueue>, BoxError> {
        let Some(found) = self.tables().await? else { return Ok(Vec::new()) };
        let mut queues = Vec::new();
        for (id, mut queue) in found.list_queues().await? {
            let sql = format!(
                "SELECT count(*), count(nullif(held, 0)), min(created) FROM {} WHERE queue = {id}",
                found.rows
            );
            for sums in found.read(sql).await? {
                (queue.messages, queue.held) = (sums.number(0)?, sums.number(1)?);
                queue.oldest = sums.optional_number(2)?.map(age).unwrap_or_default();
            }
            queues.push(queue);
        }
        Ok(queues)
    }

    async fn refused(&self, limit: usize) -> Result<Vec<RefusedMessage>, BoxError> {
        let Some(found) = self.tables().await? else { return Ok(Vec::new()) };
        let mut refused = Vec::new();
        for (queue, _) in found.list_queues().await? {
            // It reads only the index, and only as far as the last of these lanes.
            let sql = format!(
                "SELECT min(id), count(*) - 1 FROM {} WHERE queue = {queue} AND held > 0 \
                 GROUP BY held ORDER BY held LIMIT {}",
                found.in_order(),
                limit.saturating_sub(refused.len())
            );
            let mut behind = HashMap::<i64, u64>::new();
            for lane in found.read(sql).await? {
                behind.insert(lane.number(0)?, lane.number(1)?);
            }
            if !behind.is_empty() {
                let ids = Vec::from_iter(behind.keys().map(i64::to_string)).join(",");
                for (mut message, _) in found.messages(&format!("id IN ({ids})")).await? {
                    message.behind = behind.remove(&message.id.row).unwrap_or(0);
                    refused.push(message);
                }
            }
        }
        Ok(refused)
    }

    async fn find(&self, id: MessageId) -> Result<Option<RefusedMessage>, BoxError> {
        let Some(found) = self.tables().await? else { return Ok(None) };
        let Some((mut message, in_lane)) = found.messages(&is(id)).await?.pop() else {
            return Ok(None);
        };
        let sql = format!(
            "SELECT count(*) FROM {} WHERE {in_lane} AND id > {}",
            found.in_order(),
            id.row
        );
        message.behind = found.read(sql).await?.first().map_or(Ok(0), |row| row.number(0))?;
        Ok(Some(message))
    }

    async fn content(&self, id: MessageId) -> Result<Option<MessageContent>, BoxError> {
        let Some(found) = self.tables().await? else { return Ok(None) };
        let sql =
            format!("SELECT {} FROM {} WHERE {}", found.spelling.body_as_hex, found.rows, is(id));
        let Some(row) = found.read(sql).await?.pop() else { return Ok(None) };
        Ok(Some(content::read(hex::decode(row.bytes(0)?)?)))
    }

    async fn retry(&self, id: MessageId) -> Result<(), BoxError> {
        let Some(found) = self.tables().await? else { return Ok(()) };
        let by_id = (found.spelling.through_index)("PRIMARY");
        found.write(format!("UPDATE {} {by_id} SET due = 0 WHERE {}", found.rows, is(id))).await
    }

    async fn drop_message(&self, id: MessageId) -> Result<(), BoxError> {
        let Some(found) = self.tables().await? else { return Ok(()) };
        found.write(format!("{} WHERE {}", (found.spelling.delete_from)(&found.rows), is(id))).await
    }
}

impl Repairs {
    async fn tables(&self) -> Result<Option<Found<'_>>, BoxError> {
        let found =
            |spelling, rows, relays, queue| Found { through: self, spelling, rows, relays, queue };
        Ok(match self {
            Self::Relay(relay) if !relay.carrier.is_declared() => {
                return Err("it has not been reached yet".into());
            }
            Self::Relay(relay) => {
                let (spelling, table) = (relay.carrier.spelling(), relay.table().await?);
                Some(found(spelling, table.rows.clone(), table.relays.clone(), Some(table.queue)))
            }
            Self::Database(tables) => {
                let names = tables.find(&OUTBOX).await?.zip(tables.find(&RELAYS).await?);
                names.map(|(rows, relays)| found(tables.spelling, rows, relays, None))
            }
        })
    }
}

impl Found<'_> {
    /// Each by its number, and with no figures. Those that have rows come first.
    async fn list_queues(&self) -> Result<Vec<(i64, OutboxQueue)>, BoxError> {
        let sql = format!(
            "SELECT id, service, store FROM {} AS relay WHERE {} \
             ORDER BY (SELECT 1 FROM {} WHERE queue = relay.id LIMIT 1) IS NULL, id LIMIT {}",
            self.relays,
            self.may_see("id"),
            self.in_order(),
            OutboxAdmin::MAX_LISTED
        );
        let queue = |row: &Row| {
            Ok((row.number(0)?, OutboxQueue::empty(decode(row.bytes(1)?), row.text(2)?.parse()?)))
        };
        self.read(sql).await?.iter().map(queue).collect()
    }

    /// The refused ones among the `chosen` rows, each with the condition for its lane's shelf.
    async fn messages(&self, chosen: &str) -> Result<Vec<(RefusedMessage, String)>, BoxError> {
        let Self { rows, relays, spelling, .. } = self;
        let of_queue =
            |column| format!("(SELECT {column} FROM {relays} AS relay WHERE relay.id = queue)");
        let sql = format!(
            "SELECT txn, id, {}, {}, error, created, attempts, queue, held FROM {rows} {} \
             WHERE {chosen} AND error IS NOT NULL AND {}",
            of_queue("service"),
            of_queue("store"),
            (spelling.through_index)("PRIMARY"),
            self.may_see("queue + 0")
        );
        let message = |row: &Row| {
            let id = MessageId { txn: row.text(0)?.parse()?, row: row.number(1)? };
            let (service, reason) = (decode(row.bytes(2)?), decode(row.bytes(4)?));
            let mut message = RefusedMessage::new(id, service, row.text(3)?.parse()?, reason);
            (message.age, message.attempts) = (age(row.number(5)?), row.number(6)?);
            let (queue, lane): (i64, i64) = (row.number(7)?, row.number(8)?);
            Ok((message, format!("queue = {queue} AND held = {lane}")))
        };
        self.read(sql).await?.iter().map(message).collect()
    }

    /// A condition on `queue`, which is an expression for a queue's number.
    fn may_see(&self, queue: &str) -> String {
        self.queue.map_or("1 = 1".into(), |own| format!("{queue} = {own}"))
    }

    /// The rows, through the index on their queues and lanes.
    fn in_order(&self) -> String {
        format!(
            "{} {}",
            self.rows,
            (self.spelling.through_index)(&format!("{}_order", OUTBOX.name))
        )
    }

    async fn read(&self, sql: String) -> Result<Vec<Row>, BoxError> {
        self.send(Access::Visit, self.spelling.begin_reading, sql).await
    }

    async fn write(&self, sql: String) -> Result<(), BoxError> {
        self.send(Access::Write, self.spelling.begin, sql).await.map(drop)
    }

    async fn send(&self, access: Access, begin: &str, sql: String) -> Result<Vec<Row>, BoxError> {
        let sql = format!("{begin}{}; {sql}; COMMIT", self.spelling.prefer_indexes);
        match self.through {
            Repairs::Relay(relay) => relay.carrier.send(access, sql).await,
            Repairs::Database(tables) => tables.send(sql).await,
        }
    }
}

/// A condition for this message's row.
fn is(id: MessageId) -> String {
    are(&[RowId { number: id.row, txn: id.txn }])
}

pub(crate) fn age(created: i64) -> Duration {
    Duration::from_millis(now().saturating_sub(created).try_into().unwrap_or(0))
}
