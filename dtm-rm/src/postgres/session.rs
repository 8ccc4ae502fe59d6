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

use dtm_core::{AbortReason, Xid};
use sqlx::postgres::{PgRow, PgTransactionManager};
use sqlx::{Connection, Postgres, Row};
use sqlx_core::transaction::TransactionManager;

use super::errors::{UNDEFINED_OBJECT, code, explain};
use super::prepared::{self, Finisher};
use super::standbys::DURABLY;
use crate::sql::{Lease, Options, ROLLBACK_GRACE, session_key};

pub(super) const HAS_FOREIGN_TABLES: &str = "EXISTS (SELECT FROM pg_foreign_table)";
const WAITS: &str = "current_setting('synchronous_commit') NOT IN ('off', 'local')";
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

/// How a session is kept from writing outside its transaction, and is made as it was again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fence {
    /// Sessions are read-only anyway.
    None,
    /// Sessions have the server's default.
    Reset,
    /// The pool makes its sessions writable with a `SET` of its own, which a `RESET` would undo.
    Set,
}

#[derive(Debug, Default)]
pub(super) enum Step {
    /// It never got a connection.
    #[default]
    Unused,
    Working,
    /// `PREPARE TRANSACTION` was sent, and may have landed or may yet.
    Preparing,
    Prepared(Finisher),
    /// `COMMIT` was sent.
    Committing(Checked),
}

/// What came of an attempt to prepare.
pub(super) enum Attempt {
    Prepared {
        xact: u64,
        finisher: Finisher,
    },
    /// The transaction has no id, and is left checked and open.
    WroteNothingHere {
        has_foreign_tables: bool,
    },
}

/// What a transaction that passed its check has done.
#[derive(Debug)]
pub(super) struct Checked {
    /// The server's id for it, which it has only if it wrote or locked rows.
    pub xact: Option<u64>,
    pub crash_mark: String,
    /// Its own `synchronous_commit` asks for the standbys.
    pub waits: bool,
}

impl Session {
    pub(super) fn begun(&mut self, options: Options) {
        (self.options, self.step) = (options, Step::Working);
    }
}

impl Fence {
    /// The statement that takes it down.
    pub fn removal(self) -> &'static str {
        match self {
            Self::None => "",
            Self::Reset => "RESET default_transaction_read_only",
            Self::Set => "SET default_transaction_read_only = off",
        }
    }
}

pub(super) fn begin(xid: &Xid, options: &Options, fence: Fence) -> String {
    let fence = match fence {
        Fence::None => "",
        Fence::Reset | Fence::Set => "SET default_transaction_read_only = on; COMMIT AND CHAIN;",
    };
    format!(
        "BEGIN {}; {fence} DECLARE dtm_guard CURSOR WITH HOLD FOR SELECT \
         current_setting('COMMIT is not allowed here: end the dtm transaction instead'); \
         SELECT pg_advisory_xact_lock({})",
        options.characteristics(),
        session_key(xid),
    )
}

/// Takes the defences down before a one-phase commit, and fails unless the transaction is whole.
pub(super) async fn check(
    lease: &mut Lease<Postgres>,
    fence: Fence,
) -> Result<Checked, AbortReason> {
    let read = async {
        let row = take_down(lease, fence, &format!("{CRASH_MARK}, {WAITS}")).await?;
        Ok(Checked { xact: xact(&row)?, crash_mark: row.try_get(1)?, waits: row.try_get(2)? })
    };
    read.await.map_err(explain)
}

/// Checks, and then prepares if the transaction wrote. `step` is set before the prepare is sent.
pub(super) async fn check_then_prepare(
    lease: &mut Lease<Postgres>,
    xid: &Xid,
    fence: Fence,
    step: &mut Step,
) -> sqlx::Result<Attempt> {
    let row = take_down(lease, fence, HAS_FOREIGN_TABLES).await?;
    if xact(&row)?.is_none() {
        return Ok(Attempt::WroteNothingHere { has_foreign_tables: row.try_get(1)? });
    }
    *step = Step::Preparing;
    prepare(lease, xid, "").await
}

/// Checks and prepares in one message. If the transaction wrote nothing, that costs an error in the
/// server's log.
pub(super) async fn check_and_prepare(
    lease: &mut Lease<Postgres>,
    xid: &Xid,
    fence: Fence,
) -> sqlx::Result<Attempt> {
    let first = format!("CLOSE dtm_guard; {}; SAVEPOINT dtm;", fence.removal());
    match prepare(lease, xid, &first).await {
        Err(error)
            if code(&error) == Some(UNDEFINED_OBJECT)
                && error.to_string().contains(NOTHING_WRITTEN) =>
        {
            let row = lease.ask(format!("ROLLBACK TO dtm; SELECT {HAS_FOREIGN_TABLES}")).await?;
            Ok(Attempt::WroteNothingHere { has_foreign_tables: row.try_get(0)? })
        }
        attempt => attempt,
    }
}

/// Whether the transaction wrote to a foreign table, which gives it no id on this server.
pub(super) async fn wrote_abroad(lease: &mut Lease<Postgres>) -> sqlx::Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM pg_locks JOIN pg_foreign_table ON ftrelid = relation \
               WHERE pid = pg_backend_pid() AND mode <> 'AccessShareLock')";
    lease.ask(sql.into()).await?.try_get(0)
}

/// Gives the server's id for the transaction, and then `column`.
async fn take_down(lease: &mut Lease<Postgres>, fence: Fence, column: &str) -> sqlx::Result<PgRow> {
    let select = format!("SELECT pg_current_xact_id_if_assigned()::text, {column}");
    lease.ask(format!("CLOSE dtm_guard; {}; {select}", fence.removal())).await
}

/// Sends `first`, and prepares. It fails if the transaction wrote nothing.
async fn prepare(lease: &mut Lease<Postgres>, xid: &Xid, first: &str) -> sqlx::Result<Attempt> {
    // The `BEGIN` gives the driver's `ROLLBACK` something to end, which spares a server warning.
    let sql = format!(
        "/* {xid} */ {first} SELECT coalesce(pg_current_xact_id_if_assigned()::text, \
         current_setting('{NOTHING_WRITTEN}')), quote_ident(current_user), {DURABLY}; \
         PREPARE TRANSACTION '{xid}'; BEGIN; SELECT {}",
        prepared::columns(),
    );
    let rows = lease.send(sql).await?;
    end_in_driver(lease);
    let [.., before, after] = &rows[..] else { return Err(sqlx::Error::RowNotFound) };
    let finisher = Finisher::read(after, before.try_get(1)?)?;
    Ok(Attempt::Prepared { xact: xact(before)?.ok_or(sqlx::Error::RowNotFound)?, finisher })
}

fn xact(row: &PgRow) -> sqlx::Result<Option<u64>> {
    let xact = row.try_get::<Option<&str>, _>(0)?.map(str::parse).transpose();
    xact.map_err(|error| sqlx::Error::Decode(Box::new(error)))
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
pub(super) async fn roll_back(mut lease: Lease<Postgres>, xid: &Xid, fence: Fence) -> bool {
    let unfence = fence.removal();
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
