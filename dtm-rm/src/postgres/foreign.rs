//! Writes to foreign tables. `postgres_fdw` commits them on each other server just before the local
//! commit, which can still fail afterwards.

use std::sync::atomic::Ordering::Relaxed;

use dtm_core::{AbortKind, AbortReason, Xid};

use super::dialect::PgDialect;
use super::errors::{FAILED_EARLIER, code};
use crate::sql::{Checkout, SqlError};

pub(super) const HAS_FOREIGN_TABLES: &str = "EXISTS (SELECT FROM pg_foreign_table)";

/// On how many other servers the transaction has written, which gives it no id on this one.
pub(super) const SERVERS_WRITTEN: &str = "(SELECT count(DISTINCT ftserver) FROM pg_locks \
    JOIN pg_foreign_table ON ftrelid = relation WHERE pid = pg_backend_pid() AND mode <> 'AccessShareLock')";

const MAY_BE_KEPT: &str = "its commit failed, and what it wrote to a foreign table may have been \
    committed before that; compare the other server";

impl PgDialect {
    /// Whether a commit should first ask for [`SERVERS_WRITTEN`].
    pub(super) fn has_foreign_tables(&self) -> bool {
        self.server.has_foreign_tables.load(Relaxed)
    }

    /// Records the damage, and gives the reason, if a commit that was refused with `error` may have left
    /// work on another server. `servers` is `None` if it was not asked for.
    pub(super) async fn judge_refusal(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        servers: Option<u64>,
        error: &SqlError,
    ) -> Option<AbortReason> {
        let is_late = code(error) == Some("40001");
        if servers.map_or(!is_late, |servers| servers <= u64::from(!is_late)) {
            return None;
        }
        // The first foreign table may have been made since the store last asked.
        let may_be_kept = match checkout.ask(format!("SELECT {HAS_FOREIGN_TABLES}")).await {
            Ok(row) => row.flag(0).unwrap_or(true),
            // If the transaction is still open, a statement ahead of the commit has failed.
            Err(error) => servers.is_some() && code(&error) != Some(FAILED_EARLIER),
        };
        self.server.has_foreign_tables.fetch_or(may_be_kept, Relaxed);
        may_be_kept.then(|| {
            let why = format!("{MAY_BE_KEPT}: {error}");
            self.store.node.record_damage(xid, &why);
            AbortReason::new(AbortKind::Vetoed).with_source(why)
        })
    }
}
