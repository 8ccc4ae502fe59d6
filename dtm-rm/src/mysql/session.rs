//! What is said on a transaction's own connection.
//!
//! The session holds a user lock named after its `Xid`, from before `XA START` until the branch is
//! finished. By that lock it is found and ended from outside. The server frees it only after it has
//! detached a prepared branch, so a free lock also means that another session can finish the branch.

use dtm_core::{AbortKind, AbortReason, Xid};
use sqlx::mysql::MySqlDatabaseError;
use sqlx::{MySql, Row};
use tokio::time::Instant;

use crate::sql::{Lease, Options, ROLLBACK_GRACE, reason, server_error, session_key};

/// "dtm1" in ASCII.
pub(super) const FORMAT_ID: i64 = 0x6474_6d31;
const NOT_ROLLED_BACK: u32 = 1196;

/// One transaction's share of the store.
#[derive(Debug, Default)]
pub(crate) struct Session {
    /// Taken out for each step of the commit, so that a cancelled step closes the connection.
    pub lease: Option<Lease<MySql>>,
    pub options: Options,
    pub savepoints: usize,
    /// Why a decider's commit is in doubt.
    pub(super) failure: Option<AbortReason>,
    pub(super) step: Step,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Step {
    /// It never got a connection.
    #[default]
    Unused,
    Working,
    /// `XA PREPARE` was sent, and may have landed or may yet.
    Preparing,
    /// With the time at which the prepare was answered.
    Prepared(Instant),
    /// A one-phase commit was sent.
    Committing,
}

impl Session {
    pub(super) fn begun(&mut self, options: Options) {
        (self.options, self.step) = (options, Step::Working);
    }
}

pub(super) fn begin(xid: &Xid, options: &Options) -> String {
    let set = match options.isolation.is_none() && !options.read_only {
        true => String::new(),
        false => format!("SET TRANSACTION {};", options.characteristics()),
    };
    format!("DO GET_LOCK({}, 60); {set} XA START {}", lock(xid), xa(xid))
}

/// Sends `statement`, which ends the branch, and readies the connection for the pool.
pub(super) async fn conclude(
    lease: &mut Lease<MySql>,
    statement: String,
    xid: &Xid,
) -> sqlx::Result<()> {
    lease.send(format!("{statement}; DO RELEASE_LOCK({})", lock(xid))).await?;
    lease.forget_transaction();
    Ok(())
}

/// Rolls back and returns the connection. `None` if it had to be closed instead, and otherwise
/// whether every write was undone.
pub(super) async fn roll_back(mut lease: Lease<MySql>, xid: &Xid, ended: bool) -> Option<bool> {
    // The echo proves that the replies are to this message, and not to a cancelled one.
    let (branch, echo) = (xa(xid), xid.txn().to_string());
    let talk = async {
        if !ended {
            // It fails in a branch that has ended, or that the server has marked for rollback.
            let _ = lease.send(format!("XA END {branch}")).await;
        }
        let lock = lock(xid);
        lease
            .send(format!(
                "XA ROLLBACK {branch}; SHOW WARNINGS; DO RELEASE_LOCK({lock}); SELECT '{echo}'"
            ))
            .await
    };
    let mut rows = tokio::time::timeout(ROLLBACK_GRACE, talk).await.ok()?.ok()?;
    rows.pop().filter(|row| row.try_get_unchecked::<&str, _>(0).is_ok_and(|it| it == echo))?;
    lease.forget_transaction();
    lease.release();
    Some(!rows.iter().any(|row| row.try_get_unchecked(1).ok() == Some(NOT_ROLLED_BACK)))
}

/// The id as XA statements take it.
pub(super) fn xa(xid: &Xid) -> String {
    let (global, branch) = xid.xa_parts();
    format!("'{global}','{branch}',{FORMAT_ID}")
}

pub(super) fn lock(xid: &Xid) -> String {
    format!("'dtm1:{:016x}'", session_key(xid))
}

pub(super) fn number(error: &sqlx::Error) -> Option<u16> {
    server_error::<MySqlDatabaseError>(error).map(MySqlDatabaseError::number)
}

pub(super) fn kind(error: &MySqlDatabaseError) -> Option<AbortKind> {
    match error.number() {
        1020 | 1213 | 1614 => Some(AbortKind::PartSerial),
        // A deadlock's victim, whose own error the application has already been given.
        1399 if error.message().contains("ROLLBACK ONLY") => Some(AbortKind::PartSerial),
        1205 | 1613 | 1969 | 3024 => Some(AbortKind::PartTimeout),
        1053 | 1927 => Some(AbortKind::CommFail),
        3819 => Some(AbortKind::Integrity),
        _ => (error.code() == Some("23000")).then_some(AbortKind::Integrity),
    }
}

pub(super) fn explain(error: sqlx::Error) -> AbortReason {
    let kind = server_error(&error).and_then(kind);
    reason(error, kind)
}
