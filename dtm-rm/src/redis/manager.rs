//! Checking and reserving at the vote, and applying once after the decision.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use dtm_core::kit::{Backoff, Line, NodeRef};
use dtm_core::rm::{Ack, Context, OnePhase, Participant, ResourceManager, Savepoint, Vote};
use dtm_core::{AbortKind, AbortReason, BoxError, Error, LogId, Name, TxnRef, Xid, async_trait};
use dtm_lock::Mode;
use redis::RedisError;
use redis::aio::ConnectionManager;
use tokio::time::{Instant, sleep};

use super::claims::{Read, Step, quoted};
use super::database::{Database, Verdict, Writes};
use super::failover::is_outage;
use super::settings;
use crate::staged::queue::{Job, Queue, Ticket};
use crate::staged::{Format, Held, Keys, List};

/// How long a vote waits for another node's reservation to go.
const RESERVATION_WAIT: Duration = Duration::from_millis(500);
/// How long a call waits for a key whose earlier writes cannot be applied.
const STUCK_WAIT: Duration = Duration::from_secs(2);

#[derive(Participant)]
#[participant(state = Changes)]
pub(super) struct Manager {
    #[participant(name)]
    name: Name,
    keys: Keys,
    queue: Arc<Queue<Database>>,
}

#[derive(Default)]
pub(crate) struct Changes {
    pub(super) steps: List<Step>,
    pub(super) reads: BTreeSet<Read>,
    reservation: Reservation,
    /// Set from a vote with writes on. It goes before the locks.
    ticket: Option<Ticket<Database>>,
    locks: Held,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Reservation {
    #[default]
    None,
    /// A vote was sent, and its answer is not known.
    Asked,
    Held,
}

#[async_trait]
impl ResourceManager for Manager {
    async fn prepare(&self, cx: &Context, changes: &mut Changes) -> Vote {
        let (bytes, steps) = (changes.steps.size(), changes.steps.take());
        let reads = Vec::from_iter(std::mem::take(&mut changes.reads));
        if steps.is_empty() && reads.is_empty() {
            return Vote::ReadOnly;
        }
        let voter = match self.reserve(cx.xid(), &steps, &reads, &mut changes.reservation).await {
            Ok(voter) => voter,
            Err(reason) => return Vote::Veto(reason),
        };
        // Its keys stay reserved, so that what it has read holds until the outcome.
        if !steps.iter().any(Step::writes) {
            return Vote::Listening;
        }
        let vote = Format::REDIS.vote(&steps);
        match self.queue.admit(job(cx, Writes { steps, voter }, bytes)) {
            Ok(ticket) => changes.ticket = Some(ticket),
            Err(why) => return Vote::Veto(AbortReason::new(AbortKind::CommFail).with_source(why)),
        }
        vote
    }

    /// One read cannot disagree with anything, so it needs no vote.
    async fn commit_one_phase(&self, _: &Context, changes: &mut Changes) -> OnePhase {
        let is_one_read = changes.steps.items().is_empty() && changes.reads.len() <= 1;
        if is_one_read { OnePhase::Committed } else { OnePhase::Declined }
    }

    async fn commit(&self, cx: &Context, changes: Option<&mut Changes>) -> Ack {
        if cx.payload().is_none() {
            return self.abort(cx, changes).await;
        }
        let mut own = Changes::default();
        let changes = changes.unwrap_or(&mut own);
        let ticket = match changes.ticket.as_mut() {
            Some(ticket) => ticket,
            None => match Format::REDIS.decode(cx) {
                Ok(steps) => changes.ticket.insert(self.restore_ticket(cx, steps)),
                Err(error) => return Ack::Remember(error),
            },
        };
        let ack = ticket.commit(cx, None).await;
        ack.inspect(|_| changes.locks.release()).unwrap_or_else(Ack::remember)
    }

    async fn abort(&self, cx: &Context, changes: Option<&mut Changes>) -> Ack {
        let Some(changes) = changes else { return self.database().release(cx.xid()).await.into() };
        changes.ticket = None;
        let released = match changes.reservation {
            Reservation::None => Ok(()),
            _ => self.database().release(cx.xid()).await,
        };
        changes.locks.release();
        // While the server is down every vote is unanswered. Recovery finds the few that landed.
        if changes.reservation == Reservation::Held { released.into() } else { Ack::Forget }
    }

    async fn interrupt(&self, cx: &Context) -> bool {
        self.keys.interrupt(cx.xid().txn());
        true
    }

    async fn savepoint(&self, step: Savepoint, changes: &mut Changes) -> Result<(), BoxError> {
        changes.steps.savepoint(step);
        Ok(())
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        match self.database().holders().await {
            // Such a user can have made none.
            Err(error) if error.code() == Some("NOPERM") => Ok(Vec::new()),
            holders => Ok(holders?),
        }
    }

    async fn ping(&self) -> Result<(), BoxError> {
        super::failover::ping(&self.database().connection).await
    }

