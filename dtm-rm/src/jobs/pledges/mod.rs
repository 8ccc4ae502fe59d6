//! Work outside any database that a transaction begins, and that must then be finished or undone.
//!
//! A *pledge* is a job that is committed by itself before that work begins. Its body says how to undo
//! the work, and its process has it from the start, as a worker has a job. The transaction commits a
//! *verdict*, which is another body that says how to finish the work. Whoever settles the pledge first
//! puts the verdict, if there is one, in the place of the body. That is the process itself once the
//! transaction has ended, or any replica's worker if that fails or the process dies.
//!
//! A verdict is a row of its own, since a transaction's snapshot may not show the pledge. One that comes
//! late cannot commit: the transaction inserts it, and only then checks that it still has the pledge.
//! A worker takes the pledge, and only then checks that no insert is open.

mod desk;
mod held;
mod pledge;
mod verdicts;

use std::sync::Arc;
use std::time::Duration;

use desk::Desk;
use dtm_core::kit::{NodeRef, participants};
use dtm_core::{BoxError, Error, Name, TxnRef, async_trait, without_transaction};
pub(crate) use held::Held;
pub(crate) use pledge::Pledge;
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use tokio::sync::{OnceCell, Semaphore};

use super::statements::{Hold, are};
use super::table::Table;
use super::worker::unreadable;
use super::{Purpose, Queue, Running, Worker};
use crate::sql::schema::VERDICTS;
use crate::sql::{Access, Carrier};

const MAX_BODY: usize = 1 << 20;
/// How many are settled at once by their own process, and again by its worker.
const CONCURRENCY: usize = 64;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// For one attempt to settle.
const TIMEOUT: Duration = Duration::from_secs(300);

/// What one kind of pledge means.
#[async_trait]
pub(crate) trait Duty: Send + Sync + 'static {
    /// Does what `body` says. It is called until it succeeds, and maybe again after that.
    async fn settle(&self, body: &[u8], held: &Held) -> Result<(), BoxError>;
}

/// One queue of pledges.
pub(crate) struct Pledges {
    /// What errors call it.
    pub name: Name,
    queue: Arc<Queue>,
    duty: Arc<dyn Duty>,
    desk: Desk,
    settling: Semaphore,
    verdicts: OnceCell<String>,
}

impl Pledges {
    /// Starts its worker. `kind` goes before `name` in the name of its queue.
    pub async fn open(
        node: &NodeRef,
        carrier: &(dyn Fn() -> Arc<dyn Carrier> + Sync),
        kind: &str,
        name: Name,
        duty: Arc<dyn Duty>,
    ) -> Result<Arc<Self>, Error> {
        let queue = Queue::open(node, carrier, &format!("{kind}:{name}"), Purpose::Pledges).await?;
        let (desk, settling) = (Desk::start(&queue), Semaphore::new(CONCURRENCY));
        let pledges =
            Arc::new(Self { name, queue, duty, desk, settling, verdicts: OnceCell::new() });
        let (queue, own) = (&pledges.queue, pledges.clone());
        if queue.carrier.is_declared() {
            pledges.tables().await.map_err(|error| Error::store(queue.store(), error))?;
        }
        if queue.has_duty.set(()).is_err() {
            return Err(Error::Refused(format!(
                "this node has the {kind} `{name}` already; clone that handle, or choose another name"
            )));
        }
        node.spawn(async move { own.work().await });
        Ok(pledges)
    }

    pub fn admin(&self) -> dtm_core::JobAdmin {
        dtm_core::JobAdmin::of(Arc::new(super::Repairs::Queue(self.queue.clone())))
    }

