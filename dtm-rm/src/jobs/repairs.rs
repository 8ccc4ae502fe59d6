//! An operator's statements on jobs. Only numbers, ids and encoded text go into them.

use std::sync::Arc;
use std::time::Duration;

use dtm_core::kit::JobRepairs;
use dtm_core::{BoxError, FailedJob, JobAdmin, JobId, JobQueue, Name, async_trait};

use super::Queue;
use super::statements::AT_ONCE;
use super::table::state::{FAILED, READY, RETRYING};
use super::table::turn::{APART, WAITING};
use crate::OwnTables;
use crate::outbox::age;
use crate::sql::encoding::{decode, encode, list};
use crate::sql::schema::JOBS;
use crate::sql::{Access, Row, Spelling};

pub(crate) enum Repairs {
    Queue(Arc<Queue>),
    /// Every queue.
    Database(OwnTables),
}

/// The table, once it has been found.
struct Found<'a> {
    through: &'a Repairs,
    spelling: &'static Spelling,
    jobs: String,
    /// A condition for the rows that may be seen.
    own: String,
}

#[async_trait]
impl JobRepairs for Repairs {
    fn store(&self) -> Name {
        match self {
            Self::Queue(queue) => queue.store(),
            Self::Database(tables) => tables.name,
        }
    }

    async fn queues(&self) -> Result<Vec<JobQueue>, BoxError> {
        let Some(found) = self.table().await? else { return Ok(Vec::new()) };
        let now = format!("(SELECT {})", found.spelling.now_in_ms);
        let is_due = format!("state < {RETRYING} AND due <= {now}");
        let conditions = [
            is_due.clone(),
            format!("state = {READY} AND due > {now}"),
            format!("state > {FAILED}"),
            format!("state = {RETRYING}"),
            format!("state = {FAILED}"),
        ];
        let sql = format!(
            "SELECT min(service), min(name), {now} - min(CASE WHEN {is_due} THEN due END), {} FROM {} \
             WHERE {} GROUP BY queue LIMIT {}",
            list(conditions.map(|it| format!("count(CASE WHEN {it} THEN 1 END)"))),
            found.jobs,
            found.own,
            JobAdmin::MAX_LISTED
        );
        let queue = |row: &Row| {
            let mut it = JobQueue::default();
            (it.service, it.name) = (decode(row.bytes(0)?), decode(row.bytes(1)?));
            (it.oldest, it.due, it.later) =
                (span(row.optional_number(2)?), row.number(3)?, row.number(4)?);
            (it.running, it.retrying, it.failed) = (row.number(5)?, row.number(6)?, row.number(7)?);
            Ok(it)
        };
        found.read(sql).await?.iter().map(queue).collect()
    }

    async fn failed(&self, limit: usize) -> Result<Vec<FailedJob>, BoxError> {
        let Some(found) = self.table().await? else { return Ok(Vec::new()) };
        let mut jobs = Vec::new();
        for state in [FAILED, RETRYING] {
            jobs.extend(found.failed(&format!("state = {state} LIMIT {limit}"), "NULL").await?);
        }
        Ok(jobs)
    }

    async fn find(&self, id: JobId) -> Result<Option<FailedJob>, BoxError> {
        let Some(found) = self.table().await? else { return Ok(None) };
        Ok(found.failed(&is(id), found.spelling.body_as_hex).await?.pop())
    }

    async fn retry(&self, id: JobId) -> Result<(), BoxError> {
        let Some(found) = self.table().await? else { return Ok(()) };
        found.retry(&is(id)).await
    }

    async fn retry_all(&self, queue: &str) -> Result<(), BoxError> {
        let Some(found) = self.table().await? else { return Ok(()) };
        let Found { jobs, own, .. } = &found;
        let sql = format!(
            "SELECT id FROM {jobs} WHERE {own} AND name = '{}' AND {}",
            encode(queue),
            has_failed()
        );
        let ids = found
            .read(sql)
            .await?
            .iter()
            .map(|row| row.number(0))
            .collect::<Result<Vec<i64>, _>>()?;
        for ids in ids.chunks(AT_ONCE) {
            found.retry(&format!("id IN ({}) AND {}", list(ids), has_failed())).await?;
        }
        Ok(())
    }

