//! The tasks that hand batches to a store. They exist only while there is work.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dtm_core::kit::Backoff;
use dtm_core::{FullText, LogId};
use futures::FutureExt;
use tokio::time::sleep;

use super::{Answer, Queue, Shelf, Sink, Turn};

const BACKOFF: Backoff = Backoff::millis(20, 1_000);

/// Jobs of one log, in their order. Those that get no answer are tried again.
pub(crate) struct Batch<S: Sink> {
    queue: Arc<Queue<S>>,
    pub log: LogId,
    pub turns: Vec<Turn<S::Work>>,
}

impl<S: Sink> Batch<S> {
    /// Only the first answer to each counts.
    pub fn answer(&self, turn: &Turn<S::Work>, answer: Answer) {
        let (queue, log, number) = (&self.queue, self.log, turn.number);
        if turn.is_answered.swap(true, Relaxed) {
            return;
        }
        let damage = match answer {
            Answer::Applied => None,
            Answer::Damaged(damage) => Some(damage),
            Answer::Refused(why) => return self.rest(number, why, BACKOFF),
            Answer::Deferred { why, backoff } => return self.rest(number, why, backoff),
        };
        queue.change(log, |shelf| shelf.lanes.remove(number));
        let _ = turn.job.applied.set(damage);
    }

    fn rest(&self, number: u64, why: String, backoff: Backoff) {
        let (queue, log) = (self.queue.clone(), self.log);
        let refusals = queue.change(log, |shelf| shelf.lanes.refuse(number, why));
        self.queue.runtime.spawn(async move {
            sleep(backoff.after(refusals.unwrap_or_default())).await;
            queue.change(log, |shelf| shelf.lanes.end_rest(number));
        });
    }
}

impl<S: Sink> Queue<S> {
    /// Starts a runner if one is needed. It takes its batch only when it runs, so that the commits
    /// of one write of the log go together.
    pub(super) fn start_runner(
        self: &Arc<Self>,
        log: LogId,
        shelf: &mut Shelf<S::Work>,
    ) -> Option<impl Future<Output = ()> + use<S>> {
        let most = if shelf.failure.is_some() { 1 } else { S::RUNNERS };
        let is_needed = shelf.lanes.has_ready() && !shelf.is_starting && shelf.runners < most;
        is_needed.then(|| {
            (shelf.runners, shelf.is_starting) = (shelf.runners + 1, true);
            self.clone().run(log)
        })
    }

    async fn run(self: Arc<Self>, log: LogId) {
        self.sink.ready().await;
        let take = |shelf: &mut Shelf<_>| {
            shelf.is_starting = false;
            shelf.lanes.take_batch(S::BATCH)
        };
        let batch =
            Batch { queue: self.clone(), log, turns: self.change(log, take).unwrap_or_default() };
        if !batch.turns.is_empty() {
            let applied = AssertUnwindSafe(self.sink.apply(&batch)).catch_unwind().await;
            let failure = applied.unwrap_or_else(|_| Err("its driver panicked".into())).err();
            let failures = self.change(log, |shelf| {
                shelf.failures =
                    if failure.is_some() { shelf.failures.saturating_add(1) } else { 0 };
                shelf.failure = failure.map(|error| error.full_text());
                shelf.failures
            });
            if let Some(failures @ 1..) = failures {
                sleep(BACKOFF.after(failures)).await;
            }
        }
        self.change(log, |shelf| {
            let unanswered = batch.turns.iter().filter(|turn| !turn.is_answered.load(Relaxed));
            unanswered.for_each(|turn| shelf.lanes.put_back(turn.number));
            shelf.runners -= 1;
        });
    }
}
