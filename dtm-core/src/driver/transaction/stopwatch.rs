//! A transaction's metrics and spans. `docs/operating.md` lists them.

use std::time::Duration;

use futures::future::BoxFuture;
use metrics::{counter, histogram};
use tracing::Instrument;

use super::{Inner, Transaction, Who};
use crate::base::Trouble;
use crate::driver::trace::TARGET;
use crate::protocol::{Call, Machine, OutcomeKind, Stage, Time};

/// Which phase a transaction is in, and since when.
#[derive(Default)]
pub(super) struct Stopwatch {
    /// `None` for a transaction from before a restart, which is not timed.
    phase: Option<Phase>,
    began: Time,
    since: Time,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Work,
    Vote,
    Decide,
    Deliver,
    Finished,
}

impl Stopwatch {
    pub fn start(now: Time) -> Self {
        Self { phase: Some(Phase::Work), began: now, since: now }
    }
}

impl Phase {
    fn of(machine: &Machine) -> Self {
        match machine.stage() {
            _ if machine.is_finished() => Self::Finished,
            Stage::Active => Self::Work,
            Stage::Ending | Stage::Preparing | Stage::ForcingPrepared => Self::Vote,
            Stage::Decided(_) => Self::Deliver,
            _ => Self::Decide,
        }
    }
}

impl Transaction {
    /// How long it has waited for a verdict or for acknowledgements, if it does.
    pub fn waiting_for_others(&self) -> Option<Duration> {
        let Stopwatch { phase, since, .. } = self.inner.lock().stopwatch;
        let waits = phase.is_none_or(|phase| phase >= Phase::Decide);
        waits.then(|| self.host.timers().now().saturating_sub(since))
    }

    /// Records the end of a phase, if the latest step has ended one.
    pub(super) fn measure(&self, inner: &mut Inner, now: Time) {
        let (next, Stopwatch { phase, began, since }) =
            (Phase::of(&inner.machine), &inner.stopwatch);
        let Some(ended) = phase.filter(|phase| *phase < next) else { return };
        // Threads read the time before they take the lock, so they may arrive out of order.
        let (now, began) = (now.max(*since), *began);
        // Literal labels need no allocation.
        let phases = match ended {
            Phase::Work => histogram!("dtm_phase_seconds", "phase" => "work"),
            Phase::Vote => histogram!("dtm_phase_seconds", "phase" => "vote"),
            Phase::Decide => histogram!("dtm_phase_seconds", "phase" => "decide"),
            _ => histogram!("dtm_phase_seconds", "phase" => "deliver"),
        };
        phases.record(now.saturating_sub(*since));
        if let Stage::Decided(outcome) = inner.machine.stage()
            && ended < Phase::Deliver
        {
            self.count_outcome(inner, outcome);
            let tally = self.host.tally();
            tally.add(outcome, now.saturating_sub(began), !inner.slots.is_empty());
            if let Some(reason) = &inner.reason {
                let trouble = self.locals().get::<Trouble>();
                tally.note_abort(reason, trouble.is_some_and(|it| it.has_met_outage()));
            }
        }
        inner.stopwatch = Stopwatch { phase: Some(next), began, since: now };
    }

    /// Runs a call to a party in a span of its own.
    pub(super) fn traced<T: 'static>(
        &self,
        who: Who,
        call: Call,
        future: BoxFuture<'static, T>,
    ) -> BoxFuture<'static, T> {
        if self.span.is_disabled() {
            return future;
        }
        let span = tracing::info_span!(target: TARGET, parent: &self.span, "participant", name = %who, ?call);
        Box::pin(future.instrument(span))
    }

    fn count_outcome(&self, inner: &Inner, outcome: OutcomeKind) {
        let reason = inner.reason.as_ref().map_or("", |reason| reason.kind().as_str());
        let outcomes = match outcome {
            OutcomeKind::Commit => {
                counter!("dtm_outcomes_total", "outcome" => "commit", "reason" => "")
            }
            OutcomeKind::Abort => {
                counter!("dtm_outcomes_total", "outcome" => "abort", "reason" => reason)
            }
            OutcomeKind::Lost => {
                counter!("dtm_outcomes_total", "outcome" => "unknown", "reason" => "")
            }
        };
        outcomes.increment(1);
        tracing::debug!(target: TARGET, parent: &self.span, verdict = ?outcome, reason, "decided");
    }
}
