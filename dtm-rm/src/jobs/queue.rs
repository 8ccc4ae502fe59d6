//! What all handles of one queue on a node share, and what the node shows of it.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dtm_core::kit::{JobRepairs, LoopMeter, NodeRef};
use dtm_core::{BoxError, Error, FullText, LoopKind, LoopState, Name};
use parking_lot::Mutex;
use tokio::sync::{OnceCell, watch};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::Repairs;
use super::schedule::Schedules;
use super::table::{Table, state};
use crate::sql::encoding::decode;
use crate::sql::{Access, Carrier, Spelling};

const MAX_NAME: usize = 255;
const SURVEY: Duration = Duration::from_secs(1);
/// A job that has been due for this long is a problem.
const LATE: Duration = Duration::from_secs(60);
/// So is one that has been put off this often in a row, through no fault of its own.
const DELAYS: u32 = 6;

pub(crate) struct Queue {
    pub(super) name: String,
    pub(super) purpose: Purpose,
    /// It is set once its pledges have a meaning, so that they get no second one.
    pub(super) has_duty: OnceLock<()>,
    pub(super) node: NodeRef,
    /// Its workers take turns on this one's connection, with those of the store's other queues.
    pub(super) carrier: Arc<dyn Carrier>,
    /// This one's is for heartbeats and schedules, which must not wait for those.
    pub(super) upkeep: Arc<dyn Carrier>,
    pub(super) meter: Arc<LoopMeter>,
    /// It changes when this node has committed a job.
    pub(super) enqueued: watch::Sender<()>,
    pub(super) schedules: Schedules,
    /// True while the node sleeps and no job is due or running, so that workers leave the store alone.
    pub(super) resting: watch::Sender<bool>,
    /// It is cancelled if its store is withdrawn.
    pub(super) forgotten: CancellationToken,
    table: OnceCell<Table>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Jobs,
    /// These outlast any number of crashes, and are a problem whenever they keep failing.
    Pledges,
}

/// A node's queues, by the names of their stores and their own.
#[derive(Default)]
struct Queues(Mutex<BTreeMap<(Name, String), Opened>>);

struct Opened {
    queue: Arc<Queue>,
    _repairs: Arc<dyn JobRepairs>,
}

/// Stops the queues of a store that is withdrawn.
pub(crate) fn forget(node: &NodeRef, store: Name) {
    let queues = node.local::<Queues>();
    queues
        .0
        .lock()
        .extract_if(.., |(own, _), _| *own == store)
        .for_each(|(_, it)| it.queue.forgotten.cancel());
}

impl Queue {
    /// A store that was declared lazily gets its tables once it has been reached.
    pub(super) async fn open(
        node: &NodeRef,
        new_carrier: &(dyn Fn() -> Arc<dyn Carrier> + Sync),
        name: &str,
        purpose: Purpose,
    ) -> Result<Arc<Self>, Error> {
        if !(1..=MAX_NAME).contains(&name.len()) {
            return Err(Error::Limit(format!(
                "a queue's name has 1 to {MAX_NAME} bytes; change it"
            )));
        }
        let (queues, store) = (node.local::<Queues>(), new_carrier().name());
        let queue = {
            let mut queues = queues.0.lock();
            let sibling = queues.values().map(|it| &it.queue).find(|it| it.store() == store);
            let carriers = sibling.map_or_else(
                || [new_carrier(), new_carrier()],
                |it| [it.carrier.clone(), it.upkeep.clone()],
            );
            let start = || Self::start(node, carriers, name, purpose);
            queues.entry((store, name.into())).or_insert_with(start).queue.clone()
        };
        if queue.carrier.is_declared() {
            queue.table().await.map_err(|error| Error::store(store, error))?;
        }
        Ok(queue)
    }

    pub(super) fn store(&self) -> Name {
        self.carrier.name()
    }

    pub(super) async fn table(&self) -> Result<&Table, BoxError> {
        let open = || Box::pin(Table::open(&*self.carrier, self.node.service(), &self.name));
        self.table.get_or_try_init(open).await
    }

    /// Closes its connections if its node or its store has ended, since a handle may outlive those.
    pub(super) async fn rest_if_ended(&self) {
        if !self.node.is_open() || self.forgotten.is_cancelled() {
            tokio::join!(self.carrier.rest(), self.upkeep.rest());
        }
    }

