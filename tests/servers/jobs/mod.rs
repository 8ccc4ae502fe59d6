//! Jobs, in each SQL store.

mod drill;
mod enqueuing;
mod fixtures;
mod locks;
mod replicas;
mod working;

use std::time::{Duration, SystemTime};

use dtm_core::{BoxError, Node, current};
use dtm_rm::jobs::{Job, Jobs, Running, Worker};
use dtm_tests::rig::{Database, Store};
use dtm_tests::{eventually, soon};
use tempfile::TempDir;
use tokio::task::JoinHandle;

/// A database with the table `t`, to which a job's effect adds the row `(its place, its body)`.
pub struct Site {
    pub url: String,
    _folder: TempDir,
}

/// One process of a service.
#[derive(Clone)]
struct Replica {
    node: Node,
    db: Store,
    jobs: Jobs<i32>,
}

impl Site {
    pub async fn new(kind: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        if kind != "sqlite" {
            return Self { url: Database::new(kind).await.url, _folder: folder };
        }
        let url = format!("sqlite:{}/db?mode=rwc", folder.path().display());
        let pool: sqlx::SqlitePool = dtm_tests::rig::pool(&url, 1);
        let schema = "pragma journal_mode = wal; create table t (id int primary key, n int not null default 0)";
        sqlx::raw_sql(schema).execute(&pool).await.unwrap();
        Self { url, _folder: folder }
    }

    async fn replica(&self) -> Replica {
        Replica::on(Node::new("site"), &self.url).await
    }
}

impl Replica {
    async fn on(node: Node, url: &str) -> Self {
        let db = Store::declare(&node, "db", url, 8).await.unwrap();
        Self { jobs: db.jobs("it's\\ é").await.unwrap(), node, db }
    }

    async fn enqueue(&self, jobs: impl IntoIterator<Item = Job<i32>>) {
        let txn = self.node.begin().await.unwrap();
        for job in jobs {
            self.jobs.enqueue(&txn, job).await.unwrap();
        }
        txn.commit().await.unwrap();
    }

    /// Each job has its effect after `handler`.
    fn work<F>(
        &self,
        worker: Worker,
        handler: impl Fn(i32) -> F + Send + Sync + 'static,
    ) -> JoinHandle<()>
    where
        F: Future<Output = Result<(), BoxError>> + Send,
    {
        static PLACE: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(0);
        let Self { db, jobs, .. } = self.clone();
        tokio::spawn(async move {
            let (db, handler) = (&db, &handler);
            let both = |job: Running<i32>| async move {
                handler(job.body).await?;
                let place = PLACE.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
                db.execute(&current()?, &format!("insert into t values ({place}, {})", job.body))
                    .await?;
                Ok::<_, BoxError>(())
            };
            jobs.work(&worker, both).await.unwrap();
        })
    }

    /// Runs what is due after `seconds`, with a handler that uses no store, and gives the bodies.
    async fn due_in(&self, seconds: u64) -> Vec<i32> {
        let (bodies, worker) = (parking_lot::Mutex::new(Vec::new()), Worker::new().concurrency(1));
        let handler = async |job: Running<i32>| {
            bodies.lock().push(job.body);
            anyhow::Ok(())
        };
        let time = SystemTime::now() + Duration::from_secs(seconds);
        let ran = soon(self.jobs.run_due(&worker, time, handler)).await.unwrap();
        assert_eq!((ran.done, ran.errors), (bodies.lock().len(), vec![]));
        bodies.into_inner()
    }

    async fn effects(&self) -> Vec<i32> {
        let bodies = self.db.send_plain("select n from t order by id").await.unwrap();
        bodies.iter().map(|body| body.parse().unwrap()).collect()
    }

    /// Waits for just these effects, in this order.
    async fn expect(&self, bodies: &[i32]) {
        eventually!(self.effects().await.len() >= bodies.len(), "{:?}", self.node.loops());
        assert_eq!(self.effects().await, bodies);
    }

    async fn is_empty(&self) -> bool {
        self.jobs.admin().queues().await.unwrap().is_empty()
    }
}
