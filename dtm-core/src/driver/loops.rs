//! The consumer loops and job queues of a node, as its health and its metrics show them.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use metrics::{Counter, counter, gauge};
use parking_lot::Mutex;

use crate::manager::JobRepairs;

/// A consumer loop or a queue of jobs, at one moment. Its counts are those of this process.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LoopInfo {
    /// Whether it has messages or jobs.
    pub kind: LoopKind,
    /// The name of its inbox, or of its queue of jobs.
    pub name: String,
    /// Its store, and for a consumer what it reads there.
    pub source: String,
    /// What it is doing.
    pub state: LoopState,
    /// What holds it up, or needs an operator.
    pub problem: Option<String>,
    /// Its latest problem or failure, even if that is over.
    pub last_error: Option<String>,
    /// How many messages or due jobs wait, if that is known.
    pub lag: Option<u64>,
    /// How long the oldest job that waits has been due.
    pub oldest: Duration,
    /// How many of the queue's jobs wait for another attempt, on any replica.
    pub retrying: u64,
    /// How many of the queue's jobs have failed for good, on any replica.
    pub failed: u64,
    /// How many have had their effect.
    pub handled: u64,
    /// How many were dropped, since they had had it before.
    pub repeats: u64,
    /// How many attempts have failed by the message's or the job's own fault.
    pub failures: u64,
    /// How many were set aside, or have failed for good.
    pub given_up: u64,
}

/// What a loop works on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LoopKind {
    /// A broker's messages.
    Consumer,
    /// A queue of jobs.
    Jobs,
}

/// What a loop is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LoopState {
    /// It has not reached its stores yet.
    Starting,
    /// It takes work as that comes.
    Running,
    /// It leaves the work to other processes for now.
    Standby,
    /// Some or all of its work has a problem.
    HeldUp,
}

/// What has become of an attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "`LoopInfo` describes their counts")]
pub enum LoopEvent {
    Handled,
    Repeat,
    Failure,
    GivenUp,
}

/// Where a loop reports to its node. The node shows it until it is dropped.
pub struct LoopMeter {
    info: Mutex<LoopInfo>,
    problems: Mutex<BTreeMap<u64, String>>,
    next_problem: AtomicU64,
    /// By [`LoopEvent`].
    counters: [Counter; 4],
}

/// One thing that may go wrong in a loop. It is over once this is dropped.
#[derive(Debug)]
pub struct LoopProblem {
    meter: Arc<LoopMeter>,
    number: u64,
}

#[derive(Default)]
pub(crate) struct Loops {
    meters: Mutex<Vec<Weak<LoopMeter>>>,
    queues: Mutex<Vec<Weak<dyn JobRepairs>>>,
}

impl LoopMeter {
    /// Changes what is shown.
    pub fn update(&self, change: impl FnOnce(&mut LoopInfo)) {
        change(&mut self.info.lock());
    }

    /// Adds one to the event's count.
    pub fn count(&self, event: LoopEvent) {
        self.counters[event as usize].increment(1);
        let info = &mut *self.info.lock();
        *match event {
            LoopEvent::Handled => &mut info.handled,
            LoopEvent::Repeat => &mut info.repeats,
            LoopEvent::Failure => &mut info.failures,
            LoopEvent::GivenUp => &mut info.given_up,
        } += 1;
    }

    /// A place for a problem, which is empty at first.
    pub fn problem(self: &Arc<Self>) -> LoopProblem {
        LoopProblem { meter: self.clone(), number: self.next_problem.fetch_add(1, Relaxed) }
    }

    pub(crate) fn new(kind: LoopKind, name: &str, source: &str) -> Arc<Self> {
        let info = LoopInfo::starting(kind, name, source);
        let counters = ["handled", "repeat", "failure", "given_up"].map(|event| {
            counter!(
                "dtm_loop_events_total",
                &[info.labels(), vec![("event", event.into())]].concat()
            )
        });
        let (problems, next_problem) = Default::default();
        Arc::new(Self { info: info.into(), problems, next_problem, counters })
    }

