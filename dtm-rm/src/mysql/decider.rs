//! MariaDB as a decider.

use std::collections::HashSet;

use dtm_core::rm::{Context, OnePhase};
use dtm_core::{BoxError, Xid};

use super::dialect::MySqlDialect;
use super::errors::{TABLE_ACCESS_DENIED, explain, number};
use super::outside;
use super::plain::{COMMIT, RELEASE_GUARD, RESTORE, is_guard_gone};
use super::session::{self, Session};
use crate::sql::{Checkout, Decider, Markers, Spelling, SqlError, SqlResult, in_time};

/// A binary log of statements allows writes at no lower isolation.
const BEGIN: &str = "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; START TRANSACTION";
const BEGIN_READING: &str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; START TRANSACTION";
const TABLE_OPTIONS: &str = " ENGINE = InnoDB DEFAULT CHARSET = ascii COLLATE = ascii_bin";

pub(super) const SPELLING: Spelling = Spelling {
    has_one_writer: false,
    table_options: TABLE_OPTIONS,
    begin: BEGIN,
    begin_lazily: BEGIN,
    delete_from: |table| format!("DELETE {table} FROM {table} FORCE INDEX (PRIMARY)"),
    keep: "ON DUPLICATE KEY UPDATE value = value",
    full_name: |table| {
        format!(
            "SELECT concat('`', replace(table_schema, '`', '``'), '`.{table}') \
        FROM information_schema.tables WHERE table_schema = database() \
        AND table_name = '{table}' AND engine = 'InnoDB'"
        )
    },
    insert_new: |table, rows| {
        let insert = |(id, expires): &(&str, String)| {
            format!(
                "INSERT IGNORE INTO {table} VALUES ('{id}', {expires}); \
                 SELECT if(row_count() = 1, '{id}', NULL) LIMIT 1"
            )
        };
        Vec::from_iter(rows.iter().map(insert)).join("; ")
    },
    unless_there: " ON DUPLICATE KEY UPDATE id = id",
    if_changed: "; SELECT if(row_count() > 0, 'changed', NULL) LIMIT 1",
    unless_being_inserted: |table, id| {
        format!("SELECT 0 FROM {table} WHERE id = {id} FOR UPDATE NOWAIT")
    },
    skip_locked: " FOR UPDATE SKIP LOCKED",
    now: "unix_timestamp()",
    now_in_ms: "timestampdiff(MICROSECOND, '1970-01-01', utc_timestamp(3)) DIV 1000",
    serial: "bigint AUTO_INCREMENT PRIMARY KEY",
    serial_options: TABLE_OPTIONS,
    bytes: "longblob",
    from_hex: ["x'", "'"],
    body_as_hex: "hex(body)",
    has_inline_indexes: true,
    locks_gaps: true,
    seal: None,
    begin_reading: BEGIN_READING,
    begin_looking: BEGIN_READING,
    prefer_indexes: "",
    through_index: |index| format!("FORCE INDEX ({index})"),
};

impl Decider for MySqlDialect {
    const SPELLING: &'static Spelling = &SPELLING;

    async fn commit_marked(
        &self,
        mut checkout: Checkout,
        markers: &Markers,
        cx: &Context,
        session: &mut Session,
    ) -> OnePhase {
        let xid = cx.xid();
        // The deadline no longer holds once the commit is sent, so that must not wait in a queue.
        if session.may_be_busy
            && let Err(reason) = in_time(cx, session::catch_up(&mut checkout, xid)).await
        {
            drop(checkout);
            let _ = self.stop(cx, None, &session.progress).await;
            return OnePhase::Veto(reason);
        }
        match self.mark_and_commit(markers, &mut checkout, xid).await {
            Ok(()) => {
                self.release(checkout).await;
                OnePhase::Committed
            }
            Err(error) if is_guard_gone(&error) => {
                let reason = self.explain_loss(&mut checkout, xid, session).await;
                let _ = self.stop(cx, Some(checkout), &session.progress).await;
                OnePhase::Veto(reason)
            }
            Err(error) => session.in_doubt(explain(error)),
        }
    }

    /// Version 0.1 decides in an XA branch, which a crash can leave prepared with its marker inside. To
    /// commit that is always right: it was prepared after every other vote, and has kept an abort marker
    /// out. A branch with no marker is an ordinary one, whose outcome is the very thing being asked.
    async fn shut_out(&self, checkout: &mut Checkout, xid: &Xid) -> Result<(), BoxError> {
        outside::end_session(checkout, xid).await?;
        let Some(markers) = &self.store.markers else { return Ok(()) };
        if !uncommitted(checkout, &markers.commit_of(xid)).await?.is_empty() {
            outside::finish(checkout, xid, "COMMIT").await?;
        }
        Ok(())
    }
}

impl MySqlDialect {
    /// Sends `statement` again if `error` may mean that the application has taken a role that lacks the
    /// store's table. The session gets that role back.
    pub(super) async fn retry_under_usual_role(
        &self,
        checkout: &mut Checkout,
        statement: String,
        error: SqlError,
    ) -> SqlResult<()> {
        if number(&error) != Some(TABLE_ACCESS_DENIED) {
            return Err(error);
        }
        let mut fresh = self.store.pools.reserved().await?;
        let usual = self.server.set_same_role(&mut fresh).await?;
        fresh.release();
        let taken = self.server.set_same_role(checkout).await?;
        checkout.send(usual).await?;
        let sent = checkout.send(statement).await;
        sent.and(checkout.send(taken).await).map(drop)
    }

    async fn mark_and_commit(
        &self,
        markers: &Markers,
        checkout: &mut Checkout,
        xid: &Xid,
    ) -> SqlResult<()> {
        let (marker, commit) = (markers.insert(xid), format!("{COMMIT}; {RESTORE}"));
        let whole = format!("{RELEASE_GUARD}; {marker}; {commit}");
        let Err(error) = session::conclude(checkout, whole, xid).await else { return Ok(()) };
        self.retry_under_usual_role(checkout, marker, error).await?;
        session::conclude(checkout, commit, xid).await
    }
}

/// The values that `query` gives only from rows which are written and not committed.
pub(super) async fn uncommitted(checkout: &mut Checkout, query: &str) -> SqlResult<Vec<String>> {
    let read = |level| format!("SET TRANSACTION ISOLATION LEVEL {level}; {query}");
    let mut written = checkout.texts(read("READ UNCOMMITTED")).await?;
    let committed = HashSet::<_>::from_iter(checkout.texts(read("READ COMMITTED")).await?);
    written.retain(|id| !committed.contains(id));
    Ok(written)
}
