//! The very messages that dtm sends to PostgreSQL, replayed with no manager and no pool.
//!
//! No tuning of the manager can go past this rate. The texts are copies of those in `dtm-rm`'s
//! `postgres` module, so change them together.

use anyhow::Result;
use sqlx::{AssertSqlSafe, Connection, PgConnection, query};

use crate::bare::{MARKERS, send};
use crate::limit::Log;
use crate::measure::{Case, measure};
use crate::works::{UPDATE, urls};

const SECOND_LOOK: &str =
    "current_setting('this is harmless: dtm takes a second look before it goes on')";

/// One transaction's names, of the lengths that dtm's have.
struct Names {
    xid: String,
    key: String,
}

pub async fn run(case: &Case) -> Result<()> {
    let (log, decides, lends) =
        (Log::create()?, case.work == "decider", case.system == "replay-conn");
    if decides {
        send(&mut PgConnection::connect(&urls()?[0]).await?, MARKERS.into()).await?;
    }
    measure(case, |row, mut lap| {
        let log = log.clone();
        async move {
            let [a, b] = urls()?;
            let mut both = [PgConnection::connect(&a).await?, PgConnection::connect(&b).await?];
            for number in 0_u64.. {
                lap.next().await;
                let xid = format!("{:07}:{row:03}:{number:069}", std::process::id());
                let names = Names { xid, key: format!("dtm1:{number:016x}") };
                if lends {
                    through_conn(&mut both, row, &names, &log).await?;
                } else if decides {
                    with_decider(&mut both, row, &names).await?;
                } else {
                    two_phase(&mut both, row, &names, &log).await?;
                }
            }
            Ok(())
        }
    })
    .await
}

async fn two_phase(both: &mut [PgConnection; 2], row: i32, names: &Names, log: &Log) -> Result<()> {
    work(both, row, names).await?;
    let [a, b] = both;
    tokio::try_join!(send(a, names.prepare()), send(b, names.prepare()))?;
    log.force().await?;
    tokio::try_join!(send(a, names.commit()), send(b, names.commit()))?;
    Ok(())
}

async fn with_decider(both: &mut [PgConnection; 2], row: i32, names: &Names) -> Result<()> {
    work(both, row, names).await?;
    let [a, b] = both;
    send(b, names.prepare()).await?;
    send(a, names.decide()).await?;
    Ok(send(b, names.commit()).await?)
}

async fn through_conn(
    [a, b]: &mut [PgConnection; 2],
    row: i32,
    names: &Names,
    log: &Log,
) -> Result<()> {
    let mut first = a.begin_with(AssertSqlSafe(names.begin_guarded())).await?;
    query(UPDATE).bind(row).execute(&mut *first).await?;
    let mut second = b.begin_with(AssertSqlSafe(names.begin_guarded())).await?;
    query(UPDATE).bind(row).execute(&mut *second).await?;
    tokio::try_join!(
        send(&mut first, names.prepare_guarded()),
        send(&mut second, names.prepare_guarded())
    )?;
    drop((first, second));
    log.force().await?;
    tokio::try_join!(commit_behind_rollback(a, names), commit_behind_rollback(b, names))?;
    Ok(())
}

async fn work(both: &mut [PgConnection; 2], row: i32, names: &Names) -> Result<()> {
    for connection in both {
        send(connection, names.begin()).await?;
        query(UPDATE).bind(row).execute(connection).await?;
    }
    Ok(())
}

/// Only `begin_with` sends a statement in one packet with the `ROLLBACK` that sqlx has queued.
async fn commit_behind_rollback(connection: &mut PgConnection, names: &Names) -> sqlx::Result<()> {
    match connection.begin_with(AssertSqlSafe(names.commit())).await {
        Ok(_) | Err(sqlx::Error::BeginFailed) => Ok(()),
        Err(error) => Err(error),
    }
}

impl Names {
    fn begin(&self) -> String {
        format!("BEGIN; SET LOCAL application_name = '{}'", self.key)
    }

    fn begin_guarded(&self) -> String {
        let lock = "LOCK pg_catalog.pg_ts_template IN ACCESS SHARE MODE";
        format!("{}; SET dtm.loan = '{}'; {lock}", self.begin(), self.key)
    }

    fn prepare(&self) -> String {
        format!(
            "/* {xid} */ SELECT pg_current_xact_id(), current_setting('role'), \
             current_setting('synchronous_standby_names'); PREPARE TRANSACTION '{xid}'",
            xid = self.xid
        )
    }

    fn prepare_guarded(&self) -> String {
        format!(
            "/* {xid} */ SAVEPOINT dtm; RESET dtm.loan; SELECT coalesce(CASE WHEN {is_named} \
             AND current_setting('role') = 'none' AND current_setting('synchronous_standby_names') = '' \
             THEN pg_current_xact_id_if_assigned()::text END, {SECOND_LOOK}); \
             PREPARE TRANSACTION '{xid}'; BEGIN",
            xid = self.xid,
            is_named = self.is_named()
        )
    }

    fn decide(&self) -> String {
        format!(
            "SAVEPOINT dtm; INSERT INTO markers VALUES (coalesce(CASE WHEN {} \
             AND current_setting('synchronous_commit') = 'on' THEN '{}' END, {SECOND_LOOK}), 'commit'); COMMIT",
            self.is_named(),
            self.xid
        )
    }

    fn commit(&self) -> String {
        format!("COMMIT PREPARED '{}'", self.xid)
    }

    fn is_named(&self) -> String {
        format!("right(current_setting('application_name'), 21) = '{}'", self.key)
    }
}
