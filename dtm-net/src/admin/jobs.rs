//! The reports and repairs of jobs, which are the same on a node and on a database alone.

use dtm_core::{FailedJob, JobAdmin, JobId};

use super::ids::Failure;
use super::outbox::failure;
use super::repair::{Action, Plan, Request};
use super::report::{Job, JobQueue, Jobs};
use crate::typed::trim;

const LOST: &str = "It never runs, although its transaction has committed. To keep a copy, first use \
    `dtm jobs show` with --content.";

/// Up to `limit` failed jobs, and if asked for, the queues. To count those reads every job.
pub async fn list(jobs: &JobAdmin, limit: usize, with_queues: bool) -> Result<Jobs, Failure> {
    let queue = |it: dtm_core::JobQueue| {
        let dtm_core::JobQueue {
            service, name, due, oldest, later, running, retrying, failed, ..
        } = it;
        JobQueue {
            service,
            name,
            due,
            oldest_seconds: oldest.as_secs_f64(),
            later,
            running,
            retrying,
            failed,
        }
    };
    let queues = if with_queues { jobs.queues().await.map_err(failure)? } else { Vec::new() };
    let failed = jobs.failed(limit).await.map_err(failure)?.into_iter().map(job).collect();
    Ok(Jobs { queues: queues.into_iter().map(queue).collect(), failed })
}

/// One failed job.
pub async fn show(jobs: &JobAdmin, id: &str, with_content: bool) -> Result<Job, Failure> {
    let found = job(find(jobs, id).await?);
    Ok(Job { body: found.body.filter(|_| with_content), ..found })
}

/// As [`run`](super::repair::run), for the repair of jobs.
pub async fn repair(jobs: &JobAdmin, request: Request) -> Result<Plan, Failure> {
    if request.action == Action::RetryJobs {
        let name = request.name.as_deref().unwrap_or_default();
        let queues = jobs.queues().await.map_err(failure)?.into_iter().filter(|it| it.name == name);
        let count: u64 = queues.map(|it| it.failed + it.retrying).sum();
        if count == 0 {
            return Err(Failure::NotFound(format!(
                "no queue {name:?} has failed jobs; see `dtm jobs`"
            )));
        }
        if !request.dry_run {
            jobs.retry_all(name).await.map_err(failure)?;
        }
        return Plan::new(
            None,
            format!("Retry the {count} failed jobs of {name:?}"),
            None,
            &request,
        );
    }
    let FailedJob { id, queue, .. } = find(jobs, request.id.as_deref().unwrap_or_default()).await?;
    let drops = request.action == Action::DropJob;
    let summary = format!("{} job {id} of {queue:?}", if drops { "Drop" } else { "Retry" });
    let mut plan = Plan::new(Some(id.to_string()), summary, drops.then_some(LOST), &request)?;
    if !request.dry_run && drops {
        jobs.drop_job(id).await.map_err(failure)?;
    } else if !request.dry_run {
        jobs.retry(id).await.map_err(failure)?;
        plan.result = Some("It is due now, and has all of its attempts again".into());
    }
    Ok(plan)
}

async fn find(jobs: &JobAdmin, id: &str) -> Result<FailedJob, Failure> {
    let id: JobId = trim(id).parse()?;
    let gone = || {
        Failure::NotFound(format!(
            "job {id} runs again, has gone or has never failed; see `dtm jobs`"
        ))
    };
    jobs.find(id).await.map_err(failure)?.ok_or_else(gone)
}

fn job(it: FailedJob) -> Job {
    let FailedJob { id, service, queue, age, attempts, error, next, body, .. } = it;
    let (age_seconds, next_seconds) = (age.as_secs_f64(), next.map(|it| it.as_secs_f64()));
    Job { id: id.to_string(), service, queue, age_seconds, attempts, error, next_seconds, body }
}
