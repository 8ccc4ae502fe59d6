//! Finding a transaction's session from outside, and ending it.
//!
//! For as long as the transaction lasts, the session's `application_name` ends in the transaction's
//! key. Nothing else that others can see can be set without taking a snapshot.

use dtm_core::{BoxError, Xid};

use super::errors::{ACCESS_DENIED, code};
use crate::sql::{Checkout, SqlResult, Termination, session_key};

/// What is left of the server's 63 bytes for the pool's own name.
const MAX_PREFIX: usize = 41;

/// Each session that shows a transaction's key, with that key as a name has it.
pub(super) const SESSIONS: &str = "SELECT pid, right(application_name, 21) \
    FROM pg_stat_activity WHERE application_name LIKE '%dtm1:%'";

/// The statement that adds `key` to the name of a session that is called `own`.
pub(super) fn add_key(own: &str, key: &str) -> String {
    let is_plain = |it: &char| it.is_ascii_alphanumeric() || " -_.:/@".contains(*it);
    let own: String = own.chars().filter(is_plain).take(MAX_PREFIX).collect();
    let gap = if own.is_empty() { "" } else { " " };
    format!("SET LOCAL application_name = '{own}{gap}{key}'")
}

/// An expression for whether this session's name ends in `key`.
pub(super) fn is_named(key: &str) -> String {
    format!("right(current_setting('application_name'), 21) = '{key}'")
}

pub(super) fn key_of(xid: &Xid) -> String {
    format!("dtm1:{:016x}", session_key(xid))
}

/// Whether the session of `xid` runs a statement, and waits for no lock and no standby.
pub(super) async fn is_at_work(checkout: &mut Checkout, xid: &Xid) -> SqlResult<bool> {
    let sql = format!(
        "SELECT pid FROM pg_stat_activity WHERE right(application_name, 21) = '{}' AND state = 'active' \
         AND wait_event_type IS DISTINCT FROM 'Lock' AND wait_event IS DISTINCT FROM 'SyncRep'",
        key_of(xid)
    );
    Ok(!checkout.send(sql).await?.is_empty())
}

/// Ends the session that works under `xid`, and waits until it has gone. After that, no prepare
/// or commit of its can still land. False if there was none.
pub(super) async fn end_session(checkout: &mut Checkout, xid: &Xid) -> Result<bool, BoxError> {
    // A message that prepares starts with its id, which finds its session whatever that is called.
    let sql = format!(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity \
         WHERE right(application_name, 21) = '{}' \
         OR state = 'active' AND starts_with(query, '/* {xid} */')",
        key_of(xid)
    );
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
