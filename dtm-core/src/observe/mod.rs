//! Metrics, spans and the node's own counts. `docs/operating.md` lists the metrics.

mod health;
mod tally;

use std::time::Duration;

use futures::future::BoxFuture;
pub use health::Health;
use metrics::{counter, histogram};
pub use tally::Counts;
pub(crate) use tally::Tally;
use tracing::{Instrument, Span};

use crate::TxnId;
use crate::driver::{Core, Transaction, Who};
use crate::protocol::{Call, OutcomeKind, Stage, Time};

/// Which phase a transaction is in, and since when. One from before a restart is not timed.
#[derive(Default)]
pub(crate) struct Clock {
    running: bool,
    phase: u8,
    began: Time,
    since: Time,
}

impl Clock {
    pub fn start(now: Time) -> Self {
        Self { running: true, phase: 0, began: now, since: now }
    }

    /// Since when it has waited for nobody but other parties, if it does.
    pub fn ending_since(&self) -> Option<Time> {
        (!self.running || self.phase >= 2).then_some(self.since)
    }
}

impl Transaction {
    pub(crate) fn observe(&self, core: &mut Core, now: Time) {
        let (stage, clock) = (core.machine.stage(), &mut core.clock);
        let phase = match stage {
            _ if core.machine.is_finished() => 4,
            Stage::Active => 0,
            Stage::Ending | Stage::Preparing | Stage::ForcingPrepared => 1,
            Stage::Decided(_) => 3,
            _ => 2,
        };
        if !clock.running || phase <= clock.phase {
            return;
        }
        // Threads read the time before they take the lock, so they may arrive out of order.
        let now = now.max(clock.since);
        // Literal labels need no allocation.
        let phases = match clock.phase {
            0 => histogram!("dtm_phase_seconds", "phase" => "work"),
            1 => histogram!("dtm_phase_seconds", "phase" => "vote"),
            2 => histogram!("dtm_phase_seconds", "phase" => "decide"),
            _ => histogram!("dtm_phase_seconds", "phase" => "deliver"),
        };
        phases.record(now.saturating_sub(clock.since));
        if let (Stage::Decided(verdict), 0..3) = (stage, clock.phase) {
            let reason = core.reason.as_ref().map_or("", |reason| reason.kind().as_str());
            let outcomes = match verdict {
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
            tracing::debug!(parent: &self.span, ?verdict, reason, "decided");
            self.host.tally.add(verdict, now.saturating_sub(clock.began));
        }
        (clock.phase, clock.since) = (phase, now);
    }

    /// Runs a call to a party in a span of its own.
    pub(crate) fn traced<T: 'static>(
        &self,
        who: &Who,
        call: Call,
        future: BoxFuture<'static, T>,
    ) -> BoxFuture<'static, T> {
        if self.span.is_disabled() {
            return future;
        }
        Box::pin(
            future.instrument(
                tracing::info_span!(parent: &self.span, "participant", name = %who, ?call),
            ),
        )
    }
}

/// `trace_id` is the same on every node, and is the transaction's id unless it began in a trace.
pub(crate) fn span(id: TxnId, class: Option<&str>, trace_parent: Option<&str>) -> Span {
    if !tracing::span_enabled!(tracing::Level::INFO) {
        return Span::none();
    }
    let own = || id.0.simple().to_string();
    let trace = || trace_parent.and_then(|it| it.get(3..35)).map_or_else(own, Into::into);
    tracing::info_span!("transaction", txn = %id, class, trace_id = trace())
}

/// Reports one durable write of the log.
pub fn batch_written(records: usize, took: Duration) {
    histogram!("dtm_log_sync_seconds").record(took);
    histogram!("dtm_log_batch_records").record(records as f64);
}
