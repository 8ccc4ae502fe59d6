//! The very messages that dtm sends to PostgreSQL, replayed with no manager and no pool.
//!
//! No tuning of the manager can go past this rate. The texts are copies of those in `dtm-rm`'s
//! `postgres` module, so change them together.

use anyhow::Result;
use sqlx::{Connection, PgConnection, query};

use crate::bare::{MARKERS, send};
use crate::limit::Log;
use crate::measure::{Case, measure};
use crate::works::{UPDATE, urls};

const SECOND_LOOK: &str =
    "current_setting('this is harmless: dtm takes a second look before it goes on')";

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
    work(std::slice::from_mut(connection), row, texts).await?;
    send(connection, CHECK_ALONE.into()).await?;
    Ok(send(connection, "COMMIT".into()).await?)
}

async fn two_phase(both: &mut [PgConnection; 2], row: i32, texts: &Texts, log: &Log) -> Result<()> {
    work(both, row, texts).await?;
    let [a, b] = both;
    tokio::try_join!(send(a, texts.prepare()), send(b, texts.prepare()))?;
    log.force().await?;
    tokio::try_join!(send(a, texts.commit()), send(b, texts.commit()))?;
    Ok(())
}

async fn with_decider(both: &mut [PgConnection; 2], row: i32, texts: &Texts) -> Result<()> {
    work(both, row, texts).await?;
    let [a, b] = both;
    send(b, texts.prepare()).await?;
    send(a, texts.decide()).await?;
    Ok(send(b, texts.commit()).await?)
}

async fn work(connections: &mut [PgConnection], row: i32, texts: &Texts) -> Result<()> {
    for connection in connections {
        send(connection, texts.begin()).await?;
        query(UPDATE).bind(row).execute(connection).await?;
    }
    Ok(())
}

impl Texts {
    fn begin(&self) -> String {
        let begin = format!("BEGIN; SET LOCAL application_name = '{}'", self.key);
        let lock = "LOCK pg_catalog.pg_ts_template IN ACCESS SHARE MODE";
        if self.lends { format!("{begin}; SET dtm.loan = '{}'; {lock}", self.key) } else { begin }
    }

    fn prepare(&self) -> String {
        if self.lends { self.prepare_guarded() } else { self.prepare_plainly() }
    }

    fn prepare_plainly(&self) -> String {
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
             PREPARE TRANSACTION '{xid}'",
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
