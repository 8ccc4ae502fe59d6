//! The task that takes a worker's jobs from the table, and records what has become of them.
//!
//! It looks without holding a lock, chooses, and then claims what is still free. A job that it finds
//! behind another of its key is put out of the way, so that a stuck key costs a look nothing. Whoever finishes
//! a job of that key, or has put one away, then looks at the key's first.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use dtm_core::kit::Backoff;
use dtm_core::{BoxError, FullText, LoopState};
use tokio::sync::{OwnedMutexGuard, mpsc};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::Queue;
use super::heartbeat::{Heartbeat, LEASE};
use super::statements::{AT_ONCE, Candidate, Claimed, Fate, Hold, Statements};
use crate::sql::Access;

/// Between looks for other processes' jobs.
const POLL: Duration = Duration::from_millis(250);
/// Between looks while jobs trickle in, so that they are taken in batches.
const PACE: Duration = Duration::from_millis(4);
/// The same once it has finished this many quick jobs lately, and so is not idle.
const BUSY_PACE: Duration = Duration::from_millis(20);
const BUSY: usize = 32;
/// A job is quick if it is over this soon after its claim. A worker takes as many jobs ahead as it has
/// finished quickly within such a time, and with no more bytes than this.
const QUICK: Duration = Duration::from_millis(50);
const BYTES_AHEAD: usize = 16 << 20;
const SWEEP: Duration = Duration::from_secs(1);
const FAILING: Backoff = Backoff::millis(20, 2_000);
/// A job that was under way at this many deaths runs beside no other such job on its node.
const SUSPECT: u32 = 2;

pub(super) struct Dispatcher {
    pub queue: Arc<Queue>,
    pub concurrency: usize,
    /// With this time, it takes only what is due by then, and ends when there is no more.
    pub frame: Option<i64>,
    pub claimed: mpsc::UnboundedSender<Claimed>,
    pub fates: mpsc::UnboundedReceiver<(i64, Fate)>,
}

#[derive(Default)]
struct Alone(Arc<tokio::sync::Mutex<()>>);

#[derive(Default)]
struct Desk {
    /// By their rows.
    running: HashMap<i64, Taken>,
    /// What is not recorded yet.
    fates: Vec<(Hold, Fate)>,
    /// The keys whose first job may be free to run.
    lanes: HashSet<i64>,
    /// When jobs come due that it has put off only briefly.
    alarms: BTreeSet<Instant>,
    /// How many more jobs it looks at than it has room for, while it finds some to put away.
    beyond: usize,
    next_sweep: Option<Instant>,
    /// When the latest quick jobs were over.
    quick: VecDeque<Instant>,
}

struct Taken {
    at: Instant,
    hold: Hold,
    lane: Option<i64>,
    _alone: Option<OwnedMutexGuard<()>>,
}

impl Dispatcher {
    /// It ends once the node shuts down and no job runs, or the worker has gone. It fails only in a frame.
    pub async fn run(mut self) -> Result<(), BoxError> {
        let (queue, heartbeat, mut desk) = (self.queue.clone(), Heartbeat::new(), Desk::default());
        let ended = tokio::select! {
            ended = self.dispatch(&heartbeat, &mut desk) => ended,
            never = heartbeat.keep(&queue) => match never {},
        };
        while let Ok((row, fate)) = self.fates.try_recv() {
            desk.note(row, fate);
        }
        desk.fates.extend(desk.running.drain().map(|(_, taken)| (taken.hold, Fate::GivenBack)));
        let leave = async {
            self.statements(&heartbeat).await?.settle_and_look(&desk.fates, 0, &[], 0).await?;
            heartbeat.end(&queue).await
        };
        let left = timeout(LEASE, leave).await.unwrap_or_else(|late| Err(late.into()));
        queue.rest_if_ended().await;
        if self.frame.is_some() {
            return ended.and(left);
        }
        queue.meter.update(|info| info.state = LoopState::Standby);
        Ok(())
    }

