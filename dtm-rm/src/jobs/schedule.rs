//! Jobs that are enqueued again and again.
//!
//! The store keeps only when each schedule last gave a job. So replicas whose schedules differ, as in a
//! deploy, still agree, and one that is taken out of the code just stops.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use croner::Cron;
use dtm_core::{BoxError, Error, FullText};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;
use uuid::Uuid;

use super::Queue;
use super::job::{Encoded, millis};
use super::table::Author;
use crate::sql::{Access, Spelling};

const MAX_NAME: usize = 255;
/// The longest sleep, since the store's clock may be set.
const LOOK: Duration = Duration::from_secs(60);

/// The times at which [`Jobs::schedule`](super::Jobs::schedule) enqueues a job.
#[derive(Clone, Debug)]
pub struct Schedule(Times);

#[derive(Clone, Debug)]
enum Times {
    /// In milliseconds.
    Every(i64),
    Cron(Box<Cron>, TimeZone),
}

#[derive(Default)]
pub(super) struct Schedules {
    entries: Mutex<BTreeMap<String, Arc<Entry>>>,
    changed: Notify,
}

struct Entry {
    name: String,
    schedule: Schedule,
    job: Encoded,
}

impl Schedule {
    /// At each multiple of `interval` since 1970, so that an hour means on the hour. The shortest is 10 ms.
    pub fn every(interval: Duration) -> Self {
        Self(Times::Every(millis(interval).max(10)))
    }

    /// At the times of a cron pattern, on the clocks of a zone such as `Europe/Berlin` or `UTC`.
    ///
    /// The pattern has five fields, or six with the seconds first, or is one such as `@daily`. A fixed
    /// time that the clocks skip comes just after the gap, and one that they repeat comes once.
    pub fn cron(pattern: &str, zone: &str) -> Result<Self, Error> {
        let malformed = |error| {
            Error::Invalid(format!(
                "{pattern:?} is not a cron pattern ({error}); write one such as \"30 9 * * MON-FRI\""
            ))
        };
        let unknown = |_| {
            Error::Invalid(format!(
                "{zone:?} is not a time zone; name one such as \"Europe/Berlin\" or \"UTC\""
            ))
        };
        let schedule = Self(Times::Cron(
            Box::new(pattern.trim().parse().map_err(malformed)?),
            TimeZone::get(zone.trim()).map_err(unknown)?,
        ));
        let never = || {
            Error::Invalid(format!("the cron pattern {pattern:?} has no time to come; correct it"))
        };
        schedule.after(crate::outbox::now()).ok_or_else(never)?;
        Ok(schedule)
    }

    /// The first time after `time`. Both are milliseconds since 1970.
    fn after(&self, time: i64) -> Option<i64> {
        match &self.0 {
            Times::Every(interval) => Some((time / interval + 1) * interval),
            Times::Cron(pattern, zone) => {
                let start =
                    Timestamp::from_second(time / 1_000).ok()?.to_zoned_datetime(zone.clone());
                Some(pattern.find_next_occurrence(&start, false).ok()?.timestamp().as_millisecond())
            }
        }
    }
}

pub(super) async fn add(
    queue: &Queue,
    name: &str,
    schedule: Schedule,
    mut job: Encoded,
) -> Result<(), Error> {
    if !(1..=MAX_NAME).contains(&name.len()) {
        return Err(Error::Limit(format!(
            "a schedule's name has 1 to {MAX_NAME} bytes; change it"
        )));
    }
    job.unique.get_or_insert_with(|| format!("schedule {name}"));
    let entry = Arc::new(Entry { name: name.into(), schedule, job });
    if queue.carrier.is_declared() {
        entry.tick(queue, None).await.map_err(|error| Error::store(queue.store(), error))?;
    }
    queue.schedules.entries.lock().insert(name.into(), entry);
    queue.schedules.changed.notify_one();
    Ok(())
}

impl Schedules {
    pub async fn keep(&self, queue: &Queue) {
        let problem = queue.meter.problem();
        loop {
            let pause =
                self.tick(queue, None).await.inspect(|_| problem.clear()).unwrap_or_else(|error| {
                    problem.set(format!("its schedules fail: {}", error.full_text()));
                    LOOK / 60
                });
            let is_asleep = queue.node.is_asleep();
            if is_asleep {
                queue.upkeep.rest().await;
            }
            let pause = if is_asleep { pause } else { pause.min(LOOK) };
            let _ = timeout(pause, self.changed.notified()).await;
        }
    }

    /// Enqueues what is due at `time`, or now, and says how long it is until the next.
    pub async fn tick(&self, queue: &Queue, time: Option<i64>) -> Result<Duration, BoxError> {
        let (entries, mut pause) =
            (Vec::from_iter(self.entries.lock().values().cloned()), Duration::MAX);
        for entry in entries {
            pause = pause.min(entry.tick(queue, time).await?);
        }
        Ok(pause)
    }
}

impl Entry {
    async fn tick(&self, queue: &Queue, time: Option<i64>) -> Result<Duration, BoxError> {
        let table = queue.table().await?;
        let Spelling { begin, begin_lazily, now_in_ms, unless_there, .. } = table.spelling;
        let (clocks, id) = (&table.clocks, table.number_for("schedule", &self.name));
        let unique = table.unique(self.job.unique.as_deref().unwrap_or_default());
        let ask = format!(
            "{begin_lazily}; INSERT INTO {clocks} VALUES ({id}, {now_in_ms}, 0){unless_there}; COMMIT; \
             SELECT seen, {now_in_ms}, (SELECT 1 FROM {} WHERE uniq = '{unique}') FROM {clocks} WHERE id = {id}",
            table.jobs
        );
        let row = queue.upkeep.send(Access::Write, ask).await?.pop().ok_or("its row has gone")?;
        let (mut last, now): (i64, i64) = (row.number(0)?, time.map_or(row.number(1), Ok)?);
        if self.schedule.after(last).is_some_and(|next| next <= now) {
            let (ticker, author) = (
                fastrand::i64(1..),
                Author { txn: Uuid::now_v7().to_string(), trace_parent: "", awaits: &[] },
            );
            let mut enqueue = format!(
                "{begin}; UPDATE {clocks} SET seen = {now}, ticker = {ticker} WHERE id = {id} AND seen = {last}"
            );
            // An insert would wait for a transaction that has deleted the last job, and so would heartbeats.
            if row.optional(2)?.is_none() {
                // Only the replica whose update finds the old time gets a row from the query.
                enqueue += &format!(
                    "; {} SELECT {} FROM (SELECT ticker FROM {clocks} WHERE id = {id}) AS tick \
                     WHERE ticker = {ticker}{unless_there}",
                    table.insert_into(),
                    table.values(&self.job, &author, &now.to_string())
                );
            }
            queue.upkeep.send(Access::Write, enqueue + "; COMMIT").await?;
            queue.enqueued.send_replace(());
            last = now;
        }
        Ok(self
            .schedule
            .after(last)
            .map_or(LOOK, |next| Duration::from_millis((next - now).max(1) as u64)))
    }
}
