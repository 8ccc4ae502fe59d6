//! The last question before a commit in one phase. It fails if the transaction has, and it learns
//! what it takes to ask about that commit later.
//!
//! There are three ways, from the cheapest to the one that always works:
//!
//! - *Briefly*, for a writer on a reused connection whose session has given a reading. It asks only
//!   for the transaction's id.
//! - *Plainly*, if the store has seen every statement, and the server has given a reading.
//! - *Fully*, with the guards of a lent connection, and a new reading if one is due.

use std::sync::Arc;

use dtm_core::{AbortReason, Xid};

use super::dialect::PgDialect;
use super::errors::{explain, explain_in};
use super::guards::{Checked, Loan};
use super::history::History;
use super::names::FoundBy;
use super::readings::{Process, Reading};
use super::session::Session;
use crate::sql::{Checkout, SqlResult};

const XACT: &str = "pg_current_xact_id_if_assigned()";
const SYNCHRONOUS: &str = "current_setting('synchronous_commit')";

/// What is known of a commit that is about to be sent.
pub(super) struct Ticket {
    /// The server's id for the transaction, which it has only if it wrote or locked rows.
    pub xact: Option<u64>,
    /// The server's crash mark at some time before.
    pub crash_mark: Arc<str>,
    /// Set if the session's name was not read, so that it may not be found by that.
    pub process: Option<Process>,
    /// False if it is known not to wait for standbys.
    pub may_wait_for_standbys: bool,
}

pub(super) async fn check(
    dialect: &PgDialect,
    checkout: &mut Checkout,
    xid: &Xid,
    session: &mut Session,
) -> Result<Ticket, AbortReason> {
    let guards = &session.progress.guards;
    let is_plain =
        guards.loan == Loan::Never && !guards.seen.changes_terms && !session.options.read_only;
    let is_plain_writer = is_plain && session.has_changed_rows;
    let (quickly, recent) = match checkout.note::<Reading>() {
        Some(own) if is_plain_writer && !own.has_standbys => {
            (check_briefly(checkout, &own).await, Some(own))
        }
        // A reading of its own makes the checks of this connection's next transactions brief.
        None if is_plain_writer && dialect.is_known_to_be_direct() && checkout.would_pass_on() => {
            (Ok(None), None)
        }
        own => match own.or_else(|| dialect.last_reading.if_fresh()) {
            Some(recent) if is_plain => {
                let (history, found_by) = (&dialect.server.history, &session.progress.found_by);
                (check_plainly(checkout, history, &recent, found_by).await, Some(recent))
            }
            recent => (Ok(None), recent),
        },
    };
    match quickly.map_err(|error| explain_in(session, error))? {
        Some(ticket) => Ok(ticket),
        None => Box::pin(check_fully(dialect, checkout, xid, session, recent)).await,
    }
}

/// `None` if the transaction has no id after all, as when it wrote only to a foreign table.
async fn check_briefly(checkout: &mut Checkout, own: &Reading) -> SqlResult<Option<Ticket>> {
    let xact = checkout.ask(format!("SELECT {XACT}")).await?.optional_number(0)?;
    Ok(xact.is_some().then(|| Ticket {
        xact,
        crash_mark: own.crash_mark.clone(),
        process: Some(own.process),
        may_wait_for_standbys: true,
    }))
}

/// `None` if the session has lost its key, or `recent` is from another server.
async fn check_plainly(
    checkout: &mut Checkout,
    History { started, .. }: &History,
    recent: &Reading,
    found_by: &FoundBy,
) -> SqlResult<Option<Ticket>> {
    let sql =
        format!("SELECT {XACT}, {SYNCHRONOUS}, {started}, current_setting('application_name')");
    let row = checkout.ask(sql).await?;
    let ticket = Ticket::of_named_session(row.optional_number(0)?, recent, row.bytes(1)?);
    let is_usual = recent.is_from(row.number(2)?) && found_by.missing_key(row.bytes(3)?).is_none();
    Ok(is_usual.then_some(ticket))
}

async fn check_fully(
    dialect: &PgDialect,
    checkout: &mut Checkout,
    xid: &Xid,
    session: &mut Session,
    recent: Option<Arc<Reading>>,
) -> Result<Ticket, AbortReason> {
    let history = &dialect.server.history;
    let columns = match recent {
        Some(_) => format!("{SYNCHRONOUS}, {}", history.started),
        None => format!("{SYNCHRONOUS}, {}", Reading::columns(history)),
    };
    let Checked { xact, asked, .. } = dialect.check(checkout, xid, session, &columns).await?;
    let ticket = async {
        let reading = match recent {
            Some(recent) if recent.is_from(asked.number(1)?) => recent,
            Some(_) => {
                let sql = format!("SELECT {}", Reading::columns(history));
                let reading = Reading::read(&checkout.ask(sql).await?, 0)?;
                keep(dialect, checkout, reading)
            }
            None => keep(dialect, checkout, Reading::read(&asked, 1)?),
        };
        SqlResult::Ok(Ticket::of_named_session(xact, &reading, asked.bytes(0)?))
    };
    ticket.await.map_err(explain)
}

/// Keeps a reading that came through `checkout`. Behind a pooler, its next session may be another.
fn keep(dialect: &PgDialect, checkout: &mut Checkout, reading: Reading) -> Arc<Reading> {
    let reading = Arc::new(reading);
    if dialect.is_known_to_be_direct() {
        checkout.set_note(reading.clone());
    }
    dialect.last_reading.replace(reading.clone());
    reading
}

impl Ticket {
    fn of_named_session(xact: Option<u64>, reading: &Reading, synchronous_commit: &[u8]) -> Self {
        Self {
            xact,
            crash_mark: reading.crash_mark.clone(),
            process: None,
            may_wait_for_standbys: xact.is_some()
                && !matches!(synchronous_commit, b"off" | b"local"),
        }
    }
}
