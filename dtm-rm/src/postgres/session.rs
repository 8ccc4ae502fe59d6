//! What is said on a transaction's own connection.
//!
//! PostgreSQL answers `PREPARE TRANSACTION` and `COMMIT` with no error when the transaction has
//! failed, or when the application has ended it. So each transaction begins with three defences:
//!
//! - A cursor `WITH HOLD` whose query fails. The server runs it at any `COMMIT`, which therefore
//!   rolls back. Closing it before the vote succeeds only in the same, healthy transaction.
//! - `default_transaction_read_only`, so that no write autocommits after a stray `ROLLBACK`.
//! - An advisory lock, by which the session is found and ended from outside.

use std::pin::pin;
use std::task::Waker;

use dtm_core::{AbortKind, AbortReason, Xid};
use sqlx::postgres::{PgDatabaseError, PgTransactionManager};
use sqlx::{Connection, Postgres, Row};
use sqlx_core::transaction::TransactionManager;

use crate::sql::{Lease, Options, ROLLBACK_GRACE, reason, server_error, session_key};

pub(super) const UNFENCE: &str = "RESET default_transaction_read_only";
const NOTHING_WRITTEN: &str = "this transaction only read, so dtm does not prepare it";
/// Changes when the server crashes, after which it may give out a lost transaction id again.
pub(super) const CRASH_MARK: &str =
    "coalesce(extract(epoch from pg_stat_get_bgwriter_stat_reset_time())::text, '')";

/// One transaction's share of the store.
#[derive(Debug, Default)]
pub(crate) struct Session {
    /// Taken out for each step of the commit, so that a cancelled step closes the connection.
    pub lease: Option<Lease<Postgres>>,
    pub options: Options,
    pub savepoints: usize,
    pub(super) step: Step,
    /// Why a one-phase commit is in doubt.
    pub(super) failure: Option<AbortReason>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) enum Step {
    /// It never got a connection.
    #[default]
    Unused,
    Working,
    /// `PREPARE TRANSACTION` was sent, and may have landed or may yet.
    Preparing,
    Prepared,
    /// `COMMIT` was sent for this transaction id, while the server had this crash mark.
    Committing(u64, String),
}

/// What a transaction that passed its check has done.
pub(super) struct Checked {
    /// The server's id for it, which it has only if it wrote or locked rows.
    pub xact: Option<u64>,
    pub crash_mark: String,
}

impl Session {
    pub(super) fn begun(&mut self, options: Options) {
        (self.options, self.step) = (options, Step::Working);
    }
}

pub(super) fn begin(xid: &Xid, options: &Options, fenced: bool) -> String {
    let fence =
        if fenced { "SET default_transaction_read_only = on; COMMIT AND CHAIN;" } else { "" };
    format!(
        "BEGIN {}; {fence} DECLARE dtm_guard CURSOR WITH HOLD FOR SELECT \
         current_setting('COMMIT is not allowed here: end the dtm transaction instead'); \
         SELECT pg_advisory_xact_lock({})",
        options.characteristics(),
        session_key(xid),
    )
}

/// Takes the defences down, and fails unless the transaction is whole.
pub(super) async fn check(
    lease: &mut Lease<Postgres>,
    fenced: bool,
    with_crash_mark: bool,
) -> Result<Checked, AbortReason> {
    let unfence = if fenced { UNFENCE } else { "" };
    let mark = if with_crash_mark { CRASH_MARK } else { "''" };
    let sql = format!(
        "CLOSE dtm_guard; {unfence}; SELECT pg_current_xact_id_if_assigned()::text, {mark}"
    );
    let read = async {
        let row = lease.send(sql).await?.pop().ok_or(sqlx::Error::RowNotFound)?;
        let xact = row.try_get::<Option<&str>, _>(0)?.map(str::parse).transpose();
        let xact = xact.map_err(|error| sqlx::Error::Decode(Box::new(error)))?;
        Ok(Checked { xact, crash_mark: row.try_get(1)? })
    };
    read.await.map_err(explain)
}

pub(super) async fn prepare(lease: &mut Lease<Postgres>, xid: &Xid) -> sqlx::Result<()> {
    // The `BEGIN` gives the driver's `ROLLBACK` something to end, which spares a server warning.
    lease.send(format!("/* {xid} */ PREPARE TRANSACTION '{xid}'; BEGIN")).await?;
    end_in_driver(lease);
    Ok(())
}

