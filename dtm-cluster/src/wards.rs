//! Working on a log that was taken over, and retiring it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use dtm_core::internal::cluster::{Ledger, Marks, OpenLog, Ward};
use dtm_core::{BoxError, LogId};
use tokio::sync::OwnedRwLockReadGuard;
use tokio::time::{Instant, sleep};

use crate::db::{PATIENCE, on};
use crate::keeper::Keeper;
use crate::logs::{self, Tenure};
use crate::writer::{Release, Writer};

/// How long a finished ward stays for nodes that have not heard where it is.
const GREETING: Duration = Duration::from_secs(120);
/// How long it stays even if its place is needed.
const FIRST_GREETING: Duration = Duration::from_secs(3);
const LOOK: Duration = Duration::from_millis(100);

/// Why a log is taken.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Finish,
    /// It has been retired for long enough. It goes once its marks have gone from every store.
    Purge,
    /// The same, whether or not this member has its stores.
    Delete,
    /// For an operator, until the node stops.
    Hold,
}

impl Purpose {
    fn deletes(self) -> bool {
        matches!(self, Self::Purge | Self::Delete)
    }
}

impl Keeper {
    /// Takes a log that has no owner. False if it has one. Once polled, it goes on if it is
    /// dropped, since a log that was taken and forgotten would have to wait out its lease.
    pub async fn adopt(self: &Arc<Self>, log: LogId, purpose: Purpose) -> Result<bool, BoxError> {
        let working = self.working.clone().read_owned().await;
        tokio::spawn(self.clone().take(log, purpose, working)).await?
    }

    async fn take(
        self: Arc<Self>,
        log: LogId,
        purpose: Purpose,
        working: OwnedRwLockReadGuard<()>,
    ) -> Result<bool, BoxError> {
        let mut line = self.db.line();
        let taken = on!(&mut line, |db| logs::take(db, log, self.me, self.term).await)?;
        let Some(tenure) = taken else { return Ok(false) };
        self.reading.lock().insert(log);
        let read = self.member.unless_halted(logs::load(&mut line, log)).await;
        self.reading.lock().remove(&log);
        let read = read.unwrap_or_else(|| Ok(Ledger::default()));
        let ledger = match read {
            Ok(ledger) if !self.member.is_halted() => ledger,
            unused => {
                let _ = on!(&mut line, PATIENCE, |db| logs::put_back(db, tenure).await);
                return unused.map(|_| false);
            }
        };
        tracing::info!(%log, unfinished = ledger.unfinished(), "taking over a log");
        let mut writer = Writer::new(line, tenure, ledger.clone());
        let marks = if tenure.fenced && !purpose.deletes() { Marks::Keep } else { Marks::Remove };
        let taken = OpenLog { id: log, ledger, queue: writer.queue.clone() };
        let ward = Arc::new(self.member.adopt(taken, marks));
        self.wards.lock().insert(log, ward.clone());
        let release = Release(writer.queue.clone());
        tokio::spawn(async move {
            let work = async {
                let finished = self.member.unless_halted(self.finish(&ward, tenure, purpose)).await;
                ward.halt();
                finished == Some(true)
            };
            let write = async { (writer.run().await, ward.halt()).0 };
            let (finished, intact) = tokio::join!(work, write);
            self.wards.lock().remove(&log);
            if intact {
                let deletes = finished && (purpose.deletes() || writer.is_spent());
                writer.close(deletes).await;
            }
            drop((ward, release, working));
        });
        Ok(true)
    }

    /// Works on a ward until it should be let go, and says whether it is finished.
    async fn finish(&self, ward: &Ward, tenure: Tenure, purpose: Purpose) -> bool {
        let (start, mut told) = (Instant::now(), None);
        while !ward.is_halted() {
            ward.tend().await;
            let finished = ward.is_finished();
            if told != Some(finished) && ward.flush().await {
                let tell = on!(&mut *self.directory.line.lock().await, |db| logs::set_finished(
                    db, tenure, finished
                )
                .await);
                told = tell.ok().map(|()| finished);
            }
            let age = start.elapsed();
            if purpose != Purpose::Hold
                && told == Some(true)
                && self.has_answered(ward, purpose, age)
            {
                return ward.sweep().await || purpose != Purpose::Purge;
            } else if purpose != Purpose::Hold && !finished && age > self.term && ward.lacks_means()
            {
                break;
            }
            sleep((age / 10).clamp(LOOK, LOOK * 10)).await;
        }
        false
    }

    /// Whether a finished ward has stayed long enough for its contacts' questions.
    fn has_answered(&self, ward: &Ward, purpose: Purpose, age: Duration) -> bool {
        let gives_way = || {
            let take_one = |count: usize| count.checked_sub(1);
            age > FIRST_GREETING && self.displaced.fetch_update(SeqCst, SeqCst, take_one).is_ok()
        };
        // A node that was told of the move needs a moment to ask its question.
        !ward.has_contacts()
            || age > GREETING
            || age > self.term && (ward.has_greeted() || purpose.deletes())
            || gives_way()
    }
}
