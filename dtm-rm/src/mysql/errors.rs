//! The server's errors, and what each means for a transaction.

use dtm_core::{AbortKind, AbortReason};

use crate::sql::{ServerError, SqlError};

pub(super) const NO_SUCH_THREAD: u32 = 1094;
pub(super) const KILL_DENIED: u32 = 1095;
pub(super) const UNKNOWN_TABLE: u32 = 1109;
pub(super) const TABLE_ACCESS_DENIED: u32 = 1142;
pub(super) const DEADLOCK: u32 = 1213;
pub(super) const ACCESS_DENIED: u32 = 1227;
pub(super) const UNKNOWN_XID: u32 = 1397;
/// Among other things, what MySQL answers to `XA RECOVER` from a user who lacks the right.
pub(super) const XA_FAILED: u32 = 1401;
/// What finishing a branch that only read gives, once its session has gone.
pub(super) const ROLLED_BACK: u32 = 1402;
pub(super) const ROLLED_BACK_BY_TIMEOUT: u32 = 1613;
pub(super) const ROLLED_BACK_BY_DEADLOCK: u32 = 1614;

pub(super) fn number(error: &SqlError) -> Option<u32> {
    error.server().map(|error| error.number)
}

pub(super) fn kind(error: &ServerError) -> Option<AbortKind> {
    match error.number {
        1020 | DEADLOCK | ROLLED_BACK_BY_DEADLOCK => Some(AbortKind::PartSerial),
        // A deadlock's victim, whose own error the application has already been given.
        1399 if error.message.contains("ROLLBACK ONLY") => Some(AbortKind::PartSerial),
        1205 | ROLLED_BACK_BY_TIMEOUT | 1969 | 3024 => Some(AbortKind::PartTimeout),
        1053 | 1927 | 4031 => Some(AbortKind::CommFail),
        3819 => Some(AbortKind::Integrity),
        _ => (error.state == "23000").then_some(AbortKind::Integrity),
    }
}

pub(super) fn is_outage(error: &ServerError) -> bool {
    const NUMBERS: [u32; 14] =
        [1021, 1040, 1114, 1142, 1143, 1203, 1205, 1290, 1305, 1412, 1615, 1792, 1836, 1879];
    // Diesel gives no number, so its errors are known by their states and their texts.
    const TEXTS: [&str; 4] = ["read-only", "read only", " is full", "definition has changed"];
    NUMBERS.contains(&error.number)
        || matches!(&*error.state, "42S02" | "42S22" | "25006")
        || error.state == "HY000" && TEXTS.iter().any(|text| error.message.contains(text))
}

pub(super) fn explain(error: SqlError) -> AbortReason {
    error.into_reason(kind)
}

/// The number of an error that the store acts on, for a driver that gives only its state and its text.
#[cfg(feature = "diesel-mysql")]
pub(crate) fn number_of(state: &str, message: &str) -> u32 {
    const KNOWN: [(&str, &str, u32); 15] = [
        ("40001", "", DEADLOCK),
        ("42000", "command denied", TABLE_ACCESS_DENIED),
        ("42000", "Access denied; you need", ACCESS_DENIED),
        ("70100", "max_statement_time", 1969),
        ("70100", "Connection was killed", 1927),
        ("08S01", "", 1053),
        ("HY000", "Lock wait timeout", 1205),
        ("HY000", "Record has changed", 1020),
        ("HY000", "Unknown thread id", NO_SUCH_THREAD),
        ("HY000", "not owner of thread", KILL_DENIED),
        ("XAE04", "", UNKNOWN_XID),
        ("XAE07", "", 1399),
        ("XA100", "", ROLLED_BACK),
        ("XA102", "", ROLLED_BACK_BY_DEADLOCK),
        ("XA106", "", ROLLED_BACK_BY_TIMEOUT),
    ];
    let found = KNOWN.iter().find(|(own, text, _)| *own == state && message.contains(text));
    found.map_or(0, |(.., number)| *number)
}
