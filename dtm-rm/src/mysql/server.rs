//! What is said to the server from outside a transaction's own connection.

use std::time::Duration;

use dtm_core::{BoxError, Name, Xid};
use sqlx::mysql::MySqlRow;
use sqlx::{MySql, Row};

use super::session::{FORMAT_ID, lock, number};
use crate::sql::{Lease, Options, Termination};

const NO_SUCH_THREAD: u16 = 1094;

/// Fails with what is missing, unless the store can keep its promises here.
pub(super) async fn inspect(
    lease: &mut Lease<MySql>,
    name: Name,
    options: &Options,
) -> Result<(), BoxError> {
    let sql = "SELECT version(), @@innodb_flush_log_at_trx_commit, @@default_storage_engine, \
               @@log_bin AND @@sync_binlog <> 1";
    let row = one(lease, sql).await?;
    let version = text(&row, 0)?;
    let numbers: Vec<u32> = version.split(['.', '-']).map_while(|part| part.parse().ok()).collect();
    let oldest = if version.contains("MariaDB") { [10, 5, 2] } else { [8, 0, 0] };
    if numbers.as_slice() < oldest.as_slice() {
        return Err(format!(
            "server version {version:?} loses prepared work when a client disconnects; upgrade to \
             MariaDB 10.5.2 or MySQL 8"
        )
        .into());
    }
    if !options.decider
        && let Err(error) = prepared(lease).await
    {
        return Err(format!("`XA RECOVER` failed ({error}); grant XA_RECOVER_ADMIN").into());
    }
    if !options.read_only
        && (text(&row, 1)? == "0" || text(&row, 1)? == "2" || text(&row, 3)? == "1")
    {
        tracing::warn!(store = %name, "unless innodb_flush_log_at_trx_commit and sync_binlog are 1, a crash can split a commit");
    }
    if text(&row, 2)? != "InnoDB" {
        tracing::warn!(store = %name, "default_storage_engine is not InnoDB, and writes to other engines survive an abort");
    }
    Ok(())
}

/// MariaDB keeps no id with its data, so this is the nearest that it has.
pub(super) async fn identity(lease: &mut Lease<MySql>) -> sqlx::Result<String> {
    let row = one(lease, "SELECT @@datadir, coalesce(database(), '')").await?;
    let uuid = lease.send("SHOW VARIABLES LIKE 'server_uuid'".into()).await?;
    Ok(match uuid.first() {
        Some(uuid) => format!("MySQL server {}, database {}", text(uuid, 1)?, text(&row, 1)?),
        None => format!("MariaDB data in {}, database {}", text(&row, 0)?, text(&row, 1)?),
    })
}

/// Ends the session that works under `xid`, and waits until it has gone. After that, no prepare
/// of its can still land, and a prepared branch can be finished from here.
pub(super) async fn end_session(lease: &mut Lease<MySql>, xid: &Xid) -> Result<(), BoxError> {
    let mut termination = Termination::new();
    loop {
        let holder = one(lease, &format!("SELECT IS_USED_LOCK({})", lock(xid))).await?;
        let Some(session) = holder.try_get_unchecked::<Option<u64>, _>(0)? else { return Ok(()) };
        match lease.send(format!("KILL CONNECTION {session}")).await {
            Err(error) if number(&error) != Some(NO_SUCH_THREAD) => return Err(error.into()),
            _ => termination.pause().await?,
        }
    }
}

/// The server's prepared branches, and those whose prepare is still running.
pub(super) async fn prepared(lease: &mut Lease<MySql>) -> sqlx::Result<Vec<String>> {
    // In this order, one that lands in between is seen twice rather than missed.
    let sql =
        "SELECT info FROM information_schema.processlist WHERE info LIKE 'XA PREPARE _dtm1:%'";
    let mut ids = Vec::new();
    for row in lease.send(sql.into()).await? {
        if let [_, global, _, branch, ..] = text(&row, 0)?.split('\'').collect::<Vec<_>>()[..] {
            ids.push(format!("{global}:{branch}"));
        }
    }
    for row in lease.send("XA RECOVER".into()).await? {
        let (format, split): (i64, u64) = (row.try_get_unchecked(0)?, row.try_get_unchecked(1)?);
        let data: &[u8] = row.try_get_unchecked(3)?;
        let (global, branch) = data.split_at_checked(split as usize).unwrap_or((data, &[]));
        let (global, branch) = (global.escape_ascii(), branch.escape_ascii());
        ids.push(match format {
            FORMAT_ID => format!("{global}:{branch}"),
            _ => format!("'{global}','{branch}',{format}"),
        });
    }
    ids.sort();
    ids.dedup();
    Ok(ids)
}

/// How long the server has run, rounded down.
pub(super) async fn uptime(lease: &mut Lease<MySql>) -> Result<Duration, BoxError> {
    let row = one(lease, "SHOW GLOBAL STATUS LIKE 'Uptime'").await?;
    Ok(Duration::from_secs(text(&row, 1)?.parse()?))
}

async fn one(lease: &mut Lease<MySql>, sql: &str) -> sqlx::Result<MySqlRow> {
    lease.send(sql.into()).await?.pop().ok_or(sqlx::Error::RowNotFound)
}

/// Every column of a plain query arrives as text, whatever type the server gives it.
pub(super) fn text(row: &MySqlRow, column: usize) -> sqlx::Result<String> {
    Ok(String::from_utf8_lossy(row.try_get_unchecked(column)?).into_owned())
}
