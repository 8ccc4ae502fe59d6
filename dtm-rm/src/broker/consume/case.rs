//! One message, from its first attempt to its last.
//!
//! Its failures are counted in a note in the inbox's table. A *suspect* is a message that may have been
//! under way when a process died. Each attempt at one is noted beforehand as a crash, and that is taken
//! back when the attempt ends. Other messages cost no note unless they fail.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use dtm_core::kit::{Backoff, LoopEvent, LoopMeter, LoopProblem, NodeRef};
use dtm_core::{BoxError, Error, FullText, TxnRef};
use tokio::sync::Semaphore;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::AsideCopy;
use crate::handling::{Attempt, Ending, MAX_CRASHES, jittered};
use crate::inbox::{Consumer, Key, Noted};

const NOTES_KEPT: Duration = Duration::from_secs(366 * 86_400);
const HINDERED: Backoff = Backoff::millis(20, 2_000);
/// So many conflicts in a row are a problem.
const CONFLICTS: u32 = 10;

#[derive(Default)]
pub(crate) struct Case {
    /// Its mark. With none, it cannot be handled once.
    pub own: Option<Key>,
    /// Its mark for version 0.1.
    pub shared: Option<Key>,
    /// The mark of having set this delivery of it aside.
    pub copy: Option<Key>,
    /// The header `dtm-origin` for such a copy.
    pub origin: Option<String>,
    pub trace_parent: Option<String>,
    /// Why it must be set aside with no attempt.
    pub verdict: Option<String>,
    /// It was replayed for another subscriber.
    pub is_for_another: bool,
    pub is_suspect: bool,
    /// While this is true, it is a suspect too. The first message that proves new clears it.
    pub is_first: Option<Arc<AtomicBool>>,
    /// It was finished so long ago that its mark may have expired.
    pub is_old: bool,
}

/// What the cases of one loop share.
pub(crate) struct Court {
    pub meter: Arc<LoopMeter>,
    /// One for each handler that may run.
    slots: Semaphore,
    /// The latest attempt did not get as far as its mark.
    pub is_inbox_down: AtomicBool,
}

/// Messages that have been under way at a crash take turns on the whole node, so that only the one to
/// blame is at the next.
#[derive(Default)]
struct Alone(tokio::sync::Mutex<()>);

#[derive(Clone, Copy, Default)]
struct Counts {
    failures: u32,
    crashes: u32,
    /// Only this shows that a message which has no mark was not handled. Any other note may be left over.
    was_set_aside: bool,
}

struct Hearing<'a> {
    consumer: &'a Consumer,
    court: &'a Court,
    case: &'a Case,
    problem: LoopProblem,
    /// `None` until its note has been read.
    noted: Option<Noted>,
    counts: Counts,
    /// Why it is to be set aside.
    verdict: Option<String>,
    is_retry: bool,
}

enum Step {
    Over(LoopEvent),
    Again(Duration),
    Hindered { why: String, is_conflict: bool },
}

impl Court {
    pub fn new(meter: Arc<LoopMeter>, concurrency: usize) -> Self {
        Self { meter, slots: Semaphore::new(concurrency), is_inbox_down: false.into() }
    }
}