    async fn drop_job(&self, id: JobId) -> Result<(), BoxError> {
        let Some(found) = self.table().await? else { return Ok(()) };
        found.write(format!("{} WHERE {}", (found.spelling.delete_from)(&found.jobs), is(id))).await
    }
}

impl Repairs {
    async fn table(&self) -> Result<Option<Found<'_>>, BoxError> {
        let found = |spelling, jobs, own| Found { through: self, spelling, jobs, own };
        Ok(match self {
            Self::Queue(queue) => {
                let table = queue.table().await?;
                Some(found(table.spelling, table.jobs.clone(), format!("queue = {}", table.queue)))
            }
            Self::Database(tables) => {
                tables.find(&JOBS).await?.map(|jobs| found(tables.spelling, jobs, "1 = 1".into()))
            }
        })
    }
}

impl Found<'_> {
    /// `body` is an expression for the digits of each one's body.
    async fn failed(&self, chosen: &str, body: &str) -> Result<Vec<FailedJob>, BoxError> {
        let Self { jobs, own, spelling: Spelling { now_in_ms, .. }, .. } = self;
        let sql = format!(
            "SELECT txn, id, service, name, error, created, failures, \
             CASE state WHEN {RETRYING} THEN due - {now_in_ms} END, {body} FROM {jobs} WHERE {own} AND {chosen}"
        );
        let job = |row: &Row| {
            let id = JobId { txn: row.text(0)?.parse()?, row: row.number(1)? };
            let mut job = FailedJob::new(
                id,
                decode(row.bytes(2)?),
                decode(row.bytes(3)?),
                decode(row.bytes(4)?),
            );
            (job.age, job.attempts) = (age(row.number(5)?), row.number(6)?);
            job.next = row.optional_number(7)?.map(|left| span(Some(left)));
            job.body = row
                .bytes(8)
                .ok()
                .map(hex::decode)
                .transpose()?
                .map(|it| String::from_utf8_lossy(&it).into());
            Ok(job)
        };
        self.read(sql).await?.iter().map(job).collect()
    }

    async fn retry(&self, chosen: &str) -> Result<(), BoxError> {
        let Self { jobs, spelling: Spelling { now_in_ms, through_index, .. }, .. } = self;
        let changes = format!(
            "state = {READY}, turn = CASE turn WHEN {APART} THEN {WAITING} ELSE turn END, \
            due = {now_in_ms}, failures = 0, delays = 0, crashes = 0"
        );
        self.write(format!(
            "UPDATE {jobs} {} SET {changes} WHERE {chosen}",
            through_index("PRIMARY")
        ))
        .await
    }

    async fn read(&self, sql: String) -> Result<Vec<Row>, BoxError> {
        self.send(Access::Visit, self.spelling.begin_reading, sql).await
    }

    async fn write(&self, sql: String) -> Result<(), BoxError> {
        self.send(Access::Write, self.spelling.begin, sql).await.map(drop)
    }

    async fn send(&self, access: Access, begin: &str, sql: String) -> Result<Vec<Row>, BoxError> {
        let sql = format!("{begin}; {sql}; COMMIT");
        match self.through {
            Repairs::Queue(queue) => queue.carrier.send(access, sql).await,
            Repairs::Database(tables) => tables.send(sql).await,
        }
    }
}

/// A condition for this job's row, while it has failed.
fn is(JobId { txn, row }: JobId) -> String {
    format!("id = {row} AND txn = '{txn}' AND {}", has_failed())
}

fn has_failed() -> String {
    format!("state IN ({RETRYING}, {FAILED})")
}

fn span(millis: Option<i64>) -> Duration {
    Duration::from_millis(millis.unwrap_or(0).max(0) as u64)
}
