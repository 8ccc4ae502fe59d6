//! graphile_worker.
//!
//! It is the "throughput-oriented worker" of its docs: a local queue, completions and failures in
//! batches of 5 ms, and polling every 500 ms beside `LISTEN`. The refetch delay is the one in its guide to
//! the local queue. That queue holds 2,000 jobs in place of 100, which drains faster.

use std::time::Duration;

use anyhow::Result;
use graphile_worker::{
    IntoTaskHandlerResult, JobSpec, LocalQueueConfig, RefetchDelayConfig, TaskHandler,
    WorkerContext, WorkerOptions, WorkerUtils,
};
use serde::{Deserialize, Serialize};
use sqlx::{PgPool, query};

use crate::UPDATE;
use crate::load::{CONCURRENCY, FULL, Queue, handle};
use crate::measure::keep_running;

#[derive(Clone)]
struct Graphile {
    pool: PgPool,
    utils: WorkerUtils,
}

#[derive(Clone, Serialize, Deserialize)]
struct Empty {
    body: u64,
}

impl TaskHandler for Empty {
    const IDENTIFIER: &'static str = "empty";

    async fn run(self, _: WorkerContext) -> impl IntoTaskHandlerResult {
        handle(self.body);
    }
}

pub async fn start(pool: PgPool) -> Result<impl Queue> {
    let refetch = RefetchDelayConfig::default()
        .with_duration(Duration::from_millis(100))
        .with_threshold(10)
        .with_max_abort_threshold(500);
    let worker = WorkerOptions::default()
        .pg_pool(pool.clone())
        .concurrency(CONCURRENCY)
        .poll_interval(Duration::from_millis(500))
        .complete_job_batch_delay(Duration::from_millis(5))
        .fail_job_batch_delay(Duration::from_millis(5))
        .local_queue(LocalQueueConfig::default().with_size(2_000).with_refetch_delay(refetch))
        .listen_os_shutdown_signals(false)
        .define_job::<Empty>()
        .init()
        .await?;
    let utils = worker.create_utils();
    keep_running("the worker", async move { worker.run().await });
    Ok(Graphile { pool, utils })
}

impl Queue for Graphile {
    const UNFINISHED: &str = "select from graphile_worker._private_jobs";

    async fn write(&self, row: i32, body: u64) -> Result<()> {
        let mut txn = self.pool.begin().await?;
        query(UPDATE).bind(row).execute(&mut *txn).await?;
        let mut utils = self.utils.clone().with_executor(&mut txn);
        utils.add_job(Empty { body }, JobSpec::default()).await?;
        Ok(txn.commit().await?)
    }

    async fn fill(&self, body: u64) -> Result<()> {
        // It analyzes its table after so many jobs, which must not overlap the draining.
        let mut txn = self.pool.begin().await?;
        let mut utils = self.utils.clone().with_executor(&mut txn);
        utils.add_jobs(&vec![(Empty { body }, &JobSpec::default()); FULL as usize]).await?;
        Ok(txn.commit().await?)
    }
}
