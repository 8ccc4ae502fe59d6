//! Ending a transaction's session, and finishing its branch, from another connection.
//!
//! A session that closes first offers its prepared branch to others, then frees its user lock, then
//! leaves the process list, and only then makes InnoDB let go of the branch. An `XA COMMIT` or
//! `XA ROLLBACK` before that last step answers OK and does nothing, and the branch is no longer
//! listed. So a branch is finished only once InnoDB ties no prepared work to a closing session.

use std::collections::HashSet;
use std::time::Duration;

use dtm_core::{BoxError, Xid};

use super::errors::{ACCESS_DENIED, KILL_DENIED, NO_SUCH_THREAD, ROLLED_BACK, UNKNOWN_XID, number};
use super::server;
use super::session::{lock, xa};
use crate::sql::{Checkout, SqlResult, Termination};

/// Where InnoDB cannot be asked, a session that has left the process list gets this long to let go.
const MARGIN: Duration = Duration::from_millis(500);
const SESSIONS: &str = "SELECT id FROM information_schema.processlist WHERE command";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Branch {
    Finished,
    /// The server does not have it, and it can no longer be prepared.
    Absent,
}

/// Ends the session that works under `xid`, and waits until it can prepare or commit nothing more.
pub(super) async fn end_session(checkout: &mut Checkout, xid: &Xid) -> Result<(), BoxError> {
    let mut termination = Termination::default();
    loop {
        // In one statement, so that a kill that arrives late finds no session.
        match checkout.send(format!("KILL CONNECTION IS_USED_LOCK({})", lock(xid))).await {
            Ok(_) => termination.pause().await?,
            Err(error) if number(&error) == Some(NO_SUCH_THREAD) => return Ok(()),
            Err(error) if number(&error) == Some(KILL_DENIED) => {
                let remedy = "kill that session by hand, or grant CONNECTION ADMIN";
                return Err(format!("another user's session has it ({error}); {remedy}").into());
            }
            Err(error) => return Err(error.into()),
        }
    }
}

/// Ends the session of `xid`, and sends `XA {verb}` for its branch.
pub(super) async fn finish(
    checkout: &mut Checkout,
    xid: &Xid,
    verb: &str,
) -> Result<Branch, BoxError> {
    end_session(checkout, xid).await?;
    if is_listed(checkout, xid).await? == Some(false) {
        return Ok(Branch::Absent);
    }
    await_closing_sessions(checkout).await?;
    match checkout.send(format!("XA {verb} {}", xa(xid))).await {
        Ok(_) => Ok(Branch::Finished),
        Err(error) if number(&error) == Some(ROLLED_BACK) => Ok(Branch::Finished),
        // A branch that another session is finishing stays listed until that is durable.
        Err(error) if number(&error) == Some(UNKNOWN_XID) => {
            match is_listed(checkout, xid).await? {
                Some(true) => Err("another session still has its branch".into()),
                _ => Ok(Branch::Absent),
            }
        }
        Err(error) => Err(error.into()),
    }
}

/// Whether the user may ask InnoDB which sessions hold prepared work.
pub(super) async fn can_ask_innodb(checkout: &mut Checkout) -> SqlResult<bool> {
    Ok(innodb_status(checkout).await?.is_some())
}

/// Whether InnoDB shows prepared work that no session has. False if the user may not ask.
pub(super) async fn shows_orphan(checkout: &mut Checkout) -> SqlResult<bool> {
    let status = innodb_status(checkout).await?.unwrap_or_default();
    Ok(prepared_entries(&status).any(|entry| !entry.contains(" thread id ")))
}

/// `None` if the user may not ask.
async fn is_listed(checkout: &mut Checkout, xid: &Xid) -> SqlResult<Option<bool>> {
    Ok(server::prepared(checkout).await?.map(|ids| ids.contains(&xid.to_string())))
}

async fn await_closing_sessions(checkout: &mut Checkout) -> Result<(), BoxError> {
    let mut termination = Termination::default();
    loop {
        let status = innodb_status(checkout).await?;
        let Some(holders) = status.as_deref().and_then(holders_of_prepared_work) else { break };
        // Read second: a holder that is not closing now was not closing when InnoDB answered.
        let open = checkout.texts(format!("{SESSIONS} NOT IN ('Killed', 'Busy')")).await?;
        if holders.is_subset(&open.iter().map(String::as_str).collect()) {
            return Ok(());
        }
        termination.pause().await?;
    }
    let closing = format!("{SESSIONS} IN ('Killed', 'Busy')");
    let mut left = checkout.texts(closing.clone()).await?;
    // One that rolls back much work takes long, and has no prepared branch.
    while !left.is_empty() && termination.pause().await.is_ok() {
        let still = checkout.texts(closing.clone()).await?;
        left.retain(|session| still.contains(session));
    }
    tokio::time::sleep(MARGIN).await;
    Ok(())
}

/// Unlike `information_schema.innodb_trx`, this is never a cached copy.
async fn innodb_status(checkout: &mut Checkout) -> SqlResult<Option<String>> {
    match checkout.ask("SHOW ENGINE INNODB STATUS".into()).await {
        Err(error) if number(&error) == Some(ACCESS_DENIED) => Ok(None),
        row => row?.text(2).map(Some),
    }
}

/// The sessions that InnoDB ties prepared work to. `None` if the list is missing or cut short.
fn holders_of_prepared_work(status: &str) -> Option<HashSet<&str>> {
    let (_, list) = status.split_once("LIST OF TRANSACTIONS FOR EACH SESSION:")?;
    let holders = prepared_entries(list)
        .filter_map(|entry| entry.split_once(" thread id ")?.1.split(',').next());
    (!list.contains("... truncated...")).then(|| holders.collect())
}

fn prepared_entries(status: &str) -> impl Iterator<Item = &str> {
    let is_prepared =
        |entry: &&str| entry.lines().next().is_some_and(|it| it.contains("(PREPARED)"));
    status.split("\n---TRANSACTION ").filter(is_prepared)
}
