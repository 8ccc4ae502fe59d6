//! Telling whether a transaction id still means what it did.
//!
//! After a crash or a failover, a server may give out a lost id again. The expressions run inside
//! the application's transaction, under any role and settings. So they use only functions that
//! every role may call, and their text does not depend on a setting.

use std::sync::Arc;
use std::time::Duration;

use dtm_core::Name;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::sql::{Checkout, SqlResult};

/// How long one reading of the crash mark serves. Before PostgreSQL 15, it comes from a file.
const FRESH: Duration = Duration::from_millis(250);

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
    has_function_privilege('public', 'pg_stat_get_bgwriter_stat_reset_time()', 'EXECUTE')";

#[derive(Debug)]
pub(super) struct History {
    /// A number that tells the server from its standbys.
    pub started: &'static str,
    /// A text that changes at a crash or a failover. Any other change only leaves a doubt.
    pub crash_mark: String,
    latest: Mutex<Option<Reading>>,
}

/// The crash mark, as one server gave it. One from before a crash only leaves a doubt.
#[derive(Clone, Debug)]
pub(super) struct Reading {
    /// That server's [`History::started`]. During a failover, a pool can have connections to two.
    pub started: f64,
    pub crash_mark: Arc<str>,
    at: Instant,
}

impl History {
    pub async fn inspect(checkout: &mut Checkout, store: Name) -> SqlResult<Self> {
        let rights = checkout.ask(RIGHTS.into()).await?;
        let has_start = rights.flag(0)?;
        let crash_mark = if has_start && rights.flag(2)? {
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
            crash_mark,
            latest: Mutex::default(),
        })
    }

    /// The latest reading, unless a new one is due.
    pub fn recent(&self) -> Option<Reading> {
        self.latest.lock().clone().filter(|reading| reading.at.elapsed() < FRESH)
    }

    /// Keeps a new reading for the commits that follow.
    pub fn keep(&self, started: f64, crash_mark: String) -> Arc<str> {
        let crash_mark = Arc::<str>::from(crash_mark);
        let reading = Reading { started, crash_mark: crash_mark.clone(), at: Instant::now() };
        *self.latest.lock() = Some(reading);
        crash_mark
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