    fn start(
        node: &NodeRef,
        [carrier, upkeep]: [Arc<dyn Carrier>; 2],
        name: &str,
        purpose: Purpose,
    ) -> Opened {
        let meter = node.add_loop(LoopKind::Jobs, name, &format!("`{}`", carrier.name()));
        meter.update(|info| info.state = LoopState::Standby);
        let (enqueued, schedules, resting, forgotten, table, has_duty) = Default::default();
        let (name, node) = (name.into(), node.clone());
        let queue = Arc::new(Self {
            name,
            purpose,
            has_duty,
            node,
            carrier,
            upkeep,
            meter,
            enqueued,
            schedules,
            resting,
            forgotten,
            table,
        });
        let (own, repairs): (_, Arc<dyn JobRepairs>) =
            (queue.clone(), Arc::new(Repairs::Queue(queue.clone())));
        queue.node.add_jobs(Arc::downgrade(&repairs));
        queue.node.spawn(async move {
            let work = async { tokio::join!(own.watch(), own.schedules.keep(&own)) };
            tokio::select! {
                _ = own.forgotten.run_until_cancelled(work) => {}
                () = own.node.closing() => {}
            }
            own.rest_if_ended().await;
        });
        Opened { queue, _repairs: repairs }
    }

    /// Keeps its figures current. Counting takes at most a twentieth of the time.
    async fn watch(&self) {
        let problem = self.meter.problem();
        loop {
            let start = Instant::now();
            let found = self.survey().await;
            let pause = if found.is_ok() { SURVEY.max(start.elapsed() * 20) } else { SURVEY };
            match found.unwrap_or_else(|error| Some(error.full_text())) {
                Some(why) => _ = problem.set(why),
                None => problem.clear(),
            }
            sleep(pause).await;
            if self.node.is_asleep() {
                let _ = self.rest_until_needed().await;
            }
        }
    }

    /// Returns at once if a job is due, or any worker has one.
    async fn rest_until_needed(&self) -> Result<(), BoxError> {
        let (table, mut enqueued) = (self.table().await?, self.enqueued.subscribe());
        let (Spelling { now_in_ms: now, begin_reading, .. }, jobs) =
            (table.spelling, table.through("own", "due"));
        let of_queue = format!("FROM {jobs} WHERE queue = {} AND state", table.queue);
        let waits = [state::READY, state::BEHIND, state::RETRYING]
            .map(|state| format!("SELECT min(due) - {now} {of_queue} = {state}; "));
        let sql = format!("{}SELECT 0 {of_queue} > {} LIMIT 1", waits.concat(), state::FAILED);
        let mut pause = Duration::MAX;
        for row in self.carrier.send(Access::Visit, table.whole(begin_reading, &sql)).await? {
            let wait = row.optional_number::<i64>(0)?;
            pause = wait.map_or(pause, |it| pause.min(Duration::from_millis(it.max(0) as u64)));
        }
        if pause > SURVEY {
            self.resting.send_replace(true);
            tokio::select! {
                () = self.node.awake() => {}
                _ = enqueued.changed() => {}
                () = sleep(pause.saturating_sub(SURVEY)) => {}
            }
            self.resting.send_replace(false);
        }
        Ok(())
    }

    /// It gives the queue's problem, and reads no job that is for later.
    async fn survey(&self) -> Result<Option<String>, BoxError> {
        let table = self.table().await?;
        let (Spelling { now_in_ms: now, begin_reading, .. }, jobs) =
            (table.spelling, table.through("own", "due"));
        let of = |states: &str| {
            format!("FROM {jobs} WHERE queue = {} AND state IN ({states})", table.queue)
        };
        let [ready, behind, retrying, failed] =
            [state::READY, state::BEHIND, state::RETRYING, state::FAILED].map(|it| it.to_string());
        let put_off = if self.purpose == Purpose::Jobs { "delays" } else { "delays + failures" };
        let sql = format!(
            "SELECT count(*), {now} - min(due) {} AND due <= (SELECT {now}); \
             SELECT count(*), (SELECT error {retrying} AND {put_off} >= {DELAYS} LIMIT 1) {retrying}; \
             SELECT count(*), (SELECT error {failed} LIMIT 1) {failed}",
            of(&format!("{ready}, {behind}, {retrying}")),
            retrying = of(&retrying),
            failed = of(&failed),
        );
        let rows = self.carrier.send(Access::Visit, table.whole(begin_reading, &sql)).await?;
        let [due, retrying, failed] = &rows[..] else {
            return Err("its jobs cannot be counted".into());
        };
        let oldest =
            Duration::from_millis(due.optional_number::<i64>(1)?.unwrap_or(0).max(0) as u64);
        let (lag, retries, failures) = (due.number(0)?, retrying.number(0)?, failed.number(0)?);
        self.meter.update(|it| {
            (it.lag, it.oldest, it.retrying, it.failed) = (Some(lag), oldest, retries, failures)
        });
        let late = (oldest >= LATE).then(|| {
            format!(
                "{lag} jobs wait, the oldest for {} s; check that a worker runs, and keeps up",
                oldest.as_secs()
            )
        });
        let delayed = retrying.bytes(1).ok().map(|why| format!("a job waits: {}", decode(why)));
        let lost = failed
            .bytes(1)
            .ok()
            .map(|why| format!("{failures} jobs have failed for good, as with: {}", decode(why)));
        let problems = Vec::from_iter([delayed, late, lost].into_iter().flatten());
        Ok((!problems.is_empty()).then(|| problems.join("; ") + "; see `dtm jobs`"))
    }
}
