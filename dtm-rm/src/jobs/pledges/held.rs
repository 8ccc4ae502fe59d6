//! The statements of whoever has a pledge. Each does nothing once another has taken it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use dtm_core::BoxError;

use super::Pledges;
use super::desk::{self, Slip};
use crate::jobs::job::millis;
use crate::jobs::statements::{Fate, Hold, Statements, are};
use crate::jobs::table::state::RETRYING;
use crate::sql::Row;
use crate::sql::encoding::encode;

pub(super) const TAKEN: &str = "another replica took this process for dead, and undoes the work";

pub(crate) struct Held {
    pub(super) pledges: Arc<Pledges>,
    pub(super) hold: Hold,
    /// How often it has written the body. The row has that in `arrival`, which shuts out a write that
    /// was repeated and then arrives after a later one.
    writes: AtomicU32,
}

impl Held {
    pub(super) fn new(pledges: Arc<Pledges>, hold: Hold) -> Self {
        Self { pledges, hold, writes: AtomicU32::new(0) }
    }

    /// Replaces its body, durably. It fails if another has the pledge.
    pub async fn note(&self, body: &[u8]) -> Result<(), BoxError> {
        let (table, is) = (self.pledges.queue.table().await?, are(&[self.hold]));
        let (number, body) = (self.next_write(), table.bytes(body));
        let write = format!(
            "{} body = {body}, arrival = {number} WHERE {is} AND arrival < {number}",
            table.update()
        );
        let read = format!("SELECT claim FROM {} WHERE {is}", table.jobs);
        self.pledges.desk.send(self.slip(write, Some(read))).await?.ok_or(TAKEN)?;
        Ok(())
    }

    /// Fails if another has the pledge.
    #[cfg(feature = "object-store")]
    pub async fn check(&self) -> Result<(), BoxError> {
        Ok(self.pledges.has_all(&[self.hold]).await?.then_some(()).ok_or(TAKEN)?)
    }

    /// Lets it go, for a worker to settle with `body` after `pause`. The tools show `why`.
    pub async fn put_off(&self, body: &[u8], pause: Duration, why: &str) -> Result<(), BoxError> {
        let table = self.pledges.queue.table().await?;
        let write = format!(
            "{} body = {}, state = {RETRYING}, claim = 0, due = {} + {}, error = '{}' WHERE {}",
            table.update(),
            table.bytes(body),
            table.spelling.now_in_ms,
            millis(pause),
            encode(why),
            are(&[self.hold])
        );
        self.pledges.desk.send(self.slip(write, None)).await.map(drop)
    }

    /// Gives the body that counts. It fails while the transaction may still commit a verdict.
    pub(super) async fn take_verdict(&self) -> Result<Vec<u8>, BoxError> {
        body_of(self.pledges.desk.send(self.taking().await?).await?)
    }

    /// The same in a commit of its own, for a pledge whose transaction may well be open.
    pub(super) async fn take_verdict_alone(&self) -> Result<Vec<u8>, BoxError> {
        let slip = [self.taking().await?];
        let rows = desk::send(&self.pledges.queue, &slip).await;
        let mut rows =
            rows.map_err(|error| format!("its transaction's outcome is not known yet: {error}"))?;
        body_of(slip[0].take_row(&mut rows))
    }

    /// Records a failure as a worker would.
    pub(super) async fn fail(&self, fate: Fate) -> Result<(), BoxError> {
        let (queue, worker) = (&*self.pledges.queue, self.pledges.desk.heartbeat.worker);
        let table = queue.table().await?;
        let statements =
            Statements { queue, table, worker, now: table.spelling.now_in_ms.into(), last_id: 0 };
        statements.settle_and_look(&[(self.hold, fate)], 0, &[], 0).await.map(drop)
    }

    pub(super) async fn delete(&self) -> Result<(), BoxError> {
        let write =
            format!("{} WHERE {}", self.pledges.queue.table().await?.delete(), are(&[self.hold]));
        self.pledges.desk.send(self.slip(write, None)).await.map(drop)
    }

    /// Its update also makes a worker's claim durable.
    async fn taking(&self) -> Result<Slip, BoxError> {
        let (table, verdicts) = self.pledges.tables().await?;
        let (spelling, jobs, id, is) =
            (table.spelling, &table.jobs, self.hold.row, are(&[self.hold]));
        let number = self.next_write();
        let write = format!(
            "{}; {} arrival = CASE WHEN arrival < {number} THEN {number} ELSE arrival END, \
             body = coalesce((SELECT verdict.body FROM {verdicts} AS verdict WHERE verdict.id = {id}), body) \
             WHERE {is}; {} WHERE id = {id} AND (body IS NULL OR EXISTS (SELECT 1 FROM {jobs} WHERE {is}))",
            (spelling.unless_being_inserted)(verdicts, id),
            table.update(),
            (spelling.delete_from)(verdicts),
        );
        let read = format!("SELECT claim, {} FROM {jobs} WHERE {is}", spelling.body_as_hex);
        Ok(Slip { may_clash: true, ..self.slip(write, Some(read)) })
    }

    fn next_write(&self) -> u32 {
        self.writes.fetch_add(1, Relaxed) + 1
    }

    fn slip(&self, write: String, read: Option<String>) -> Slip {
        Slip { claim: self.hold.claim, write, read, may_clash: false }
    }
}

fn body_of(row: Option<Row>) -> Result<Vec<u8>, BoxError> {
    Ok(hex::decode(row.ok_or(TAKEN)?.bytes(1)?)?)
}
