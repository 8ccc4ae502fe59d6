//! `dtm jobs`, through a running node or on a database alone.

use anyhow::Result;
use clap::{Args, Subcommand};
use dtm_core::JobAdmin;
use dtm_net::internal::jobs;
use dtm_net::internal::outbox::LISTED;
use dtm_net::internal::repair::Action;
use dtm_net::internal::report::{Job, JobQueue, Jobs};

use crate::args::Common;
use crate::exit::Finding;
use crate::print::{self, age, clip, line, section, table};
use crate::repair::dry_run;
use crate::tables::Source;

#[derive(Args)]
pub struct Arguments {
    /// The database, in place of --admin: postgres://…, mysql://… or sqlite:PATH.
    url: Option<String>,
    /// The most failed jobs to list, up to 1000.
    #[arg(long, default_value_t = LISTED as u64)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=JobAdmin::MAX_LISTED as u64))]
    limit: u64,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Show a failed job.
    Show {
        #[command(flatten)]
        job: Named,
        /// With its body.
        #[arg(long)]
        content: bool,
    },
    /// Make a failed job due now, with all of its attempts.
    Retry(Named),
    /// Do that for all the failed jobs of a queue.
    RetryAll {
        /// The queue's name.
        queue: String,
        /// The database, in place of --admin.
        url: Option<String>,
    },
    /// Delete a failed job for good.
    Drop(Named),
}

#[derive(Args)]
struct Named {
    /// Its id, as `dtm jobs` lists it.
    id: String,
    /// The database, in place of --admin.
    url: Option<String>,
}

impl Arguments {
    pub fn url(&self) -> Option<&String> {
        let own = self.command.as_ref().and_then(|command| match command {
            Command::Show { job, .. } | Command::Retry(job) | Command::Drop(job) => {
                job.url.as_ref()
            }
            Command::RetryAll { url, .. } => url.as_ref(),
        });
        own.or(self.url.as_ref())
    }
}

pub async fn run(common: &Common, arguments: &Arguments) -> Result<Finding> {
    let source = Source::new(common, arguments.url())?;
    let repair = async |action, id: Option<&String>, name: Option<&String>| {
        let request = dry_run(action, id.cloned(), name.cloned());
        source
            .repair(common, request, async |tables, it| jobs::repair(&tables.jobs(), it).await)
            .await
    };
    match &arguments.command {
        None => list(common, &source, arguments.limit as usize).await,
        Some(Command::Show { job, content }) => show(common, &source, &job.id, *content).await,
        Some(Command::Retry(job)) => repair(Action::RetryJob, Some(&job.id), None).await,
        Some(Command::RetryAll { queue, .. }) => repair(Action::RetryJobs, None, Some(queue)).await,
        Some(Command::Drop(job)) => repair(Action::DropJob, Some(&job.id), None).await,
    }
    .map(|()| Finding::Fine)
}

async fn list(common: &Common, source: &Source, limit: usize) -> Result<()> {
    let found: Jobs = match source {
        Source::Node(remote) => remote.get("jobs", &[("limit", Some(limit.to_string()))])?,
        Source::Database(tables) => jobs::list(&tables.jobs(), limit, true).await?,
    };
    if common.json {
        return print::json(&found);
    } else if found.queues.is_empty() {
        return line("There are no jobs.");
    }
    let queue = |it: JobQueue| {
        let oldest = if it.due > 0 { age(it.oldest_seconds) } else { "-".into() };
        let [due, later, running, retrying, failed] =
            [it.due, it.later, it.running, it.retrying, it.failed].map(|count| count.to_string());
        [it.service, it.name, due, oldest, later, running, retrying, failed]
    };
    let head = ["SERVICE", "QUEUE", "DUE", "OLDEST", "LATER", "RUNNING", "RETRYING", "FAILED"];
    table(head, found.queues.into_iter().map(queue))?;
    let row = |it: &Job| {
        let (attempts, error) = (it.attempts.to_string(), clip(&it.error, 160));
        [
            it.id.clone(),
            it.service.clone(),
            it.queue.clone(),
            age(it.age_seconds),
            attempts,
            next(it),
            error,
        ]
    };
    section(
        "Failed",
        ["ID", "SERVICE", "QUEUE", "AGE", "ATTEMPTS", "NEXT", "ERROR"],
        found.failed.iter().map(row),
    )?;
    if found.failed.len() == limit {
        line(format!("There may be more than these {limit}; see --limit."))?;
    }
    if !found.failed.is_empty() {
        line("")?;
        line(
            "Next step: see one with `dtm jobs show ID --content`, and fix the cause. Then use `dtm jobs retry ID`, or `dtm jobs retry-all QUEUE`.",
        )?;
    }
    Ok(())
}

async fn show(common: &Common, source: &Source, id: &str, with_content: bool) -> Result<()> {
    let it: Job = match source {
        Source::Node(remote) => {
            remote.get_one("jobs", id, &[("content", Some(with_content.to_string()))])?
        }
        Source::Database(tables) => jobs::show(&tables.jobs(), id, with_content).await?,
    };
    if common.json {
        return print::json(&it);
    }
    let next = next(&it);
    print::fields(&[
        ("Job", it.id),
        ("Service", it.service),
        ("Queue", it.queue),
        ("Age", age(it.age_seconds)),
        ("Attempts", it.attempts.to_string()),
        ("Next", next),
        ("Error", it.error),
    ])?;
    it.body.map_or(Ok(()), |body| print::fields(&[("Body", body)]))
}

fn next(job: &Job) -> String {
    job.next_seconds.map_or("never".into(), |seconds| format!("in {}", age(seconds)))
}
