//! What is said on a transaction's own connection.
//!
//! The session holds a user lock named after its `Xid`, from before its transaction begins until that
//! is finished. By that lock it is found and ended from outside.

use dtm_core::{AbortKind, AbortReason, Xid};
use tokio::time::Instant;

use super::errors::explain;
use super::plain::{self, Unseen};
use super::server;
use crate::sql::{self, Checkout, Options, ROLLBACK_GRACE, SqlResult, session_key};

/// "dtm1" in ASCII.
pub(super) const FORMAT_ID: i64 = 0x6474_6d31;
const NOT_ROLLED_BACK: u32 = 1196;

pub(super) type Session = sql::Session<Progress>;

#[derive(Default)]
pub(crate) struct Progress {
    /// Set with the first connection.
    pub xid: Option<Xid>,
    pub(super) mode: Mode,
    pub(super) step: Step,
    pub(super) unseen: Unseen,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Mode {
    /// It only reads, or decides.
    #[default]
    Plain,
    Xa,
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
}

/// How much of a branch's work a rollback undid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Undone {
    Wholly,
    /// It wrote to a table that is not InnoDB.
    Partly,
}

pub(super) fn begin(xid: &Xid, mode: Mode, options: &Options) -> String {
    let set = match options.isolation.is_none() && !options.read_only {
        true => String::new(),
        false => format!("SET TRANSACTION {};", options.characteristics()),
    };
    let start = match mode {
        Mode::Plain => format!("{}; {set} {}", plain::AUTOCOMMIT_OFF, plain::START),
        Mode::Xa => format!("{set} XA START {}", xa(xid)),
    };
    format!("DO GET_LOCK({}, 60); {start}", lock(xid))
}

/// Sends `statement`, which ends the transaction, and readies the connection for the pool.
pub(super) async fn conclude(
    checkout: &mut Checkout,
    statement: String,
    xid: &Xid,
) -> SqlResult<()> {
    checkout.send(format!("{statement}; DO RELEASE_LOCK({})", lock(xid))).await?;
    checkout.forget_transaction();
    Ok(())
}

/// Waits for any statement that the application has cancelled.
pub(super) async fn catch_up(checkout: &mut Checkout, xid: &Xid) -> Result<(), AbortReason> {
    let echo = xid.txn().to_string();
    let answer = checkout.texts(format!("SELECT '{echo}' LIMIT 1")).await.map_err(explain)?;
    let why = "a cancelled statement has spoiled its connection";
    if answer == [echo] {
        Ok(())
    } else {
        Err(AbortReason::new(AbortKind::CommFail).with_source(why))
    }
}

/// Rolls back, and readies the connection for the pool. `None` if it must be closed instead.
pub(super) async fn roll_back(
    checkout: &mut Checkout,
    xid: &Xid,
    progress: &Progress,
) -> Option<Undone> {
    // The echo proves that the replies are to this message, and not to a cancelled one.
    let (branch, lock, echo) = (xa(xid), lock(xid), xid.txn().to_string());
    let talk = async {
        if progress.mode == Mode::Xa && !matches!(progress.step, Step::Prepared(_)) {
            // It fails in a branch that has ended, or that the server has marked for rollback.
            let _ = checkout.send(format!("XA END {branch}")).await;
        }
        let undo = match progress.mode {
            Mode::Plain => format!("{}; SHOW WARNINGS; {}", plain::ROLLBACK, plain::RESTORE),
            Mode::Xa => format!("XA ROLLBACK {branch}; SHOW WARNINGS"),
        };
        checkout.send(format!("{undo}; DO RELEASE_LOCK({lock}); SELECT '{echo}' LIMIT 1")).await
    };
    let mut rows = tokio::time::timeout(ROLLBACK_GRACE, talk).await.ok()?.ok()?;
    rows.pop().filter(|row| row.text(0).is_ok_and(|it| it == echo))?;
    checkout.forget_transaction();
    let stays = rows.iter().any(|row| row.number(1).ok() == Some(NOT_ROLLED_BACK));
    let stays =
        stays && !Box::pin(server::has_only_temporary_exceptions(checkout)).await.unwrap_or(false);
    Some(if stays { Undone::Partly } else { Undone::Wholly })
}

/// The id as XA statements take it.
pub(super) fn xa(xid: &Xid) -> String {
    let (global, branch) = xid.xa_parts();
    format!("'{global}','{branch}',{FORMAT_ID}")
}

pub(super) fn lock(xid: &Xid) -> String {
    format!("'dtm1:{:016x}'", session_key(xid))
}
