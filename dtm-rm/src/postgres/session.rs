//! What is said on a transaction's own connection.
//!
//! PostgreSQL answers `PREPARE TRANSACTION` and `COMMIT` with no error when the transaction has
//! failed, or when the application has ended it. So each transaction begins with three defences:
//!
//! - A cursor `WITH HOLD` whose query fails. The server runs it at any `COMMIT`, which therefore
//!   rolls back. Closing it before the vote succeeds only in the same, healthy transaction.
//! - `default_transaction_read_only`, so that no write autocommits after a stray `ROLLBACK`.
//! - An advisory lock, by which the session is found and ended from outside.

use dtm_core::{AbortReason, Xid};

use super::errors::{UNDEFINED_OBJECT, code, explain};
use super::prepared::{self, Finisher};
use super::standbys::DURABLY;
use crate::sql::{self, Lease, Options, ROLLBACK_GRACE, Row, SqlError, SqlResult, session_key};

pub(super) const HAS_FOREIGN_TABLES: &str = "EXISTS (SELECT FROM pg_foreign_table)";
const WAITS: &str = "current_setting('synchronous_commit') NOT IN ('off', 'local')";
const NOTHING_WRITTEN: &str = "this transaction only read, so dtm does not prepare it";
/// Changes when the server crashes, after which it may give out a lost transaction id again.
pub(super) const CRASH_MARK: &str =
    "coalesce(extract(epoch from pg_stat_get_bgwriter_stat_reset_time())::text, '')";

pub(super) type Session = sql::Session<Step>;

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
pub(super) async fn check(lease: &mut Lease, fence: Fence) -> Result<Checked, AbortReason> {
    let read = async {
        let row = take_down(lease, fence, &format!("{CRASH_MARK}, {WAITS}")).await?;
        Ok(Checked { xact: row.optional_number(0)?, crash_mark: row.text(1)?, waits: row.flag(2)? })
    };
    read.await.map_err(explain)
}

/// Checks, and then prepares if the transaction wrote. `step` is set before the prepare is sent.
pub(super) async fn check_then_prepare(
    lease: &mut Lease,
    xid: &Xid,
    fence: Fence,
    step: &mut Step,
) -> SqlResult<Attempt> {
    let row = take_down(lease, fence, HAS_FOREIGN_TABLES).await?;
    if row.optional(0)?.is_none() {
        return Ok(Attempt::WroteNothingHere { has_foreign_tables: row.flag(1)? });
    }
    *step = Step::Preparing;
    prepare(lease, xid, "").await
}

/// Checks and prepares in one message. If the transaction wrote nothing, that costs an error in the
/// server's log.
pub(super) async fn check_and_prepare(
    lease: &mut Lease,
    xid: &Xid,
    fence: Fence,
) -> SqlResult<Attempt> {
    let first = format!("CLOSE dtm_guard; {}; SAVEPOINT dtm;", fence.removal());
    match prepare(lease, xid, &first).await {
        Err(error)
            if code(&error) == Some(UNDEFINED_OBJECT)
                && error.to_string().contains(NOTHING_WRITTEN) =>
        {
            let row = lease.ask(format!("ROLLBACK TO dtm; SELECT {HAS_FOREIGN_TABLES}")).await?;
            Ok(Attempt::WroteNothingHere { has_foreign_tables: row.flag(0)? })
        }
        attempt => attempt,
    }
}

/// Whether the transaction wrote to a foreign table, which gives it no id on this server.
pub(super) async fn wrote_abroad(lease: &mut Lease) -> SqlResult<bool> {
    let sql = "SELECT EXISTS (SELECT FROM pg_locks JOIN pg_foreign_table ON ftrelid = relation \
               WHERE pid = pg_backend_pid() AND mode <> 'AccessShareLock')";
    lease.ask(sql.into()).await?.flag(0)
}

/// Gives the server's id for the transaction, and then `column`.
async fn take_down(lease: &mut Lease, fence: Fence, column: &str) -> SqlResult<Row> {
    let select = format!("SELECT pg_current_xact_id_if_assigned()::text, {column}");
    lease.ask(format!("CLOSE dtm_guard; {}; {select}", fence.removal())).await
}

/// Sends `first`, and prepares. It fails if the transaction wrote nothing.
async fn prepare(lease: &mut Lease, xid: &Xid, first: &str) -> SqlResult<Attempt> {
    // The `BEGIN` gives the driver's `ROLLBACK` something to end, which spares a server warning.
    let sql = format!(
        "/* {xid} */ {first} SELECT coalesce(pg_current_xact_id_if_assigned()::text, \
         current_setting('{NOTHING_WRITTEN}')), quote_ident(current_user), {DURABLY}; \
         PREPARE TRANSACTION '{xid}'; BEGIN; SELECT {}",
        prepared::columns(),
    );
    let rows = lease.send(sql).await?;
    lease.forget_transaction();
    // So that the reply to the driver's `ROLLBACK` comes during the log's sync.
    lease.start_flush();
    let [.., before, after] = &rows[..] else {
        return Err(SqlError::unanswered("the server gave too few rows"));
    };
    let finisher = Finisher::read(after, before.optional(1)?)?;
    Ok(Attempt::Prepared { xact: before.number(0)?, finisher })
}

/// Commits a checked transaction.
pub(super) async fn commit(lease: &mut Lease) -> SqlResult<()> {
    // A savepoint that the application leaked would make the driver's commit a `RELEASE`.
    if lease.depth() != 1 {
        return lease.send("COMMIT".into()).await.map(drop);
    }
    lease.commit().await
}

/// Rolls back unprepared work and returns the connection. False if it had to be closed instead.
pub(super) async fn roll_back(mut lease: Lease, xid: &Xid, fence: Fence) -> bool {
    let unfence = fence.removal();
    // The echo proves that the replies are to this message, and not to a cancelled one.
    let echo = xid.txn().to_string();
    let sql = format!("ROLLBACK; BEGIN; {unfence}; COMMIT AND CHAIN; SELECT '{echo}'");
    let Ok(Ok(rows)) = tokio::time::timeout(ROLLBACK_GRACE, lease.send(sql)).await else {
        return false;
    };
    let clean = rows.last().is_some_and(|row| row.text(0).is_ok_and(|it| it == echo));
    if clean {
        lease.forget_transaction();
        lease.release();
    }
    clean
}
