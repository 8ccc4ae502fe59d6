//! Seeing, retrying and dropping the jobs that fail.

use std::fmt;
use std::sync::Arc;

use futures::future::try_join_all;

use super::outbox_admin::ask;
use crate::manager::JobRepairs;
use crate::{Admin, Error, FailedJob, JobId, JobQueue};

/// An operator's handle on queues of jobs. [`Admin::jobs`] gives the one for a node's own queues,
/// which records each change as a [`Repair`](crate::Repair).
///
/// Each method asks the databases, and fails if one gives no answer within 30 s.
///
/// ```
/// # async fn run(node: dtm_core::Node) -> anyhow::Result<()> {
/// let jobs = node.admin().operator("night shift").jobs();
/// for job in jobs.failed(10).await? {
///     println!("{} in {}: {}", job.id, job.queue, job.error);
///     jobs.retry(job.id).await?;
/// }
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct JobAdmin {
    tables: Vec<Arc<dyn JobRepairs>>,
    auditor: Option<Admin>,
}

impl JobAdmin {
    /// The most queues, and the most failed jobs, that are listed.
    pub const MAX_LISTED: usize = 1_000;

    /// A handle on one table, with no node. Nothing records its changes.
    pub fn of(table: Arc<dyn JobRepairs>) -> Self {
        Self { tables: vec![table], auditor: None }
    }

    /// The queues that have any jobs.
    pub async fn queues(&self) -> Result<Vec<JobQueue>, Error> {
        let lists = self.tables.iter().map(|it| ask(it.store(), it.queues()));
        Ok(try_join_all(lists).await?.into_iter().flatten().take(Self::MAX_LISTED).collect())
    }

    /// Up to `limit` jobs whose latest attempt has failed. Those that have failed for good come first.
    pub async fn failed(&self, limit: usize) -> Result<Vec<FailedJob>, Error> {
        let limit = limit.min(Self::MAX_LISTED);
        let lists = self.tables.iter().map(|it| ask(it.store(), it.failed(limit)));
        let mut all = try_join_all(lists).await?.concat();
        all.sort_by_key(|job| (job.next.is_some(), job.id));
        all.truncate(limit);
        Ok(all)
    }

    /// One of those with its body, unless it runs again, has gone or has never failed.
    pub async fn find(&self, id: JobId) -> Result<Option<FailedJob>, Error> {
        Ok(self.locate(id).await?.map(|(_, job)| job))
    }

    /// Makes a failed job due now, with all of its attempts. It does not wait for that.
    pub async fn retry(&self, id: JobId) -> Result<(), Error> {
        let table = self.announce("retried", id).await?;
        ask(table.store(), table.retry(id)).await
    }

    /// The same for all the failed jobs of each queue that has this name.
    pub async fn retry_all(&self, queue: &str) -> Result<(), Error> {
        self.audit(format!("retried the failed jobs of {queue:?}")).await?;
        try_join_all(self.tables.iter().map(|it| ask(it.store(), it.retry_all(queue)))).await?;
        Ok(())
    }

    /// Deletes a failed job for good.
    pub async fn drop_job(&self, id: JobId) -> Result<(), Error> {
        let table = self.announce("dropped", id).await?;
        ask(table.store(), table.drop_job(id)).await
    }

    pub(super) fn on(admin: Admin, tables: Vec<Arc<dyn JobRepairs>>) -> Self {
        Self { tables, auditor: Some(admin) }
    }

    /// Records a change that is about to be made, and gives the table to make it in.
    async fn announce(&self, verb: &str, id: JobId) -> Result<&Arc<dyn JobRepairs>, Error> {
        let gone = || Error::Refused(format!("job {id} runs again, has gone or has never failed"));
        let (table, job) = self.locate(id).await?.ok_or_else(gone)?;
        self.audit(format!("{verb} job {id} of {:?}", job.queue)).await?;
        Ok(table)
    }

    async fn audit(&self, action: String) -> Result<(), Error> {
        let Some(admin) = &self.auditor else { return Ok(()) };
        admin.audit(admin.node().host(), action).await
    }

    /// A database that is down does not keep it from the others.
    async fn locate(&self, id: JobId) -> Result<Option<(&Arc<dyn JobRepairs>, FailedJob)>, Error> {
        let mut none = Ok(None);
        for table in &self.tables {
            match ask(table.store(), table.find(id)).await {
                Ok(Some(job)) => return Ok(Some((table, job))),
                Ok(None) => {}
                Err(error) => none = Err(error),
            }
        }
        none
    }
}

impl fmt::Debug for JobAdmin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JobAdmin").finish_non_exhaustive()
    }
}
