//! apalis with apalis-postgres.
//!
//! Its docs advise larger batches for throughput, so it fetches 2,000 jobs in place of 10. They offer
//! polling and `LISTEN`, and each work has the faster one: polling every 50 ms under a steady load, and
//! both for a queue that fills at once. All else is the default, so finished jobs stay in its table.

use std::task::Poll;
use std::time::Duration;

use anyhow::Result;
use apalis::prelude::*;
use apalis_postgres::queries::push_tasks;
use apalis_postgres::{Config, PgTask, PostgresStorage};
use futures::{Stream, stream};
use sqlx::{PgPool, query};

use crate::UPDATE;
use crate::load::{CONCURRENCY, FULL, Queue, handle};
use crate::measure::{Case, keep_running};

const QUEUE: &str = "empty";

#[derive(Clone)]
struct Apalis {
    pool: PgPool,
}

pub async fn start(case: &Case, pool: PgPool) -> Result<impl Queue> {
    PostgresStorage::setup(&pool).await?;
    let config = Config::default().queue(QUEUE).batch_size(2_000);
    let storage = PostgresStorage::new(&pool).with_config(config);
    if case.work == "jobs" {
        let worker = WorkerBuilder::new("bench").backend(storage.poll_with_stream(ticks()));
        keep_running("the worker", worker.concurrency(CONCURRENCY).build(empty).run());
    } else {
        let worker =
            WorkerBuilder::new("bench").backend(storage.with_pubsub().poll_with_stream(ticks()));
        keep_running("the worker", worker.concurrency(CONCURRENCY).build(empty).run());
    }
    Ok(Apalis { pool })
}

/// Wakes the worker every 50 ms. With `poll_with_interval`, an idle one can miss a tick, and then
/// sleeps until its next heartbeat.
fn ticks() -> impl Stream<Item = ()> + Unpin {
    let mut interval = tokio::time::interval(Duration::from_millis(50));
    stream::poll_fn(move |context| {
        while interval.poll_tick(context).is_ready() {}
        Poll::Pending
    })
}

async fn empty(body: u64) {
    handle(body);
}

fn task(body: u64) -> PgTask {
    TaskBuilder::new(body.to_string().into_bytes()).build()
}

impl Queue for Apalis {
    const UNFINISHED: &str = "select from apalis.jobs where status <> 'Done'";

    async fn write(&self, row: i32, body: u64) -> Result<()> {
        let mut txn = self.pool.begin().await?;
        query(UPDATE).bind(row).execute(&mut *txn).await?;
        push_tasks(&mut *txn, QUEUE, vec![task(body)]).await?;
        Ok(txn.commit().await?)
    }

    async fn fill(&self, body: u64) -> Result<()> {
        let tasks = (0..FULL).map(|_| task(body)).collect();
        Ok(push_tasks(&mut *self.pool.acquire().await?, QUEUE, tasks).await?)
    }
}
