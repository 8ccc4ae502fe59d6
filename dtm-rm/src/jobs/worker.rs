//! A worker's settings, and its attempts at the jobs that its dispatcher gives it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use dtm_core::kit::{Backoff, LoopEvent, participants, work_beside};
use dtm_core::{AbortKind, AbortReason, BoxError, Error, TxnRef};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use serde::de::DeserializeOwned;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use super::dispatch::Dispatcher;
use super::job::since_1970;
use super::statements::{Claimed, Fate, Hold, are};
use super::{Queue, Running};
use crate::handling::{Attempt, Ending, Failure, MAX_CONCURRENCY, MAX_CRASHES, Policy};
use crate::handling::{jittered, one_line, policy_options};
use crate::outbox::Prepared;

/// A job that was taken ahead goes back after this long, since another replica may be idle.
const KEPT_WAITING: Duration = Duration::from_millis(250);
const DELAYED: Backoff = Backoff::millis(20, 30_000);

/// How [`Jobs::work`](super::Jobs::work) runs jobs.
///
/// One that fails is tried again with back-off. A failure that comes from the state of a store does
/// not count. A handler can say more with [`Retry`](crate::Retry).
#[derive(Clone, Debug)]
#[must_use]
pub struct Worker {
    policy: Policy,
    concurrency: usize,
}

/// What [`Jobs::run_due`](super::Jobs::run_due) has done.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ran {
    /// How many jobs have succeeded.
    pub done: usize,
    /// Why each of the others has not.
    pub errors: Vec<String>,
}

impl Worker {
    /// The default settings.
    pub fn new() -> Self {
        let (backoff, timeout) =
            (Backoff::millis(1_000, 3_600_000), Some(Duration::from_secs(300)));
        Self { policy: Policy { attempts: 36, backoff, timeout, isolation: None }, concurrency: 8 }
    }

    /// Runs up to `most` jobs at once, from 1 to 1,024. The default is 8.
    ///
    /// A handler has a connection only from its first use of a store.
    pub fn concurrency(mut self, most: usize) -> Self {
        self.concurrency = most.clamp(1, MAX_CONCURRENCY);
        self
    }

    policy_options! {
        attempts: "The default is 36, which take over a day.",
        backoff: "The defaults are a second and an hour.",
        timeout: "The default is five minutes."
    }

