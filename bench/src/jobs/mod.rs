//! dtm's jobs, with the default options, under the works of [`load`].

mod load;

use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use dtm_core::Node;
use dtm_rm::jobs::{Job, Jobs, Running, Worker};
use dtm_rm::postgres::Postgres;
use load::{CONCURRENCY, FULL, Queue};
use sqlx::{Executor, PgPool};

use crate::measure::{Case, keep_running};
use crate::works::update;

/// The system whose queue also holds a million jobs that are due next week.
pub const MILLION: &str = "dtm-million";
const WEEK: Duration = Duration::from_secs(7 * 86_400);

#[derive(Clone)]
struct Dtm {
    node: Node,
    db: Postgres,
    jobs: Jobs<u64>,
}

pub async fn run(case: &Case) -> Result<()> {
    let url = load::new_database().await?;
    if case.system == MILLION {
        // In another process, so that this one's peak memory is that of the work alone.
        let status = Command::new(std::env::current_exe()?).args(["postpone", &url]).status()?;
        ensure!(status.success(), "the million jobs were not enqueued");
    }
    let pool = load::pool(&url, case.clients)?;
    let dtm = Dtm::open(pool.clone()).await?;
    let (jobs, worker) = (dtm.jobs.clone(), Worker::new().concurrency(CONCURRENCY));
    let handle = |job: Running<u64>| async move {
        load::handle(job.body);
        anyhow::Ok(())
    };
    keep_running("the worker", async move { jobs.work(&worker, handle).await });
    load::run(case, &pool, dtm).await
}

pub async fn postpone(url: &str) -> Result<()> {
    let pool = load::pool(url, 1)?;
    let dtm = Dtm::open(pool.clone()).await?;
    for _ in 0..1_000_000 / FULL {
        dtm.enqueue_many(0, WEEK).await?;
    }
    dtm.node.shutdown().await;
    // The server would do both soon, in the middle of somebody's turn.
    pool.execute("vacuum analyze").await?;
    pool.execute("checkpoint").await?;
    Ok(())
}

impl Dtm {
    async fn open(pool: PgPool) -> Result<Self> {
        let node = Node::new("bench");
        let db = Postgres::declare(&node, "db", pool).await?;
        Ok(Self { jobs: db.jobs("empty").await?, node, db })
    }

    async fn enqueue_many(&self, body: u64, delay: Duration) -> Result<()> {
        let txn = self.node.begin().await?;
        for _ in 0..FULL {
            self.jobs.enqueue(&txn, Job::new(body).after(delay)).await?;
        }
        txn.commit().await?;
        Ok(())
    }
}

impl Queue for Dtm {
    const UNFINISHED: &str = "select from dtm_jobs_v1";

    async fn write(&self, row: i32, body: u64) -> Result<()> {
        let txn = self.node.begin().await?;
        update(&self.db, &txn, row).await?;
        self.jobs.enqueue(&txn, Job::new(body)).await?;
        txn.commit().await?;
        Ok(())
    }

    async fn fill(&self, body: u64) -> Result<()> {
        self.enqueue_many(body, Duration::ZERO).await
    }
}
