//! Committing in one phase, when nothing else depends on the outcome. The server can say afterwards
//! how such a commit ended, so it needs no marker.

use std::time::Duration;

use dtm_core::rm::{Context, OnePhase};
use dtm_core::{AbortKind, AbortReason, BoxError, Xid};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::dialect::PgDialect;
use super::errors::{explain, explain_in, is_refusal};
use super::guards::Loan;
use super::names;
use super::server::{CRASH_MARK, Status};
use super::session::{self, Session, Step};
use super::standbys::{PROMPT, Settings};
use super::voting::HAS_FOREIGN_TABLES;
use crate::sql::{Checkout, in_time};

/// How long one reading of the crash mark serves. Before PostgreSQL 15, each reads a file.
const FRESH: Duration = Duration::from_millis(250);

/// All that must be asked of a transaction whose every statement the store has seen.
const PLAIN_CHECK: &str = "SELECT pg_current_xact_id_if_assigned(), \
    current_setting('application_name'), current_setting('synchronous_commit')";

/// The crash mark that was last read, and when. One from before a crash only leaves a doubt.
#[derive(Default)]
pub(super) struct RecentMark(Mutex<Option<(Instant, String)>>);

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
    let recent = dialect.crash_mark.0.lock().clone().filter(|(at, _)| at.elapsed() < FRESH);
    let guards = &session.progress.guards;
    let is_plain = guards.loan == Loan::Never && !guards.seen.changes_terms;
    if let Some((_, crash_mark)) = recent.clone().filter(|_| is_plain && !session.options.read_only)
    {
        let row = checkout.ask(PLAIN_CHECK.into()).await.map_err(|it| explain_in(session, it))?;
        if row.bytes(1).map_err(explain)?.ends_with(session.progress.key.as_bytes()) {
            let xact = row.optional_number(0).map_err(explain)?;
            session.progress.step = Step::Committing { xact, crash_mark };
            return Ok(waits_for_standbys(row.bytes(2).map_err(explain)?) && xact.is_some());
        }
    }
    let columns = match recent {
        Some(_) => "current_setting('synchronous_commit')",
        None => &format!("current_setting('synchronous_commit'), {CRASH_MARK}"),
    };
    let checked = Box::pin(dialect.check(checkout, xid, session, columns)).await?;
    let crash_mark = match recent {
        Some((_, mark)) => mark,
        None => {
            let mark = checked.asked.text(1).map_err(explain)?;
            *dialect.crash_mark.0.lock() = Some((Instant::now(), mark.clone()));
            mark
        }
    };
    let waits = waits_for_standbys(checked.asked.bytes(0).map_err(explain)?);
    session.progress.step = Step::Committing { xact: checked.xact, crash_mark };
    Ok(waits && checked.xact.is_some())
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
        let now = dialect.server.status(&mut checkout, *xact).await?;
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