impl Case {
    /// True once it has been handled or set aside, and false if `stop` or the node's shutdown came first.
    pub async fn see_through<'m, F, G>(
        &self,
        (consumer, court): (&Consumer, &Court),
        stop: &CancellationToken,
        body: &'m [u8],
        handler: impl Fn() -> F,
        set_aside: impl Fn(TxnRef, AsideCopy<'m>) -> G,
    ) -> bool
    where
        F: Future<Output = Result<(), BoxError>>,
        G: Future<Output = Result<(), Error>>,
    {
        let nameless = || self.own.is_none().then(|| "it has no id to tell a repeat by".into());
        let mut hearing = Hearing {
            consumer,
            court,
            case: self,
            problem: court.meter.problem(),
            noted: None,
            counts: Counts::default(),
            verdict: self.verdict.clone().or_else(nameless),
            is_retry: false,
        };
        let mut hindrances = 0;
        loop {
            let Some(slot) = consumer.until(stop, court.slots.acquire()).await else {
                return false;
            };
            let step = match hearing.verdict.clone() {
                _ if self.is_for_another => Ok(Step::Over(LoopEvent::Repeat)),
                Some(why) => Ok(Box::pin(hearing.set_aside(body, &why, &set_aside)).await),
                None => Box::pin(hearing.try_once(&handler)).await,
            };
            drop(slot);
            let unnoted =
                |error: BoxError| Step::Hindered { why: error.full_text(), is_conflict: false };
            let pause = match step.unwrap_or_else(unnoted) {
                Step::Over(event) => {
                    court.meter.count(event);
                    if event != LoopEvent::Repeat {
                        self.is_first.as_ref().inspect(|is_first| is_first.store(false, Relaxed));
                    }
                    return true;
                }
                Step::Again(pause) => pause,
                Step::Hindered { why, is_conflict } => {
                    hindrances += 1;
                    if (!is_conflict || hindrances >= CONFLICTS)
                        && NodeRef::of(&consumer.node).is_open()
                        && hearing.problem.set(format!("a message waits: {why}"))
                    {
                        tracing::warn!(?why, "a message waits, and will be tried again");
                    }
                    jittered(HINDERED.after(hindrances))
                }
            };
            hearing.is_retry = true;
            if consumer.until(stop, sleep(pause)).await.is_none() {
                return false;
            }
        }
    }
}

