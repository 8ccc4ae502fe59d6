//! What an operator sees of the jobs in a store.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use async_trait::async_trait;

use crate::{BoxError, Error, MessageId, Name, TxnId};

/// The queues of jobs in one table. Each method is what the one of that name in
/// [`JobAdmin`](crate::JobAdmin) does there, and none fails for a job that is not there.
#[async_trait]
#[allow(missing_docs, reason = "`JobAdmin` describes them")]
pub trait JobRepairs: Send + Sync {
    /// The store that has the table, for errors.
    fn store(&self) -> Name;

    async fn queues(&self) -> Result<Vec<JobQueue>, BoxError>;

    async fn failed(&self, limit: usize) -> Result<Vec<FailedJob>, BoxError>;

    async fn find(&self, id: JobId) -> Result<Option<FailedJob>, BoxError>;

    async fn retry(&self, id: JobId) -> Result<(), BoxError>;

    async fn retry_all(&self, queue: &str) -> Result<(), BoxError>;

    async fn drop_job(&self, id: JobId) -> Result<(), BoxError>;
}

/// One job, which no other in any database shares. As text it is `TRANSACTION:ROW`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct JobId {
    /// The transaction that enqueued it.
    pub txn: TxnId,
    /// The id of its row.
    pub row: i64,
}

/// How many jobs one queue has.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct JobQueue {
    /// The name of the service.
    pub service: String,
    /// The name of the queue.
    pub name: String,
    /// Those that are due, and wait for a worker or for their key.
    pub due: u64,
    /// How long the oldest of those has been due.
    pub oldest: Duration,
    /// Those whose time has not come.
    pub later: u64,
    /// Those that a worker has.
    pub running: u64,
    /// Those that wait for another attempt.
    pub retrying: u64,
    /// Those that have failed for good.
    pub failed: u64,
}

/// A job whose latest attempt has failed.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct FailedJob {
    /// Its id.
    pub id: JobId,
    /// The name of the service.
    pub service: String,
    /// The name of its queue.
    pub queue: String,
    /// How long ago it was enqueued.
    pub age: Duration,
    /// How many failures have been counted against it.
    pub attempts: u32,
    /// Why the latest attempt failed.
    pub error: String,
    /// How long it is until its next attempt. `None` if it has failed for good.
    pub next: Option<Duration>,
    /// Its body as JSON. Only [`JobAdmin::find`](crate::JobAdmin::find) reads it.
    pub body: Option<String>,
}

impl FailedJob {
    /// One whose figures are 0, for a [`JobRepairs`] to fill in.
    pub fn new(id: JobId, service: String, queue: String, error: String) -> Self {
        Self { id, service, queue, age: Duration::ZERO, attempts: 0, error, next: None, body: None }
    }
}

impl fmt::Debug for FailedJob {
    /// Leaves out what is users' data.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut job = f.debug_struct("FailedJob");
        job.field("id", &self.id).field("queue", &self.queue).finish_non_exhaustive()
    }
}

impl fmt::Display for JobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.txn, self.row)
    }
}

impl FromStr for JobId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let advice = "give TRANSACTION:ROW, as `dtm jobs` lists it";
        let MessageId { txn, row } =
            text.parse().map_err(|_| Error::invalid("job id", text, advice))?;
        Ok(Self { txn, row })
    }
}
