//! The least that any manager must send through sqlx's pools, replayed with no manager.
//!
//! It names no session and checks nothing, so it is not safe. It shows how much of
//! dtm's cost belongs to the driver, the pool and the log.

use anyhow::Result;
use sqlx::{AssertSqlSafe, Executor, PgConnection, query, raw_sql};

use crate::limit::Log;
use crate::measure::{Case, measure};
use crate::works::{UPDATE, pool, urls};

const MARKERS: &str =
    "create table if not exists markers (id varchar(112) primary key, value varchar(40))";

pub async fn run(case: &Case) -> Result<()> {
    if case.work == "one-store" { one_store(case).await } else { two_stores(case).await }
}

/// Only with the server's id for the transaction can a manager ask about a reply that is lost.
async fn one_store(case: &Case) -> Result<()> {
    let pool = pool(&urls()?[0], case.clients)?;
    measure(case, |row, mut lap| {
        let pool = pool.clone();
        async move {
            loop {
                lap.next().await;
                let mut connection = pool.acquire().await?;
                send(&mut connection, "BEGIN".into()).await?;
                query(UPDATE).bind(row).execute(&mut *connection).await?;
                send(&mut connection, "SELECT pg_current_xact_id()".into()).await?;
                send(&mut connection, "COMMIT".into()).await?;
            }
        }
    })
    .await
}

async fn two_stores(case: &Case) -> Result<()> {
    let ([a, b], log, decides) = (urls()?, Log::create()?, case.work == "decider");
    let pools = [pool(&a, case.clients)?, pool(&b, case.clients)?];
    if decides {
        pools[0].execute(MARKERS).await?;
    }
    measure(case, |row, mut lap| {
        let (pools, log) = (pools.clone(), log.clone());
        async move {
            for number in 0_u64.. {
                lap.next().await;
                let id = format!("bare:{}:{row}:{number:060}", std::process::id());
                let (mut a, mut b) = (pools[0].acquire().await?, pools[1].acquire().await?);
                for connection in [&mut *a, &mut *b] {
                    send(connection, "BEGIN".into()).await?;
                    query(UPDATE).bind(row).execute(connection).await?;
                }
                let (prepare, commit) =
                    (format!("PREPARE TRANSACTION '{id}'"), format!("COMMIT PREPARED '{id}'"));
                if decides {
                    send(&mut b, prepare).await?;
                    send(&mut a, format!("INSERT INTO markers VALUES ('{id}', 'commit'); COMMIT"))
                        .await?;
                    drop(a);
                    send(&mut b, commit).await?;
                } else {
                    tokio::try_join!(send(&mut a, prepare.clone()), send(&mut b, prepare))?;
                    log.force().await?;
                    tokio::try_join!(send(&mut a, commit.clone()), send(&mut b, commit))?;
                }
            }
            Ok(())
        }
    })
    .await
}

async fn send(connection: &mut PgConnection, sql: String) -> sqlx::Result<()> {
    connection.execute(raw_sql(AssertSqlSafe(sql))).await.map(drop)
}