    async fn identity(&self) -> Result<Option<String>, BoxError> {
        Ok(Some(format!("Redis database {}", self.database().id)))
    }

    async fn restore(&self, cx: &Context) -> Result<Option<Changes>, BoxError> {
        let mut changes = Changes { reservation: Reservation::Held, ..Changes::default() };
        let steps: Vec<Step> = Format::REDIS.decode(cx)?;
        for step in &steps {
            self.keys.restore(&mut changes.locks, Some(&step.key), Mode::CW).await?;
        }
        changes.ticket = Some(self.restore_ticket(cx, steps));
        Ok(Some(changes))
    }

    async fn marks(&self, log: LogId) -> Result<Vec<Xid>, BoxError> {
        self.database().marks(log).await
    }

    async fn remove_marks(&self, marks: &[Xid]) -> Result<(), BoxError> {
        self.database().remove_marks(marks).await
    }

    fn line(&self) -> Option<&dyn Line> {
        Some(&*self.queue)
    }
}

impl Manager {
    pub async fn connect(
        name: Name,
        connection: ConnectionManager,
        node: NodeRef,
    ) -> Result<Self, BoxError> {
        let id = settings::inspect(name, &node, connection.clone()).await?;
        let queue = Queue::new(name, Database { connection, id }, node, None);
        Ok(Self { name, keys: Keys::new(name), queue })
    }

    /// Locks `key` against this node's transactions. It gives up on one that is stuck, since its
    /// caller may hold other stores' connections.
    pub async fn lock(
        &self,
        changes: &mut Changes,
        txn: &TxnRef,
        key: &[u8],
        mode: Mode,
    ) -> Result<(), Error> {
        let stuck = async {
            loop {
                sleep(STUCK_WAIT).await;
                if let Some(why) = self.queue.obstacle_in(key) {
                    break why;
                }
            }
        };
        tokio::select! {
            biased;
            locked = self.keys.lock(&mut changes.locks, txn, Some(key), mode) => locked,
            why = stuck => {
                dtm_core::kit::Trouble::of(txn).note_outage();
                let why = format!("the key {} has writes that cannot be applied yet: {why}", quoted(key));
                Err(Error::store(self.name, why))
            }
        }
    }

    fn database(&self) -> &Database {
        &self.queue.sink
    }

    /// Gives the id of the database that has reserved the keys.
    async fn reserve(
        &self,
        xid: &Xid,
        steps: &[Step],
        reads: &[Read],
        reservation: &mut Reservation,
    ) -> Result<Option<String>, AbortReason> {
        let backoff = Backoff { first: Duration::from_millis(1), longest: RESERVATION_WAIT / 10 };
        let (start, mut refusals) = (Instant::now(), 0);
        let (kind, why): (_, BoxError) = loop {
            *reservation = Reservation::Asked;
            let mut verdict = self.database().vote(xid, steps, reads).await;
            if verdict.as_ref().err().is_none_or(|error| error.code().is_some()) {
                *reservation = Reservation::None;
            }
            // A store that is only read from may be a replica, or have no right to write.
            if steps.is_empty() && verdict.as_ref().is_err_and(cannot_write) {
                verdict = self.database().read_again(reads).await;
            }
            match verdict {
                Ok(Verdict::Unreserved) => return Ok(None),
                Ok(Verdict::Yes(voter)) => {
                    *reservation = Reservation::Held;
                    return Ok(voter);
                }
                Ok(Verdict::Reserved(_)) if start.elapsed() < RESERVATION_WAIT => {
                    refusals += 1;
                    sleep(backoff.after(refusals)).await;
                }
                Ok(Verdict::Reserved(why) | Verdict::Changed(why)) => {
                    break (AbortKind::PartSerial, why.into());
                }
                Ok(Verdict::Refused(why)) => break (AbortKind::Vetoed, why.into()),
                Err(error) if is_outage(&error) => break (AbortKind::CommFail, error.into()),
                Err(error) => break (AbortKind::Vetoed, error.into()),
            }
        };
        Err(AbortReason::new(kind).with_source(why))
    }

    fn restore_ticket(&self, cx: &Context, steps: Vec<Step>) -> Ticket<Database> {
        let bytes = cx.payload().map_or(0, <[u8]>::len);
        self.queue.restore(job(cx, Writes { steps, voter: None }, bytes), cx.place())
    }
}

fn job(cx: &Context, writes: Writes, bytes: usize) -> Job<Writes> {
    let lanes = writes.steps.iter().map(|step| step.key.as_slice().into()).collect();
    Job::new(*cx.xid(), lanes, bytes, writes)
}

fn cannot_write(error: &RedisError) -> bool {
    let is_denied = error.detail().is_some_and(|detail| detail.contains("executing the script"));
    is_denied || matches!(error.code(), Some("READONLY" | "NOPERM" | "NOREPLICAS" | "MISCONF"))
}
