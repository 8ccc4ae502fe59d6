//! Making sure that the synchronous standbys have a commit.
//!
//! A cancel or a statement timeout ends a commit's wait for them with a warning, which the driver
//! hides, and a plain OK. After a lost reply, the server says "committed" of what it alone has. So
//! only a prompt OK is trusted. Anything else is confirmed by a later commit that is prompt, since
//! a standby receives commits in order.

use std::time::Duration;

use dtm_core::BoxError;
use sqlx::postgres::PgRow;
use sqlx::{Postgres, Row};
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::server;
use crate::sql::Lease;

/// Nobody cancels a commit that has taken less than this.
pub(super) const PROMPT: Duration = Duration::from_millis(500);

/// An expression that makes this transaction's end wait for the disk and the standbys, even if the
/// session asked for less. Other stores act on it.
pub(super) const DURABLY: &str = "CASE WHEN current_setting('synchronous_commit') IN ('off', 'local') \
    THEN set_config('synchronous_commit', 'on', true) END";

/// What [`Settings::read`] takes.
pub(super) const COLUMNS: &str = "current_setting('synchronous_standby_names') <> '' AS standbys, \
    current_setting('synchronous_commit') NOT IN ('off', 'local') AS waits, \
    extract(epoch FROM current_setting('statement_timeout')::interval)::float8 AS timeout";

/// As [`DURABLY`], but it does not wait for a standby's replay, which may lag for any time.
const UNTIL_RECEIVED: &str = "CASE WHEN current_setting('synchronous_commit') <> 'remote_write' \
    THEN set_config('synchronous_commit', 'on', true) END";

const MAY_USE_OBJECTS: &str = "SELECT has_function_privilege('lo_create(oid)', 'EXECUTE') \
    AND has_function_privilege('lo_unlink(oid)', 'EXECUTE')";

const STALLED: &str = "no synchronous standby has confirmed it; bring one back, or change \
    `synchronous_standby_names`";

/// How one session's commits wait for standbys.
#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub has_standbys: bool,
    pub waits: bool,
    statement_timeout: Option<Duration>,
}

/// Confirms commits, one at a time, so that a standby that is down costs one waiting session.
pub(super) struct Confirmer {
    /// Names the lock by which that session is found.
    key: u64,
    /// Whether the latest attempt was given up, and may have left its session waiting.
    gave_up: Mutex<bool>,
}

impl Settings {
    pub fn read(row: &PgRow) -> sqlx::Result<Self> {
        let limit = Duration::try_from_secs_f64(row.try_get("timeout")?).ok();
        Ok(Self {
            has_standbys: row.try_get("standbys")?,
            waits: row.try_get("waits")?,
            statement_timeout: limit.filter(|limit| !limit.is_zero()),
        })
    }

    pub async fn of(lease: &mut Lease<Postgres>) -> sqlx::Result<Self> {
        Self::read(&lease.ask(format!("SELECT {COLUMNS}")).await?)
    }

    /// Whether an OK to `COMMIT PREPARED` that `took` this long proves that the standbys have it.
    pub fn vouch_for(&self, took: Duration) -> bool {
        let cut_short = took >= PROMPT || self.statement_timeout.is_some_and(|limit| took >= limit);
        !self.has_standbys || self.waits && !cut_short
    }
}

impl Confirmer {
    pub fn new() -> Self {
        Self { key: uuid::Uuid::new_v4().as_u64_pair().0 >> 1, gave_up: Mutex::new(false) }
    }

    /// Fails unless the standbys have all that the server behind `lease` has committed so far.
    /// After a failure the connection must be closed.
    pub async fn confirm(&self, lease: &mut Lease<Postgres>) -> Result<(), BoxError> {
        if !Settings::of(lease).await?.has_standbys {
            return Ok(());
        }
        let mut gave_up = timeout(PROMPT, self.gave_up.lock()).await.map_err(|_| STALLED)?;
        if std::mem::replace(&mut *gave_up, true) {
            server::end_holder(lease, self.key).await?;
        }
        let may_use_objects = lease.ask(MAY_USE_OBJECTS.into()).await?.try_get(0)?;
        // Only a commit that wrote waits. Neither write needs a table, and the first leaves nothing
        // that logical decoding would show.
        let write = match may_use_objects {
            true => "lo_unlink(lo_create(0))",
            false => "pg_logical_emit_message(true, 'dtm', '')",
        };
        let write = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED, READ WRITE; \
             SELECT {UNTIL_RECEIVED}, pg_advisory_xact_lock({}), {write}; COMMIT",
            self.key
        );
        let sent = tokio::time::Instant::now();
        timeout(PROMPT, lease.send(write)).await.map_err(|_| STALLED)??;
        *gave_up = sent.elapsed() >= PROMPT;
        if *gave_up { Err(STALLED.into()) } else { Ok(()) }
    }
}