    async fn dispatch(&mut self, heartbeat: &Heartbeat, desk: &mut Desk) -> Result<(), BoxError> {
        let queue = self.queue.clone();
        let (problem, mut enqueued, mut failures) =
            (queue.meter.problem(), queue.enqueued.subscribe(), 0);
        heartbeat.await_beat(POLL * 8).await;
        let mut statements = None;
        loop {
            let (start, is_open) =
                (Instant::now(), queue.node.is_open() && !queue.forgotten.is_cancelled());
            while let Ok((row, fate)) = self.fates.try_recv() {
                desk.note(row, fate);
            }
            if self.claimed.is_closed() || !is_open && desk.running.is_empty() {
                return Ok(());
            }
            enqueued.mark_unchanged();
            let cycle = async {
                let statements = match &mut statements {
                    Some(statements) => statements,
                    none => none.insert(Self::statements_in(&queue, heartbeat, self.frame).await?),
                };
                self.cycle(statements, heartbeat, desk, is_open).await
            };
            match cycle.await {
                Ok(has_more) => {
                    failures = 0;
                    problem.clear();
                    if has_more {
                        continue;
                    }
                }
                Err(error) if self.frame.is_some() => return Err(error),
                Err(error) => {
                    failures += 1;
                    let (store, error) = (queue.store(), error.full_text());
                    if failures > 1 && problem.set(format!("its worker fails: {error}")) {
                        tracing::warn!(%store, queue = queue.name, ?error, "cannot take jobs, and will try again");
                    }
                    desk.next_sweep = None;
                    sleep(FAILING.after(failures)).await;
                    continue;
                }
            }
            if self.frame.is_some() && desk.running.is_empty() {
                return Ok(());
            }
            if *queue.resting.borrow() && desk.running.is_empty() && desk.fates.is_empty() {
                self.rest(heartbeat).await;
                continue;
            }
            desk.alarms = desk.alarms.split_off(&start);
            let (is_full, next) = (desk.running.len() >= self.concurrency, start + POLL);
            tokio::select! {
                fate = self.fates.recv() => fate.into_iter().for_each(|(row, fate)| desk.note(row, fate)),
                _ = enqueued.changed(), if !is_full => {}
                () = queue.node.closing(), if is_open => {}
                () = sleep_until(desk.alarms.first().map_or(next, |alarm| next.min(*alarm))) => {}
            }
            if !is_full && desk.lanes.is_empty() {
                sleep_until(start + if desk.quick.len() < BUSY { PACE } else { BUSY_PACE }).await;
            }
        }
    }

    /// Leaves the store alone for as long as the queue rests.
    async fn rest(&self, heartbeat: &Heartbeat) {
        let (queue, mut resting) = (&self.queue, self.queue.resting.subscribe());
        let pause = heartbeat.turn.lock().await;
        tokio::join!(queue.carrier.rest(), queue.upkeep.rest());
        tokio::select! {
            _ = resting.wait_for(|is_resting| !is_resting) => {}
            () = queue.node.closing() => return,
            () = queue.forgotten.cancelled() => return,
            () = self.claimed.closed() => return,
        }
        drop(pause);
        heartbeat.await_beat(POLL * 8).await;
    }

