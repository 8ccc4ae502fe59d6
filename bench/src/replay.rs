//! The very messages that dtm sends to PostgreSQL, replayed with no manager and no pool.
//!
//! No tuning of the manager can go past this rate. It leaves out the empty transaction by which the
//! driver of a lent connection stops counting. The texts are copies of those in `dtm-rm`'s `postgres`
//! module, so change them together.

use anyhow::Result;
use sqlx::{Connection, PgConnection, query};

use crate::bare::{MARKERS, send};
use crate::limit::Log;
use crate::measure::{Case, measure};
use crate::works::{UPDATE, urls};

const CHECK: &str = "SELECT pg_current_xact_id_if_assigned(), current_setting('application_name')";
const NAME_ENDS: &str = "right(current_setting('application_name'), 21)";
const STANDBYS: &str = "current_setting('synchronous_standby_names')";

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
    work(connection, texts.begin(), row).await?;
    let started = "extract(epoch FROM pg_postmaster_start_time())::numeric(20, 6)::text";
    send(connection, format!("{CHECK}, current_setting('synchronous_commit'), {started}")).await?;
    Ok(send(connection, "COMMIT".into()).await?)
}

async fn two_phase(both: &mut [PgConnection; 2], row: i32, texts: &Texts, log: &Log) -> Result<()> {
    let [a, b] = both;
    work(a, texts.begin(), row).await?;
    work(b, texts.begin(), row).await?;
    tokio::try_join!(vote(a, texts), vote(b, texts))?;
    log.force().await?;
    tokio::try_join!(send(a, texts.commit()), send(b, texts.commit()))?;
    Ok(())
}

async fn with_decider(both: &mut [PgConnection; 2], row: i32, texts: &Texts) -> Result<()> {
    let [a, b] = both;
    work(a, texts.begin(), row).await?;
    work(b, texts.begin(), row).await?;
    vote(b, texts).await?;
    send(a, texts.decide()).await?;
    Ok(send(b, texts.commit()).await?)
}

async fn work(connection: &mut PgConnection, begin: String, row: i32) -> Result<()> {
    send(connection, begin).await?;
    query(UPDATE).bind(row).execute(connection).await?;
    Ok(())
}

async fn vote(connection: &mut PgConnection, texts: &Texts) -> Result<()> {
    if texts.lends {
        send(connection, texts.check()).await?;
    }
    Ok(send(connection, texts.prepare()).await?)
}

impl Texts {
    fn begin(&self) -> String {
        let key = &self.key;
        let mark = if self.lends { format!("; SET dtm.loan = '{key}'; ") } else { String::new() };
        format!("BEGIN ; SET LOCAL application_name = '{key}'{mark}")
    }

    fn check(&self) -> String {
        format!(
            "{CHECK}, current_setting('role') <> 'none', {STANDBYS} <> '', \
             EXISTS (SELECT FROM pg_foreign_table), \
             CASE WHEN {NAME_ENDS} = '{}' THEN set_config('dtm.loan', NULL, false) END",
            self.key
        )
    }

    fn prepare(&self) -> String {
        let xid = &self.xid;
        format!(
            "/* {xid} */ SELECT pg_current_xact_id(), current_setting('role'), {STANDBYS}; \
             PREPARE TRANSACTION '{xid}'"
        )
    }

    fn decide(&self) -> String {
        let Self { xid, key, .. } = self;
        format!(
            "SELECT set_config('dtm.role', current_setting('role'), true), \
             CASE WHEN current_setting('synchronous_commit') IN ('off', 'local') \
             THEN set_config('synchronous_commit', 'on', true) END, set_config('role', 'none', true); \
             INSERT INTO markers VALUES (CASE WHEN {NAME_ENDS} = '{key}' THEN '{xid}' \
             ELSE current_setting('a function changed application_name') END, 'commit') \
             RETURNING set_config('role', current_setting('dtm.role'), true); COMMIT"
        )
    }

    fn commit(&self) -> String {
        format!("COMMIT PREPARED '{}'", self.xid)
    }
}
