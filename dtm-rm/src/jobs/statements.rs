//! A worker's statements. Each message is whole transactions, so a worker that is paused holds no lock.

use std::time::Duration;

use dtm_core::{BoxError, JobId, Name};
use tokio::time::Instant;

use super::job::millis;
use super::table::Table;
use super::table::state::{BEHIND, FAILED, READY, RETRYING};
use super::table::turn::{APART, BEGUN, LATER, WAITING};
use super::{Purpose, Queue};
use crate::sql::encoding::{decode, encode, list};
use crate::sql::{Access, Row, Spelling};

/// MariaDB turns a longer list of ids into a join, which may scan and lock other rows.
pub(super) const AT_ONCE: usize = 500;

pub(super) struct Statements<'q> {
    pub queue: &'q Queue,
    pub table: &'q Table,
    pub worker: i64,
    /// An expression for the time.
    pub now: String,
    /// No job with a higher id is taken.
    pub last_id: i64,
}

/// A job that is due, and that no worker has.
pub(super) struct Candidate {
    pub id: i64,
    pub due: i64,
    pub lane: Option<i64>,
    pub crashes: u32,
    pub size: usize,
    /// No other of its key must run before it.
    pub is_first: bool,
    pub is_behind: bool,
}

/// A worker's hold on a job. A statement that names both numbers does nothing once that is lost.
#[derive(Clone, Copy)]
pub(super) struct Hold {
    pub row: i64,
    pub claim: i64,
}

pub(super) struct Claimed {
    pub at: Instant,
    pub id: JobId,
    pub hold: Hold,
    pub lane: Option<i64>,
    pub failures: u32,
    pub delays: u32,
    pub crashes: u32,
    pub trace_parent: String,
    pub awaits: Vec<Name>,
    pub body: Vec<u8>,
    /// Another of its key was claimed at the same moment.
    pub has_clashed: bool,
}

/// What becomes of a job that a worker has.
pub(super) enum Fate {
    /// Its own transaction has deleted it, or may have.
    Gone,
    /// Its transaction had nothing to commit, so it is deleted with others.
    Done,
    Failed {
        why: String,
        pause: Duration,
    },
    FailedForGood {
        why: String,
    },
    Delayed {
        why: String,
        pause: Duration,
    },
    GivenBack,
    Clashed,
}

