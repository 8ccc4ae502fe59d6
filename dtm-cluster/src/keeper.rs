//! A member's own tasks: writing its log, renewing its leases, and hearing notifications.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use dtm_core::internal::cluster::{Lease, Member, Ward};
use dtm_core::{FullText, LogId};
use parking_lot::Mutex;
use sqlx::postgres::PgListener;
use tokio::sync::{Notify, RwLock};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::db::{Db, PATIENCE, on};
use crate::directory::Directory;
use crate::locks::Locks;
use crate::logs;
use crate::writer::{Release, Writer};

/// A lease is renewed this many times in its length.
pub(crate) const BEATS: u32 = 8;

pub(crate) struct Keeper {
    pub me: LogId,
    pub db: Db,
    pub member: Member,
    pub directory: Arc<Directory>,
    pub locks: Locks,
    pub lease: Arc<Lease>,
    pub term: Duration,
    pub retention: Duration,
    /// Since when its renewals have gone through without a break.
    pub steady_since: Mutex<Instant>,
    pub wards: Mutex<BTreeMap<LogId, Arc<Ward>>>,
    /// The logs that it has taken and is still reading, which may outlast a lease.
    pub reading: Mutex<BTreeSet<LogId>>,
    /// How many wards that only greet are to make room for ones with work.
    pub displaced: AtomicUsize,
    /// Each ward's task holds a share until it has let go of its log.
    pub working: Arc<RwLock<()>>,
    pub vacated: Notify,
}

impl Keeper {
    /// Runs until the node stops or loses its log, and then hands everything over.
    pub async fn run(self: Arc<Self>, mut writer: Writer, takes_over: bool) {
        let _release = Release(writer.queue.clone());
        let (this, member) = (self.clone(), self.member.clone());
        tokio::spawn(async move {
            let takeover = async {
                if takes_over {
                    this.take_over().await;
                }
            };
            let locks = this.locks.run(&this.db, this.term / BEATS);
            member
                .unless_halted(async {
                    tokio::join!(this.renew(), this.listen(), this.watch_lease(), takeover, locks)
                })
                .await;
            this.locks.stop();
        });
        let intact = writer.run().await;
        self.member.halt();
        self.locks.close(&mut writer.line, intact).await;
        let _wards_gone = self.working.write().await;
        if intact {
            let spent = writer.is_spent();
            writer.close(spent).await;
        }
    }

    /// Whether it has been in touch long enough to judge others. After an outage of the database
    /// every lease has lapsed, and their owners must get the chance to renew.
    pub fn is_steady(&self) -> bool {
        self.lease.is_held() && self.steady_since.lock().elapsed() >= self.term
    }

    /// By this node's clock the lease ends a little early, and counts from before the request.
    pub fn renewed(&self, sent: Instant) {
        if self.lease.until() < Instant::now() + self.term / 2 {
            *self.steady_since.lock() = Instant::now();
        }
        self.lease.set(sent + self.term - self.term / BEATS);
    }

    async fn renew(&self) {
        let mut line = self.db.line();
        loop {
            let sent = Instant::now();
            let reading = Vec::from_iter(self.reading.lock().iter().map(|log| (*log, 0)));
            let loads =
                Vec::from_iter(BTreeMap::from_iter(reading.into_iter().chain(self.member.loads())));
            match on!(&mut line, self.term / 2, |db| logs::renew(
                db,
                self.me,
                self.term,
                &self.member,
                &loads
            )
            .await)
            {
                Ok(kept) if !kept.contains(&self.me) => {
                    tracing::error!(log = %self.me, "another member has taken this node's log over; restart it");
                    return self.member.halt();
                }
                Ok(kept) => {
                    let lost = loads.iter().filter(|(log, _)| !kept.contains(log));
                    let lost: Vec<_> =
                        lost.filter_map(|(log, _)| self.wards.lock().get(log).cloned()).collect();
                    lost.iter().for_each(|ward| ward.halt());
                    self.renewed(sent);
                }
                Err(error) => {
                    tracing::debug!(error = error.full_text(), "cannot renew the lease");
                    *self.steady_since.lock() = Instant::now();
                }
            }
            sleep_until(sent + self.term / BEATS).await;
        }
    }

    async fn watch_lease(&self) {
        loop {
            sleep_until(self.lease.until()).await;
            if !self.lease.is_held() {
                self.locks.wake_all();
                sleep(self.term / BEATS).await;
            }
        }
    }

    /// Notifications only make things quicker. Everything that waits for one also looks by itself.
    async fn listen(&self) {
        loop {
            if let Err(error) = self.hear().await {
                tracing::debug!(error = error.full_text(), "cannot listen for notifications");
            }
            sleep(self.term / BEATS).await;
        }
    }

    async fn hear(&self) -> Result<(), dtm_core::BoxError> {
        let (own, me) = (crate::locks::channel(self.me), self.me.to_string());
        let mut listener = PgListener::connect_with(&self.db.pool()).await?;
        timeout(PATIENCE, listener.listen_all(["dtm_logs", "dtm_waits", &own])).await??;
        self.locks.refresh_all();
        loop {
            let Ok(heard) = timeout(PATIENCE, listener.try_recv()).await else {
                timeout(PATIENCE, sqlx::raw_sql("SELECT").execute(&mut listener)).await??;
                continue;
            };
            let heard = heard?.ok_or("the connection was lost")?;
            match heard.channel() {
                "dtm_logs" => self.vacated.notify_one(),
                "dtm_waits" if heard.payload() != me => self.member.share_waits(),
                "dtm_waits" => {}
                _ => self.locks.refresh(hex::decode(heard.payload()).ok()),
            }
        }
    }
}