    /// True if there may be more to take at once.
    async fn cycle(
        &self,
        statements: &Statements<'_>,
        heartbeat: &Heartbeat,
        desk: &mut Desk,
        is_open: bool,
    ) -> Result<bool, BoxError> {
        if is_open && desk.next_sweep.is_none_or(|at| at <= Instant::now()) {
            let start = Instant::now();
            let known =
                desk.running.keys().copied().chain(desk.fates.iter().map(|(hold, _)| hold.row));
            statements
                .free_orphans(&Vec::from_iter(known), heartbeat.may_judge().then_some(LEASE))
                .await?;
            desk.lanes.extend(statements.unattended_lanes().await?);
            desk.next_sweep = Some(Instant::now() + (start.elapsed() * 20).clamp(SWEEP, 5 * SWEEP));
        }
        if is_open && !heartbeat.is_alive() {
            return Err("its heartbeat does not reach the store".into());
        }
        while desk.quick.pop_front_if(|at| at.elapsed() > QUICK).is_some() {}
        let free = self.concurrency.saturating_sub(desk.running.len());
        let most = if is_open { self.concurrency + desk.quick.len() } else { 0 };
        let room = most.saturating_sub(desk.running.len()).min(AT_ONCE);
        let alone = self.queue.node.local::<Alone>().0.clone();
        let most_crashes = if alone.try_lock().is_ok() { i32::MAX as u32 } else { SUSPECT - 1 };
        let lanes = Vec::from_iter(desk.lanes.iter().copied().take(room));
        let limit = if room > 0 { (room + desk.beyond).min(AT_ONCE) } else { 0 };
        let mut found =
            statements.settle_and_look(&desk.fates, limit, &lanes, most_crashes).await?;
        for (_, fate) in desk.fates.drain(..) {
            if let Fate::Failed { pause, .. } | Fate::Delayed { pause, .. } = fate {
                desk.alarms.extend((pause < POLL).then(|| Instant::now() + pause));
            }
        }
        lanes.iter().for_each(|lane| _ = desk.lanes.remove(lane));
        found.retain(|job| !desk.running.contains_key(&job.id));
        found.sort_by_key(|job| (job.due, job.id));

        let (mut chosen, mut behind, mut taken_lanes, mut turn) =
            (Vec::new(), Vec::new(), HashSet::new(), None);
        let mut bytes = 0;
        for Candidate { id, lane, crashes, size, is_first, is_behind, .. } in found {
            bytes += size;
            if !is_first || lane.is_some_and(|lane| !taken_lanes.insert(lane)) {
                behind.extend((!is_behind).then_some(id));
                desk.lanes.extend(lane.filter(|_| !is_behind));
            } else if chosen.len() == room || chosen.len() >= free && bytes > BYTES_AHEAD {
                desk.lanes.extend(lane.filter(|_| is_behind));
            } else if crashes < SUSPECT {
                chosen.push(id);
            } else if let Ok(guard) = alone.clone().try_lock_owned() {
                chosen.push(id);
                turn = Some((id, guard));
            }
        }
        behind.truncate(AT_ONCE);
        desk.beyond = 2 * behind.len();
        if chosen.is_empty() && behind.is_empty() {
            return Ok(room > 0 && !desk.lanes.is_empty());
        }
        let claimed = statements.claim(&chosen, &behind).await?;
        let is_short = claimed.len() < chosen.len() || !behind.is_empty() || !desk.lanes.is_empty();
        for job in claimed {
            let (row, _alone) =
                (job.hold.row, turn.take_if(|(id, _)| *id == job.hold.row).map(|(_, it)| it));
            desk.running.insert(row, Taken { at: job.at, hold: job.hold, lane: job.lane, _alone });
            if job.has_clashed {
                desk.note(row, Fate::Clashed);
            } else if self.claimed.send(job).is_err() {
                desk.note(row, Fate::GivenBack);
            }
        }
        let has_room = desk.running.len() < self.concurrency;
        Ok(has_room && (is_short || chosen.len() == room || !desk.fates.is_empty()))
    }

    async fn statements(&self, heartbeat: &Heartbeat) -> Result<Statements<'_>, BoxError> {
        Self::statements_in(&self.queue, heartbeat, self.frame).await
    }

    async fn statements_in<'q>(
        queue: &'q Queue,
        heartbeat: &Heartbeat,
        frame: Option<i64>,
    ) -> Result<Statements<'q>, BoxError> {
        let (table, worker) = (queue.table().await?, heartbeat.worker);
        let Some(time) = frame else {
            queue.meter.update(|info| info.state = LoopState::Running);
            return Ok(Statements {
                queue,
                table,
                worker,
                now: table.spelling.now_in_ms.into(),
                last_id: i64::MAX,
            });
        };
        let sql = format!(
            "SELECT {}, coalesce(max(id), 0) FROM {}",
            table.spelling.now_in_ms, table.jobs
        );
        let row = queue
            .carrier
            .send(Access::Read, sql)
            .await?
            .pop()
            .ok_or("it does not tell the time")?;
        Ok(Statements {
            queue,
            table,
            worker,
            now: time.max(row.number(0)?).to_string(),
            last_id: row.number(1)?,
        })
    }
}

impl Desk {
    fn note(&mut self, row: i64, fate: Fate) {
        if let Some(Taken { at, hold, lane, .. }) = self.running.remove(&row) {
            let is_quick = at.elapsed() < QUICK && matches!(fate, Fate::Done | Fate::Gone);
            self.quick.extend(is_quick.then(Instant::now));
            self.lanes.extend(lane);
            self.fates.push((hold, fate));
        }
    }
}
