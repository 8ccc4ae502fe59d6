//! Committing in one phase, when nothing else depends on the outcome. The server can say afterwards
//! how such a commit ended, so it needs no marker.

use std::sync::Arc;

use dtm_core::rm::{Context, OnePhase};
use dtm_core::{AbortKind, AbortReason, BoxError, Xid};
use tokio::time::Instant;

use super::check::Checked;
use super::dialect::PgDialect;
use super::errors::{explain, is_refusal};
use super::foreign::{HAS_FOREIGN_TABLES, SERVERS_WRITTEN};
use super::history::History;
use super::server::Status;
use super::session::{self, Session, Step};
use super::standbys::DURABLY;
use super::{carrying, names, standbys};
use crate::sql::overlap::Overlap;
use crate::sql::{Age, Checkout, in_time};

/// What is known of a commit that is about to be sent, in case its reply is lost.
pub(super) struct Ticket {
    /// The server's id for the transaction, which it has only if it wrote or locked rows.
    xact: Option<u64>,
    /// The server's crash mark at some time before.
    crash_mark: Arc<str>,
    /// False if it is known not to wait for standbys.
    may_wait_for_standbys: bool,
    /// On how many other servers it has written, if that was asked.
    servers: Option<u64>,
}

pub(super) async fn commit(dialect: &PgDialect, cx: &Context, session: &mut Session) -> OnePhase {
    let Some(mut checkout) = session.checkout.take() else { return OnePhase::Committed };
    let refusal = match in_time(cx, ticket(dialect, &mut checkout, cx.xid(), session)).await {
        Err(reason) => reason,
        Ok((ticket, inserts)) => {
            let Ticket { may_wait_for_standbys, servers, .. } = ticket;
            session.progress.step = Step::Committing(ticket);
            let sent = Instant::now();
            match session::commit_after(&mut checkout, inserts).await {
                Ok(()) => {
                    if may_wait_for_standbys
                        && standbys::may_lack(&mut checkout, sent.elapsed()).await
                    {
                        let why = "its commit was slow, and a standby may lack it";
                        return OnePhase::Unknown(why.into());
                    }
                    checkout.release();
                    return OnePhase::Committed;
                }
                Err(error) if is_refusal(&error) || session.options.read_only => {
                    let judged = dialect.judge_refusal(&mut checkout, cx.xid(), servers, &error);
                    if Box::pin(judged).await.is_some() {
                        return OnePhase::Unknowable;
                    }
                    explain(error)
                }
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
    let Step::Committing(Ticket { xact, crash_mark, servers, .. }) = &session.progress.step else {
        let _ = dialect.end_session(cx.xid()).await;
        return Ok(aborted);
    };
    let mut checkout = dialect.store.pools.reserved_to_end(cx.xid(), Age::New).await?;
    names::end_session(&mut checkout, cx.xid()).await?;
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
            Status::Aborted | Status::Future if *servers > Some(0) => OnePhase::Unknowable,
            Status::Aborted | Status::Future => aborted,
            Status::Running => OnePhase::Unknown("its commit is still running".into()),
        }
    };
    checkout.release();
    Ok(answer)
}

/// Checks the transaction, and learns what it takes to ask about its commit later. It also gives the
/// statements that write its messages.
async fn ticket(
    dialect: &PgDialect,
    checkout: &mut Checkout,
    xid: &Xid,
    session: &mut Session,
) -> Result<(Ticket, String), AbortReason> {
    let history @ History { started, crash_mark, .. } = &dialect.server.history;
    let recent = history.recent();
    let has_messages = !session.progress.outgoing.is_empty();
    // A message must not leave, or be acknowledged, for a row that a crash can still undo.
    let raised = if has_messages || session.is_relied_on { DURABLY } else { "NULL" };
    let mut columns =
        format!("coalesce({raised}, current_setting('synchronous_commit')), {started}");
    if has_messages {
        columns += &format!(", {}, current_setting('role')", carrying::snapshot());
    }
    if recent.is_none() {
        columns += &format!(", {crash_mark}");
    }
    let asks_for_servers = dialect.has_foreign_tables();
    if asks_for_servers {
        columns += &format!(", {SERVERS_WRITTEN}");
    }
    let Checked { xact, asked } = dialect.check(checkout, xid, session, &columns).await?;
    let read = async {
        let started = asked.number(1)?;
        let crash_mark = match recent {
            Some(recent) if recent.started == started => recent.crash_mark,
            Some(_) => {
                history.keep(started, checkout.ask(format!("SELECT {crash_mark}")).await?.text(0)?)
            }
            None => history.keep(started, asked.text(if has_messages { 4 } else { 2 })?),
        };
        let may_wait_for_standbys = xact.is_some() && !matches!(asked.bytes(0)?, b"off" | b"local");
        let mut inserts = String::new();
        if let Some(xact) = xact.filter(|_| has_messages) {
            let overlap = asked.optional(2)?.and_then(|it| Overlap::from_snapshot(xact, &it));
            let follows = overlap.map_or("NULL".into(), |it| it.follows.to_string());
            inserts = dialect.inserts(&mut session.progress, &format!("{xact}, {follows}"));
            if asked.bytes(3)? != dialect.server.role_name.as_bytes() {
                inserts = dialect.under_usual_role(inserts);
            }
        }
        let servers =
            asks_for_servers.then(|| asked.number(asked.columns.len() - 1)).transpose()?;
        Ok((Ticket { xact, crash_mark, may_wait_for_standbys, servers }, inserts))
    };
    read.await.map_err(explain)
}