impl Statements<'_> {
    /// Records `fates`, and then finds up to `limit` jobs that are due, and the first of each of `lanes`.
    pub async fn settle_and_look(
        &self,
        fates: &[(Hold, Fate)],
        limit: usize,
        lanes: &[i64],
        most_crashes: u32,
    ) -> Result<Vec<Candidate>, BoxError> {
        let (Self { table, now, last_id, .. }, mut message) = (self, Vec::new());
        let Spelling { begin_lazily, begin_looking, skip_locked, .. } = table.spelling;
        let done = Vec::from_iter(
            fates.iter().filter(|(_, it)| matches!(it, Fate::Done)).map(|(hold, _)| *hold),
        );
        let deletes =
            done.chunks(AT_ONCE).map(|done| format!("{} WHERE {}", table.delete(), are(done)));
        let updates = fates.iter().filter_map(|(hold, fate)| {
            Some(format!(
                "{} claim = 0, {} WHERE {}",
                table.update(),
                self.changes(fate)?,
                are(&[*hold])
            ))
        });
        let writes = Vec::from_iter(deletes.chain(updates));
        let access = if writes.is_empty() { Access::Read } else { Access::Write };
        message.extend(
            (access == Access::Write).then(|| table.whole(begin_lazily, &writes.join("; "))),
        );

        let ahead = table.first_of(
            "own.lane",
            &format!("CASE turn WHEN {BEGUN} THEN -id WHEN {WAITING} THEN id END"),
        );
        let arrived = table.first_of(
            &format!("own.lane AND turn = {LATER}"),
            &format!("CASE WHEN arrival <= {now} THEN id END"),
        );
        let (columns, only) = (
            format!("SELECT id, due, lane, crashes, state, {ahead}, {arrived}, length(body)"),
            format!("id + 0 <= {last_id} AND crashes <= {most_crashes}"),
        );
        let due = [READY, RETRYING].map(|state| {
            format!(
                "{columns} FROM {} WHERE queue = {} AND state = {state} AND due <= (SELECT {now}) AND {only} \
                 ORDER BY due, id LIMIT {limit}{skip_locked}",
                table.through("own", "due"),
                table.queue
            )
        });
        let behind = lanes.iter().map(|lane| {
            let id = table.first_of(&lane.to_string(), "id");
            format!("{columns} FROM {} AS own WHERE id = {id} AND state + 0 = {BEHIND} AND {only}{skip_locked}", table.jobs)
        });
        let looks = Vec::from_iter(due.into_iter().chain(behind));
        message.extend((limit > 0).then(|| table.whole(begin_looking, &looks.join("; "))));
        if message.is_empty() {
            return Ok(Vec::new());
        }
        self.queue.carrier.send(access, message.join("; ")).await?.iter().map(candidate).collect()
    }

    /// Takes those of `ids` that are still free, and puts `behind` out of the way.
    ///
    /// Two workers may each take a job of one key, if a lower id has committed between their looks. Each
    /// checks for that after its own commit, so at least one of them sees it.
    pub async fn claim(&self, ids: &[i64], behind: &[i64]) -> Result<Vec<Claimed>, BoxError> {
        let (Self { table, now, worker, .. }, claim) = (self, fastrand::i64(1..));
        let Spelling { begin_lazily, begin_reading, body_as_hex, .. } = table.spelling;
        let (update, mut message) = (table.update(), Vec::new());
        let free =
            |ids| format!("id IN ({}) AND state + 0 < {FAILED} AND due + 0 <= {now}", list(ids));
        if !behind.is_empty() {
            let park = format!(
                "{update} state = {BEHIND}, turn = {WAITING}, arrival = 0 WHERE {}",
                free(behind)
            );
            message.push(table.whole(begin_lazily, &park));
        }
        if !ids.is_empty() {
            let take = format!(
                "{update} state = {worker}, claim = {claim}, turn = {BEGUN}, arrival = 0 WHERE {}",
                free(ids)
            );
            let read = format!(
                "SELECT id, txn, lane, failures, delays, crashes, trace, awaits, {body_as_hex}, \
                 (SELECT 1 FROM {} WHERE other.lane = own.lane AND turn = {BEGUN} AND other.id <> own.id LIMIT 1) \
                 FROM {} AS own WHERE id IN ({}) AND claim = {claim} ORDER BY due + 0, id",
                table.through("other", "lane"),
                table.jobs,
                list(ids)
            );
            message.extend([table.whole(begin_lazily, &take), table.whole(begin_reading, &read)]);
        }
        let rows = self.queue.carrier.send(Access::Write, message.join("; ")).await?;
        rows.iter().map(|row| claimed(row, claim)).collect()
    }

    /// Frees the jobs that this worker has but does not `know` of, as after a lost answer. With a `lease`,
    /// it also frees those of the workers that have been silent for that long.
    pub async fn free_orphans(
        &self,
        know: &[i64],
        lease: Option<Duration>,
    ) -> Result<(), BoxError> {
        let Self { table: table @ Table { queue, clocks, .. }, worker, .. } = self;
        let Spelling { begin_lazily, begin_looking, skip_locked, now_in_ms, .. } = table.spelling;
        let is_dead = lease.map_or("1 = 0".into(), |lease| {
            let since = format!("{now_in_ms} - {}", millis(lease));
            format!("NOT EXISTS (SELECT 1 FROM {clocks} AS clock WHERE clock.id = own.state AND seen > {since})")
        });
        let look = format!(
            "SELECT id, claim FROM {} WHERE queue = {queue} AND state > {FAILED} \
             AND CASE state WHEN {worker} THEN id NOT IN ({}) ELSE {is_dead} END LIMIT {AT_ONCE}{skip_locked}",
            table.through("own", "due"),
            list(know.iter().chain(&[0]))
        );
        let rows = self.queue.carrier.send(Access::Read, table.whole(begin_looking, &look)).await?;
        let hold = |row: &Row| Ok(Hold { row: row.number(0)?, claim: row.number(1)? });
        let holds = rows.iter().map(hold).collect::<Result<Vec<_>, BoxError>>()?;
        if !holds.is_empty() {
            let crash = u8::from(self.queue.purpose == Purpose::Jobs);
            let free = format!(
                "{} crashes = crashes + CASE state WHEN {worker} THEN 0 ELSE {crash} END, state = {READY}, claim = 0 WHERE {}",
                table.update(),
                are(&holds)
            );
            self.queue.carrier.send(Access::Write, table.whole(begin_lazily, &free)).await?;
        }
        Ok(())
    }

    /// The keys whose jobs wait with none ahead of them, as after a crash, a cancel or a drop.
    pub async fn unattended_lanes(&self) -> Result<Vec<i64>, BoxError> {
        let table = self.table;
        let look = format!(
            "SELECT lane FROM (SELECT DISTINCT lane FROM {} WHERE queue = {} AND state = {BEHIND}) AS waiting \
             WHERE {} = {BEHIND} LIMIT {}",
            table.through("own", "due"),
            table.queue,
            table.first_of("waiting.lane", "state"),
            10 * AT_ONCE
        );
        let rows = self
            .queue
            .carrier
            .send(Access::Visit, table.whole(table.spelling.begin_reading, &look))
            .await?;
        rows.iter().map(|row| Ok(row.number(0)?)).collect()
    }

    fn changes(&self, fate: &Fate) -> Option<String> {
        let again = |why, pause| {
            format!(
                "state = {RETRYING}, crashes = 0, due = {} + {}, error = '{}'",
                self.now,
                millis(pause),
                encode(why)
            )
        };
        Some(match fate {
            Fate::Gone | Fate::Done => return None,
            Fate::Failed { why, pause } => {
                format!("{}, failures = failures + 1, delays = 0", again(why, *pause))
            }
            Fate::Delayed { why, pause } => format!("{}, delays = delays + 1", again(why, *pause)),
            Fate::FailedForGood { why } => format!(
                "state = {FAILED}, turn = {APART}, uniq = NULL, failures = failures + 1, error = '{}'",
                encode(why)
            ),
            Fate::GivenBack => format!("state = {READY}"),
            Fate::Clashed => format!("state = {BEHIND}, turn = {WAITING}"),
        })
    }
}

