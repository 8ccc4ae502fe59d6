//! MariaDB as a decider. The work is still an XA branch, since that refuses a stray `COMMIT` or DDL.
//!
//! With a binary log the branch is prepared and committed in one message, since only that is
//! durable. A crash can then leave it prepared, and it is committed before the marker is read. That
//! is always right: it was prepared after every other vote, and it has kept an abort marker out.

use dtm_core::rm::{Context, OnePhase};
use dtm_core::{AbortReason, Xid};
use sqlx::MySql;

use super::errors::{TABLE_ACCESS_DENIED, explain, number};
use super::manager::Manager;
use super::outside;
use super::session::{self, Session, xa};
use crate::sql::{Dialect, Lease, Markers, Options, Texts};

/// A binary log of statements allows writes at no lower isolation.
const BEGIN: &str = "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; START TRANSACTION";

pub(super) const DIALECT: Dialect = Dialect {
    table_options: " ENGINE = InnoDB DEFAULT CHARSET = ascii COLLATE = ascii_bin",
    begin: BEGIN,
    begin_lazily: BEGIN,
    delete_from: |table| format!("DELETE {table} FROM {table} FORCE INDEX (PRIMARY)"),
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
    let ready = async {
        let mut lease = writer(manager, cx, session).await?;
        let binary_log = manager.server.has_binary_log(&mut lease).await?;
        Ok((lease, binary_log))
    };
    let (mut lease, binary_log) = match ready.await {
        Ok(ready) => ready,
        Err(error) => {
            let _ = manager.stop(cx, None).await;
            return OnePhase::Veto(explain(error));
        }
    };
    match mark_and_commit(manager, markers, &mut lease, cx.xid(), binary_log).await {
        Ok(()) => {
            manager.release(lease).await;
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
        let mut lease = manager.pools.reserved_to_end(cx.xid()).await?;
        outside::finish(&mut lease, cx.xid(), "COMMIT").await?;
        let verdict = markers.verdict(&mut lease, cx.xid(), failure).await?;
        lease.release();
        Ok(verdict)
    };
    ask.await.unwrap_or_else(OnePhase::Unknown)
}

/// The ids of markers that are written and not committed. For a user who may not run `XA RECOVER`,
/// they stand for the decider's prepared branches.
pub(super) async fn pending(
    lease: &mut Lease<MySql>,
    markers: &Markers,
) -> sqlx::Result<Vec<String>> {
    let read = |level| format!("SET TRANSACTION ISOLATION LEVEL {level}; {}", markers.commits());
    let mut written = lease.texts(read("READ UNCOMMITTED")).await?;
    let committed =
        std::collections::HashSet::<_>::from_iter(lease.texts(read("READ COMMITTED")).await?);
    written.retain(|id| !committed.contains(id));
    Ok(written)
}

async fn mark_and_commit(
    manager: &Manager,
    markers: &Markers,
    lease: &mut Lease<MySql>,
    xid: &Xid,
    binary_log: bool,
) -> sqlx::Result<()> {
    let (marker, branch) = (markers.insert(xid), xa(xid));
    let commit = match binary_log {
        true => format!("XA END {branch}; XA PREPARE {branch}; XA COMMIT {branch}"),
        false => format!("XA END {branch}; XA COMMIT {branch} ONE PHASE"),
    };
    match session::conclude(lease, format!("{marker}; {commit}"), xid).await {
        // The application has taken a role that lacks the table.
        Err(error) if number(&error) == Some(TABLE_ACCESS_DENIED) => {
            let mut fresh = manager.pools.reserved().await?;
            let usual = manager.server.set_same_role(&mut fresh).await?;
            fresh.release();
            let taken = manager.server.set_same_role(lease).await?;
            session::conclude(lease, format!("{usual}; {marker}; {taken}; {commit}"), xid).await
        }
        concluded => concluded,
    }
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
            session::end_reading(&mut lease, cx.xid()).await?;
            manager.release(lease).await;
        }
        None => {}
    }
    let mut lease = manager.pools.reserved().await?;
    lease.begin(session::begin(cx.xid(), &Options::new())).await?;
    Ok(lease)
}
