//! Replicas add to one counter, under a cluster lock and its fencing number.
//!
//! Run several, with `cargo run --features servers --example counter -- POSTGRES_URL`. Each prints
//! the values that it has set.

use std::time::Duration;

use anyhow::{Context, Result};
use dtm_cluster::Cluster;
use dtm_core::FullText;
use dtm_lock::Mode;
use sqlx::{PgPool, query, query_scalar};

#[tokio::main]
async fn main() -> Result<()> {
    let url = std::env::args().nth(1).context("usage: counter POSTGRES_URL")?;
    let cluster = Cluster::builder().lease(Duration::from_secs(3)).open(&url).await?;
    let pool = PgPool::connect(&url).await?;
    {
        let _alone = cluster.locks().lock("counter table", Mode::EX).await?;
        query("create table if not exists counter as select 0::int8 n, 0::int8 fence")
            .execute(&pool)
            .await?;
    }
    loop {
        let lock = cluster.locks().lock("counter", Mode::EX).await?;
        match add(&pool, lock.fence().try_into()?).await {
            Ok(Some(value)) => println!("{value}"),
            Ok(None) => eprintln!("the lock was lost, and the write was refused"),
            Err(error) => eprintln!("{}", error.full_text()),
        }
    }
}

/// A holder that was paused may go on after its lock has passed to another. So reading the counter
/// claims it for this fence, and the write fails if a later fence has claimed it since.
async fn add(pool: &PgPool, fence: i64) -> sqlx::Result<Option<i64>> {
    let read =
        query_scalar("update counter set fence = $1 where fence < $1 returning n").bind(fence);
    let Some::<i64>(value) = read.fetch_optional(pool).await? else { return Ok(None) };
    tokio::time::sleep(Duration::from_millis(10)).await;
    let write = query_scalar("update counter set n = $2 where fence = $1 returning n");
    write.bind(fence).bind(value + 1).fetch_optional(pool).await
}