    /// Fails unless `txn` may begin more outside work.
    pub fn admit(&self, txn: &TxnRef) -> Result<(), Error> {
        let (name, store) = (self.name, self.queue.store());
        txn.check()?;
        if txn.is_read_only() {
            return Err(Error::Refused(format!(
                "a read-only transaction cannot change `{name}`; use one that may write"
            )));
        }
        if self.queue.carrier.spelling().has_one_writer && participants(txn).contains(&store) {
            return Err(Error::Refused(format!(
                "`{name}` must commit a record in `{store}` first, and SQLite has one writer at a \
                 time; make this call before the transaction's first use of `{store}`"
            )));
        }
        Ok(())
    }

    /// The body of the pledge on `subject`, as far as it is committed.
    #[cfg(feature = "object-store")]
    pub async fn peek(&self, subject: &str) -> Result<Option<Vec<u8>>, BoxError> {
        let (table, verdicts) = self.tables().await?;
        let sql = format!(
            "SELECT {} FROM (SELECT coalesce(verdict.body, job.body) AS body FROM {} AS job \
             LEFT JOIN {verdicts} AS verdict ON verdict.id = job.id WHERE uniq = '{}') AS found",
            table.spelling.body_as_hex,
            table.jobs,
            table.unique(subject)
        );
        let sql = table.whole(table.spelling.begin_reading, &sql);
        let row = self.queue.carrier.send(Access::Read, sql).await?.pop();
        row.map(|row| Ok(hex::decode(row.bytes(0)?)?)).transpose()
    }

    async fn has_all(&self, holds: &[Hold]) -> Result<bool, BoxError> {
        let table = self.queue.table().await?;
        let look = format!("SELECT id FROM {} WHERE {}", table.jobs, are(holds));
        let rows =
            self.queue.carrier.send(Access::Read, table.whole(table.spelling.begin_reading, &look));
        Ok(rows.await?.len() == holds.len())
    }

    /// With the full name of the verdicts' table.
    async fn tables(&self) -> Result<(&Table, &str), BoxError> {
        let (table, carrier) = (self.queue.table().await?, &self.queue.carrier);
        let open = || async {
            let name = carrier.open(&VERDICTS).await?;
            let trial = format!(
                "INSERT INTO {name} SELECT id, body FROM {name} WHERE 1 = 0; \
                 UPDATE {name} SET body = NULL WHERE 1 = 0; {} WHERE 1 = 0",
                (table.spelling.delete_from)(&name)
            );
            let tried =
                carrier.send(Access::Write, table.whole(table.spelling.begin_lazily, &trial));
            tried.await.map_err(|error| format!("{error}; {}", VERDICTS.rights()))?;
            Ok::<_, BoxError>(name)
        };
        Ok((table, self.verdicts.get_or_try_init(|| Box::pin(open())).await?))
    }

    /// Settles those that their own process has not. It never gives one up by itself.
    async fn work(self: Arc<Self>) {
        let worker = Worker::new().concurrency(CONCURRENCY).attempts(u32::MAX).timeout(TIMEOUT);
        let settle = |job: Running<IgnoredAny>| {
            let held = Held::new(self.clone(), job.hold);
            async move { held.settle(&held.take_verdict_alone().await?).await }
        };
        // Only a run with a frame can fail.
        let _ = worker.backoff(FIRST_PAUSE, LONGEST_PAUSE).run(&self.queue, None, settle).await;
    }
}

impl Held {
    async fn settle(&self, body: &[u8]) -> Result<(), BoxError> {
        without_transaction(self.pledges.duty.settle(body, self)).await
    }
}

/// It fails unless the body can be read again.
pub(crate) fn encode<T: Serialize + DeserializeOwned>(body: &T) -> Result<Vec<u8>, BoxError> {
    let json =
        serde_json::to_vec(body).map_err(|it| format!("it cannot be written as JSON: {it}"))?;
    if json.len() > MAX_BODY {
        return Err(
            format!("its record has {} bytes of JSON; keep that under 1 MiB", json.len()).into()
        );
    }
    decode::<T>(&json).map(|_| json)
}

pub(crate) fn decode<T: DeserializeOwned>(body: &[u8]) -> Result<T, BoxError> {
    Ok(serde_json::from_slice(body).map_err(unreadable)?)
}
