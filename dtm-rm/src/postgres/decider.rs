//! PostgreSQL as a decider.

use dtm_core::AbortReason;
use dtm_core::rm::{Context, OnePhase};
use sqlx::Postgres;
use tokio::time::Instant;

use super::errors::{explain, is_refusal};
use super::manager::Manager;
use super::server;
use super::session::{self, Session};
use super::standbys::{DURABLY, PROMPT, Settings};
use crate::sql::{Dialect, Lease, Markers, Options};

pub(super) const DIALECT: Dialect = Dialect {
    table_options: "",
    begin: "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL synchronous_commit = on",
    begin_lazily: "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL synchronous_commit = local",
    delete_from: |table| format!("DELETE FROM {table}"),
    // A real write, so that the answer waits for the same standbys as the commit that it reads.
    keep: "ON CONFLICT (id) DO UPDATE SET value = dtm_markers_v1.value",
    full_name: "SELECT relnamespace::regnamespace || '.' || relname FROM pg_class \
        WHERE oid = to_regclass('dtm_markers_v1') AND relpersistence = 'p'",
};

pub(super) async fn commit(
    manager: &Manager,
    markers: &Markers,
    cx: &Context,
    session: &mut Session,
) -> OnePhase {
    let mut lease = match writer(manager, cx, session).await {
        Ok(lease) => lease,
        Err(reason) => {
            let _ = manager.stop(cx, None).await;
            return OnePhase::Veto(reason);
        }
    };
    // One message: the `CLOSE` fails unless the transaction is whole, and then nothing else runs.
    // The marker is written under the pool's own role, and deferred triggers run under the
    // application's.
    let sql = format!(
        "CLOSE dtm_guard; {unfence}; \
         SELECT set_config('dtm.role', current_setting('role'), true), {DURABLY}; \
         SET LOCAL ROLE {role}; {marker}; \
         SELECT set_config('role', current_setting('dtm.role'), true); COMMIT AND CHAIN",
        unfence = manager.server.fence.removal(),
        role = manager.server.role,
        marker = markers.insert(cx.xid()),
    );
    let sent = Instant::now();
    match lease.send(sql).await {
        Ok(_) => {
            lease.forget_transaction();
            if sent.elapsed() >= PROMPT
                && !Settings::of(&mut lease).await.is_ok_and(|it| !it.has_standbys)
            {
                return OnePhase::Unknown("its commit was slow, and a standby may lack it".into());
            }
            lease.release();
            OnePhase::Committed
        }
        Err(error) if is_refusal(&error) && !is_duplicate_marker(&error) => {
            let _ = manager.stop(cx, Some(lease)).await;
            OnePhase::Veto(explain(error))
        }
        Err(error) => OnePhase::Unknown(session.failure.insert(explain(error)).clone().into()),
    }
}

/// The session is ended first, so the abort marker may go as soon as nobody needs the answer.
pub(super) async fn verify(
    manager: &Manager,
    markers: &Markers,
    cx: &Context,
    failure: Option<AbortReason>,
) -> OnePhase {
    let ask = async {
        let mut lease = manager.pools.reserved_to_end(cx.xid()).await?;
        server::end_session(&mut lease, cx.xid()).await?;
        manager.standbys.confirm(&mut lease).await?;
        let verdict = markers.verdict(&mut lease, cx.xid(), failure).await?;
        lease.release();
        Ok(verdict)
    };
    ask.await.unwrap_or_else(OnePhase::Unknown)
}

/// A connection that can write the marker. The transaction's own may be read-only, or missing.
async fn writer(
    manager: &Manager,
    cx: &Context,
    session: &mut Session,
) -> Result<Lease<Postgres>, AbortReason> {
    match session.lease.take() {
        Some(lease) if !session.options.read_only => return Ok(lease),
        Some(mut lease) => {
            session::check(&mut lease, manager.server.fence).await?;
            session::commit(&mut lease).await.map_err(explain)?;
            lease.release();
        }
        None => {}
    }
    let mut lease = manager.pools.reserved().await.map_err(explain)?;
    let begin = session::begin(cx.xid(), &Options::new(), manager.server.fence);
    lease.begin(begin).await.map_err(explain)?;
    Ok(lease)
}

fn is_duplicate_marker(error: &sqlx::Error) -> bool {
    error.as_database_error().is_some_and(|error| error.table() == Some("dtm_markers_v1"))
}
