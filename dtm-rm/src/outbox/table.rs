//! The statements on one queue. Only numbers, ids and encoded text go into them.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use dtm_core::{Backlog, BoxError, Name, TxnId};
use uuid::Uuid;

use super::awaits::awaits_as_sql;
use super::plan::{Entry, PAGE, Refusal, Settlement};
use super::sender::number_for;
use super::{OutboxId, Outgoing, RowId, Sender, now};
use crate::sql::encoding::{decode, encode, list};
use crate::sql::overlap::Overlap;
use crate::sql::schema::{OUTBOX, RELAYS};
use crate::sql::{Access, Carrier, Insert, Row, Spelling};

/// A larger body is read only once it is sure to be sent.
const INLINE: usize = 2 << 10;
/// MariaDB turns a longer list of ids into a join, which may scan and lock other rows.
const AT_ONCE: usize = 500;
const MAX_SERVICE: usize = 255;
const MAX_NAMELESS: usize = 100;
const MAX_ERROR: usize = 1_000;

pub(super) struct Table {
    pub id: OutboxId,
    carrier: Arc<dyn Carrier>,
    spelling: &'static Spelling,
    pub queue: i64,
    /// The full names of the two tables.
    pub rows: String,
    pub relays: String,
    insert: Arc<str>,
}

struct Opened {
    table: Table,
    /// The name of its service, or else the identity of its broker.
    label: String,
}

/// Which of a queue's rows to read.
#[derive(Clone, Copy)]
pub(super) enum Shelf {
    Flowing,
    /// Those that are held, in lanes above this one.
    HeldAbove(i64),
}

/// A queue as a relay finds it that does not have its lease.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sight {
    /// Another relay has the lease.
    Taken,
    Empty,
    Waiting,
}

impl Table {
    /// Makes the tables and the queue if they are missing, and fails unless they work.
    ///
    /// Nodes with no name may be of several services, so they have a numbered queue for each broker.
    pub async fn open(
        carrier: Arc<dyn Carrier>,
        service: &str,
        sender: &dyn Sender,
    ) -> Result<Self, BoxError> {
        let store = sender.name();
        if !service.is_empty() {
            let key = format!("{store}:{service}");
            return Ok(Self::open_queue(carrier, &key, service, store).await?.table);
        }
        let mut own = sender.identity();
        own.truncate(own.floor_char_boundary(MAX_SERVICE));
        for number in 0..MAX_NAMELESS {
            let key = format!("{store}#{number}");
            let Opened { table, label } =
                Self::open_queue(carrier.clone(), &key, &own, store).await?;
            if sender.may_be(&label) || label == own {
                return Ok(table);
            }
        }
        Err(format!("nodes with no name have used {MAX_NAMELESS} brokers here; name this one")
            .into())
    }

    /// A queue that is new gets `service` as its label.
    async fn open_queue(
        carrier: Arc<dyn Carrier>,
        key: &str,
        service: &str,
        store: Name,
    ) -> Result<Opened, BoxError> {
        if service.len() > MAX_SERVICE {
            return Err(
                format!("a service's name has at most {MAX_SERVICE} bytes; shorten it").into()
            );
        }
        let (rows, relays) = match (carrier.open(&OUTBOX).await, carrier.open(&RELAYS).await) {
            (Ok(rows), Ok(relays)) => (rows, relays),
            (Err(one), Err(other)) => return Err(format!("{one}; and {other}").into()),
            (Err(error), _) | (_, Err(error)) => return Err(error),
        };
        let (spelling, queue) = (carrier.spelling(), number_for(key.as_bytes()));
        let columns = "queue, lane, txn, created, awaits, body, xact, follows";
        let id = OutboxId(Uuid::new_v4());
        let values = format!("{queue}, '{}', '{store}', '{id}', '', 0, NULL", encode(service));
        let (begin, delete) = (spelling.begin, (spelling.delete_from)(&rows));
        let sql = format!(
            "{begin}; INSERT INTO {rows} ({columns}) SELECT {columns} FROM {rows} WHERE 1 = 0; \
             UPDATE {rows} SET due = 0 WHERE id = 0; {delete} WHERE id = 0; \
             UPDATE {relays} SET mark = NULL WHERE 1 = 0; {}; COMMIT; \
             SELECT outbox, service FROM {relays} WHERE id = {queue}",
            format_args!("INSERT INTO {relays} VALUES ({values}){}", spelling.unless_there),
        );
        let found = carrier.send(Access::Write, sql).await.map_err(|error| {
            let (rights, relays) = (OUTBOX.rights(), RELAYS.name);
            format!("its outbox does not work ({error}); if the server has refused that, {rights} and {relays}")
        })?;
        let found = only(found)?;
        let id = OutboxId(found.text(0)?.parse()?);
        let label = decode(found.bytes(1)?);
        let insert = format!("INSERT INTO {rows} ({columns}) VALUES").into();
        Ok(Opened { table: Self { id, carrier, spelling, queue, rows, relays, insert }, label })
    }

