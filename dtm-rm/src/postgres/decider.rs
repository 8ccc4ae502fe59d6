//! PostgreSQL as a decider.

use dtm_core::rm::{Context, OnePhase};
use dtm_core::{AbortReason, BoxError, Xid};
use tokio::time::Instant;

use super::dialect::PgDialect;
use super::errors::{explain, is_refusal};
use super::server;
use super::session::{self, Session, Step};
use super::standbys::{DURABLY, PROMPT, Settings};
use crate::sql::{Decider, Lease, Markers, Options, Spelling, SqlError};

pub(super) const SPELLING: Spelling = Spelling {
    table_options: "",
    begin: "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL synchronous_commit = on",
    begin_lazily: "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL synchronous_commit = local",
    delete_from: |table| format!("DELETE FROM {table}"),
    // A real write, so that the answer waits for the same standbys as the commit that it reads.
    keep: "ON CONFLICT (id) DO UPDATE SET value = dtm_markers_v1.value",
    full_name: "SELECT relnamespace::regnamespace || '.' || relname FROM pg_class \
        WHERE oid = to_regclass('dtm_markers_v1') AND relpersistence = 'p'",
};

impl Decider for PgDialect {
    /// A decider that is alone needs no marker, since the server can say how a commit ended.
    fn markers_for(&self, cx: &Context) -> Option<&Markers> {
        self.store.markers.as_ref().filter(|_| cx.decides_for_others())
    }

    async fn end_reading(&self, mut lease: Lease, _: &Xid) -> Result<(), AbortReason> {
        session::check(&mut lease, self.server.fence).await?;
        session::commit(&mut lease).await.map_err(explain)?;
        lease.release();
        Ok(())
    }

    async fn begin_for_marker(&self, xid: &Xid, _: &mut Step) -> Result<Lease, AbortReason> {
        let mut lease = self.store.pools.reserved().await.map_err(explain)?;
        let begin = session::begin(xid, &Options::new(), self.server.fence);
        lease.begin(begin).await.map_err(explain)?;
        Ok(lease)
    }

    async fn commit_marked(
        &self,
        mut lease: Lease,
        markers: &Markers,
        cx: &Context,
        session: &mut Session,
    ) -> OnePhase {
        // One message: the `CLOSE` fails unless the transaction is whole, and then nothing else runs.
        // The marker is written under the pool's own role, and deferred triggers run under the
        // application's.
        let sql = format!(
            "CLOSE dtm_guard; {unfence}; \
             SELECT set_config('dtm.role', current_setting('role'), true), {DURABLY}; \
             SET LOCAL ROLE {role}; {marker}; \
             SELECT set_config('role', current_setting('dtm.role'), true); COMMIT AND CHAIN",
            unfence = self.server.fence.removal(),
            role = self.server.role,
            marker = markers.insert(cx.xid()),
        );
        let sent = Instant::now();
        match lease.send(sql).await {
            Ok(_) => {
                lease.forget_transaction();
                if sent.elapsed() >= PROMPT
                    && !Settings::of(&mut lease).await.is_ok_and(|it| !it.has_standbys)
                {
                    return OnePhase::Unknown(
                        "its commit was slow, and a standby may lack it".into(),
                    );
                }
                lease.release();
                OnePhase::Committed
            }
            Err(error) if is_refusal(&error) && !is_duplicate_marker(&error) => {
                let _ = self.stop(cx, Some(lease)).await;
                OnePhase::Veto(explain(error))
            }
            Err(error) => session.in_doubt(explain(error)),
        }
    }

    async fn shut_out(&self, lease: &mut Lease, xid: &Xid) -> Result<(), BoxError> {
        server::end_session(lease, xid).await?;
        self.standbys.confirm(lease).await
    }
}

fn is_duplicate_marker(error: &SqlError) -> bool {
    error.server().is_some_and(|error| error.table.as_deref() == Some("dtm_markers_v1"))
}
