//! Who waits for whom in PostgreSQL.

use std::collections::HashMap;

use dtm_core::Xid;
use dtm_core::rm::{Waiter, Waits};

use super::names::{SESSIONS, key_of};
use crate::sql::{Checkout, SqlResult};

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

pub(super) async fn read(checkout: &mut Checkout, live: &[Xid]) -> SqlResult<Waits> {
    let rows = checkout.send(WAITS.into()).await?;
    let Some(first) = rows.first() else { return Ok(Waits::new()) };
    let mut waits = Waits::in_server(format!("PostgreSQL since {}", first.text(2)?));
    for row in &rows {
        waits.add(Waiter::Session(row.number(0)?), Waiter::Session(row.number(1)?));
    }
    let txns: HashMap<_, _> = live.iter().map(|xid| (key_of(xid), xid.txn())).collect();
    for row in checkout.send(SESSIONS.into()).await? {
        if let Some(txn) = txns.get(&row.text(1)?) {
            waits.identify(row.number(0)?, *txn);
        }
    }
    Ok(waits)
}
