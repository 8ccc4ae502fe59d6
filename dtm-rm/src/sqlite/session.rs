//! What is done on a transaction's own connection.
//!
//! Some errors make SQLite roll back by itself, and later statements would then autocommit. So
//! while the application has the connection, a commit hook turns every commit into a rollback, and
//! after any rollback a progress handler stops every statement.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use dtm_core::{AbortKind, AbortReason};
use sqlx::Sqlite;
use sqlx::error::DatabaseError;
use sqlx::sqlite::{SqliteError, SqliteTransactionManager as Driver};
use sqlx_core::transaction::TransactionManager;

use crate::sql::{Lease, server_error};
use crate::staged::Held;

/// One transaction's share of the store.
#[derive(Default)]
pub(crate) struct Session {
    /// Taken out for each step of the commit, so that a cancelled step closes the connection.
    pub lease: Option<Lease<Sqlite>>,
    pub(super) savepoints: usize,
    /// Set once the transaction on the connection is over, or must be.
    pub(super) stopped: Arc<AtomicBool>,
    /// Its turn to write.
    pub(super) turn: Held,
    /// Why its commit is in doubt.
    pub(super) failure: Option<AbortReason>,
}

pub(super) async fn guard(
    lease: &mut Lease<Sqlite>,
    stopped: &Arc<AtomicBool>,
) -> sqlx::Result<()> {
    let (mut handle, set, seen) = (lease.lock_handle().await?, stopped.clone(), stopped.clone());
    handle.set_commit_hook(|| false);
    handle.set_rollback_hook(move || set.store(true, SeqCst));
    handle.set_progress_handler(1, move || !seen.load(SeqCst));
    Ok(())
}

/// Waits for any statement that was cancelled, and takes the hooks away.
async fn unguard(lease: &mut Lease<Sqlite>) -> sqlx::Result<()> {
    let mut handle = lease.lock_handle().await?;
    handle.remove_commit_hook();
    handle.remove_rollback_hook();
    handle.remove_progress_handler();
    Ok(())
}

/// Inserts the marker and takes the hooks away. It fails unless the transaction is whole.
pub(super) async fn mark(
    lease: &mut Lease<Sqlite>,
    stopped: &AtomicBool,
    marker: String,
) -> Result<(), AbortReason> {
    // Under the guard, so that it cannot autocommit after a rollback.
    let marked = lease.send(marker).await;
    unguard(lease).await.map_err(explain)?;
    if stopped.load(SeqCst) { Err(rolled_back()) } else { marked.map(drop).map_err(explain) }
}

pub(super) fn rolled_back() -> AbortReason {
    let why = "SQLite rolled it back, after an error or the application's own COMMIT or ROLLBACK";
    AbortReason::new(AbortKind::Vetoed).with_source(why)
}

/// Releases any savepoints that the application leaked, and commits.
pub(super) async fn commit(lease: &mut Lease<Sqlite>) -> sqlx::Result<()> {
    while Driver::get_transaction_depth(lease) > 0 {
        Driver::commit(lease).await?;
    }
    Ok(())
}

/// Rolls back and returns the connection. After an error it is closed, which rolls back too.
pub(super) async fn roll_back(mut lease: Lease<Sqlite>, allow_writes: bool) -> sqlx::Result<()> {
    unguard(&mut lease).await?;
    while Driver::get_transaction_depth(&lease) > 0 {
        Driver::rollback(&mut lease).await?;
    }
    // This fails if the application has left a transaction of its own open.
    let reset = if allow_writes { "PRAGMA query_only = OFF;" } else { "" };
    lease.send(format!("{reset} BEGIN; ROLLBACK")).await?;
    lease.release();
    Ok(())
}

pub(super) fn kind(error: &SqliteError) -> Option<AbortKind> {
    match error.code()?.parse::<u32>().ok()? {
        // A commit hook's refusal, which is no fault of the data.
        531 => None,
        code => match code & 0xff {
            5 | 6 => Some(AbortKind::PartSerial),
            19 => Some(AbortKind::Integrity),
            _ => None,
        },
    }
}

pub(super) fn explain(error: sqlx::Error) -> AbortReason {
    let kind = server_error(&error).and_then(kind);
    crate::sql::reason(error, kind)
}