    /// The rows for a transaction's messages, which must wait for its commit in the stores `awaits`.
    pub fn insert(&self, txn: TxnId, awaits: &[Name], messages: &[Outgoing]) -> Insert {
        let awaits = awaits_as_sql(awaits);
        let (queue, created, [before, after]) = (self.queue, now(), self.spelling.from_hex);
        let row = |Outgoing { lane, body }: &Outgoing| {
            format!(
                "{queue}, {lane}, '{txn}', {created}, {awaits}, {before}{}{after}",
                hex::encode(body)
            )
        };
        Insert {
            head: self.insert.clone(),
            rows: messages.iter().map(row).collect(),
            is_placed: true,
        }
    }

    pub async fn look(&self, holder: &str, access: Access) -> Result<Sight, BoxError> {
        let Self { rows, relays, queue, spelling: Spelling { now_in_ms, .. }, .. } = self;
        let sql = format!(
            "SELECT CASE WHEN expires >= {now_in_ms} AND holder <> '{holder}' THEN 0 \
             WHEN EXISTS (SELECT 1 FROM {rows} WHERE queue = {queue}) THEN 2 ELSE 1 END \
             FROM {relays} WHERE id = {queue}"
        );
        Ok(match only(self.read_by(access, sql).await?)?.number(0)? {
            0_u8 => Sight::Taken,
            1 => Sight::Empty,
            _ => Sight::Waiting,
        })
    }

    /// Gives `holder` the lease for `term` from now, unless another has it. True if it has.
    pub async fn lease(&self, holder: &str, term: Duration) -> Result<bool, BoxError> {
        let Self { relays, queue, spelling: Spelling { now_in_ms, begin_lazily, .. }, .. } = self;
        let sql = format!(
            "{begin_lazily}; UPDATE {relays} SET holder = '{holder}', expires = {now_in_ms} + {} \
             WHERE id = {queue} AND (holder = '{holder}' OR expires < {now_in_ms}); COMMIT; \
             SELECT holder FROM {relays} WHERE id = {queue}",
            term.as_millis()
        );
        Ok(only(self.carrier.send(Access::Write, sql).await?)?.text(0)? == holder)
    }

    /// The broker's mark up to which all that it has is deleted here.
    pub async fn mark(&self) -> Result<Option<i64>, BoxError> {
        Ok(only(self.read(self.mark_query()).await?)?.optional_number(0)?)
    }

    /// The mark, and the first rows of `shelf` in their order.
    pub async fn page(&self, shelf: Shelf) -> Result<(Option<i64>, Vec<Entry>), BoxError> {
        let Self { rows, queue, spelling: Spelling { body_as_hex, .. }, .. } = self;
        let in_order = (self.spelling.through_index)(&format!("{}_order", OUTBOX.name));
        let (range, is_behind_held) = match shelf {
            // An earlier row of a held lane may still be in the flow, which moves it here in a moment.
            Shelf::HeldAbove(lane) => (
                format!(
                    "held > {lane} AND id < coalesce((SELECT id FROM {rows} AS ahead {in_order} \
                     WHERE queue = {queue} AND held <= 0 ORDER BY held, id LIMIT 1), {})",
                    i64::MAX
                ),
                "NULL".into(),
            ),
            // With `held = 0`, a planner could take the order from the ids alone, and scan what is held.
            Shelf::Flowing => (
                "held <= 0".into(),
                format!(
                    "(SELECT 1 FROM {rows} AS ahead {in_order} \
                     WHERE ahead.queue = {queue} AND ahead.held = own.lane LIMIT 1)"
                ),
            ),
        };
        let sql = format!(
            "{}; SELECT id, txn, lane, created, xact, follows, awaits, attempts, due, {is_behind_held}, \
             length(body), CASE WHEN length(body) <= {INLINE} THEN {body_as_hex} END \
             FROM {rows} AS own {in_order} WHERE queue = {queue} AND {range} ORDER BY held, id LIMIT {PAGE}",
            self.mark_query()
        );
        let mut found = self.read(sql).await?.into_iter();
        let mark = found.next().ok_or(LOST)?.optional_number(0)?;
        Ok((mark, found.map(entry).collect::<Result<_, _>>()?))
    }

