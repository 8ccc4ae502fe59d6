//! Expressions that tell whether a transaction id still means what it did.
//!
//! After a crash or a failover, a server may give out a lost id again. The expressions run inside
//! the application's transaction, under any role and settings. So they use only functions that
//! every role may call, and their text does not depend on a setting.

use dtm_core::Name;

use crate::sql::{Checkout, SqlResult};

const STARTED: &str = "extract(epoch FROM pg_postmaster_start_time())::numeric(20, 6)::text";

/// Changes when the server crashes. A standby that was copied from a stopped server shares it.
const STATISTICS_RESET: &str =
    "extract(epoch FROM pg_stat_get_bgwriter_stat_reset_time())::numeric(20, 6)";

/// Changes when a standby is promoted. It is `NULL` until then.
const TIMELINE: &str =
    "CASE WHEN NOT pg_is_in_recovery() THEN left(pg_walfile_name(pg_current_wal_lsn()), 8) END";

const RIGHTS: &str = "SELECT has_function_privilege('public', 'pg_postmaster_start_time()', 'EXECUTE'), \
    has_function_privilege('public', 'pg_walfile_name(pg_lsn)', 'EXECUTE') \
    AND has_function_privilege('public', 'pg_current_wal_lsn()', 'EXECUTE') \
    AND has_function_privilege('public', 'pg_is_in_recovery()', 'EXECUTE'), \
    has_function_privilege('public', 'pg_backend_pid()', 'EXECUTE'), \
    has_function_privilege('public', 'pg_stat_get_bgwriter_stat_reset_time()', 'EXECUTE')";

#[derive(Debug)]
pub(super) struct History {
    /// A number that tells the server from its standbys.
    pub started: &'static str,
    /// The number of the session's process.
    pub pid: &'static str,
    /// A text that changes at a crash or a failover. Any other change only leaves a doubt.
    pub crash_mark: String,
    /// False if [`Self::started`] or [`Self::pid`] may not be read, and is always 0.
    pub tells_sessions_apart: bool,
}

impl History {
    pub async fn inspect(checkout: &mut Checkout, store: Name) -> SqlResult<Self> {
        let rights = checkout.ask(RIGHTS.into()).await?;
        let (has_start, has_pid) = (rights.flag(0)?, rights.flag(2)?);
        let crash_mark = if has_start && rights.flag(3)? {
            // The start time also changes at a failover, but so it does at a clean restart.
            let promotion =
                if rights.flag(1)? && has_timeline(checkout).await? { TIMELINE } else { STARTED };
            format!("concat({STATISTICS_RESET}, ' ', {promotion})")
        } else {
            tracing::warn!(%store, "a commit in this store alone whose reply is lost may stay in doubt; run `GRANT EXECUTE ON FUNCTION pg_postmaster_start_time, pg_stat_get_bgwriter_stat_reset_time TO PUBLIC`");
            // No two readings of this mark agree.
            "clock_timestamp()::text".into()
        };
        Ok(Self {
            started: if has_start { STARTED } else { "0" },
            pid: if has_pid { "pg_backend_pid()" } else { "0" },
            crash_mark,
            tells_sessions_apart: has_start && has_pid,
        })
    }
}

/// A standby has none, and some hosted servers refuse to say.
async fn has_timeline(checkout: &mut Checkout) -> SqlResult<bool> {
    match checkout.ask(format!("SELECT {TIMELINE}")).await {
        Ok(row) => Ok(row.optional(0)?.is_some()),
        Err(error) if error.server().is_some_and(|said| !said.is_fatal) => Ok(false),
        Err(error) => Err(error),
    }
}
