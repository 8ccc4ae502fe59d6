//! The statements on logs and their records. Each is one transaction, so a member that is paused
//! holds no row lock.

use std::time::{Duration, Instant};

use dtm_core::internal::cluster::{Ledger, Member, Record};
use dtm_core::{BoxError, LogId, MemberInfo};
use dtm_rm::standbys::Confirmer;
use futures::TryStreamExt;
use sqlx::{PgConnection, Row, query, query_as, query_scalar};
use tokio::time::timeout;

use crate::db::{Line, on};
use crate::standbys;

const FORMAT: u8 = 1;
/// A row takes no more records once it has this many bytes.
const ROW_BYTES: usize = 4 << 20;
/// How long the next row of a log may take to come, and all of them.
const ROW_PATIENCE: Duration = Duration::from_secs(30);
const LOG_PATIENCE: Duration = Duration::from_secs(3_600);

/// A log as its owner holds it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tenure {
    pub log: LogId,
    pub epoch: i64,
    /// The latest batch.
    pub seq: i64,
    pub fenced: bool,
}

/// A log that nobody owns.
pub(crate) struct Vacancy {
    pub log: LogId,
    pub seq: i64,
    /// For how long it has been retired, if it is.
    pub retired: Option<Duration>,
    /// Its node had the name of the member that looks.
    pub is_namesake: bool,
    /// Its marks were kept for an earlier owner.
    pub fenced: bool,
    pub idle: Duration,
}

pub(crate) enum Appended {
    Durable,
    Fenced,
    /// The database has lost earlier batches.
    Gap,
}

/// Takes records from the start of `rest`, and gives the body of the row that holds them.
pub(crate) fn next_row(rest: &mut &[Record]) -> Option<Vec<u8>> {
    let mut body = rest.first().map(|_| vec![FORMAT])?;
    while body.len() < ROW_BYTES
        && let Some(record) = rest.split_off_first()
    {
        record.encode(&mut body);
    }
    Some(body)
}

pub(crate) async fn create(
    connection: &mut PgConnection,
    log: LogId,
    name: Option<String>,
    lease: Duration,
) -> sqlx::Result<Tenure> {
    let sql = "INSERT INTO dtm_logs (id, owner, name, lease_until) VALUES ($1, $1, $2, now() + make_interval(secs => $3))";
    query(sql)
        .bind(log.to_string())
        .bind(name)
        .bind(lease.as_secs_f64())
        .execute(connection)
        .await?;
    Ok(Tenure { log, epoch: 1, seq: 0, fenced: false })
}

/// Adds the batch after `tenure.seq`.
///
/// A repeat finds its own batch. It still writes the row, so that it waits for the same standbys.
pub(crate) async fn append(
    connection: &mut PgConnection,
    tenure: Tenure,
    body: &[u8],
    confirmer: &Confirmer,
) -> Result<Appended, BoxError> {
    let sql = "WITH owned AS (UPDATE dtm_logs SET seq = $3 WHERE id = $1 AND epoch = $2 AND seq IN ($3 - 1, $3) RETURNING id), \
        added AS (INSERT INTO dtm_records SELECT id, $3, $4 FROM owned ON CONFLICT DO NOTHING) SELECT FROM owned";
    let log = tenure.log.to_string();
    let append = query(sql).bind(&log).bind(tenure.epoch).bind(tenure.seq + 1).bind(body);
    let sent = Instant::now();
    if append.execute(&mut *connection).await?.rows_affected() == 1 {
        standbys::confirm(confirmer, connection, sent).await?;
        return Ok(Appended::Durable);
    }
    let epoch: Option<i64> = query_scalar("SELECT epoch FROM dtm_logs WHERE id = $1")
        .bind(&log)
        .fetch_optional(connection)
        .await?;
    Ok(if epoch == Some(tenure.epoch) { Appended::Gap } else { Appended::Fenced })
}

/// Deletes the batches before `first`, where a snapshot starts, unless a failover has lost the rest of
/// that. It would be right for a later owner too, so it takes no lock that a renewal would wait for.
pub(crate) async fn trim(
    connection: &mut PgConnection,
    tenure: Tenure,
    first: i64,
) -> sqlx::Result<()> {
    let trim = query(
        "DELETE FROM dtm_records WHERE log = $1 AND seq < $2 AND EXISTS (SELECT FROM dtm_logs WHERE id = $1 AND epoch = $3 AND seq = $4)",
    );
    trim.bind(tenure.log.to_string())
        .bind(first)
        .bind(tenure.epoch)
        .bind(tenure.seq)
        .execute(connection)
        .await
        .map(drop)
}

