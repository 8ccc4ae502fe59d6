//! The server's errors, and what each means for a transaction.

use dtm_core::{AbortKind, AbortReason, BoxError};

use super::session::Session;
use crate::sql::{ServerError, SqlError};

pub(super) const ACCESS_DENIED: &str = "42501";
pub(super) const UNDEFINED_OBJECT: &str = "42704";
const NO_TRANSACTION: &str = "25P01";
pub(super) const FAILED_EARLIER: &str = "25P02";
const NOT_SUPPORTED: &str = "0A000";
const USE_A_DECIDER: &str = "declare the store in decider mode, with `Options::decider`";

pub(super) fn code(error: &SqlError) -> Option<&str> {
    error.server().map(|error| &*error.state)
}

/// Whether the error says only that an earlier statement has failed. A function or a trigger may raise
/// any code, so its error says nothing about the state of the transaction.
pub(super) fn follows_from_earlier(error: &ServerError) -> bool {
    error.state == FAILED_EARLIER && !error.is_from_function
}

pub(super) fn kind(error: &ServerError) -> Option<AbortKind> {
    let code = &*error.state;
    match code {
        "40001" | "40P01" => Some(AbortKind::PartSerial),
        "55P03" | "57014" | "25P03" | "25P04" => Some(AbortKind::PartTimeout),
        _ if code.starts_with("23") => Some(AbortKind::Integrity),
        _ if code.starts_with("08") || code.starts_with("57P") => Some(AbortKind::CommFail),
        _ => None,
    }
}

/// Whether this error in a commit or prepare means for certain that it did not happen.
pub(super) fn is_refusal(error: &SqlError) -> bool {
    code(error).is_some_and(|code| {
        matches!(code, "40001" | "40P01" | NOT_SUPPORTED | NO_TRANSACTION | FAILED_EARLIER)
            || ["22", "23", "P0"].iter().any(|class| code.starts_with(class))
    })
}

/// Whether a connection, to the server or from it to another, was lost.
pub(super) fn is_lost_connection(error: &SqlError) -> bool {
    error.server().is_none_or(|error| error.is_fatal || error.state.starts_with("08"))
}

pub(super) fn wrote_to_foreign_table() -> AbortReason {
    let why = format!("PostgreSQL cannot prepare a write to a foreign table; {USE_A_DECIDER}");
    AbortReason::new(AbortKind::Vetoed).with_source(why)
}

/// As [`explain`], with the earlier statement's own error if the store saw that.
pub(super) fn explain_in(session: &Session, error: SqlError) -> AbortReason {
    let earlier = session
        .statement_error
        .clone()
        .filter(|_| error.server().is_some_and(follows_from_earlier));
    earlier.unwrap_or_else(|| explain(error))
}

/// As [`explain_in`], for an error of `PREPARE TRANSACTION`.
pub(super) fn explain_prepare(session: &Session, error: SqlError) -> AbortReason {
    if error.server().is_none_or(|it| it.state != NOT_SUPPORTED) {
        return explain_in(session, error);
    }
    let why = format!("PostgreSQL cannot prepare this work ({USE_A_DECIDER})");
    AbortReason::new(AbortKind::Vetoed).with_source(Explained { why, source: error.into() })
}

pub(super) fn explain(error: SqlError) -> AbortReason {
    if !error.server().is_some_and(follows_from_earlier) {
        return error.into_reason(kind);
    }
    let why = "an earlier statement failed, which rolls back all of its work here";
    AbortReason::new(AbortKind::Vetoed)
        .with_source(Explained { why: why.into(), source: error.into() })
}

#[derive(Debug, thiserror::Error)]
#[error("{why}")]
struct Explained {
    why: String,
    source: BoxError,
}

pub(super) fn is_outage(error: &ServerError) -> bool {
    const STATES: [&str; 9] = [
        "25006",
        "55P03",
        "55006",
        "3F000",
        "42P01",
        "42703",
        "42883",
        UNDEFINED_OBJECT,
        ACCESS_DENIED,
    ];
    STATES.contains(&&*error.state)
        || ["53", "58"].iter().any(|class| error.state.starts_with(class))
        || error.state == NOT_SUPPORTED && error.message.contains("cached plan")
}
