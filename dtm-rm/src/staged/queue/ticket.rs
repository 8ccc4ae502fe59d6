//! A transaction's hold on its job. Dropping it takes the job out of the queue.

use std::sync::Arc;
use std::time::Duration;

use dtm_core::kit::Backoff;
use dtm_core::rm::{Ack, Context};
use tokio::time::{Instant, timeout};

use super::{Job, Queue, Sink};

const FIRST_LOOK: Duration = Duration::from_millis(25);
/// A long backlog is called less often, so that it costs about this many calls a second.
const CALLS_A_SECOND: u32 = 2_000;

pub(crate) struct Ticket<S: Sink> {
    queue: Arc<Queue<S>>,
    job: Arc<Job<S::Work>>,
    /// The last reason that it gave for not being applied.
    told: Option<String>,
}

impl<S: Sink> Ticket<S> {
    pub(super) fn new(queue: Arc<Queue<S>>, job: Arc<Job<S::Work>>) -> Self {
        Self { queue, job, told: None }
    }

    /// Whether an earlier call has said that it is not applied yet.
    pub fn is_overdue(&self) -> bool {
        self.told.is_some()
    }

    /// Lets the job be applied, and waits for that. It stops waiting when it has a new reason to
    /// give, or after `patience`, and gives that reason.
    pub async fn commit(
        &mut self,
        cx: &Context,
        patience: Option<Duration>,
    ) -> Result<Ack, String> {
        let (queue, job) = (&self.queue, &self.job);
        let tickets = {
            let mut state = queue.state.lock();
            // It lacks a place only if it is called by hand, as by the conformance kit.
            state.place(&job.xid, None, false);
            u32::try_from(state.tickets).unwrap_or(u32::MAX)
        };
        let number = job.number.get().copied().unwrap_or_default();
        queue.change(job.xid.log(), |shelf| shelf.lanes.commit(number, cx.permit()));

        let spread = Duration::from_secs(1) * tickets / CALLS_A_SECOND;
        let longest = spread.max(Duration::from_secs(2)).min(queue.node.call_timeout() / 5 * 4);
        let end = Instant::now() + patience.unwrap_or(longest).min(longest);
        let first = if self.is_overdue() { longest } else { FIRST_LOOK };
        let mut looks = 1;
        let why = loop {
            let look = Backoff { first, longest }.after(looks);
            let left = end.saturating_duration_since(Instant::now());
            if !left.is_zero() {
                let _ = timeout(look.min(left), job.applied.wait()).await;
            }
            if let Some(damage) = job.applied.get() {
                return Ok(damage.clone().map_or(Ack::Forget, |it| Ack::Damaged(it.into())));
            }
            match self.obstacle(number) {
                Some(why) => break why,
                None if look >= left => {
                    break "it waits for its turn, or for the store's answer".into();
                }
                None => looks += 1,
            }
        };
        self.told = Some(why.clone());
        Err(why)
    }

    fn obstacle(&self, number: u64) -> Option<String> {
        self.queue.sink.outage().or_else(|| {
            let state = self.queue.state.lock();
            let shelf = state.shelves.get(&self.job.xid.log())?;
            shelf.failure.clone().or_else(|| shelf.lanes.obstacle(number))
        })
    }
}

impl<S: Sink> Drop for Ticket<S> {
    fn drop(&mut self) {
        let (mut state, job) = (self.queue.state.lock(), &self.job);
        state.tickets -= 1;
        (state.messages, state.bytes) = (state.messages - job.messages, state.bytes - job.bytes);
        let Some(number) = job.number.get() else {
            state.unplaced.remove(&job.xid);
            return;
        };
        drop(state);
        if !job.applied.initialized() {
            self.queue.change(job.xid.log(), |shelf| shelf.lanes.remove(*number));
        }
    }
}
