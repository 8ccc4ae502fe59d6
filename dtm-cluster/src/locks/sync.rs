//! One visit to one row.

use std::collections::HashMap;

use dtm_core::{BoxError, LogId, TxnId};
use dtm_lock::internal::{Flags, Notice, Status};
use dtm_lock::{Error, Mode, ResourceInfo, Value};
use sqlx::{AssertSqlSafe, PgConnection, Row, raw_sql};

use super::channel;
use super::row::{Loaded, Stored};
use crate::logs;

/// The most locks and requests on one top-level resource and its sublocks. A visit grants each at
/// most once or twice, so its fences stay below the next visit's.
const MAX_LOCKS: usize = 10_000;

/// Something that a member wants done to one of its locks.
#[derive(Clone, Debug)]
pub(super) struct Intent {
    pub serial: u64,
    pub lock: u64,
    pub step: Step,
}

#[derive(Clone, Debug)]
pub(super) enum Step {
    Request {
        owner: u64,
        txn: Option<TxnId>,
        parent: Option<u64>,
        name: Vec<u8>,
        mode: Mode,
        flags: Flags,
    },
    /// With the holder's copy of the value block.
    Convert(Mode, Flags, Option<Value>),
    /// Stops a conversion, or takes it back to this mode.
    Cancel(Mode),
    /// With the copy to write, if the member knew itself to be a writer.
    Release(Option<Option<Value>>),
}

/// What a row says after a visit.
#[derive(Default)]
pub(super) struct Visit {
    /// This member's locks, each with whether it is in somebody's way.
    pub locks: HashMap<u64, (Status, bool)>,
    pub refusals: HashMap<u64, Error>,
    pub resources: Vec<ResourceInfo>,
}

pub(super) async fn sync(
    connection: &mut PgConnection,
    me: LogId,
    key: &[u8],
    intents: &[Intent],
) -> Result<Visit, BoxError> {
    let hex = hex::encode(key);
    let literal = format!("decode('{hex}', 'hex')");
    let read = format!(
        "BEGIN; SELECT pg_advisory_xact_lock(1685351729, hashtext('{hex}')); \
         SELECT nextval('dtm_fences'), state, \
         ARRAY(SELECT id FROM dtm_logs WHERE owner = id AND id = ANY (members || '{me}'::text)) \
         FROM (SELECT) one LEFT JOIN dtm_locks ON key = {literal}"
    );
    let row = raw_sql(AssertSqlSafe(read))
        .fetch_all(&mut *connection)
        .await?
        .pop()
        .ok_or("no row came")?;
    let (ticket, state, alive): (i64, Option<Vec<u8>>, Vec<String>) =
        (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?);
    if !alive.contains(&me.to_string()) {
        return Err("another member has taken this node's log over".into());
    }
    let mut loaded = Loaded::new(MAX_LOCKS, ticket as u64);
    state.iter().try_for_each(|state| loaded.load(key, state))?;
    let before = loaded.members();
    for dead in before.iter().filter(|member| !alive.contains(&member.to_string())) {
        bury(connection, &mut loaded, *dead).await?;
    }
    let mut visit = Visit::default();
    for intent in intents {
        if let Err(error) = play(&mut loaded, me, key, intent, ticket as u64) {
            visit.refusals.insert(intent.lock, error);
        }
    }
    while let Some(notice) = loaded.table.next_notice() {
        if let Notice::Victim(id, reason) = notice
            && let Some(stored) = loaded.stored(id).filter(|stored| stored.member == me)
        {
            visit.refusals.insert(stored.number, Error::Deadlock(reason));
        }
    }
    let write =
        statements(&loaded, state.as_deref(), &literal)?.map_or_else(String::new, |write| {
            let others = before.iter().filter(|member| **member != me);
            others.fold(write, |sql, member| format!("{sql}; NOTIFY {}, '{hex}'", channel(*member)))
        });
    raw_sql(AssertSqlSafe(format!("{write}; COMMIT"))).execute(connection).await?;
    let own = loaded.live().filter(|(_, stored, _)| stored.member == me);
    visit.locks = own
        .map(|(id, it, status)| (it.number, (status.clone(), loaded.table.is_blocking(id))))
        .collect();
    visit.resources = loaded.table.list();
    Ok(visit)
}

