//! One queue's place in the tables, and the rows that are written there. They are a stored format.
//!
//! Only numbers, ids and encoded text go into a statement.

use dtm_core::{BoxError, Name};
use sha2::{Digest, Sha256};

use super::job::{Encoded, millis, since_1970};
use crate::outbox::{awaits_as_sql, number_for};
use crate::sql::encoding::encode;
use crate::sql::schema::{CLOCKS, JOBS};
use crate::sql::{Access, Carrier, Spelling};

/// The values of the column `state`. A higher one is the id of the worker that has the job.
pub(super) mod state {
    /// It runs once it is due.
    pub const READY: i64 = 0;
    /// It is due, and was found behind another of its key.
    pub const BEHIND: i64 = 1;
    pub const RETRYING: i64 = 2;
    pub const FAILED: i64 = 3;
}

/// The values of the column `turn`. The first job of a key is the first by this, by `arrival`, and by id.
pub(super) mod turn {
    pub const BEGUN: i64 = 0;
    pub const WAITING: i64 = 1;
    /// It is for later. Only such a job has an `arrival` other than 0, which is when it is due.
    pub const LATER: i64 = 2;
    /// It has failed for good.
    pub const APART: i64 = 3;
}

const COLUMNS: &str =
    "queue, due, lane, turn, arrival, uniq, txn, created, service, name, trace, awaits, body";

pub(super) struct Table {
    pub spelling: &'static Spelling,
    /// The full names of the two tables.
    pub jobs: String,
    pub clocks: String,
    pub queue: i64,
    /// The values of `service` and `name`.
    names: String,
}

/// The transaction that enqueues a job.
pub(super) struct Author<'a> {
    pub txn: String,
    pub trace_parent: &'a str,
    pub awaits: &'a [Name],
}

impl Table {
    /// Makes the tables if they are missing, and fails unless they work.
    pub async fn open(carrier: &dyn Carrier, service: &str, name: &str) -> Result<Self, BoxError> {
        let (jobs, clocks) = match (carrier.open(&JOBS).await, carrier.open(&CLOCKS).await) {
            (Ok(jobs), Ok(clocks)) => (jobs, clocks),
            (Err(one), Err(other)) => return Err(format!("{one}; and {other}").into()),
            (Err(error), _) | (_, Err(error)) => return Err(error),
        };
        let spelling @ Spelling { begin_lazily, delete_from, skip_locked, .. } = carrier.spelling();
        let trial = format!(
            "{begin_lazily}; INSERT INTO {jobs} ({COLUMNS}) SELECT {COLUMNS} FROM {jobs} WHERE 1 = 0; \
             SELECT id FROM {jobs} WHERE 1 = 0{skip_locked}; UPDATE {clocks} SET seen = 0 WHERE 1 = 0; \
             {} WHERE 1 = 0; COMMIT",
            delete_from(&jobs)
        );
        carrier.send(Access::Write, trial).await.map_err(|error| {
            let (rights, clocks) = (JOBS.rights(), CLOCKS.name);
            format!("its jobs do not work ({error}); {rights} and {clocks}, and on MariaDB use 10.6 or later")
        })?;
        let names = format!("'{}', '{}'", encode(service), encode(name));
        Ok(Self { spelling, jobs, clocks, queue: number_for(names.as_bytes()), names })
    }

    /// An `INSERT` up to its `VALUES` or its `SELECT`.
    pub fn insert_into(&self) -> String {
        format!("INSERT INTO {} ({COLUMNS})", self.jobs)
    }

    /// Inserts `job` as one that `worker` has already, unless its unique id is taken.
    pub fn insert_held(
        &self,
        job: &Encoded,
        author: &Author<'_>,
        worker: i64,
        claim: i64,
    ) -> String {
        let Spelling { now_in_ms, unless_there, .. } = self.spelling;
        let (jobs, values) = (&self.jobs, self.values(job, author, now_in_ms));
        format!(
            "INSERT INTO {jobs} (state, claim, {COLUMNS}) VALUES ({worker}, {claim}, {values}){unless_there}"
        )
    }

    /// `now` is an expression for the time.
    pub fn values(&self, job: &Encoded, author: &Author<'_>, now: &str) -> String {
        let (due, turn) = match job.time {
            // One that is overdue must not pass earlier ones, or count as having waited.
            Some(time) => (
                format!("CASE WHEN {0} > {now} THEN {0} ELSE {now} END", since_1970(time)),
                turn::LATER,
            ),
            None if job.delay.is_zero() => (now.into(), turn::WAITING),
            None => (format!("{now} + {}", millis(job.delay)), turn::LATER),
        };
        let arrival = if turn == turn::LATER { &due } else { "0" };
        let lane =
            job.key.as_ref().map_or("NULL".into(), |key| self.number_for("key", key).to_string());
        let unique =
            job.unique.as_ref().map_or("NULL".into(), |id| format!("'{}'", self.unique(id)));
        let Self { queue, names, .. } = self;
        format!(
            "{queue}, {due}, {lane}, {turn}, {arrival}, {unique}, '{}', {}, {names}, '{}', {}, {}",
            author.txn,
            crate::outbox::now(),
            encode(author.trace_parent),
            awaits_as_sql(author.awaits),
            self.bytes(&job.body)
        )
    }

    /// An expression for `body`.
    pub fn bytes(&self, body: &[u8]) -> String {
        let [before, after] = self.spelling.from_hex;
        format!("{before}{}{after}", hex::encode(body))
    }

    /// The value of `uniq`.
    pub fn unique(&self, id: &str) -> String {
        hex::encode(Sha256::digest(format!("{} {id}", self.queue)))
    }

    /// A number for the queue's key or schedule of this name.
    pub fn number_for(&self, kind: &str, name: &str) -> i64 {
        number_for(format!("{} {kind} {name}", self.queue).as_bytes())
    }

    /// The table under the name `own`, to be read through one of its indexes.
    pub fn through(&self, own: &str, index: &str) -> String {
        through(self.spelling, &self.jobs, own, index)
    }

    /// An expression for `what` of the first job of `lane`. That may end in `AND turn = ...`.
    ///
    /// MySQL sorts all of a key's jobs unless the order names the whole index, and it uses no range here.
    pub fn first_of(&self, lane: &str, what: &str) -> String {
        format!(
            "(SELECT {what} AS head FROM {} WHERE other.lane = {lane} ORDER BY lane, turn, arrival, id LIMIT 1)",
            self.through("other", "lane")
        )
    }

    /// An `UPDATE` of rows that are named by their ids, up to its `SET`.
    pub fn update(&self) -> String {
        format!("UPDATE {} {} SET", self.jobs, (self.spelling.through_index)("PRIMARY"))
    }

    pub fn delete(&self) -> String {
        (self.spelling.delete_from)(&self.jobs)
    }

    /// A whole transaction that starts with `begin`.
    pub fn whole(&self, begin: &str, sql: &str) -> String {
        format!("{begin}{}; {sql}; COMMIT", self.spelling.prefer_indexes)
    }
}

pub(super) fn through(spelling: &Spelling, table: &str, own: &str, index: &str) -> String {
    format!("{table} AS {own} {}", (spelling.through_index)(&format!("{}_{index}", JOBS.name)))
}
