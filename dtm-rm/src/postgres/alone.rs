//! Committing in one phase, when nothing else depends on the outcome. The server can say afterwards
//! how such a commit ended, so it needs no marker.

use std::time::Duration;

use dtm_core::rm::{Context, OnePhase};
use dtm_core::{AbortKind, AbortReason, BoxError, Xid};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::dialect::PgDialect;
use super::errors::{explain, explain_in, is_refusal};
use super::guards::{Checked, Loan};
use super::names;
use super::server::{CRASH_MARK, Status};
use super::session::{self, Session, Step};
use super::standbys::{HAS_STANDBYS, PROMPT, Settings};
use super::voting::HAS_FOREIGN_TABLES;
use crate::sql::{Checkout, SqlResult, in_time};

/// How long one reading of the server serves. Before PostgreSQL 15, its crash mark is in a file.
const FRESH: Duration = Duration::from_millis(250);

/// All that must be asked of a transaction whose every statement the store has seen.
const PLAIN_CHECK: &str = "SELECT pg_current_xact_id_if_assigned(), \
    current_setting('application_name'), current_setting('synchronous_commit')";

/// All that must be asked if it also wrote, on a server with no standby. The id finds its session.
const WRITERS_CHECK: &str = "SELECT pg_current_xact_id_if_assigned()";

/// What the server last said of itself.
#[derive(Default)]
pub(super) struct LastReading(Mutex<Option<Reading>>);

#[derive(Clone)]
struct Reading {
    at: Instant,
    /// One from before a crash only leaves a doubt.
    crash_mark: String,
    /// It only chooses the check. A slow commit asks again.
    has_standbys: bool,
}

/// What a check has learned of one transaction.
struct Answer {
    xact: Option<u64>,
    may_wait_for_standbys: bool,
}

pub(super) async fn commit(dialect: &PgDialect, cx: &Context, session: &mut Session) -> OnePhase {
    let Some(mut checkout) = session.checkout.take() else { return OnePhase::Committed };
    let refusal = match in_time(cx, check(dialect, &mut checkout, cx.xid(), session)).await {
        Err(reason) => reason,
        Ok(may_wait_for_standbys) => {
            let sent = Instant::now();
            match session::commit(&mut checkout).await {
                Ok(()) => {
                    let prompt = !may_wait_for_standbys || sent.elapsed() < PROMPT;
                    if prompt || Settings::of(&mut checkout).await.is_ok_and(|it| !it.has_standbys)
                    {
                        checkout.release();
                        return OnePhase::Committed;
                    }
                    return OnePhase::Unknown(
                        "its commit was slow, and a standby may lack it".into(),
                    );
                }
                Err(error) if is_refusal(&error) || session.options.read_only => explain(error),
                Err(error) => return session.in_doubt(explain(error)),
            }
        }
    };
    // No abort follows, and the outcome does not depend on how this goes.
    session.progress.step = Step::Working;
    let _ = dialect.stop(cx.xid(), Some(checkout), &mut session.progress).await;
    OnePhase::Veto(refusal)
}

/// Notes what it takes to ask about the commit later. True if that may wait for standbys.
async fn check(
    dialect: &PgDialect,
    checkout: &mut Checkout,
    xid: &Xid,
    session: &mut Session,
) -> Result<bool, AbortReason> {
    let recent = dialect.last_reading.0.lock().clone().filter(|it| it.at.elapsed() < FRESH);
    let guards = &session.progress.guards;
    let is_plain =
        guards.loan == Loan::Never && !guards.seen.changes_terms && !session.options.read_only;
    let plain_answer = match &recent {
        Some(reading) if is_plain => check_plainly(checkout, reading, session).await,
        _ => Ok(None),
    };
    let (answer, reading) = match (plain_answer.map_err(|it| explain_in(session, it))?, recent) {
        (Some(answer), Some(reading)) => (answer, reading),
        (_, recent) => Box::pin(check_fully(dialect, checkout, xid, session, recent)).await?,
    };
    session.progress.step = Step::Committing { xact: answer.xact, crash_mark: reading.crash_mark };
    Ok(answer.may_wait_for_standbys && answer.xact.is_some())
}