/// Checks and prepares in one message, and gives the server's id for the transaction. If it wrote
/// nothing, it is left checked and open, at the cost of an error in the server's log.
pub(super) async fn check_and_prepare(
    lease: &mut Lease<Postgres>,
    xid: &Xid,
    fenced: bool,
) -> sqlx::Result<Option<u64>> {
    let unfence = if fenced { UNFENCE } else { "" };
    let sql = format!(
        "/* {xid} */ CLOSE dtm_guard; {unfence}; SAVEPOINT dtm; SELECT coalesce(\
         pg_current_xact_id_if_assigned()::text, current_setting('{NOTHING_WRITTEN}')); \
         PREPARE TRANSACTION '{xid}'; BEGIN"
    );
    match lease.send(sql).await {
        Ok(rows) => {
            let xact = rows.last().ok_or(sqlx::Error::RowNotFound)?.try_get::<&str, _>(0)?.parse();
            end_in_driver(lease);
            xact.map(Some).map_err(|error| sqlx::Error::Decode(Box::new(error)))
        }
        Err(error)
            if code(&error) == Some("42704") && error.to_string().contains(NOTHING_WRITTEN) =>
        {
            lease.send("ROLLBACK TO dtm".into()).await.map(|_| None)
        }
        Err(error) => Err(error),
    }
}

/// Sends the driver's `ROLLBACK` without waiting, so that its reply comes during the log's sync.
fn end_in_driver(lease: &mut Lease<Postgres>) {
    lease.forget_transaction();
    let _ = pin!(lease.flush()).poll(&mut std::task::Context::from_waker(Waker::noop()));
}

/// Commits a checked transaction.
pub(super) async fn commit(lease: &mut Lease<Postgres>) -> sqlx::Result<()> {
    // A savepoint that the application leaked would make the driver's commit a `RELEASE`.
    if PgTransactionManager::get_transaction_depth(lease) != 1 {
        return lease.send("COMMIT".into()).await.map(drop);
    }
    PgTransactionManager::commit(lease).await
}

/// Rolls back unprepared work and returns the connection. False if it had to be closed instead.
pub(super) async fn roll_back(mut lease: Lease<Postgres>, xid: &Xid, fenced: bool) -> bool {
    let unfence = if fenced { UNFENCE } else { "" };
    // The echo proves that the replies are to this message, and not to a cancelled one.
    let echo = xid.txn().to_string();
    let sql = format!("ROLLBACK; BEGIN; {unfence}; COMMIT AND CHAIN; SELECT '{echo}'");
    let Ok(Ok(rows)) = tokio::time::timeout(ROLLBACK_GRACE, lease.send(sql)).await else {
        return false;
    };
    let clean = rows.last().is_some_and(|row| row.try_get::<&str, _>(0).is_ok_and(|it| it == echo));
    if clean {
        lease.forget_transaction();
        lease.release();
    }
    clean
}

pub(super) fn code(error: &sqlx::Error) -> Option<&str> {
    server_error::<PgDatabaseError>(error).map(PgDatabaseError::code)
}

pub(super) fn kind(code: &str) -> Option<AbortKind> {
    match code {
        "40001" | "40P01" => Some(AbortKind::PartSerial),
        "55P03" | "57014" | "25P03" => Some(AbortKind::PartTimeout),
        _ if code.starts_with("23") => Some(AbortKind::Integrity),
        _ if code.starts_with("08") || code.starts_with("57P") => Some(AbortKind::CommFail),
        _ => None,
    }
}

/// Whether this error in a commit or prepare means for certain that it did not happen.
pub(super) fn is_refusal(error: &sqlx::Error) -> bool {
    code(error).is_some_and(|code| {
        matches!(code, "40001" | "40P01" | "0A000" | "25P02" | "34000")
            || ["22", "23", "P0"].iter().any(|class| code.starts_with(class))
    })
}

pub(super) fn explain(error: sqlx::Error) -> AbortReason {
    let why = match code(&error) {
        Some("25P02") => "an earlier statement failed, which rolls back all of its work here",
        Some("34000") => "the application sent its own COMMIT or ROLLBACK; leave that to dtm",
        code => {
            let kind = code.and_then(kind);
            return reason(error, kind);
        }
    };
    AbortReason::new(AbortKind::Vetoed).with_source(Explained { why, source: error })
}

#[derive(Debug, thiserror::Error)]
#[error("{why}")]
struct Explained {
    why: &'static str,
    source: sqlx::Error,
}
