//! Locks that all members share.
//!
//! Each top-level resource is one row. A member changes it under an advisory lock: it loads the
//! row into the same pure table that a single process uses, plays its own requests, and stores the
//! result. The [`Desk`] keeps this member's side, and queues those requests. Playing one twice does
//! no harm, so after any failure the member simply tries again.

mod desk;
mod row;
mod sync;

use std::sync::Arc;
use std::time::Duration;

use desk::Desk;
use dtm_core::internal::cluster::{Entropy, Lease, Member};
use dtm_core::{BoxError, LogId};
use dtm_lock::internal::{Notice, manager_over, with_backend};
use dtm_lock::{LockManager, ResourceInfo};
use row::Loaded;
use sqlx::{PgConnection, query_as, query_scalar};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use crate::db::{Db, Line, PATIENCE, on};

/// Each has a connection, once it has been needed.
const WORKERS: usize = 3;
const PAUSE: Duration = Duration::from_millis(200);
/// How long a request waits before the member looks for a cycle through other resources.
const SUSPICION: Duration = Duration::from_millis(250);

/// A namespace's length, the namespace, and a top-level name.
type Key = Vec<u8>;

#[derive(Clone)]
pub(crate) struct Locks {
    me: LogId,
    pub manager: LockManager,
    work: Arc<Notify>,
}

impl Locks {
    pub fn new(me: LogId, lease: Arc<Lease>) -> Self {
        let work = Arc::new(Notify::new());
        // So that listings rarely show two members' owners under one number.
        let first_owner = (Entropy::default().number() % 1_000_000) * 1_000_000_000;
        Self { me, manager: manager_over(Desk::new(lease, work.clone()), first_owner), work }
    }

    pub fn attach(&self, member: Member) {
        self.desk(|desk| desk.member = Some(member));
    }

    pub async fn run(&self, db: &Db, beat: Duration) {
        let worker = async |_| {
            let mut line = db.line();
            loop {
                match self.sync_next(&mut line).await {
                    None => self.work.notified().await,
                    Some(false) => sleep(PAUSE).await,
                    Some(true) => {}
                }
            }
        };
        let watcher = async {
            let mut line = db.line();
            loop {
                sleep(beat.min(SUSPICION * 2)).await;
                // This also finds holders that have died.
                self.desk(Desk::refresh_waiting);
                self.break_deadlocks(&mut line).await;
            }
        };
        tokio::join!(futures::future::join_all((0..WORKERS).map(worker)), watcher);
    }

    /// Ends every lock here, since nothing renews the lease any more.
    pub fn stop(&self) {
        self.desk(Desk::stop);
    }

    /// Ends every lock, and sends the releases that are still queued if it `may`.
    pub async fn close(&self, line: &mut Line, may: bool) {
        self.stop();
        let flush = async { while may && self.sync_next(line).await == Some(true) {} };
        let _ = timeout(PATIENCE, flush).await;
        self.desk(|desk| desk.member = None);
    }

    /// Reads these rows again.
    pub fn refresh(&self, keys: impl IntoIterator<Item = Key>) {
        self.desk(|desk| keys.into_iter().for_each(|key| desk.touch(key)));
    }

    pub fn refresh_all(&self) {
        self.refresh(self.desk(|desk| desk.keys()));
    }

    /// Has every task that waits on a lock look again.
    pub fn wake_all(&self) {
        self.desk(Desk::wake_all);
    }

    /// Clears dead members out of rows that nobody else is looking at.
    pub async fn sweep(&self, line: &mut Line) -> Result<(), BoxError> {
        let sql = "SELECT key FROM dtm_locks WHERE NOT members <@ ARRAY(SELECT id FROM dtm_logs WHERE owner = id) ORDER BY random() LIMIT 1000";
        let keys: Vec<Key> = on!(line, |db| query_scalar(sql).fetch_all(db).await)?;
        self.refresh(keys);
        Ok(())
    }

    /// Looks at all contended rows as one table. Each member sees the same victim in a cycle, which
    /// is its latest request, and only the victim's own member acts.
    pub async fn break_deadlocks(&self, line: &mut Line) {
        let mut waits = Default::default();
        if self.desk(|desk| desk.has_waited(SUSPICION))
            && let Ok(mut all) =
                on!(line, |db| load(db, "SELECT key, state FROM dtm_locks WHERE waiting").await)
        {
            all.table.break_cycles(all.waiting_by_age());
            while let Some(notice) = all.table.next_notice() {
                if let Notice::Victim(id, reason) = notice
                    && let Some(lock) = all.stored(id).filter(|lock| lock.member == self.me)
                {
                    self.desk(|desk| desk.sacrifice(lock.number, lock.serial, reason));
                }
            }
            waits = all.table.waits();
        }
        self.desk(|desk| desk.waits = waits);
    }

    /// `None` if there is nothing to do, and otherwise whether it was done.
    async fn sync_next(&self, line: &mut Line) -> Option<bool> {
        let (key, intents) = self.desk(Desk::next_job)?;
        let result = on!(line, |db| sync::sync(db, self.me, &key, &intents).await);
        let done = result.is_ok();
        self.desk(|desk| desk.finish_job(key, intents.len(), result));
        Some(done)
    }

    fn desk<T>(&self, change: impl FnOnce(&mut Desk) -> T) -> T {
        with_backend(&self.manager, change)
    }
}

pub(crate) async fn list(connection: &mut PgConnection) -> Result<Vec<ResourceInfo>, BoxError> {
    Ok(load(connection, "SELECT key, state FROM dtm_locks").await?.table.list())
}

/// Where a member hears that one of its rows has changed.
pub(crate) fn channel(member: LogId) -> String {
    format!("dtm_{member}")
}

async fn load(connection: &mut PgConnection, sql: &'static str) -> Result<Loaded, BoxError> {
    let rows: Vec<(Key, Vec<u8>)> = query_as(sql).fetch_all(connection).await?;
    let mut all = Loaded::new(usize::MAX, 0);
    rows.iter().try_for_each(|(key, state)| all.load(key, state))?;
    Ok(all)
}
