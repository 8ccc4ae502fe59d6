//! One pledge in the process that made it, from its insert until it is settled or given up.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dtm_core::kit::{Backoff, LoopEvent, local};
use dtm_core::{AbortKind, AbortReason, BoxError, Error, FullText, TxnRef};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::task::TaskTracker;

use super::desk::Slip;
use super::{Held, Pledges, TIMEOUT};
use crate::handling::{Advice, jittered, one_line};
use crate::jobs::Job;
use crate::jobs::statements::{Fate, Hold};
use crate::jobs::table::Author;
use crate::jobs::table::state::RETRYING;
use crate::sql::Spelling;
use crate::sql::encoding::decode;

/// For another's pledge on the same subject to go. It is longer than the takeover from a dead replica.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
const LOOKS: Backoff = Backoff::millis(5, 100);
const FIRST_BEAT: Duration = Duration::from_secs(5);
/// How long the end of a transaction waits for its pledges to be settled.
const SETTLING: Duration = Duration::from_secs(5);
/// Those that still wait for their turn this long into a shutdown are left to the workers, so that its
/// end cuts none short.
const DRAINING: Duration = Duration::from_secs(2);

pub(crate) struct Pledge {
    pub held: Held,
    /// The body that counts if the transaction commits, once it has voted.
    pub(super) verdict: OnceLock<Vec<u8>>,
    errands: TaskTracker,
}

/// While it lives, the row that has it is this process's.
struct Claim {
    pledges: Arc<Pledges>,
    number: i64,
    may_have_row: bool,
}

/// When the end of a transaction stops waiting.
#[derive(Default)]
struct Deadline(OnceLock<Instant>);

impl Pledges {
    /// Commits a pledge with `body`, which is settled once `txn` has ended. One `subject` has one pledge
    /// at a time, so this waits for any other.
    ///
    /// A repeated insert may arrive after the pledge is gone, so `body` must undo nothing that can commit.
    pub async fn pledge(
        self: &Arc<Self>,
        txn: &TxnRef,
        subject: &str,
        body: Vec<u8>,
    ) -> Result<Arc<Pledge>, Error> {
        let claim =
            Claim { pledges: self.clone(), number: self.desk.new_claim(), may_have_row: true };
        let inserted = self.insert(txn, Job::new(body).unique(subject), claim.number).await;
        let row =
            inserted.map_err(|error| Error::store(self.queue.store(), error))?.map_err(|why| {
                let reason = AbortReason::new(AbortKind::PartSerial)
                    .with_participant(self.name)
                    .with_source(why);
                txn.doom(reason.clone());
                reason
            })?;
        let held = Held::new(self.clone(), Hold { row, claim: claim.number });
        let pledge =
            Arc::new(Pledge { held, verdict: OnceLock::new(), errands: TaskTracker::new() });
        let ((settled, settling), deadline) = (oneshot::channel::<()>(), local::<Deadline>(txn));
        let (own, own_txn, delay) = (pledge.clone(), txn.clone(), self.queue.node.delay_shutdown());
        self.queue
            .node
            .spawn(async move { drop((own.attend(own_txn, claim).await, settled, delay)) });
        // It fails only if the transaction has ended, and then nobody is left to wait.
        let _ = txn.after_completion(async move |_| {
            let _ =
                timeout_at(*deadline.0.get_or_init(|| Instant::now() + SETTLING), settling).await;
        });
        Ok(pledge)
    }

    /// Gives the id of the row, or why its subject is still taken.
    async fn insert(
        &self,
        txn: &TxnRef,
        job: Job<Vec<u8>>,
        claim: i64,
    ) -> Result<Result<i64, String>, BoxError> {
        let ((table, _), heartbeat) = (self.tables().await?, &self.desk.heartbeat);
        heartbeat.await_beat(FIRST_BEAT).await;
        let author =
            Author { txn: txn.id().to_string(), trace_parent: &txn.trace_parent(), awaits: &[] };
        let write = table.insert_held(&job, &author, heartbeat.worker, claim);
        let Spelling { now_in_ms: now, .. } = table.spelling;
        let read = format!(
            "SELECT {claim}, claim, id, txn, error, CASE state WHEN {RETRYING} THEN due - {now} END FROM {} WHERE uniq = '{}'",
            table.jobs,
            table.unique(job.unique.as_deref().unwrap_or_default())
        );
        let (start, mut looks) = (Instant::now(), 0);
        loop {
            let slip =
                Slip { claim, write: write.clone(), read: Some(read.clone()), may_clash: false };
            let Some(row) = self.desk.send(slip).await? else { continue };
            if row.number::<i64>(1)? == claim {
                return Ok(Ok(row.number(2)?));
            }
            let pause = row.optional_number::<i64>(5)?.map_or(0, |left| left.max(0) as u64);
            if start.elapsed() + Duration::from_millis(pause) > LONGEST_WAIT {
                let why = row.bytes(4).map(|why| format!(" ({})", decode(why))).unwrap_or_default();
                return Ok(Err(format!(
                    "transaction {} has used the same key, and its work there is not finished{why}; \
                     try again later, or use another key",
                    row.text(3)?
                )));
            }
            looks += 1;
            sleep(jittered(LOOKS.after(looks))).await;
        }
    }
}

impl Pledge {
    /// Runs `work` to its end even if this future is dropped, and settles the pledge only after that.
    pub async fn errand<T: Send + 'static>(
        &self,
        txn: &TxnRef,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Result<T, Error> {
        let (token, (done, result)) = (self.errands.token(), oneshot::channel());
        txn.check()?;
        let pledges = &self.held.pledges;
        pledges.queue.node.spawn(async move { drop((done.send(work.await), token)) });
        let cut_short =
            |_| Error::store(pledges.name, "the call panicked, or its node has stopped");
        txn.unless_stopped(result).await?.map_err(cut_short)
    }

    /// If this fails, a worker tries again, and reports its own failure.
    async fn attend(&self, txn: TxnRef, mut claim: Claim) {
        let (Self { held, errands, verdict }, pledges) = (self, &self.held.pledges);
        let Ok(outcome) = txn.outcome().await else { return };
        errands.close();
        errands.wait().await;
        let _turn = tokio::select! {
            biased;
            turn = pledges.settling.acquire() => turn,
            () = async { pledges.queue.node.closing().await; sleep(DRAINING).await } => return,
        };
        let settle = async {
            let stored = held.take_verdict().await?;
            held.settle(verdict.get().filter(|_| outcome.is_commit()).unwrap_or(&stored)).await?;
            held.delete().await
        };
        match timeout(TIMEOUT, settle).await.unwrap_or_else(|late| Err(late.into())) {
            Ok(()) => {
                claim.may_have_row = false;
                pledges.queue.meter.count(LoopEvent::Handled);
            }
            Err(error) => {
                let why = one_line(&error.full_text());
                tracing::debug!(txn = %txn.id(), queue = pledges.queue.name, ?why, "a pledge is left to the workers");
                let _ = match Advice::in_error(&*error) {
                    Some(Advice::Never) => held.fail(Fate::FailedForGood { why }).await,
                    Some(Advice::After(pause)) => held.fail(Fate::Failed { why, pause }).await,
                    None => Ok(()),
                };
            }
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.pledges.desk.drop_claim(self.number, self.may_have_row);
    }
}
