//! The very messages that dtm sends to PostgreSQL, replayed with no manager and no pool.
//!
//! No tuning of the manager can go past this rate. It leaves out what a connection is sent only once
//! between two returns to its pool. The texts are copies of those in `dtm-rm`'s `postgres` module, so
//! change them together.

use anyhow::Result;
use sqlx::{Connection, PgConnection, query};

use crate::bare::{MARKERS, send};
use crate::limit::Log;
use crate::measure::{Case, measure};
use crate::works::{UPDATE, urls};

const SECOND_LOOK: &str =
    "current_setting('this is harmless: dtm takes a second look before it goes on')";
const KEY: &str = "right(current_setting('application_name'), 21)";
const KEPT: &str = "dtm_0123456789abcdef";
const CHECK_ALONE: &str = "SELECT pg_current_xact_id_if_assigned()";

/// One transaction's messages. Its names have the lengths that dtm's have.
struct Texts {
    xid: String,
    key: String,
    /// Its connections are lent to the application, and so need guards.
    lends: bool,
}

pub async fn run(case: &Case) -> Result<()> {
    let (log, decides, lends) =
        (Log::create()?, case.work == "decider", case.system == "replay-conn");
    if decides {
        send(&mut PgConnection::connect(&urls()?[0]).await?, MARKERS.into()).await?;
    }
    measure(case, |row, mut lap| {
        let (log, is_alone) = (log.clone(), case.work == "one-store");
        async move {
            let [a, b] = urls()?;
            let mut both = [PgConnection::connect(&a).await?, PgConnection::connect(&b).await?];
            send(&mut both[0], if decides { keep_insert() } else { keep_check() }).await?;
            send(&mut both[1], keep_check()).await?;
            for number in 0_u64.. {
                lap.next().await;
                let xid = format!("{:07}:{row:03}:{number:069}", std::process::id());
                let texts = Texts { xid, key: format!("dtm1:{number:016x}"), lends };
                if is_alone {
                    one_phase(&mut both[0], row, &texts).await?;
                } else if decides {
                    with_decider(&mut both, row, &texts).await?;
                } else {
                    two_phase(&mut both, row, &texts, &log).await?;
                }
            }
            Ok(())
        }
    })
    .await
}

async fn one_phase(connection: &mut PgConnection, row: i32, texts: &Texts) -> Result<()> {
    work(connection, texts.begin(), row).await?;
    send(connection, CHECK_ALONE.into()).await?;
    Ok(send(connection, "COMMIT".into()).await?)
}

async fn two_phase(both: &mut [PgConnection; 2], row: i32, texts: &Texts, log: &Log) -> Result<()> {
    let [a, b] = both;
    work(a, texts.begin(), row).await?;
    work(b, texts.begin(), row).await?;
    tokio::try_join!(send(a, texts.prepare()), send(b, texts.prepare()))?;
    log.force().await?;
    tokio::try_join!(send(a, texts.commit()), send(b, texts.commit()))?;
    Ok(())
}

async fn with_decider(both: &mut [PgConnection; 2], row: i32, texts: &Texts) -> Result<()> {
    let [a, b] = both;
    work(a, texts.begin_named(), row).await?;
    work(b, texts.begin(), row).await?;
    send(b, texts.prepare()).await?;
    send(a, texts.decide()).await?;
    Ok(send(b, texts.commit()).await?)
}

async fn work(connection: &mut PgConnection, begin: String, row: i32) -> Result<()> {
    send(connection, begin).await?;
    query(UPDATE).bind(row).execute(connection).await?;
    Ok(())
}

fn keep_check() -> String {
    format!(
        "PREPARE {KEPT} AS SELECT coalesce(CASE WHEN {KEY} = nullif(current_setting('dtm.loan', true), '') \
         AND current_setting('role') = 'none' AND current_setting('synchronous_standby_names') = '' \
         THEN pg_current_xact_id_if_assigned()::text END, {SECOND_LOOK})"
    )
}

fn keep_insert() -> String {
    format!(
        "PREPARE {KEPT} (text, text) AS INSERT INTO markers VALUES (coalesce(CASE WHEN {KEY} = $2 \
         AND current_setting('synchronous_commit') = 'on' THEN $1 END, {SECOND_LOOK}), 'commit')"
    )
}

impl Texts {
    fn begin(&self) -> String {
        if !self.lends {
            return "BEGIN".into();
        }
        let lock = "LOCK pg_catalog.pg_ts_template IN ACCESS SHARE MODE";
        format!("{}; SET dtm.loan = '{}'; {lock}", self.begin_named(), self.key)
    }

    fn begin_named(&self) -> String {
        format!("BEGIN; SET LOCAL application_name = '{}'", self.key)
    }

    fn prepare(&self) -> String {
        let xid = &self.xid;
        match self.lends {
            true => format!(
                "/* {xid} */ SAVEPOINT dtm; EXECUTE {KEPT}; RESET dtm.loan; PREPARE TRANSACTION '{xid}'"
            ),
            false => format!(
                "/* {xid} */ SELECT pg_current_xact_id(), current_user, \
                 current_setting('synchronous_standby_names'); PREPARE TRANSACTION '{xid}'"
            ),
        }
    }

    fn decide(&self) -> String {
        format!("SAVEPOINT dtm; EXECUTE {KEPT}('{}', '{}'); COMMIT", self.xid, self.key)
    }

    fn commit(&self) -> String {
        format!("COMMIT PREPARED '{}'", self.xid)
    }
}
