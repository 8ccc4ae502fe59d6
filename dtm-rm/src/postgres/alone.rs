//! Committing in one phase, when nothing else depends on the outcome. The server can say afterwards
//! how such a commit ended, so it needs no marker.

use dtm_core::rm::{Context, OnePhase};
use dtm_core::{AbortKind, BoxError};
use tokio::time::Instant;

use super::dialect::PgDialect;
use super::errors::{explain, is_refusal};
use super::last_check::{Ticket, check};
use super::names;
use super::server::Status;
use super::session::{self, Session, Step};
use super::standbys::{PROMPT, Settings};
use super::voting::HAS_FOREIGN_TABLES;
use crate::sql::{Age, in_time};

pub(super) async fn commit(dialect: &PgDialect, cx: &Context, session: &mut Session) -> OnePhase {
    let Some(mut checkout) = session.checkout.take() else { return OnePhase::Committed };
    let refusal = match in_time(cx, check(dialect, &mut checkout, cx.xid(), session)).await {
        Err(reason) => reason,
        Ok(ticket) => {
            let may_wait_for_standbys = ticket.may_wait_for_standbys;
            session.progress.step = Step::Committing(ticket);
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
    let _ = Box::pin(dialect.stop(cx.xid(), Some(checkout), &mut session.progress)).await;
    OnePhase::Veto(refusal)
}

pub(super) async fn verify(
    dialect: &PgDialect,
    cx: &Context,
    session: &Session,
) -> Result<OnePhase, BoxError> {
    let aborted = OnePhase::Veto(session.failure.clone().unwrap_or(AbortKind::CommFail.into()));
    let Step::Committing(Ticket { xact, crash_mark, process, .. }) = &session.progress.step else {
        let _ = dialect.end_session(cx.xid()).await;
        return Ok(aborted);
    };
    let mut checkout = dialect.store.pools.reserved_to_end(cx.xid(), Age::New).await?;
    if !names::end_session(&mut checkout, dialect.unnamed(), cx.xid()).await?
        && let Some((process, xact)) = process.zip(*xact)
    {
        names::end_writer(&mut checkout, &dialect.server.history, process, xact).await?;
    }
    let answer = if xact.is_none() {
        // It wrote nothing here, but its commit may have reached another server.
        let row = checkout.ask(format!("SELECT {HAS_FOREIGN_TABLES}")).await?;
        if row.flag(0)? { OnePhase::Unknowable } else { aborted }
    } else {
        let now = dialect.server.status(&mut checkout, *xact).await?;
        match now.status {
            Status::Committed if now.crash_mark == **crash_mark => {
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
