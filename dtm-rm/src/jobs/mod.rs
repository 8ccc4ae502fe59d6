//! Work that must happen after a commit, or later: an e-mail, a webhook, a reminder.
//!
//! A job is a row in a SQL store, which the transaction that asks for it writes. Any replica of the
//! service runs it, at least once. Its handler has a transaction whose commit also completes the job,
//! so what it writes and publishes takes effect once.
//!
//! ```no_run
//! use dtm_rm::jobs::{Job, Running, Worker};
//!
//! # #[cfg(feature = "postgres")]
//! # async fn run(node: dtm_core::Node, db: dtm_rm::postgres::Postgres) -> anyhow::Result<()> {
//! let mail = db.jobs::<String>("welcome").await?;
//!
//! let txn = node.begin().await?;
//! sqlx::query("insert into users values ('ada@example.com')").execute(db.on(&txn)).await?;
//! mail.enqueue(&txn, Job::new("ada@example.com".into())).await?;
//! txn.commit().await?;
//!
//! let handler = |job: Running<String>| async move {
//!     println!("mail {} goes to {}", job.id, job.body);
//!     anyhow::Ok(())
//! };
//! mail.work(&Worker::new(), handler).await?; // It runs until the node shuts down.
//! # Ok(()) }
//! ```

mod dispatch;
mod heartbeat;
mod job;
pub(crate) mod pledges;
mod queue;
mod repairs;
mod schedule;
mod staging;
mod statements;
mod table;
mod worker;

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::SystemTime;

use dtm_core::kit::NodeRef;
use dtm_core::{BoxError, Error, JobAdmin, TxnRef};
pub use job::{Job, Running};
pub(crate) use queue::forget;
use queue::{Purpose, Queue};
pub(crate) use repairs::Repairs;
pub use schedule::Schedule;
use serde::Serialize;
use serde::de::DeserializeOwned;
pub use worker::{Ran, Worker};

use crate::sql::Carrier;

/// A queue of jobs whose bodies are a `T`. A SQL store's `jobs` gives one. It is cheap to clone.
pub struct Jobs<T> {
    queue: Arc<Queue>,
    body: PhantomData<fn(T) -> T>,
}

impl<T: Serialize + DeserializeOwned> Jobs<T> {
    /// Makes `job` exist if `txn` commits. It waits for nothing, and is safe to cancel.
    ///
    /// A body has at most 4 MiB as JSON, and a key or a unique id 1 KiB. One transaction takes 100,000
    /// jobs, with 64 MiB in all. Beyond a limit this fails, and the transaction goes on.
    pub async fn enqueue(&self, txn: &TxnRef, job: Job<T>) -> Result<(), Error> {
        staging::enqueue(&self.queue, txn, job.encode()?)
    }

    /// Removes the job that has this [unique id](Job::unique), if `txn` commits. False if there is none,
    /// or if a worker is running it now.
    pub async fn cancel(&self, txn: &TxnRef, unique: &str) -> Result<bool, Error> {
        staging::cancel(&self.queue, txn, unique).await
    }

    /// Enqueues `job` at each time of `schedule`, once among all replicas that make this call.
    ///
    /// It holds until the node shuts down, so call it at each start. A later call with the same `name`
    /// replaces it. Times that passed while no replica ran give one job between them. A time is left
    /// out while the last one's job is still there.
    pub async fn schedule(&self, name: &str, schedule: Schedule, job: Job<T>) -> Result<(), Error> {
        schedule::add(&self.queue, name, schedule, job.encode()?).await
    }

    /// Runs the queue's jobs until the node shuts down, or the future is dropped. It then gives back
    /// those that have not finished.
    ///
    /// Each attempt has a transaction, which is the handler's [current](dtm_core::current) one, and
    /// which commits if the handler returns `Ok`. A job whose body is not a `T` waits for a replica that
    /// can read it.
    pub async fn work<F, E>(
        &self,
        worker: &Worker,
        handler: impl Fn(Running<T>) -> F,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<(), E>>,
        E: Into<BoxError>,
    {
        let _keeps_it_open = self.queue.node.upgrade()?;
        worker.run(&self.queue, None, handler).await.map(drop)
    }

    /// The jobs that `txn` will enqueue here if it commits, in order. It is meant for tests.
    pub async fn pending(&self, txn: &TxnRef) -> Result<Vec<Job<T>>, Error> {
        staging::pending(&self.queue, txn).iter().map(Job::decode).collect()
    }

    /// Runs once each job that would be due at `time`, with those of the schedules. It is meant for
    /// tests, and waits for nothing. The jobs that its handlers enqueue are left for the next call.
    pub async fn run_due<F, E>(
        &self,
        worker: &Worker,
        time: impl Into<SystemTime>,
        handler: impl Fn(Running<T>) -> F,
    ) -> Result<Ran, Error>
    where
        F: Future<Output = Result<(), E>>,
        E: Into<BoxError>,
    {
        let _keeps_it_open = self.queue.node.upgrade()?;
        worker.run(&self.queue, Some(time.into()), handler).await
    }

    /// The handle for this queue's failed jobs.
    pub fn admin(&self) -> JobAdmin {
        JobAdmin::of(Arc::new(Repairs::Queue(self.queue.clone())))
    }

    pub(crate) async fn open(
        node: &NodeRef,
        carrier: &(dyn Fn() -> Arc<dyn Carrier> + Sync),
        name: &str,
    ) -> Result<Self, Error> {
        Ok(Self {
            queue: Queue::open(node, carrier, name, Purpose::Jobs).await?,
            body: PhantomData,
        })
    }
}

impl<T> Clone for Jobs<T> {
    fn clone(&self) -> Self {
        Self { queue: self.queue.clone(), body: PhantomData }
    }
}

impl<T> fmt::Debug for Jobs<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Jobs")
            .field("store", &self.queue.store())
            .field("name", &self.queue.name)
            .finish()
    }
}