    /// Reads the bodies that `entries` lack. One whose row has gone stays without.
    pub async fn fill(&self, entries: &mut [Entry]) -> Result<(), BoxError> {
        let lacking = entries.iter_mut().filter(|entry| entry.body.is_none());
        let mut lacking = BTreeMap::from_iter(lacking.map(|entry| (entry.id.number, entry)));
        if lacking.is_empty() {
            return Ok(());
        }
        let ids = are(&Vec::from_iter(lacking.values().map(|entry| entry.id)));
        let sql =
            format!("SELECT id, {} FROM {} WHERE {ids}", self.spelling.body_as_hex, self.rows);
        for row in self.read(sql).await? {
            if let Some(entry) = lacking.get_mut(&row.number(0)?) {
                entry.body = Some(hex::decode(row.bytes(1)?)?);
            }
        }
        Ok(())
    }

    /// Records it all in one commit. The mark moves on from `old` to `new` only if it is still there,
    /// since otherwise the deletes that led to `old` may have been lost.
    pub async fn settle(
        &self,
        settlement: &Settlement,
        old: Option<i64>,
        new: Option<i64>,
    ) -> Result<(), BoxError> {
        let Self { rows, relays, queue, spelling, .. } = self;
        let update =
            format!("UPDATE {rows} {} SET held = lane", (spelling.through_index)("PRIMARY"));
        let mut sql = String::new();
        if let (old, Some(new)) = (old.unwrap_or(-1), new) {
            sql += &format!(
                "UPDATE {relays} SET mark = {new} WHERE id = {queue} AND coalesce(mark, -1) = {old}; "
            );
        }
        for sent in settlement.sent.chunks(AT_ONCE) {
            sql += &format!("{} WHERE {}; ", (spelling.delete_from)(rows), are(sent));
        }
        for behind_held in settlement.behind_held.chunks(AT_ONCE) {
            sql += &format!("{update} WHERE {}; ", are(behind_held));
        }
        for (Refusal { attempts, due, why }, ids) in &settlement.refused {
            let why = encode(&String::from_iter(why.chars().take(MAX_ERROR)));
            let set = format!("attempts = {attempts}, due = {due}, error = '{why}'");
            sql.extend(
                ids.chunks(AT_ONCE).map(|ids| format!("{update}, {set} WHERE {}; ", are(ids))),
            );
        }
        if !sql.is_empty() {
            let Spelling { begin_lazily, prefer_indexes, .. } = spelling;
            self.carrier
                .send(Access::Write, format!("{begin_lazily}{prefer_indexes}; {sql}COMMIT"))
                .await?;
        }
        Ok(())
    }

    /// Fails unless what has been read would outlast a failover.
    pub async fn confirm_reading(&self) -> Result<(), BoxError> {
        let Self { relays, queue, .. } = self;
        self.carrier
            .confirm_reading(&format!("UPDATE {relays} SET mark = mark WHERE id = {queue}"))
            .await
    }

    /// Those of `txns` that still have a row.
    pub async fn unsent(&self, txns: &[TxnId]) -> Result<HashSet<TxnId>, BoxError> {
        let (Self { rows, queue, .. }, txns) =
            (self, list(txns.iter().map(|txn| format!("'{txn}'"))));
        let by_txn = (self.spelling.through_index)(&format!("{}_txn", OUTBOX.name));
        let sql = format!(
            "SELECT DISTINCT txn FROM {rows} {by_txn} WHERE txn IN ({txns}) AND queue + 0 = {queue}"
        );
        self.read(sql).await?.iter().map(|row| Ok(row.text(0)?.parse()?)).collect()
    }

