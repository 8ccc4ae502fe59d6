//! Who waits for whom in PostgreSQL.

use std::collections::HashMap;

use dtm_core::Xid;
use dtm_core::rm::{Waiter, Waits};

use crate::sql::{Lease, SqlResult, session_key};

/// Only the first waiter for a row is shown waiting for the row's holder. The others wait for the
/// first one's `tuple` lock, so they get its holders too. A prepared transaction blocks as pid 0,
/// and waits for nobody here.
const WAITS: &str = "WITH direct AS MATERIALIZED (SELECT pid, holder, locktype = 'tuple' AS queued \
        FROM (SELECT DISTINCT pid, locktype FROM pg_locks WHERE NOT granted) waiting, \
        unnest(pg_blocking_pids(pid)) holder WHERE holder <> 0) \
    SELECT pid, holder, pg_postmaster_start_time()::text FROM (SELECT pid, holder FROM direct \
        UNION SELECT later.pid, ahead.holder FROM direct later JOIN direct ahead \
        ON ahead.pid = later.holder WHERE later.queued AND NOT ahead.queued \
        AND ahead.holder <> later.pid) waits";

pub(super) async fn read(lease: &mut Lease, live: &[Xid]) -> SqlResult<Waits> {
    let rows = lease.send(WAITS.into()).await?;
    let Some(first) = rows.first() else { return Ok(Waits::new()) };
    let mut waits = Waits::in_server(format!("PostgreSQL since {}", first.text(2)?));
    for row in &rows {
        waits.add(Waiter::Session(row.number(0)?), Waiter::Session(row.number(1)?));
    }
    let txns: HashMap<_, _> = live.iter().map(|xid| (session_key(xid) as i64, xid.txn())).collect();
    let sql = "SELECT pid, classid::int8 << 32 | objid::int8 FROM pg_locks \
               WHERE locktype = 'advisory' AND objsubid = 1 AND granted AND pid IS NOT NULL";
    for row in lease.send(sql.into()).await? {
        if let Some(txn) = txns.get(&row.number::<i64>(1)?) {
            waits.identify(row.number(0)?, *txn);
        }
    }
    Ok(waits)
}