    fn info(&self) -> LoopInfo {
        let (mut info, problems) = (self.info.lock().clone(), self.problems.lock());
        if let Some(first) = problems.values().next() {
            info.state = LoopState::HeldUp;
            info.problem = Some(match problems.len() - 1 {
                0 => first.clone(),
                more => format!("{first} (and {more} more)"),
            });
        }
        info
    }
}

impl Drop for LoopMeter {
    fn drop(&mut self) {
        let LoopInfo { kind, name, source, .. } = self.info.get_mut();
        LoopInfo::starting(*kind, name, source).set_gauges();
    }
}

impl fmt::Debug for LoopMeter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.info().fmt(f)
    }
}

impl LoopProblem {
    /// Shows `why` in the node's health. True if nothing was shown here before.
    pub fn set(&self, why: String) -> bool {
        self.meter.update(|info| info.last_error = Some(why.clone()));
        self.meter.problems.lock().insert(self.number, why).is_none()
    }

    /// Says that it is over.
    pub fn clear(&self) {
        self.meter.problems.lock().remove(&self.number);
    }
}

impl Drop for LoopProblem {
    fn drop(&mut self) {
        self.clear();
    }
}

impl Loops {
    pub fn add(&self, meter: &Arc<LoopMeter>) {
        let mut all = self.meters.lock();
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(meter));
    }

    pub fn all(&self) -> Vec<LoopInfo> {
        self.meters.lock().iter().filter_map(Weak::upgrade).map(|meter| meter.info()).collect()
    }

    pub fn add_queue(&self, queue: Weak<dyn JobRepairs>) {
        self.queues.lock().push(queue);
    }

    pub fn queues(&self) -> Vec<Arc<dyn JobRepairs>> {
        self.queues.lock().iter().filter_map(Weak::upgrade).collect()
    }
}

impl LoopInfo {
    pub(super) fn set_gauges(&self) {
        let labels = self.labels();
        gauge!("dtm_loop_lag", &labels).set(self.lag.unwrap_or(0) as f64);
        gauge!("dtm_loop_running", &labels).set(u8::from(self.state == LoopState::Running));
        gauge!("dtm_loop_held_up", &labels).set(u8::from(self.state == LoopState::HeldUp));
        if self.kind == LoopKind::Jobs {
            gauge!("dtm_jobs_oldest_seconds", &labels).set(self.oldest);
            gauge!("dtm_jobs_retrying", &labels).set(self.retrying as f64);
            gauge!("dtm_jobs_failed", &labels).set(self.failed as f64);
        }
    }

    /// Its problem, as the node's health words it.
    pub(super) fn complaint(&self) -> Option<String> {
        let Self { name, source, problem, .. } = self;
        let what = if self.kind == LoopKind::Jobs { "queue of jobs" } else { "consumer" };
        Some(format!("the {what} {name:?} on {source} is held up: {}", problem.as_ref()?))
    }

    fn starting(kind: LoopKind, name: &str, source: &str) -> Self {
        Self {
            kind,
            name: name.into(),
            source: source.into(),
            state: LoopState::Starting,
            problem: None,
            last_error: None,
            lag: None,
            oldest: Duration::ZERO,
            retrying: 0,
            failed: 0,
            handled: 0,
            repeats: 0,
            failures: 0,
            given_up: 0,
        }
    }

    fn labels(&self) -> Vec<(&'static str, String)> {
        let Self { kind, name, source, .. } = self;
        vec![("kind", kind.to_string()), ("name", name.clone()), ("source", source.clone())]
    }
}

impl fmt::Display for LoopKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Consumer => "consumer",
            Self::Jobs => "jobs",
        })
    }
}

impl fmt::Display for LoopState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Starting => "starting",
            Self::Running => "running",
            Self::Standby => "standby",
            Self::HeldUp => "held-up",
        })
    }
}