/// A condition for the jobs that are still held so.
pub(super) fn are(holds: &[Hold]) -> String {
    let mut claims = Vec::from_iter(holds.iter().map(|hold| hold.claim));
    claims.dedup();
    format!("id IN ({}) AND claim IN ({})", list(holds.iter().map(|hold| hold.row)), list(claims))
}

fn candidate(row: &Row) -> Result<Candidate, BoxError> {
    let id = row.number(0)?;
    // The id of a job that has begun is negative here.
    let (ahead, arrived): (Option<i64>, _) = (row.optional_number(5)?, row.optional_number(6)?);
    Ok(Candidate {
        id,
        due: row.number(1)?,
        lane: row.optional_number(2)?,
        crashes: row.number(3)?,
        size: row.number(7)?,
        is_behind: row.number::<i64>(4)? == BEHIND,
        is_first: ahead == Some(-id) || ahead.into_iter().chain(arrived).all(|other| other >= id),
    })
}

fn claimed(row: &Row, claim: i64) -> Result<Claimed, BoxError> {
    let (id, awaits) =
        (JobId { row: row.number(0)?, txn: row.text(1)?.parse()? }, row.optional(7)?);
    Ok(Claimed {
        at: Instant::now(),
        id,
        hold: Hold { row: id.row, claim },
        lane: row.optional_number(2)?,
        failures: row.number(3)?,
        delays: row.number(4)?,
        crashes: row.number(5)?,
        trace_parent: decode(row.bytes(6)?),
        awaits: awaits
            .iter()
            .flat_map(|it| it.split_whitespace())
            .map(Name::new)
            .collect::<Result<_, _>>()?,
        body: hex::decode(row.bytes(8)?)?,
        has_clashed: row.optional(9)?.is_some(),
    })
}
