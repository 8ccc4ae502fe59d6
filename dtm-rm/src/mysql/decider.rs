//! MariaDB as a decider. The work is still an XA branch, since that refuses a stray `COMMIT` or
//! DDL, but it is never prepared.

use dtm_core::AbortReason;
use dtm_core::rm::{Context, OnePhase};
use sqlx::MySql;

use super::manager::Manager;
use super::server;
use super::session::{self, Session, explain, xa};
use crate::sql::{Dialect, Lease, Markers, Options};

pub(super) const DIALECT: Dialect = Dialect {
    table_options: " ENGINE = InnoDB DEFAULT CHARSET = ascii COLLATE = ascii_bin",
    begin: "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; BEGIN",
    begin_lazily: "BEGIN",
    delete_from: |table| format!("DELETE FROM {table}"),
    keep: "ON DUPLICATE KEY UPDATE value = value",
    full_name: "SELECT concat('`', replace(table_schema, '`', '``'), '`.dtm_markers_v1') \
        FROM information_schema.tables WHERE table_schema = database() \
        AND table_name = 'dtm_markers_v1' AND engine = 'InnoDB'",
};

pub(super) async fn commit(
    manager: &Manager,
    markers: &Markers,
    cx: &Context,
    session: &mut Session,
) -> OnePhase {
    let mut lease = match writer(manager, cx, session).await {
        Ok(lease) => lease,
        Err(error) => {
            let _ = manager.stop(cx, None).await;
            return OnePhase::Veto(explain(error));
        }
    };
    let (marker, branch) = (markers.insert(cx.xid()), xa(cx.xid()));
    let sql = format!("{marker}; XA END {branch}; XA COMMIT {branch} ONE PHASE");
    match session::conclude(&mut lease, sql, cx.xid()).await {
        Ok(()) => {
            lease.release();
            OnePhase::Committed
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
        let mut lease = manager.pools.reserved().await?;
        server::end_session(&mut lease, cx.xid()).await?;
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
) -> sqlx::Result<Lease<MySql>> {
    match session.lease.take() {
        Some(lease) if !session.options.read_only => return Ok(lease),
        Some(mut lease) => {
            let end = format!("XA END {0}; XA COMMIT {0} ONE PHASE", xa(cx.xid()));
            session::conclude(&mut lease, end, cx.xid()).await?;
            lease.release();
        }
        None => {}
    }
    let mut lease = manager.pools.reserved().await?;
    lease.begin(session::begin(cx.xid(), &Options::new())).await?;
    Ok(lease)
}
