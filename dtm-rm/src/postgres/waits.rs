//! Who waits for whom in PostgreSQL.

use std::collections::HashMap;

use dtm_core::Xid;
use dtm_core::rm::{Waiter, Waits};
use sqlx::{Postgres, Row};

use crate::sql::{Lease, session_key};

pub(super) async fn read(lease: &mut Lease<Postgres>, live: &[Xid]) -> sqlx::Result<Waits> {
    // A prepared transaction blocks as pid 0, and waits for nobody here.
    let sql = "SELECT pid::int8, holder::int8, pg_postmaster_start_time()::text \
               FROM (SELECT DISTINCT pid FROM pg_locks WHERE NOT granted) waiting, \
               unnest(pg_blocking_pids(pid)) holder WHERE holder <> 0";
    let rows = lease.send(sql.into()).await?;
    let Some(first) = rows.first() else { return Ok(Waits::new()) };
    let mut waits = Waits::in_server(format!("PostgreSQL since {}", first.try_get::<&str, _>(2)?));
    for row in &rows {
        let session = |column| row.try_get::<i64, _>(column).map(|pid| Waiter::Session(pid as u64));
        waits.add(session(0)?, session(1)?);
    }
    let txns: HashMap<_, _> = live.iter().map(|xid| (session_key(xid) as i64, xid.txn())).collect();
    let sql = "SELECT pid::int8, classid::int8 << 32 | objid::int8 FROM pg_locks \
               WHERE locktype = 'advisory' AND objsubid = 1 AND granted AND pid IS NOT NULL";
    for row in lease.send(sql.into()).await? {
        if let Some(txn) = txns.get(&row.try_get(1)?) {
            waits.identify(row.try_get::<i64, _>(0)? as u64, *txn);
        }
    }
    Ok(waits)
}
