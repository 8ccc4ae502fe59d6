//! Committing in one phase, when nothing else depends on the outcome. The server can say afterwards
//! how such a commit ended, so it needs no marker.

use dtm_core::rm::{Context, OnePhase};
use dtm_core::{AbortKind, BoxError};
use tokio::time::Instant;

use super::dialect::PgDialect;
use super::errors::{explain, is_refusal};
use super::server::{self, Status};
use super::session::{self, Checked, HAS_FOREIGN_TABLES, Session, Step};
use super::standbys::{PROMPT, Settings};
use crate::sql::in_time;

pub(super) async fn commit(dialect: &PgDialect, cx: &Context, session: &mut Session) -> OnePhase {
    let Some(mut lease) = session.lease.take() else { return OnePhase::Committed };
    let refusal = match in_time(cx, session::check(&mut lease, dialect.server.fence)).await {
        Err(reason) => reason,
        Ok(checked) => {
            let (waits, sent) = (checked.xact.is_some() && checked.waits, Instant::now());
            session.progress = Step::Committing(checked);
            match session::commit(&mut lease).await {
                Ok(()) => {
                    let prompt = !waits || sent.elapsed() < PROMPT;
                    if prompt || Settings::of(&mut lease).await.is_ok_and(|it| !it.has_standbys) {
                        lease.release();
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
    session.progress = Step::Working;
    let _ = dialect.stop(cx, Some(lease)).await;
    OnePhase::Veto(refusal)
}

pub(super) async fn verify(
    dialect: &PgDialect,
    cx: &Context,
    session: &Session,
) -> Result<OnePhase, BoxError> {
    let aborted = OnePhase::Veto(session.failure.clone().unwrap_or(AbortKind::CommFail.into()));
    let Step::Committing(Checked { xact, crash_mark, .. }) = &session.progress else {
        let _ = dialect.stop(cx, None).await;
        return Ok(aborted);
    };
    let mut lease = dialect.store.pools.reserved_to_end(cx.xid()).await?;
    server::end_session(&mut lease, cx.xid()).await?;
    let answer = if xact.is_none() {
        // It wrote nothing here, but its commit may have reached another server.
        let row = lease.ask(format!("SELECT {HAS_FOREIGN_TABLES}")).await?;
        if row.flag(0)? { OnePhase::Unknowable } else { aborted }
    } else {
        let now = dialect.server.status(&mut lease, *xact).await?;
        match now.status {
            Status::Committed if now.crash_mark == *crash_mark => {
                dialect.standbys.confirm(&mut lease).await?;
                OnePhase::Committed
            }
            // After a crash or a failover, the id may belong to a later transaction.
            Status::Committed | Status::TooOld => OnePhase::Unknowable,
            Status::Aborted | Status::Future => aborted,
            Status::Running => OnePhase::Unknown("its commit is still running".into()),
        }
    };
    lease.release();
    Ok(answer)
}
