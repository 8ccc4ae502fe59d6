//! MariaDB as a decider. The work is still an XA branch, since that refuses a stray `COMMIT` or DDL.
//!
//! With a binary log the branch is prepared and committed in one message, since only that is
//! durable. A crash can then leave it prepared, and it is committed before the marker is read. That
//! is always right: it was prepared after every other vote, and it has kept an abort marker out.

use dtm_core::rm::{Context, OnePhase};
use dtm_core::{BoxError, Xid};

use super::dialect::MySqlDialect;
use super::errors::{TABLE_ACCESS_DENIED, explain, number};
use super::outside;
use super::session::{self, Session, xa};
use crate::sql::{Checkout, Decider, Markers, Spelling, SqlResult};

/// A binary log of statements allows writes at no lower isolation.
const BEGIN: &str = "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; START TRANSACTION";

const TABLE_OPTIONS: &str = " ENGINE = InnoDB DEFAULT CHARSET = ascii COLLATE = ascii_bin";

pub(super) const SPELLING: Spelling = Spelling {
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
    insert_new: |table, values| {
        format!("INSERT IGNORE INTO {table} VALUES ({values}); SELECT row_count() LIMIT 1")
    },
    insert_unless_there: |table, values| {
        format!("INSERT INTO {table} VALUES ({values}) ON DUPLICATE KEY UPDATE id = id")
    },
    now: "unix_timestamp()",
    now_in_ms: "timestampdiff(MICROSECOND, '1970-01-01', utc_timestamp(3)) DIV 1000",
    serial: "bigint AUTO_INCREMENT PRIMARY KEY",
    serial_options: TABLE_OPTIONS,
    bytes: "longblob",
    from_hex: ["x'", "'"],
    body_as_hex: "hex(body)",
    has_inline_indexes: true,
    seal: None,
    begin_reading: "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; START TRANSACTION",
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
        let binary_log = match self.server.has_binary_log(&mut checkout).await {
            Ok(binary_log) => binary_log,
            Err(error) => {
                drop(checkout);
                let _ = self.stop(cx, None).await;
                return OnePhase::Veto(explain(error));
            }
        };
        match mark_and_commit(self, markers, &mut checkout, cx.xid(), binary_log).await {
            Ok(()) => {
                self.release(checkout).await;
                OnePhase::Committed
            }
            Err(error) => session.in_doubt(explain(error)),
        }
    }

    async fn shut_out(&self, checkout: &mut Checkout, xid: &Xid) -> Result<(), BoxError> {
        outside::finish(checkout, xid, "COMMIT").await.map(drop)
    }
}

/// The ids of markers that are written and not committed. For a user who may not run `XA RECOVER`,
/// they stand for the decider's prepared branches.
pub(super) async fn pending(checkout: &mut Checkout, markers: &Markers) -> SqlResult<Vec<String>> {
    let read = |level| format!("SET TRANSACTION ISOLATION LEVEL {level}; {}", markers.commits());
    let mut written = checkout.texts(read("READ UNCOMMITTED")).await?;
    let committed =
        std::collections::HashSet::<_>::from_iter(checkout.texts(read("READ COMMITTED")).await?);
    written.retain(|id| !committed.contains(id));
    Ok(written)
}

async fn mark_and_commit(
    dialect: &MySqlDialect,
    markers: &Markers,
    checkout: &mut Checkout,
    xid: &Xid,
    binary_log: bool,
) -> SqlResult<()> {
    let (marker, branch) = (markers.insert(xid), xa(xid));
    let commit = match binary_log {
        true => format!("XA END {branch}; XA PREPARE {branch}; XA COMMIT {branch}"),
        false => format!("XA END {branch}; XA COMMIT {branch} ONE PHASE"),
    };
    match session::conclude(checkout, format!("{marker}; {commit}"), xid).await {
        // The application has taken a role that lacks the table.
        Err(error) if number(&error) == Some(TABLE_ACCESS_DENIED) => {
            let mut fresh = dialect.store.pools.reserved().await?;
            let usual = dialect.server.set_same_role(&mut fresh).await?;
            fresh.release();
            let taken = dialect.server.set_same_role(checkout).await?;
            session::conclude(checkout, format!("{usual}; {marker}; {taken}; {commit}"), xid).await
        }
        concluded => concluded,
    }
}
