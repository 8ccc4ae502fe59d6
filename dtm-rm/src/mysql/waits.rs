//! Who waits for whom in InnoDB.

use dtm_core::rm::{Waiter, Waits};
use dtm_core::{BoxError, Xid};

use super::errors::{UNKNOWN_TABLE, number};
use super::session::lock;
use crate::sql::Checkout;

/// The server's view of locks is a cache, so each wait is checked against the live process list.
const MARIADB: &str = "SELECT waiter.trx_mysql_thread_id, holder.trx_mysql_thread_id \
    FROM information_schema.innodb_lock_waits \
    JOIN information_schema.innodb_trx waiter ON waiter.trx_id = requesting_trx_id \
    JOIN information_schema.innodb_trx holder ON holder.trx_id = blocking_trx_id \
    JOIN information_schema.processlist live ON live.id = waiter.trx_mysql_thread_id \
    WHERE holder.trx_mysql_thread_id <> 0 AND live.info IS NOT NULL AND live.time_ms >= 100";
/// By transaction: the thread that `data_lock_waits` gives for a lock is the one that recorded it,
/// which for an uncommitted insert is the waiter's.
const MYSQL: &str = "SELECT waiter.trx_mysql_thread_id, holder.trx_mysql_thread_id \
    FROM performance_schema.data_lock_waits \
    JOIN information_schema.innodb_trx waiter ON waiter.trx_id = requesting_engine_transaction_id \
    JOIN information_schema.innodb_trx holder ON holder.trx_id = blocking_engine_transaction_id \
    WHERE holder.trx_mysql_thread_id <> 0";
/// The server does not say who has a whole table's lock, so that is given as the session 0.
const FOR_TABLES: &str = "SELECT id AS waiter, 0 AS holder FROM information_schema.processlist \
    WHERE state LIKE 'Waiting for % lock'";
const LOCKS_PER_QUERY: usize = 500;

pub(super) async fn read(checkout: &mut Checkout, live: &[Xid]) -> Result<Waits, BoxError> {
    let query = |for_rows, server| {
        format!("SELECT waiter, holder, {server} FROM ({FOR_TABLES} UNION ALL {for_rows}) AS waits")
    };
    let rows = match checkout
        .send(query(MARIADB, "concat_ws(' ', @@hostname, @@port, @@datadir)"))
        .await
    {
        Err(error) if number(&error) == Some(UNKNOWN_TABLE) => {
            checkout.send(query(MYSQL, "@@server_uuid")).await
        }
        rows => rows,
    };
    let rights = "it needs PROCESS, and on MySQL also SELECT on performance_schema.data_lock_waits";
    let rows = rows.map_err(|error| format!("cannot list lock waits ({error}); {rights}"))?;
    let Some(first) = rows.first() else { return Ok(Waits::new()) };
    let mut waits = Waits::in_server(first.text(2)?);
    for row in &rows {
        let session = |column| row.number(column).map(Waiter::Session);
        waits.add(session(0)?, session(1)?);
    }
    for xids in live.chunks(LOCKS_PER_QUERY) {
        let columns: Vec<_> =
            xids.iter().map(|xid| format!("IS_USED_LOCK({})", lock(xid))).collect();
        for row in checkout.send(format!("SELECT {}", columns.join(", "))).await? {
            for (column, xid) in xids.iter().enumerate() {
                let session = row.optional_number(column)?;
                session.into_iter().for_each(|session| waits.identify(session, xid.txn()));
            }
        }
    }
    Ok(waits)
}
