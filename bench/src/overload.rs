//! What it costs when far more requests wait than a pool has connections.

use std::time::{Duration, Instant};

use anyhow::Result;
use dtm_core::Node;
use dtm_rm::postgres::Postgres;
use futures::future::try_join_all;
use sqlx::PgPool;
use tokio::task::JoinSet;

use crate::compare::reset;
use crate::works::{UPDATE, pool, urls};

const CONNECTIONS: usize = 10;
const ROUNDS: usize = 5;
/// The requests pile up for this long before the pool is freed.
const OUTAGE: Duration = Duration::from_secs(2);

pub async fn run() -> Result<()> {
    reset().await?;
    let (node, pool) = (Node::new("bench"), pool(&urls()?[0], CONNECTIONS)?);
    let store = Postgres::declare(&node, "a", pool.clone()).await?;
    for requests in [100, 1_000, 4_000, 10_000] {
        let (mut plain, mut ours) = (Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            plain.push(recover(&pool, requests, |row| on_sqlx(pool.clone(), row)).await?);
            let on_dtm = |row| on_dtm(node.clone(), store.clone(), row);
            ours.push(recover(&pool, requests, on_dtm).await?);
        }
        plain.sort();
        ours.sort();
        let (plain, ours) = (plain[ROUNDS / 2], ours[ROUNDS / 2]);
        println!(
            "{requests} requests that wait for {CONNECTIONS} connections are served in {ours:.2?}; on sqlx {plain:.2?}"
        );
    }
    Ok(())
}

/// The time from freeing the pool to the last commit. It fails if any request does.
async fn recover<F>(pool: &PgPool, requests: usize, request: impl Fn(i32) -> F) -> Result<Duration>
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let held = try_join_all((0..CONNECTIONS).map(|_| pool.acquire())).await?;
    let tasks = JoinSet::from_iter((0..64).cycle().take(requests).map(request));
    tokio::time::sleep(OUTAGE).await;
    let start = Instant::now();
    drop(held);
    tasks.join_all().await.into_iter().collect::<Result<()>>()?;
    Ok(start.elapsed())
}

async fn on_sqlx(pool: PgPool, row: i32) -> Result<()> {
    let mut txn = pool.begin().await?;
    sqlx::query(UPDATE).bind(row).execute(&mut *txn).await?;
    Ok(txn.commit().await?)
}

async fn on_dtm(node: Node, store: Postgres, row: i32) -> Result<()> {
    let txn = node.begin().await?;
    sqlx::query(UPDATE).bind(row).execute(store.on(&txn)).await?;
    Ok(txn.commit().await?)
}
