//! The server's errors, and what each means for a transaction.

use dtm_core::{AbortKind, AbortReason};
use sqlx::postgres::{PgDatabaseError, PgSeverity};

use crate::sql::{reason, server_error};

pub(super) const ACCESS_DENIED: &str = "42501";
pub(super) const UNDEFINED_OBJECT: &str = "42704";
const NOT_SUPPORTED: &str = "0A000";
const USE_A_DECIDER: &str = "declare the store in decider mode, with `Options::decider`";

pub(super) fn code(error: &sqlx::Error) -> Option<&str> {
    server_error::<PgDatabaseError>(error).map(PgDatabaseError::code)
}

pub(super) fn kind(code: &str) -> Option<AbortKind> {
    match code {
        "40001" | "40P01" => Some(AbortKind::PartSerial),
        "55P03" | "57014" | "25P03" | "25P04" => Some(AbortKind::PartTimeout),
        _ if code.starts_with("23") => Some(AbortKind::Integrity),
        _ if code.starts_with("08") || code.starts_with("57P") => Some(AbortKind::CommFail),
        _ => None,
    }
}

/// Whether this error in a commit or prepare means for certain that it did not happen.
pub(super) fn is_refusal(error: &sqlx::Error) -> bool {
    code(error).is_some_and(|code| {
        matches!(code, "40001" | "40P01" | NOT_SUPPORTED | "25P02" | "34000")
            || ["22", "23", "P0"].iter().any(|class| code.starts_with(class))
    })
}

/// Whether a connection, to the server or from it to another, was lost.
pub(super) fn is_lost_connection(error: &sqlx::Error) -> bool {
    server_error::<PgDatabaseError>(error)
        .is_none_or(|error| error.severity() != PgSeverity::Error || error.code().starts_with("08"))
}

pub(super) fn wrote_to_foreign_table() -> AbortReason {
    let why = format!("PostgreSQL cannot prepare a write to a foreign table; {USE_A_DECIDER}");
    AbortReason::new(AbortKind::Vetoed).with_source(why)
}

/// As [`explain`], for an error of `PREPARE TRANSACTION`.
pub(super) fn explain_prepare(error: sqlx::Error) -> AbortReason {
    let Some(refusal) = error.as_database_error().filter(|_| code(&error) == Some(NOT_SUPPORTED))
    else {
        return explain(error);
    };
    let why = format!("{}; {USE_A_DECIDER}", refusal.message());
    AbortReason::new(AbortKind::Vetoed).with_source(Explained { why, source: error })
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
    AbortReason::new(AbortKind::Vetoed).with_source(Explained { why: why.into(), source: error })
}

#[derive(Debug, thiserror::Error)]
#[error("{why}")]
struct Explained {
    why: String,
    source: sqlx::Error,
}
