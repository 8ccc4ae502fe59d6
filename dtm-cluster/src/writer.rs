//! Writes one log's queue to the database, a batch at a time.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use dtm_core::internal::cluster::Durability;
use dtm_core::internal::cluster::batch_written;
use dtm_core::internal::cluster::{Batch, Ledger, Queue, Record, Unwritten};
use dtm_core::{FullText, LogError};
use dtm_rm::standbys::Confirmer;
use tokio::time::{Instant, sleep, timeout};

use crate::db::{Line, PATIENCE, on};
use crate::logs::{self, Appended, Tenure};

/// After this long with nothing forced, lazy records are written.
const IDLE: Duration = Duration::from_millis(200);
const PAUSE: Duration = Duration::from_millis(100);
/// A snapshot replaces the batches once they outweigh it twice over, and by this many bytes.
const SLACK: usize = 1 << 20;
/// What a row costs beside its body.
const ROW: usize = 200;
/// A trim takes longer for a long log, and one that is cut short is made up for by the next.
const TRIMMING: Duration = Duration::from_secs(60);

pub(crate) struct Writer {
    pub line: Line,
    pub tenure: Tenure,
    /// The sum of what is durable.
    pub ledger: Ledger,
    pub queue: Arc<Queue>,
    /// The bytes of the rows that it has written and not trimmed.
    stored: usize,
    /// With this many, it looks at what a snapshot would save.
    next_look: usize,
    /// How many transactions were unfinished at the last look. It also looks once half of them have gone.
    unfinished: usize,
    confirmer: Confirmer,
}

impl Writer {
    pub fn new(line: Line, tenure: Tenure, ledger: Ledger) -> Self {
        let confirmer = Confirmer::new(PATIENCE * 2);
        Self {
            line,
            tenure,
            ledger,
            queue: Arc::default(),
            stored: 0,
            next_look: SLACK,
            unfinished: 0,
            confirmer,
        }
    }

    /// Runs until the queue closes. False if the log failed or was lost.
    pub async fn run(&mut self) -> bool {
        let (queue, mut batch) = (self.queue.clone(), Batch::default());
        loop {
            let urgent =
                poll_fn(
                    |cx| if queue.is_urgent(cx.waker()) { Poll::Ready(()) } else { Poll::Pending },
                );
            let _ = timeout(IDLE, urgent).await;
            let open = queue.take(&mut batch);
            let written = if batch.records.is_empty() {
                Ok(())
            } else {
                self.append(&mut batch.records).await
            };
            if !queue.complete(&mut batch, written) {
                return false;
            } else if !open {
                return true;
            }
        }
    }

    pub async fn append(&mut self, records: &mut Vec<Record>) -> Result<(), Unwritten> {
        let start = Instant::now();
        let snapshot = self.snapshot_if_due().await;
        let (first, before) = (self.tenure.seq + 1, self.stored);
        // Records that the log has already change nothing, so a snapshot may be cut short at any row.
        let (mut kept, mut new) = (snapshot.as_deref().unwrap_or_default(), &records[..]);
        while let Some(body) = logs::next_row(&mut kept).or_else(|| logs::next_row(&mut new)) {
            self.append_row(&body).await.map_err(|unwritten| match self.tenure.seq < first {
                true => unwritten,
                false => Unwritten { durability: Durability::Unknown, ..unwritten },
            })?;
        }
        if snapshot.is_some() {
            let tenure = self.tenure;
            let _ = on!(&mut self.line, TRIMMING, |db| logs::trim(db, tenure, first).await);
            self.stored -= before;
        }
        batch_written(records.len(), start.elapsed());
        records.drain(..).for_each(|record| self.ledger.apply(record));
        Ok(())
    }

    /// A backlog that only grows is never written twice.
    async fn snapshot_if_due(&mut self) -> Option<Vec<Record>> {
        let has_shrunk = self.ledger.unfinished() < self.unfinished / 2;
        if self.stored < if has_shrunk { SLACK } else { self.next_look } {
            return None;
        }
        let (snapshot, mut size) = (self.ledger.snapshot(), 0);
        let mut rest = &snapshot[..];
        while let Some(body) = logs::next_row(&mut rest) {
            size += body.len();
            tokio::task::yield_now().await;
        }
        (self.next_look, self.unfinished) = (SLACK + 2 * size, self.ledger.unfinished());
        (self.stored >= self.next_look).then_some(snapshot)
    }

    /// Tries until the database says what became of the row, however long it is away.
    async fn append_row(&mut self, body: &[u8]) -> Result<(), Unwritten> {
        let failed = |durability, why| Unwritten { durability, error: LogError::Shared(why) };
        let tenure = self.tenure;
        let limit = PATIENCE * (2 + (body.len() >> 23) as u32);
        let (mut doubt, mut closed_at) = (Durability::Refused, None);
        loop {
            let why = match on!(&mut self.line, limit, |db| logs::append(
                db,
                tenure,
                body,
                &self.confirmer
            )
            .await)
            {
                Ok(Appended::Durable) => break,
                Ok(Appended::Fenced) => "another member has taken this node's log over".into(),
                Ok(Appended::Gap) => "its database has lost writes that it had acknowledged".into(),
                Err(error) => {
                    if std::mem::replace(&mut doubt, Durability::Unknown) == Durability::Refused {
                        tracing::warn!(
                            error = error.full_text(),
                            "the shared log cannot be written, and commits wait for it"
                        );
                    }
                    closed_at = closed_at.or(self.queue.is_closed().then(Instant::now));
                    if closed_at.is_none_or(|at| at.elapsed() < PAUSE * 10) {
                        sleep(PAUSE).await;
                        continue;
                    }
                    error
                }
            };
            return Err(failed(doubt, why));
        }
        self.tenure.seq += 1;
        self.stored += ROW + body.len();
        Ok(())
    }

    /// Deletes the log, or leaves it to others. If this fails, its lease lapses to the same effect.
    pub async fn close(mut self, deletes: bool) {
        let (tenure, load) = (self.tenure, self.ledger.unfinished());
        let _ = on!(&mut self.line, PATIENCE, |db| match deletes {
            true => logs::delete(db, tenure).await,
            false => logs::release(db, tenure, load, self.ledger.is_finished()).await,
        });
    }

    /// Whether nobody can have a question for this log, or a reason to read it.
    pub fn is_spent(&self) -> bool {
        let Self { ledger, tenure, .. } = self;
        ledger.is_finished()
            && ledger.addresses.is_empty()
            && ledger.audit.is_empty()
            && !tenure.fenced
    }
}

/// Says that a queue's writer has stopped, also if its runtime goes away.
pub(crate) struct Release(pub Arc<Queue>);

impl Drop for Release {
    fn drop(&mut self) {
        self.0.release();
    }
}