impl Hearing<'_> {
    /// It fails if the note cannot be read or written beforehand.
    async fn try_once<F>(&mut self, handler: &impl Fn() -> F) -> Result<Step, BoxError>
    where
        F: Future<Output = Result<(), BoxError>>,
    {
        let (case, alone) = (self.case, NodeRef::of(&self.consumer.node).local::<Alone>());
        let is_first = case.is_first.as_ref().is_some_and(|it| it.load(Relaxed));
        let mut _turn = None;
        if case.is_suspect || is_first || self.counts.crashes > 0 {
            if self.read().await?.is_marked || case.is_old && !self.counts.was_set_aside {
                let _ = self.write(None).await;
                return Ok(Step::Over(LoopEvent::Repeat));
            }
            let crashes = self.counts.crashes;
            if crashes >= MAX_CRASHES {
                self.verdict = Some(format!("its process has died {crashes} times while it ran"));
                return Ok(Step::Again(Duration::ZERO));
            }
            if crashes > 0 {
                _turn = Some(alone.0.lock().await);
            }
            self.write(Some(Counts { crashes: crashes + 1, ..self.counts })).await?;
        }
        let ending = self.attempt(case.own.as_ref(), case.shared.as_ref(), |_| handler()).await;
        if matches!(ending, Ending::Failed(_)) {
            let _ = self.read().await;
        }
        self.counts.crashes = 0;
        let step = match ending {
            Ending::Failed(failure) => {
                self.court.meter.count(LoopEvent::Failure);
                let (failures, why) = (self.counts.failures.saturating_add(1), &failure.why);
                tracing::warn!(failures, ?why, "a message's transaction failed");
                self.problem.set(format!("a message has failed {failures} times: {why}"));
                let pause = self.consumer.policy.pause_after(failures, &failure);
                (self.counts.failures, self.verdict) =
                    (failures, pause.is_none().then_some(failure.why));
                Step::Again(pause.unwrap_or_default())
            }
            other => Step::after(other, LoopEvent::Handled),
        };
        // If this fails, the counts in memory still hold.
        let _ = self.write(Some(self.counts).filter(|_| !matches!(step, Step::Over(_)))).await;
        Ok(step)
    }

    /// It leaves the message unmarked, so that a replay or a rewind can still handle it.
    async fn set_aside<'m, G>(
        &mut self,
        body: &'m [u8],
        why: &str,
        publish: &impl Fn(TxnRef, AsideCopy<'m>) -> G,
    ) -> Step
    where
        G: Future<Output = Result<(), Error>>,
    {
        let whole = AsideCopy::whole(body, why, self.case.origin.as_deref());
        let mut step = Step::Again(Duration::ZERO);
        for copies in [whole.parts(), vec![whole]].into_iter().rev() {
            let publish_all = |txn: TxnRef| async move {
                for copy in copies {
                    publish(txn.clone(), copy).await?;
                }
                Ok(())
            };
            let ending = self.attempt(self.case.copy.as_ref(), None, publish_all).await;
            let is_refused = matches!(ending, Ending::Failed(_));
            step = Step::after(ending, LoopEvent::GivenUp);
            if !is_refused {
                break;
            }
        }
        if let Step::Over(_) = step {
            tracing::error!(to = self.consumer.set_aside_to, why, "a message was set aside");
            self.problem.set(format!("a message was set aside: {why}"));
            // If it comes again it has all of its attempts, but only one more crash.
            let crashes = self.counts.crashes.min(MAX_CRASHES - 1);
            let _ = self.read().await;
            let _ = self.write(Some(Counts { failures: 0, crashes, was_set_aside: true })).await;
        }
        step
    }

    async fn attempt<F>(
        &self,
        own: Option<&Key>,
        shared: Option<&Key>,
        work: impl FnOnce(TxnRef) -> F,
    ) -> Ending
    where
        F: Future<Output = Result<(), BoxError>>,
    {
        let (Consumer { node, inbox, policy, .. }, is_marked) =
            (self.consumer, &AtomicBool::new(false));
        let (trace_parent, problem) = (self.case.trace_parent.as_deref(), &self.problem);
        let attempt = Attempt {
            node,
            policy,
            class: inbox.name(),
            trace_parent,
            is_retry: self.is_retry,
            problem,
        };
        let mark_and_work = |txn: TxnRef| async move {
            let is_new = match own {
                Some(own) => inbox.mark_keys(&txn, own, shared).await?,
                None => true,
            };
            is_marked.store(true, Relaxed);
            self.court.is_inbox_down.store(false, Relaxed);
            if is_new {
                work(txn).await?;
            }
            Ok(is_new)
        };
        match attempt.run(mark_and_work).await {
            Ending::Failed(crate::handling::Failure { why, .. }) | Ending::Hindered(why)
                if !is_marked.load(Relaxed) =>
            {
                self.court.is_inbox_down.store(true, Relaxed);
                Ending::Hindered(why)
            }
            ending => ending,
        }
    }

    async fn read(&mut self) -> Result<&Noted, BoxError> {
        if let (None, Some(own)) = (&self.noted, &self.case.own) {
            let noted = self.consumer.inbox.read(own).await;
            self.court.is_inbox_down.store(noted.is_err(), Relaxed);
            let note = self.noted.insert(noted?).note.unwrap_or(0);
            let failures = self.counts.failures.max((note >> 32) as u32);
            self.counts = Counts { failures, crashes: note as u32, was_set_aside: note >> 64 != 0 };
        }
        Ok(self.noted.get_or_insert_default())
    }

    /// It does nothing unless the note has been read.
    async fn write(&mut self, counts: Option<Counts>) -> Result<(), BoxError> {
        let (Some(own), Some(noted)) = (&self.case.own, &mut self.noted) else { return Ok(()) };
        let note = counts.map(|it| {
            u128::from(it.was_set_aside) << 64
                | u128::from(it.failures) << 32
                | u128::from(it.crashes)
        });
        self.consumer.inbox.note(own, noted, note, NOTES_KEPT).await
    }
}

impl Step {
    /// `success` is what a commit means.
    fn after(ending: Ending, success: LoopEvent) -> Self {
        match ending {
            Ending::Committed => Self::Over(success),
            Ending::Needless => Self::Over(LoopEvent::Repeat),
            Ending::Conflict(why) => Self::Hindered { why, is_conflict: true },
            // After a doubt, the inbox tells the next attempt how it ended.
            Ending::Hindered(why) | Ending::InDoubt(why) => {
                Self::Hindered { why, is_conflict: false }
            }
            Ending::Failed(failure) => Self::Hindered { why: failure.why, is_conflict: false },
        }
    }
}
