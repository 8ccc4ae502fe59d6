//! Choosing which logs that have no owner to take over.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use dtm_core::internal::cluster::Coverage;
use dtm_core::internal::cluster::Ledger;
use dtm_core::{BoxError, FullText, LogId};
use tokio::time::{Instant, timeout};

use crate::db::{Line, on};
use crate::directory::Need;
use crate::keeper::{BEATS, Keeper};
use crate::logs::{self, Vacancy};
use crate::wards::Purpose;

/// Each costs a connection. Beyond these, a log with work displaces one that only greets.
const MAX_WARDS: usize = 32;
/// In leases: how long a node leaves a log alone after it could do only a part of its work.
const RESPITE: u32 = 8;
/// In looks at the table: how often to search for dead members' locks with no other cause.
const SWEEP_EVERY: u32 = 60;
/// How long an expired log waits for a member that can remove its marks.
const ABANDONED: Duration = Duration::from_secs(30 * 86_400);

/// What a member remembers of a log that has no owner.
struct Seen {
    seq: i64,
    ledger: Ledger,
    tried: Option<Instant>,
}

impl Keeper {
    pub async fn take_over(self: &Arc<Self>) {
        let (mut line, mut seen, mut failing) = (self.db.line(), HashMap::new(), false);
        for round in 1.. {
            let _ = timeout(self.term / BEATS, self.vacated.notified()).await;
            let result = self.look(&mut line, &mut seen, round % u64::from(SWEEP_EVERY) == 0).await;
            if let (Err(error), false) = (&result, failing) {
                tracing::warn!(error = error.full_text(), "cannot look for logs to take over");
            }
            failing = result.is_err();
        }
    }

    async fn look(
        self: &Arc<Self>,
        line: &mut Line,
        seen: &mut HashMap<LogId, Seen>,
        sweeps: bool,
    ) -> Result<(), BoxError> {
        let fenced = self.is_steady() && on!(line, |db| logs::fence(db, self.me, None).await)? > 0;
        if fenced || sweeps || !self.wards.lock().is_empty() {
            self.locks.sweep(line).await?;
        }
        let needs = std::mem::take(&mut *self.directory.wanted.lock());
        let (name, wanted) = (self.member.name(), Vec::from_iter(needs.keys().copied()));
        let vacancies = on!(line, |db| logs::vacancies(db, name, &wanted, self.retention).await)?;
        seen.retain(|log, seen| {
            seen.tried.is_some_and(|at| at.elapsed() < self.term * RESPITE)
                || vacancies.iter().any(|it| it.log == *log)
        });
        let mut result = Ok(());
        for vacancy in vacancies {
            let is_new = !self.wards.lock().contains_key(&vacancy.log);
            if is_new && self.member.is_open() && self.lease.is_held() {
                let is_wanted = needs
                    .get(&vacancy.log)
                    .is_some_and(|need| *need == Need::Answer || vacancy.is_namesake);
                result = result.and(self.consider(line, seen, vacancy, is_wanted).await);
            }
        }
        result
    }

    /// A log goes to a node that can do all of its work, and only later to one that can do some.
    async fn consider(
        self: &Arc<Self>,
        line: &mut Line,
        seen: &mut HashMap<LogId, Seen>,
        vacancy: Vacancy,
        is_wanted: bool,
    ) -> Result<(), BoxError> {
        let Vacancy { log, seq, idle, .. } = vacancy;
        if seen.get(&log).is_none_or(|seen| seen.seq != seq) {
            let (ledger, tried) =
                (logs::load(line, log).await?, seen.get(&log).and_then(|it| it.tried));
            seen.insert(log, Seen { seq, ledger, tried });
        }
        let Some(seen) = seen.get_mut(&log) else { return Ok(()) };
        let Some(purpose) = self.purpose_for(&vacancy, &seen.ledger, is_wanted) else {
            return Ok(());
        };
        let wards: Vec<_> = self.wards.lock().values().cloned().collect();
        let is_full = wards.len() >= MAX_WARDS;
        let displaces = || {
            let working = wards.iter().filter(|ward| !ward.is_finished()).count();
            (is_wanted || !seen.ledger.is_finished())
                && working < MAX_WARDS
                && wards.len() < 2 * MAX_WARDS
        };
        if is_full && !displaces() {
            return Ok(());
        }
        let rested = seen.tried.is_none_or(|at| at.elapsed() > self.term * RESPITE);
        match self.member.coverage(&seen.ledger) {
            Coverage::All if purpose != Purpose::Purge => {}
            Coverage::All if rested => seen.tried = Some(Instant::now()),
            Coverage::Some if rested && idle > self.term => seen.tried = Some(Instant::now()),
            _ => return Ok(()),
        }
        if self.adopt(log, purpose).await? && is_full {
            self.displaced.fetch_add(1, SeqCst);
        }
        Ok(())
    }

    /// What this member would take a log for, if anything.
    fn purpose_for(&self, vacancy: &Vacancy, ledger: &Ledger, is_wanted: bool) -> Option<Purpose> {
        let expired = vacancy.retired.and_then(|age| age.checked_sub(self.retention));
        match expired {
            _ if is_wanted || vacancy.retired.is_none() => Some(Purpose::Finish),
            None => None,
            Some(since) if !vacancy.fenced || since > ABANDONED => Some(Purpose::Delete),
            Some(_) => {
                // A member that has just started may still be declaring its stores.
                (vacancy.is_namesake && self.is_steady() && self.member.can_sweep(ledger))
                    .then_some(Purpose::Purge)
            }
        }
    }
}