/// Reads a log of any length, for as long as its rows keep coming.
pub(crate) async fn load(line: &mut Line, log: LogId) -> Result<Ledger, BoxError> {
    on!(line, LOG_PATIENCE, |db| read(db, log).await)
}

pub(crate) async fn read(connection: &mut PgConnection, log: LogId) -> Result<Ledger, BoxError> {
    let sql = "SELECT r.seq, body, l.seq FROM dtm_logs l LEFT JOIN dtm_records r ON log = id WHERE id = $1 ORDER BY r.seq";
    let damaged = || {
        format!(
            "log {log} lacks a batch, or has one that needs a later dtm; restore the database, or upgrade"
        )
    };
    let mut rows = query(sql).bind(log.to_string()).fetch(connection);
    let (mut ledger, mut previous, mut last) = (Ledger::default(), None, 0);
    let late = |_| "its database gave no answer in time";
    while let Some(row) = timeout(ROW_PATIENCE, rows.try_next()).await.map_err(late)?? {
        let seq = row.try_get::<Option<i64>, _>(0)?.unwrap_or(0);
        let body = row.try_get::<Option<&[u8]>, _>(1)?.unwrap_or(&[FORMAT]);
        let is_next = previous.replace(seq).is_none_or(|previous| seq == previous + 1);
        let mut rest = body.strip_prefix(&[FORMAT]).filter(|_| is_next).ok_or_else(damaged)?;
        while !rest.is_empty() {
            let (record, after) = postcard::take_from_bytes(rest).map_err(|_| damaged())?;
            ledger.apply(record);
            rest = after;
        }
        last = row.try_get(2)?;
        // The member's renewals may run on this thread.
        tokio::task::yield_now().await;
    }
    if previous.unwrap_or(0) == last { Ok(ledger) } else { Err(damaged().into()) }
}

/// Extends the leases of the logs in `loads`, and gives those that `owner` still has.
pub(crate) async fn renew(
    connection: &mut PgConnection,
    owner: LogId,
    lease: Duration,
    member: &Member,
    loads: &[(LogId, usize)],
) -> Result<Vec<LogId>, BoxError> {
    let sql = "UPDATE dtm_logs SET lease_until = now() + make_interval(secs => $2), address = $4, \
        name = CASE WHEN id = $1 THEN $3 ELSE name END, unfinished = load \
        FROM unnest($5::text[], $6::int8[]) held (log, load) WHERE id = log AND owner = $1 RETURNING id";
    let (name, address) = (member.name(), member.address());
    let (logs, loads): (Vec<_>, Vec<_>) =
        loads.iter().map(|(log, load)| (log.to_string(), *load as i64)).unzip();
    let renew = query_scalar(sql)
        .bind(owner.to_string())
        .bind(lease.as_secs_f64())
        .bind(name)
        .bind(address);
    let kept: Vec<String> = renew.bind(logs).bind(loads).fetch_all(connection).await?;
    kept.iter().map(|log| Ok(log.parse()?)).collect()
}

/// Takes every log whose lease has lapsed from its owner, or only `only`. It gives how many.
pub(crate) async fn fence(
    connection: &mut PgConnection,
    me: LogId,
    only: Option<LogId>,
) -> sqlx::Result<u64> {
    let sql = "UPDATE dtm_logs SET owner = NULL, epoch = epoch + 1, fenced = true \
        WHERE owner IS NOT NULL AND lease_until < now() AND id <> $1 AND id = coalesce($2, id)";
    let fence = query(sql).bind(me.to_string()).bind(only.map(|log| log.to_string()));
    Ok(fence.execute(connection).await?.rows_affected())
}

pub(crate) async fn vacancies(
    connection: &mut PgConnection,
    name: Option<String>,
    wanted: &[LogId],
    retention: Duration,
) -> Result<Vec<Vacancy>, BoxError> {
    let sql = "SELECT id, seq, greatest(extract(epoch FROM now() - lease_until), 0)::float8, \
        extract(epoch FROM now() - finished_at)::float8, name IS NOT DISTINCT FROM $3, fenced \
        FROM dtm_logs WHERE owner IS NULL AND CASE WHEN finished_at IS NULL THEN name IS NOT DISTINCT FROM $3 \
        ELSE id = ANY ($1) OR finished_at < now() - make_interval(secs => $2) END \
        ORDER BY finished_at NULLS FIRST, lease_until";
    let wanted: Vec<_> = wanted.iter().map(ToString::to_string).collect();
    let list = query(sql).bind(wanted).bind(retention.as_secs_f64()).bind(name);
    let vacancy = |row: &sqlx::postgres::PgRow| {
        let retired: Option<f64> = row.try_get(3)?;
        Ok(Vacancy {
            log: row.try_get::<&str, _>(0)?.parse()?,
            seq: row.try_get(1)?,
            idle: Duration::try_from_secs_f64(row.try_get(2)?)?,
            retired: retired.map(|age| Duration::try_from_secs_f64(age).unwrap_or_default()),
            is_namesake: row.try_get(4)?,
            fenced: row.try_get(5)?,
        })
    };
    list.fetch_all(connection).await?.iter().map(vacancy).collect()
}

