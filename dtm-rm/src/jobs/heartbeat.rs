//! How workers tell that one of them has died.
//!
//! Each has a row of its own in the table of clocks. A job's row is not touched while it runs, which
//! would be a conflict for a handler that has a snapshot.

use std::time::Duration;

use dtm_core::BoxError;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::Queue;
use super::statements::AT_ONCE;
use super::table::state;
use crate::sql::encoding::list;
use crate::sql::{Access, Spelling};

pub(super) const LEASE: Duration = Duration::from_secs(15);
const BEAT: Duration = Duration::from_secs(2);
/// After an outage of the store, the others get this long to beat again.
const GRACE: Duration = Duration::from_secs(7);
/// The row of a worker that has died is deleted after this many milliseconds.
const FORGOTTEN: i64 = 3_600_000;

pub(super) struct Heartbeat {
    pub worker: i64,
    run: watch::Sender<Option<Run>>,
    /// Whoever holds this keeps it from beating.
    pub turn: tokio::sync::Mutex<()>,
}

/// Beats with no gap between them.
#[derive(Clone, Copy)]
pub(super) struct Run {
    first: Instant,
    last: Instant,
}

impl Heartbeat {
    pub fn new() -> Self {
        Self {
            worker: fastrand::i64(state::FAILED + 1..),
            run: watch::Sender::new(None),
            turn: Default::default(),
        }
    }

    /// Whether the others will take this worker for alive, for long enough to begin a job.
    pub fn is_alive(&self) -> bool {
        self.run.borrow().is_some_and(|run| run.last.elapsed() < LEASE / 2)
    }

    /// Waits until it is alive, or for `longest`.
    pub async fn await_beat(&self, longest: Duration) {
        if !self.is_alive() {
            let _ = timeout(longest, self.run.subscribe().changed()).await;
        }
    }

    /// Whether the store has taken beats for so long that a silent worker is to blame itself.
    pub fn may_judge(&self) -> bool {
        self.run
            .borrow()
            .is_some_and(|run| run.last - run.first >= GRACE && run.last.elapsed() < 2 * BEAT)
    }

    pub async fn keep(&self, queue: &Queue) -> std::convert::Infallible {
        loop {
            let turn = self.turn.lock().await;
            let (last, before) = (Instant::now(), *self.run.borrow());
            let is_done =
                matches!(timeout(2 * BEAT, self.beat(queue, before.is_none())).await, Ok(Ok(())));
            if is_done {
                let first = before
                    .filter(|run| run.last.elapsed() < 2 * BEAT)
                    .map_or(last, |run| run.first);
                self.run.send_replace(Some(Run { first, last }));
            }
            drop(turn);
            sleep(if is_done { BEAT } else { BEAT / 8 }).await;
        }
    }

    /// Any job that it still has is then free for the others.
    pub async fn end(&self, queue: &Queue) -> Result<(), BoxError> {
        remove(queue, &[self.worker]).await
    }

    async fn beat(&self, queue: &Queue, is_first: bool) -> Result<(), BoxError> {
        let (table, worker) = (queue.table().await?, self.worker);
        let (Spelling { begin_lazily, now_in_ms: now, unless_there, .. }, clocks) =
            (table.spelling, &table.clocks);
        let mut sql = format!(
            "{begin_lazily}; INSERT INTO {clocks} VALUES ({worker}, 0, NULL){unless_there}; \
             UPDATE {clocks} SET seen = {now} WHERE id = {worker}; COMMIT"
        );
        if is_first {
            sql += &format!(
                "; SELECT id FROM {clocks} WHERE ticker IS NULL AND seen < {now} - {FORGOTTEN} LIMIT {AT_ONCE}"
            );
        }
        let dead = queue.upkeep.send(Access::Write, sql).await?;
        let dead = dead.iter().map(|row| row.number(0)).collect::<Result<Vec<i64>, _>>()?;
        if dead.is_empty() { Ok(()) } else { remove(queue, &dead).await }
    }
}

async fn remove(queue: &Queue, workers: &[i64]) -> Result<(), BoxError> {
    let table = queue.table().await?;
    let sql =
        format!("{} WHERE id IN ({})", (table.spelling.delete_from)(&table.clocks), list(workers));
    queue.upkeep.send(Access::Write, table.whole(table.spelling.begin_lazily, &sql)).await.map(drop)
}