    /// With `frame`, it runs only what is due by then.
    pub(super) async fn run<T: DeserializeOwned, F, E>(
        &self,
        queue: &Arc<Queue>,
        frame: Option<SystemTime>,
        handler: impl Fn(Running<T>) -> F,
    ) -> Result<Ran, Error>
    where
        F: Future<Output = Result<(), E>>,
        E: Into<BoxError>,
    {
        let frame = frame.map(since_1970);
        let failed = |error| Error::store(queue.store(), error);
        if frame.is_some() {
            queue.schedules.tick(queue, frame).await.map_err(failed)?;
        }
        let ((claimed, mut jobs), (report, fates)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let dispatcher = Dispatcher {
            queue: queue.clone(),
            concurrency: self.concurrency,
            frame,
            claimed,
            fates,
        };
        // It has a task of its own, so that a handler cannot starve it, and it outlives this future.
        let ((end, ended), delay) = (oneshot::channel(), queue.node.delay_shutdown());
        queue.node.spawn(async move { drop((end.send(dispatcher.run().await), delay)) });
        let (mut running, mut ran) = (FuturesUnordered::new(), Ran::default());
        let mut waiting = VecDeque::<Claimed>::new();
        loop {
            while running.len() < self.concurrency
                && let Some(job) = waiting.pop_front()
            {
                running.push(self.attempt(queue, job, &handler));
            }
            let first = waiting.front().map(|job| job.at);
            tokio::select! {
                job = jobs.recv() => match job {
                    Some(job) => waiting.push_back(job),
                    None => break,
                },
                () = async { sleep_until(first.unwrap_or_else(Instant::now) + KEPT_WAITING).await }, if first.is_some() => {
                    waiting.drain(..).for_each(|job| _ = report.send((job.hold.row, Fate::GivenBack)));
                }
                Some((row, fate)) = running.next() => {
                    match &fate {
                        _ if frame.is_none() => {}
                        Fate::Failed { why, .. } | Fate::FailedForGood { why } | Fate::Delayed { why, .. } => {
                            ran.errors.push(why.clone());
                        }
                        _ => ran.done += 1,
                    }
                    let _ = report.send((row, fate));
                }
            }
        }
        ended.await.unwrap_or(Ok(())).map(|()| ran).map_err(failed)
    }

    async fn attempt<T: DeserializeOwned, F, E>(
        &self,
        queue: &Queue,
        job: Claimed,
        handler: &impl Fn(Running<T>) -> F,
    ) -> (i64, Fate)
    where
        F: Future<Output = Result<(), E>>,
        E: Into<BoxError>,
    {
        let Claimed { id, hold, failures, delays, crashes, trace_parent, awaits, body, .. } = job;
        let Ok(node) = &queue.node.upgrade() else { return (hold.row, Fate::GivenBack) };
        let (is_deleted, problem) = (&AtomicBool::new(false), &queue.meter.problem());
        let prepared = Prepared::ask(&queue.node, awaits.iter().copied().collect()).await;
        let ending = match (
            prepared.obstacle(id.txn, &awaits),
            serde_json::from_slice(&body).map_err(unreadable),
        ) {
            _ if crashes >= MAX_CRASHES => Ending::Failed(Failure::for_good(format!(
                "its process has died {crashes} times while it ran"
            ))),
            (Some(why), _) | (_, Err(why)) => Ending::Hindered(one_line(&why)),
            (None, Ok(body)) => {
                let (trace_parent, is_retry) = (Some(&*trace_parent), failures > 0 || delays > 0);
                let attempt = Attempt {
                    node,
                    policy: &self.policy,
                    class: &queue.name,
                    trace_parent,
                    is_retry,
                    problem,
                };
                let work = |txn: TxnRef| async move {
                    handler(Running { id, body, failures, hold }).await.map_err(Into::into)?;
                    is_deleted.store(complete(queue, &txn, hold).await?, Relaxed);
                    Ok(true)
                };
                attempt.run(work).await
            }
        };
        let fate = match ending {
            Ending::Committed | Ending::Needless => {
                queue.meter.count(LoopEvent::Handled);
                if is_deleted.load(Relaxed) { Fate::Gone } else { Fate::Done }
            }
            // If it has not committed, the dispatcher finds the row again once that is unlocked.
            Ending::InDoubt(_) => Fate::Gone,
            Ending::Hindered(_) | Ending::Conflict(_) if !queue.node.is_open() => Fate::GivenBack,
            Ending::Hindered(why) | Ending::Conflict(why) => {
                queue.meter.update(|info| info.last_error = Some(why.clone()));
                Fate::Delayed { why, pause: jittered(DELAYED.after(delays.saturating_add(1))) }
            }
            Ending::Failed(failure) => {
                let (failures, why) = (failures.saturating_add(1), failure.why.clone());
                queue.meter.count(LoopEvent::Failure);
                queue.meter.update(|info| info.last_error = Some(why.clone()));
                if let Some(pause) = self.policy.pause_after(failures, &failure) {
                    tracing::warn!(job = %id, queue = queue.name, failures, ?why, "a job failed, and will be tried again");
                    Fate::Failed { why, pause }
                } else {
                    tracing::error!(job = %id, queue = queue.name, failures, ?why, "a job has failed for good");
                    queue.meter.count(LoopEvent::GivenUp);
                    Fate::FailedForGood { why }
                }
            }
        };
        (hold.row, fate)
    }
}

impl Default for Worker {
    fn default() -> Self {
        Self::new()
    }
}

/// Without the text that serde quotes from the body, since this goes to the node's health.
pub(super) fn unreadable(error: serde_json::Error) -> String {
    let mut why = error.to_string();
    if let Some((start, end)) = why.find('"').zip(why.rfind('"')) {
        why.replace_range(start..=end, "...");
    }
    format!("this version cannot read its body: {why}")
}

/// Deletes the job in `txn`, unless that has nothing else to commit. It fails if another worker has it.
async fn complete(queue: &Queue, txn: &TxnRef, hold: Hold) -> Result<bool, BoxError> {
    if participants(txn).is_empty() && work_beside(txn, queue.store()) == Some(0) {
        return Ok(false);
    }
    let table = queue.table().await?;
    let sql = format!("{} WHERE {}{}", table.delete(), are(&[hold]), table.spelling.if_changed);
    match queue.carrier.execute(txn, sql).await? {
        true => Ok(true),
        false => {
            let taken = AbortReason::new(AbortKind::PartSerial)
                .with_source("another worker has taken the job");
            txn.doom(taken.clone());
            Err(taken.into())
        }
    }
}