/// Makes `owner` the owner of a log that has none. The caller reads it only after this.
pub(crate) async fn take(
    connection: &mut PgConnection,
    log: LogId,
    owner: LogId,
    lease: Duration,
) -> sqlx::Result<Option<Tenure>> {
    let sql = "UPDATE dtm_logs SET owner = $2, epoch = epoch + 1, lease_until = now() + make_interval(secs => $3), \
        address = (SELECT address FROM dtm_logs WHERE id = $2) \
        WHERE id = $1 AND id <> $2 AND owner IS NULL RETURNING epoch, seq, fenced";
    let take =
        query_as(sql).bind(log.to_string()).bind(owner.to_string()).bind(lease.as_secs_f64());
    Ok(take.fetch_optional(connection).await?.map(|(epoch, seq, fenced)| Tenure {
        log,
        epoch,
        seq,
        fenced,
    }))
}

/// Says whether all of the log's work is done.
pub(crate) async fn set_finished(
    connection: &mut PgConnection,
    tenure: Tenure,
    finished: bool,
) -> sqlx::Result<()> {
    let sql = "UPDATE dtm_logs SET finished_at = CASE WHEN $3 THEN coalesce(finished_at, now()) END WHERE id = $1 AND epoch = $2";
    query(sql)
        .bind(tenure.log.to_string())
        .bind(tenure.epoch)
        .bind(finished)
        .execute(connection)
        .await
        .map(drop)
}

/// Gives the log up, with this many transactions, and tells the other members. Unless its work is
/// `finished`, a request of its owner's may still land, so it counts as fenced.
pub(crate) async fn release(
    connection: &mut PgConnection,
    tenure: Tenure,
    load: usize,
    finished: bool,
) -> sqlx::Result<()> {
    let sql = "WITH released AS (UPDATE dtm_logs SET owner = NULL, epoch = epoch + 1, lease_until = now(), unfinished = $3, \
        fenced = fenced OR NOT $4 \
        WHERE id = $1 AND epoch = $2 RETURNING id) SELECT pg_notify('dtm_logs', '') FROM released";
    query(sql)
        .bind(tenure.log.to_string())
        .bind(tenure.epoch)
        .bind(load as i64)
        .bind(finished)
        .execute(connection)
        .await
        .map(drop)
}

/// Gives up a log that was taken and never worked on.
pub(crate) async fn put_back(connection: &mut PgConnection, tenure: Tenure) -> sqlx::Result<()> {
    let sql = "UPDATE dtm_logs SET owner = NULL, epoch = epoch + 1, lease_until = now() WHERE id = $1 AND epoch = $2";
    query(sql).bind(tenure.log.to_string()).bind(tenure.epoch).execute(connection).await.map(drop)
}

pub(crate) async fn delete(connection: &mut PgConnection, tenure: Tenure) -> sqlx::Result<()> {
    let sql = "WITH gone AS (DELETE FROM dtm_logs WHERE id = $1 AND epoch = $2 RETURNING id) \
        DELETE FROM dtm_records USING gone WHERE log = id";
    query(sql).bind(tenure.log.to_string()).bind(tenure.epoch).execute(connection).await.map(drop)
}

pub(crate) async fn members(connection: &mut PgConnection) -> Result<Vec<MemberInfo>, BoxError> {
    let sql = "SELECT id, owner, name, address, epoch, greatest(extract(epoch FROM lease_until - now()), 0)::float8, \
        unfinished, finished_at IS NOT NULL FROM dtm_logs ORDER BY finished_at NULLS FIRST, id";
    let rows = query(sql).fetch_all(connection).await?;
    let member = |row: &sqlx::postgres::PgRow| {
        let mut member =
            dtm_core::internal::cluster::blank_member_info(row.try_get::<&str, _>(0)?.parse()?);
        member.owner = row.try_get::<Option<&str>, _>(1)?.map(str::parse).transpose()?;
        member.name = row.try_get(2)?;
        member.address = row.try_get::<Option<String>, _>(3)?.filter(|_| member.owner.is_some());
        member.epoch = row.try_get::<i64, _>(4)? as u64;
        member.lease = Duration::try_from_secs_f64(row.try_get(5)?)?;
        member.unfinished = row.try_get::<i64, _>(6)? as u64;
        member.retired = row.try_get(7)?;
        Ok(member)
    };
    rows.iter().map(member).collect()
}
