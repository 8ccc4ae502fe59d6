//! What a node's driver asks of the other members.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, UNIX_EPOCH};

use dtm_core::internal::cluster::LoggedParty;
use dtm_core::internal::cluster::{Membership, Reading};
use dtm_core::{BoxError, LogId, MemberInfo};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use sqlx::{query, query_as, query_scalar};
use tokio::time::{Instant, sleep};

use crate::db::{Line, on};
use crate::locks::Locks;
use crate::logs;

/// Members read their stores at the same moments of the clock. MariaDB renews its view of locks
/// only after 100 ms with no reader, which members that took turns would never leave it.
const SLOT_MILLIS: u64 = 250;
const READINGS_FORMAT: u8 = 1;
const MAX_REMEMBERED: usize = 4_096;
const FRESH: Duration = Duration::from_secs(1);

pub(crate) struct Directory {
    me: LogId,
    pub line: tokio::sync::Mutex<Line>,
    locks: Locks,
    /// The logs to take up if they are retired.
    pub wanted: Mutex<BTreeMap<LogId, Need>>,
    addresses: Mutex<HashMap<LogId, (Instant, Option<String>)>>,
    /// The time of each member's reading that was used last. None may confirm itself.
    seen: Mutex<HashMap<String, String>>,
}

/// Why a retired log is wanted.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Need {
    /// A store has work of it, which only its own service can finish.
    Work,
    /// A node has a question for it. The answer needs no store, so any member can give it.
    Answer,
}

impl Directory {
    pub fn new(me: LogId, line: Line, locks: Locks) -> Self {
        let (wanted, addresses, seen) = Default::default();
        Self { me, line: line.into(), locks, wanted, addresses, seen }
    }

    fn note(&self, log: LogId, need: Need) {
        let mut wanted = self.wanted.lock();
        if wanted.len() < MAX_REMEMBERED {
            wanted.entry(log).and_modify(|known| *known = need.max(*known)).or_insert(need);
        }
    }

    /// The logs, of those `among` or of all, that may still apply work to a store.
    async fn predecessors(
        &self,
        identity: &str,
        among: Option<&Vec<LogId>>,
    ) -> Result<Vec<LogId>, BoxError> {
        let mut found = Vec::new();
        // In this order: once a log is seen without its first owner, it gains no more work.
        for MemberInfo { log, owner, retired, .. } in self.members().await? {
            if log == self.me || retired || among.is_some_and(|logs| !logs.contains(&log)) {
                continue;
            }
            let ledger = logs::load(&mut *self.line.lock().await, log).await?;
            let is_it = |name| ledger.stores.get(name).is_some_and(|known| known == identity);
            let entries = ledger.entries();
            let owes = entries.iter().flat_map(|entry| &entry.parties).any(
                |party| matches!(party, LoggedParty::Participant { manager, .. } if is_it(manager)),
            );
            if owes || owner == Some(log) && ledger.stores.keys().any(is_it) {
                found.push(log);
            }
        }
        Ok(found)
    }

    async fn try_exchange(
        &self,
        own: Vec<Reading>,
        stalled: bool,
    ) -> Result<Vec<Reading>, BoxError> {
        let (me, body) = (self.me.to_string(), postcard::to_extend(&own, vec![READINGS_FORMAT])?);
        let publish = "WITH old AS (DELETE FROM dtm_waits WHERE at < now() - interval '1 hour' AND member <> $1), \
            own AS (INSERT INTO dtm_waits VALUES ($1, now(), $2) ON CONFLICT (member) DO UPDATE SET at = now(), body = $2) \
            SELECT pg_notify('dtm_waits', $1) WHERE $3";
        on!(&mut *self.line.lock().await, |db| query(publish)
            .bind(&me)
            .bind(&body)
            .bind(stalled)
            .execute(db)
            .await)?;
        if !stalled {
            return Ok(Vec::new());
        }
        until_phase(SLOT_MILLIS * 3 / 4).await;
        let fetch = "SELECT member, at::text, body FROM dtm_waits WHERE member <> $1 AND at > now() - interval '0.5 s'";
        let rows: Vec<(String, String, Vec<u8>)> =
            on!(&mut *self.line.lock().await, |db| query_as(fetch).bind(&me).fetch_all(db).await)?;
        let latest = rows.iter().map(|(member, at, _)| (member.clone(), at.clone())).collect();
        let seen = std::mem::replace(&mut *self.seen.lock(), latest);
        let new = rows.iter().filter(|(member, at, _)| seen.get(member) != Some(at));
        let decode = |body: &[u8]| {
            postcard::from_bytes::<Vec<Reading>>(body.strip_prefix(&[READINGS_FORMAT])?).ok()
        };
        Ok(new.filter_map(|(_, _, body)| decode(body)).flatten().collect())
    }
}

impl Membership for Directory {
    fn members(&self) -> BoxFuture<'_, Result<Vec<MemberInfo>, BoxError>> {
        Box::pin(async { on!(&mut *self.line.lock().await, |db| logs::members(db).await) })
    }

    fn address_of(&self, log: LogId) -> BoxFuture<'_, Option<String>> {
        Box::pin(async move {
            {
                let mut addresses = self.addresses.lock();
                addresses.retain(|_, (at, _)| at.elapsed() < FRESH);
                if let Some((_, address)) = addresses.get(&log) {
                    return address.clone();
                }
                addresses.insert(log, (Instant::now(), None));
            }
            self.note(log, Need::Answer);
            let sql = "SELECT address FROM dtm_logs WHERE id = $1 AND owner IS NOT NULL AND address IS NOT NULL";
            let ask = query_scalar(sql).bind(log.to_string());
            let address: Option<String> =
                on!(&mut *self.line.lock().await, FRESH, |db| ask.fetch_optional(db).await).ok()?;
            self.addresses.lock().insert(log, (Instant::now(), address.clone()));
            address
        })
    }

    fn want(&self, log: LogId) {
        self.note(log, Need::Work);
    }

    fn await_predecessors<'a>(&'a self, identity: &'a str) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let mut known = None;
            loop {
                match self.predecessors(identity, known.as_ref()).await {
                    Ok(logs) if logs.is_empty() => return,
                    Ok(logs) => {
                        if known.is_none() {
                            tracing::warn!(
                                store = identity,
                                ?logs,
                                "work in this store waits until its earlier logs are taken over"
                            );
                        }
                        known = Some(logs);
                    }
                    // The keeper reports a database that is down.
                    Err(_) => {}
                }
                sleep(Duration::from_millis(SLOT_MILLIS)).await;
            }
        })
    }

    fn next_reading(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            sleep(Duration::from_millis(SLOT_MILLIS - phase())).await;
            self.locks.break_deadlocks(&mut *self.line.lock().await).await;
        })
    }

    fn exchange(&self, own: Vec<Reading>, stalled: bool) -> BoxFuture<'_, Vec<Reading>> {
        Box::pin(async move { self.try_exchange(own, stalled).await.unwrap_or_default() })
    }
}

fn phase() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64 % SLOT_MILLIS
}

async fn until_phase(millis: u64) {
    sleep(Duration::from_millis(millis.saturating_sub(phase()))).await;
}
