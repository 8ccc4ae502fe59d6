//! Finding a transaction's session from outside, and ending it.
//!
//! For as long as the transaction lasts, the session's `application_name` ends in the transaction's
//! key. Nothing else that others can see can be set without taking a snapshot. The sessions of
//! 0.1.0 hold an advisory lock with that key instead, and those in [`Unnamed`] have neither.

use dtm_core::{BoxError, Xid};

use super::errors::{ACCESS_DENIED, code};
use super::history::History;
use super::readings::Process;
use super::unnamed::{Listing, Unnamed};
use crate::sql::{Checkout, Termination, session_key};

/// What is left of the server's 63 bytes for the pool's own name.
const MAX_PREFIX: usize = 41;

/// Each session that shows a transaction's key, with that key as a name has it.
const SESSIONS: &str = "SELECT pid, right(application_name, 21) AS key \
    FROM pg_stat_activity WHERE application_name LIKE '%dtm1:%' \
    UNION SELECT pid, 'dtm1:' || lpad(to_hex(classid::int8 << 32 | objid::int8), 16, '0') \
    FROM pg_locks WHERE locktype = 'advisory' AND objsubid = 1 AND granted AND pid IS NOT NULL";

/// How one transaction's session can be found.
pub(super) enum FoundBy {
    /// Its `application_name` ends in this key.
    Name(String),
    Process(Listing),
}

impl FoundBy {
    pub fn key(&self) -> Option<&str> {
        match self {
            Self::Name(key) => Some(key),
            Self::Process(_) => None,
        }
    }

    /// The key, if the session needs that in its name, and is called `name` instead.
    pub fn missing_key(&self, name: &[u8]) -> Option<&str> {
        self.key().filter(|key| !name.ends_with(key.as_bytes()))
    }

    /// An expression for whether this session can still be found.
    pub fn still_holds(&self) -> String {
        match self {
            Self::Name(key) => is_named(&format!("'{key}'")),
            Self::Process(_) => "true".into(),
        }
    }
}

impl Default for FoundBy {
    fn default() -> Self {
        Self::Name(String::new())
    }
}

/// A query for the `pid` and the `key` of sessions, which has at least those that work under `xids`.
pub(super) fn sessions(unnamed: Option<&Unnamed>, xids: &[Xid]) -> String {
    match unnamed.and_then(|unnamed| unnamed.sessions(xids, key_of)) {
        Some(listed) => format!("{SESSIONS} UNION {listed}"),
        None => SESSIONS.into(),
    }
}

/// The statement that adds `key` to the name of a session that is called `own`.
pub(super) fn add_key(own: &str, key: &str) -> String {
    let is_plain = |it: &char| it.is_ascii_alphanumeric() || " -_.:/@".contains(*it);
    let own: String = own.chars().filter(is_plain).take(MAX_PREFIX).collect();
    let gap = if own.is_empty() { "" } else { " " };
    format!("SET LOCAL application_name = '{own}{gap}{key}'")
}

/// An expression for whether this session's name ends in the value of the expression `key`.
pub(super) fn is_named(key: &str) -> String {
    format!("right(current_setting('application_name'), 21) = {key}")
}

pub(super) fn key_of(xid: &Xid) -> String {
    key_as_text(session_key(xid))
}

fn key_as_text(key: u64) -> String {
    format!("dtm1:{key:016x}")
}

/// Ends the session that works under `xid`, and waits until it has gone. After that, no prepare
/// or commit of its can still land. False if there was none.
pub(super) async fn end_session(
    checkout: &mut Checkout,
    unnamed: Option<&Unnamed>,
    xid: &Xid,
) -> Result<bool, BoxError> {
    // A message that prepares starts with its id, which finds an earlier process's unnamed session.
    let sessions = format!(
        "(SELECT pid FROM ({}) sessions WHERE key = '{}' UNION SELECT pid FROM pg_stat_activity \
         WHERE state = 'active' AND starts_with(query, '/* {xid} */')) found",
        sessions(unnamed, &[*xid]),
        key_of(xid)
    );
    end_all(checkout, &sessions).await
}

/// Ends the session that has `key`, and waits until it has gone.
pub(super) async fn end_holder(checkout: &mut Checkout, key: u64) -> Result<bool, BoxError> {
    end_all(checkout, &format!("({SESSIONS}) sessions WHERE key = '{}'", key_as_text(key))).await
}

/// Ends `process`, whatever its name is, if it still has the transaction with the server's id `xact`.
pub(super) async fn end_writer(
    checkout: &mut Checkout,
    History { started, .. }: &History,
    Process { pid, server_started }: Process,
    xact: u64,
) -> Result<bool, BoxError> {
    let session = format!(
        "pg_stat_activity WHERE pid = {pid} AND backend_xid = '{xact}'::xid8::xid \
         AND {started}::float8 = '{server_started}'"
    );
    end_all(checkout, &session).await
}

/// `sessions` is what follows `FROM` in a query for their `pid`.
async fn end_all(checkout: &mut Checkout, sessions: &str) -> Result<bool, BoxError> {
    let sql = format!("SELECT pg_terminate_backend(pid) FROM {sessions}");
    let as_login = format!("BEGIN; SET LOCAL ROLE NONE; {sql}; COMMIT");
    let (mut termination, mut sql) = (Termination::default(), &sql);
    let mut was_found = false;
    loop {
        match checkout.send(sql.clone()).await {
            Ok(ended) if ended.is_empty() => return Ok(was_found),
            Ok(_) => {
                was_found = true;
                termination.pause().await?;
            }
            Err(error) if code(&error) != Some(ACCESS_DENIED) => return Err(error.into()),
            // A session belongs to the role that logged in, whichever role the pool then took.
            Err(_) if *sql != as_login => sql = &as_login,
            Err(error) => {
                let remedy = "end that session by hand, or grant pg_signal_backend";
                return Err(format!("another role's session has it ({error}); {remedy}").into());
            }
        }
    }
}
