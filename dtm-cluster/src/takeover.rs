//! Taking over the logs that have no owner, and retiring them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use dtm_core::internal::log::Ledger;
use dtm_core::internal::{Coverage, Ward};
use dtm_core::{BoxError, LogId};
use tokio::time::{Instant, sleep, timeout};

use crate::db::{Session, on};
use crate::keeper::{BEATS, Keeper};
use crate::logs::{self, Tenure, Vacancy};
use crate::writer::{Release, Writer};

/// Each costs a connection.
const MAX_WARDS: usize = 32;
/// How long a finished ward stays for nodes that have not heard where it is.
const GREETING: Duration = Duration::from_secs(120);
/// In leases: how long a node leaves a log alone after it could do only a part of its work.
const RESPITE: u32 = 8;
const LOOK: Duration = Duration::from_millis(100);
/// In looks at the table: how often to search for dead members' locks with no other cause.
const SWEEP_EVERY: u32 = 60;

/// What a member remembers of a log that has no owner.
struct Seen {
    seq: i64,
    ledger: Ledger,
    tried: Option<Instant>,
}

impl Keeper {
    pub async fn take_over(self: &Arc<Self>) {
        let (mut session, mut seen, mut failing) = (self.db.session(), HashMap::new(), false);
        for round in 1.. {
            let _ = timeout(self.term / BEATS, self.vacated.notified()).await;
            let result =
                self.look(&mut session, &mut seen, round % u64::from(SWEEP_EVERY) == 0).await;
            if let (Err(error), false) = (&result, failing) {
                tracing::warn!(%error, "cannot look for logs to take over");
            }
            failing = result.is_err();
        }
    }

    /// Takes a log that has no owner. False if it has one.
    pub async fn adopt(
        self: &Arc<Self>,
        session: &mut Session,
        log: LogId,
        role: Role,
    ) -> Result<bool, BoxError> {
        let working = self.working.clone().read_owned().await;
        let Some(tenure) = on!(session, |db| logs::take(db, log, self.me, self.term).await)? else {
            return Ok(false);
        };
        let ledger = on!(session, self.term, |db| logs::read(db, log).await)?;
        tracing::info!(%log, unfinished = ledger.entries().len(), "taking over a log");
        let mut writer = Writer::new(self.db.session(), tenure, ledger.clone());
        let keeps_marks = tenure.fenced && role != Role::Purge;
        let ward = Arc::new(self.member.adopt(log, ledger, writer.queue.clone(), keeps_marks));
        self.wards.lock().insert(log, ward.clone());
        let (keeper, release) = (self.clone(), Release(writer.queue.clone()));
        tokio::spawn(async move {
            let work = async {
                let finished =
                    keeper.member.unless_halted(keeper.finish(&ward, tenure, role)).await;
                ward.halt();
                finished == Some(true)
            };
            let write = async { (writer.run().await, ward.halt()).0 };
            let (finished, intact) = tokio::join!(work, write);
            keeper.wards.lock().remove(&log);
            if intact {
                let deletes = finished && (role == Role::Purge || writer.is_spent());
                writer.close(deletes).await;
            }
            drop((ward, release, working));
        });
        Ok(true)
    }

    async fn look(
        self: &Arc<Self>,
        session: &mut Session,
        seen: &mut HashMap<LogId, Seen>,
        sweeps: bool,
    ) -> Result<(), BoxError> {
        let fenced =
            self.is_steady() && on!(session, |db| logs::fence(db, self.me, None).await)? > 0;
        if fenced || sweeps || !self.wards.lock().is_empty() {
            self.locks.sweep(session).await?;
        }
        let wanted = Vec::from_iter(std::mem::take(&mut *self.directory.wanted.lock()));
        let vacancies = on!(session, |db| logs::vacancies(
            db,
            self.member.labels().0,
            &wanted,
            self.retention
        )
        .await)?;
        seen.retain(|log, seen| {
            seen.tried.is_some_and(|at| at.elapsed() < self.term * RESPITE)
                || vacancies.iter().any(|it| it.log == *log)
        });
        let mut result = Ok(());
        for vacancy in vacancies {
            let room = self.wards.lock().len() < MAX_WARDS
                && !self.wards.lock().contains_key(&vacancy.log);
            if room && self.member.is_open() && self.lease.is_held() {
                result = result.and(self.consider(session, seen, vacancy).await);
            }
        }
        result
    }

    /// A log goes to a node that can do all of its work, and only later to one that can do some.
    async fn consider(
        self: &Arc<Self>,
        session: &mut Session,
        seen: &mut HashMap<LogId, Seen>,
        vacancy: Vacancy,
    ) -> Result<(), BoxError> {
        let Vacancy { log, seq, expired, idle } = vacancy;
        if seen.get(&log).is_none_or(|seen| seen.seq != seq) {
            let (ledger, tried) = (
                on!(session, |db| logs::read(db, log).await)?,
                seen.get(&log).and_then(|it| it.tried),
            );
            seen.insert(log, Seen { seq, ledger, tried });
        }
        let Some(seen) = seen.get_mut(&log) else { return Ok(()) };
        let rested = seen.tried.is_none_or(|at| at.elapsed() > self.term * RESPITE);
        match self.member.coverage(&seen.ledger) {
            Coverage::All => {}
            Coverage::Some if rested && idle > self.term => seen.tried = Some(Instant::now()),
            _ => return Ok(()),
        }
        self.adopt(session, log, if expired { Role::Purge } else { Role::Finish }).await.map(drop)
    }

    /// Works on a ward until it should be let go, and says whether it is finished.
    async fn finish(&self, ward: &Ward, tenure: Tenure, role: Role) -> bool {
        let (start, mut told) = (Instant::now(), None);
        while !ward.is_halted() {
            ward.tend().await;
            let finished = ward.is_finished();
            if told != Some(finished) && ward.flush().await {
                let tell = on!(&mut *self.directory.session.lock().await, |db| logs::set_finished(
                    db, tenure, finished
                )
                .await);
                told = tell.ok().map(|()| finished);
            }
            let age = start.elapsed();
            // A node that was told of the move needs a moment to ask its question.
            let answered =
                !ward.has_contacts() || age > GREETING || age > self.term && ward.has_greeted();
            if role != Role::Hold && told == Some(true) && answered {
                ward.sweep().await;
                return true;
            } else if role != Role::Hold && !finished && age > self.term && ward.is_stranded() {
                break;
            }
            sleep((age / 10).clamp(LOOK, LOOK * 10)).await;
        }
        false
    }
}

/// Why a log is taken.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    Finish,
    /// To remove its marks and then itself, since it has been retired for long enough.
    Purge,
    /// For an operator, until the node stops.
    Hold,
}