    /// The highest id that the table has now.
    pub async fn last_id(&self) -> Result<i64, BoxError> {
        let last = only(self.read(format!("SELECT max(id) FROM {}", self.rows)).await?)?;
        Ok(last.optional_number(0)?.unwrap_or(0))
    }

    /// Whether it has a row up to `last`, other than those that are held and were made before `since`.
    pub async fn has_up_to(&self, last: i64, since: i64) -> Result<bool, BoxError> {
        let Self { rows, queue, .. } = self;
        let sql = format!(
            "SELECT 1 FROM {rows} WHERE queue = {queue} AND id <= {last} \
             AND (held = 0 OR created >= {since}) LIMIT 1"
        );
        Ok(!self.read_by(Access::Visit, sql).await?.is_empty())
    }

    pub async fn backlog(&self, store: Name) -> Result<Backlog, BoxError> {
        let Self { rows, queue, .. } = self;
        let sql = format!(
            "SELECT count(*), count(DISTINCT txn), sum(length(body)), min(created), \
             count(nullif(held, 0)) FROM {rows} WHERE queue = {queue}; \
             SELECT error FROM {rows} WHERE queue = {queue} AND held > 0 AND error IS NOT NULL LIMIT 1"
        );
        let found = self.read_by(Access::Visit, sql).await?;
        let (sums, mut backlog) = (found.first().ok_or(LOST)?, Backlog::empty(store));
        (backlog.messages, backlog.transactions) = (sums.number(0)?, sums.number(1)?);
        (backlog.bytes, backlog.held) = (sums.optional_number(2)?.unwrap_or(0), sums.number(4)?);
        let age = sums.optional_number(3)?.map_or(0, |created: i64| now().saturating_sub(created));
        backlog.oldest = Duration::from_millis(age.try_into().unwrap_or(0));
        if let Some(refused) = found.get(1) {
            let why = decode(refused.bytes(0)?);
            backlog.held_up =
                Some(format!("{} wait because {why}; see `dtm outbox`", backlog.held));
        }
        Ok(backlog)
    }

    fn mark_query(&self) -> String {
        format!("SELECT mark FROM {} WHERE id = {}", self.relays, self.queue)
    }

    async fn read(&self, sql: String) -> Result<Vec<Row>, BoxError> {
        self.read_by(Access::Read, sql).await
    }

    async fn read_by(&self, access: Access, sql: String) -> Result<Vec<Row>, BoxError> {
        let Spelling { begin_reading, prefer_indexes, .. } = self.spelling;
        self.carrier.send(access, format!("{begin_reading}{prefer_indexes}; {sql}; COMMIT")).await
    }
}

const LOST: &str = "its row in dtm_relays_v1 has gone; restart the service, which makes it again";

fn only(mut rows: Vec<Row>) -> Result<Row, BoxError> {
    Ok(rows.pop().ok_or(LOST)?)
}

fn entry(row: Row) -> Result<Entry, BoxError> {
    let overlap = row.optional_number(4)?.zip(row.optional_number(5)?);
    let awaits = row.optional(6)?.unwrap_or_default();
    Ok(Entry {
        id: RowId { number: row.number(0)?, txn: row.text(1)?.parse()? },
        lane: row.number(2)?,
        created: row.number(3)?,
        overlap: overlap.map(|(xact, follows)| Overlap { xact, follows }),
        awaits: awaits.split_whitespace().map(Name::new).collect::<Result<_, _>>()?,
        attempts: row.number(7)?,
        due: row.number(8)?,
        is_behind_held: row.optional(9)?.is_some(),
        size: row.number(10)?,
        body: row.bytes(11).ok().map(hex::decode).transpose()?,
    })
}

/// A condition for these rows. It leaves the index on `txn` out of the plan.
pub(super) fn are(ids: &[RowId]) -> String {
    let mut txns = Vec::from_iter(ids.iter().map(|id| id.txn));
    txns.dedup();
    let numbers = list(ids.iter().map(|id| id.number));
    format!(
        "id IN ({numbers}) AND trim(txn) IN ({})",
        list(txns.iter().map(|txn| format!("'{txn}'")))
    )
}
