//! What is done on a transaction's own connection.
//!
//! Some errors make SQLite roll back by itself, and later statements would then autocommit. So
//! while the application has the connection, a commit hook turns every commit into a rollback, and
//! after any rollback a progress handler stops every statement.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use dtm_core::{AbortKind, AbortReason};

use crate::sql::{self, Checkout, ServerError, SqlError, SqlResult};
use crate::staged::Held;

pub(super) type Session = sql::Session<Progress>;

#[derive(Default)]
pub(super) struct Progress {
    /// Set once the transaction on the connection is over, or must be.
    pub stopped: Arc<AtomicBool>,
    /// Its turn to write.
    pub turn: Held,
}

/// Inserts the marker and takes the hooks away. It fails unless the transaction is whole.
pub(super) async fn mark(
    checkout: &mut Checkout,
    stopped: &AtomicBool,
    marker: String,
) -> Result<(), AbortReason> {
    // Under the guard, so that it cannot autocommit after a rollback.
    let marked = checkout.send(marker).await;
    checkout.set_guard(None).await.map_err(explain)?;
    if stopped.load(SeqCst) { Err(rolled_back()) } else { marked.map(drop).map_err(explain) }
}

pub(super) fn rolled_back() -> AbortReason {
    let why = "SQLite rolled it back, after an error or the application's own COMMIT or ROLLBACK";
    AbortReason::new(AbortKind::Vetoed).with_source(why)
}

/// Releases any savepoints that the application leaked, and commits.
pub(super) async fn commit(checkout: &mut Checkout) -> SqlResult<()> {
    while checkout.depth() > 0 {
        checkout.commit().await?;
    }
    Ok(())
}

/// Rolls back and returns the connection. After an error it is closed, which rolls back too.
pub(super) async fn roll_back(mut checkout: Checkout, reset: &str) -> SqlResult<()> {
    checkout.set_guard(None).await?;
    while checkout.depth() > 0 {
        checkout.roll_back().await?;
    }
    // This fails if the application has left a transaction of its own open.
    checkout.send(format!("{reset} BEGIN; ROLLBACK")).await?;
    checkout.release();
    Ok(())
}

pub(super) fn kind(error: &ServerError) -> Option<AbortKind> {
    match error.number {
        // A commit hook's refusal, which is no fault of the data.
        531 => None,
        code => match code & 0xff {
            5 | 6 => Some(AbortKind::PartSerial),
            19 => Some(AbortKind::Integrity),
            _ => None,
        },
    }
}

pub(super) fn is_outage(error: &ServerError) -> bool {
    const TEXTS: [&str; 3] = ["no such table", "no such column", "has no column named"];
    match error.number & 0xff {
        1 => TEXTS.iter().any(|text| error.message.contains(text)),
        code => matches!(code, 7 | 8 | 10 | 13 | 14 | 17),
    }
}

pub(super) fn explain(error: SqlError) -> AbortReason {
    error.into_reason(kind)
}
