//! What every job queue is put through. `bench/job-peers` has this file too.
//!
//! `jobs` is one update and one enqueue in a transaction, counted when an empty handler has finished.
//! In each round of `jobs-drain`, one transaction fills the queue, and the clock runs until it is empty.

use anyhow::{Context, Result};
use sqlx::postgres::PgPoolOptions;
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection, PgPool, query_scalar};

use crate::measure::{Case, METER, drain, measure, stamp, time_of};

/// How many handlers run at once.
pub const CONCURRENCY: usize = 32;
/// The jobs of a full queue.
pub const FULL: u64 = 20_000;
const TABLE: &str = "create table bench (id int primary key, n bigint not null) \
    with (fillfactor = 10); insert into bench select generate_series(0, 511), 0";

/// A queue whose worker runs, and gives each job's body to [`handle`].
pub trait Queue: Clone + Send + 'static {
    /// Selects the jobs that are not finished. A worker may record thousands long after their handlers.
    const UNFINISHED: &str;

    /// Commits an update of `row` and one job.
    fn write(&self, row: i32, body: u64) -> impl Future<Output = Result<()>> + Send;

    /// Commits [`FULL`] jobs.
    async fn fill(&self, body: u64) -> Result<()>;
}

pub async fn run<Q: Queue>(case: &Case, pool: &PgPool, queue: Q) -> Result<()> {
    if case.work == "jobs-drain" {
        let ask = || query_scalar(AssertSqlSafe(format!("select not exists ({})", Q::UNFINISHED)));
        let is_empty = async || Ok(ask().fetch_one(pool).await?);
        return drain(FULL, async || queue.fill(stamp()).await, is_empty).await;
    }
    measure(case, |row, mut lap| {
        let queue = queue.clone();
        async move {
            loop {
                lap.next_counted_elsewhere().await;
                queue.write(row, stamp()).await?;
            }
        }
    })
    .await
}

pub fn handle(body: u64) {
    METER.count_elsewhere(time_of(body));
}

/// Makes a database, and gives its URL. In a shared one, each system's `NOTIFY` would wake the
/// listeners of the others, and its old jobs could fill their table.
pub async fn new_database() -> Result<String> {
    let url =
        std::env::var("DTM_BENCH_A").context("use scripts/bench, which starts the servers")?;
    let name = format!("jobs{}", std::process::id());
    let create = AssertSqlSafe(format!("create database {name}"));
    PgConnection::connect(&url).await?.execute(create).await?;
    let url = format!("{}/{name}", url.rsplit_once('/').context("the URL has no database")?.0);
    PgConnection::connect(&url).await?.execute(TABLE).await?;
    Ok(url)
}

/// Nobody waits for a connection, and none is tested before its use.
pub fn pool(url: &str, clients: usize) -> Result<PgPool> {
    let options = PgPoolOptions::new().max_connections((clients + CONCURRENCY) as u32);
    Ok(options.test_before_acquire(false).connect_lazy(url)?)
}