/// Ends a dead member's locks, except those of transactions that may yet commit. Its log takes no
/// new ones, so those are the transactions that it has an entry for.
async fn bury(
    connection: &mut PgConnection,
    loaded: &mut Loaded,
    dead: LogId,
) -> Result<(), BoxError> {
    let mut locks: Vec<_> = loaded
        .live()
        .filter(|(_, it, _)| it.member == dead)
        .map(|(id, it, _)| (id, it.txn))
        .collect();
    locks.iter().for_each(|(id, _)| loaded.table.cancel(*id));
    if locks.iter().any(|(_, txn)| txn.is_some()) {
        let ledger = logs::read(connection, dead).await?;
        locks.retain(|(_, txn)| txn.is_none_or(|txn| !ledger.has(txn)));
    }
    locks.iter().for_each(|(id, _)| loaded.table.release(*id, true));
    Ok(())
}

fn play(
    loaded: &mut Loaded,
    me: LogId,
    key: &[u8],
    intent: &Intent,
    ticket: u64,
) -> Result<(), Error> {
    let Intent { serial, lock: number, ref step } = *intent;
    let id = match (loaded.find(me, number), step) {
        (Some((_, stored)), _) if stored.serial >= serial => return Ok(()),
        (Some((id, stored)), _) => {
            (stored.serial, stored.ticket) = (serial, ticket);
            id
        }
        (None, &Step::Request { owner, txn, parent, ref name, mode, flags }) => {
            let stored = Stored {
                member: me,
                number,
                parent,
                owner,
                txn,
                name: name.clone(),
                serial,
                ticket,
            };
            let (owner, scope) = (loaded.owner(&stored), loaded.scope(key, &stored)?);
            let id = loaded.table.request(owner, scope, name, mode, flags)?;
            loaded.add(id, stored);
            return Ok(());
        }
        (None, _) => return Ok(()),
    };
    let table = &mut loaded.table;
    match step {
        Step::Request { .. } => {}
        Step::Convert(mode, flags, value) => {
            // It fails unless the lock is a writer's, and then there is nothing to write.
            let _ = table.set_value(id, value.clone());
            table.convert(id, *mode, *flags)?;
        }
        Step::Cancel(mode) => {
            table.cancel(id);
            if table.status(id).is_some_and(|status| status.granted != Some(*mode)) {
                let _ = table.convert(id, *mode, Flags { no_queue: true, ..Flags::default() });
            }
        }
        Step::Release(value) => {
            table.cancel(id);
            let _ = value.clone().map(|value| table.set_value(id, value));
            table.release(id, false);
        }
    }
    Ok(())
}

/// What stores the row, unless it has not changed.
fn statements(loaded: &Loaded, old: Option<&[u8]>, key: &str) -> Result<Option<String>, BoxError> {
    let (members, state) = (loaded.members(), loaded.encode()?);
    if members.is_empty() {
        return Ok(old.map(|_| format!("DELETE FROM dtm_locks WHERE key = {key}")));
    }
    let members: Vec<_> = members.iter().map(ToString::to_string).collect();
    let (members, waiting) = (members.join(","), !loaded.waiting_by_age().is_empty());
    Ok((old != Some(&state)).then(|| {
        format!(
            "INSERT INTO dtm_locks VALUES ({key}, decode('{}', 'hex'), '{{{members}}}', {waiting}) \
             ON CONFLICT (key) DO UPDATE SET (state, members, waiting) = (excluded.state, excluded.members, excluded.waiting)",
            hex::encode(&state)
        )
    }))
}