/// `None` if the session could not be found from outside.
async fn check_plainly(
    checkout: &mut Checkout,
    reading: &Reading,
    session: &Session,
) -> SqlResult<Option<Answer>> {
    if session.has_changed_rows && !reading.has_standbys {
        let xact = checkout.ask(WRITERS_CHECK.into()).await?.optional_number(0)?;
        return Ok(xact.is_some().then_some(Answer { xact, may_wait_for_standbys: true }));
    }
    let row = checkout.ask(PLAIN_CHECK.into()).await?;
    let answer = Answer {
        xact: row.optional_number(0)?,
        may_wait_for_standbys: waits_for_standbys(row.bytes(2)?),
    };
    Ok(row.bytes(1)?.ends_with(session.progress.key.as_bytes()).then_some(answer))
}

/// It takes a new reading, unless it is given one.
async fn check_fully(
    dialect: &PgDialect,
    checkout: &mut Checkout,
    xid: &Xid,
    session: &mut Session,
    recent: Option<Reading>,
) -> Result<(Answer, Reading), AbortReason> {
    let columns = match recent {
        Some(_) => "current_setting('synchronous_commit')",
        None => &format!("current_setting('synchronous_commit'), {CRASH_MARK}, {HAS_STANDBYS}"),
    };
    let Checked { xact, asked, .. } = dialect.check(checkout, xid, session, columns).await?;
    let reading = match recent {
        Some(reading) => reading,
        None => {
            let reading = Reading {
                at: Instant::now(),
                crash_mark: asked.text(1).map_err(explain)?,
                has_standbys: asked.flag(2).map_err(explain)?,
            };
            dialect.last_reading.0.lock().insert(reading).clone()
        }
    };
    let may_wait_for_standbys = waits_for_standbys(asked.bytes(0).map_err(explain)?);
    Ok((Answer { xact, may_wait_for_standbys }, reading))
}

fn waits_for_standbys(synchronous_commit: &[u8]) -> bool {
    !matches!(synchronous_commit, b"off" | b"local")
}

pub(super) async fn verify(
    dialect: &PgDialect,
    cx: &Context,
    session: &Session,
) -> Result<OnePhase, BoxError> {
    let aborted = OnePhase::Veto(session.failure.clone().unwrap_or(AbortKind::CommFail.into()));
    let Step::Committing { xact, crash_mark } = &session.progress.step else {
        let _ = dialect.end_session(cx.xid()).await;
        return Ok(aborted);
    };
    let mut checkout = dialect.store.pools.reserved_to_end(cx.xid()).await?;
    names::end_session(&mut checkout, cx.xid()).await?;
    let answer = if xact.is_none() {
        // It wrote nothing here, but its commit may have reached another server.
        let row = checkout.ask(format!("SELECT {HAS_FOREIGN_TABLES}")).await?;
        if row.flag(0)? { OnePhase::Unknowable } else { aborted }
    } else {
        let mut now = dialect.server.status(&mut checkout, *xact).await?;
        // A function may have renamed its session.
        if let Some(id) =
            xact.filter(|_| now.status == Status::Running && now.crash_mark == *crash_mark)
        {
            names::end_writer(&mut checkout, id).await?;
            now = dialect.server.status(&mut checkout, *xact).await?;
        }
        match now.status {
            Status::Committed if now.crash_mark == *crash_mark => {
                dialect.standbys.confirm(&mut checkout).await?;
                OnePhase::Committed
            }
            // After a crash or a failover, the id may belong to a later transaction.
            Status::Committed | Status::TooOld => OnePhase::Unknowable,
            Status::Aborted | Status::Future => aborted,
            Status::Running => OnePhase::Unknown("its commit is still running".into()),
        }
    };
    checkout.release();
    Ok(answer)
}
