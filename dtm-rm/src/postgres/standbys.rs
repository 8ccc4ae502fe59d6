//! Making sure that the synchronous standbys have a commit.
//!
//! A cancel or a statement timeout ends a commit's wait for them with a warning, which the driver
//! hides, and a plain OK. After a lost reply, the server says "committed" of what it alone has. So
//! only a prompt OK is trusted. Anything else is confirmed by the standbys' positions, if the role
//! may see them, or else by a later commit that is prompt, since a standby receives commits in order.

use std::time::Duration;

use dtm_core::BoxError;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::names;
use crate::sql::{Checkout, Row, SqlResult};

/// Nobody cancels a commit that has taken less than this.
pub(super) const PROMPT: Duration = Duration::from_millis(500);

/// An expression that makes this transaction's end wait for the disk and the standbys, even if the
/// session asked for less. Other stores act on it.
pub(super) const DURABLY: &str = "CASE WHEN current_setting('synchronous_commit') IN ('off', 'local') \
    THEN set_config('synchronous_commit', 'on', true) END";

pub(super) const HAS_STANDBYS: &str = "current_setting('synchronous_standby_names') <> ''";

/// What [`Settings::read`] takes.
pub(super) const COLUMNS: &str = "current_setting('synchronous_standby_names') <> '', \
    current_setting('synchronous_commit') NOT IN ('off', 'local'), \
    extract(epoch FROM current_setting('statement_timeout')::interval)::float8";

/// As [`DURABLY`], but it does not wait for a standby's replay, which may lag for any time.
const UNTIL_RECEIVED: &str = "CASE WHEN current_setting('synchronous_commit') <> 'remote_write' \
    THEN set_config('synchronous_commit', 'on', true) END";

const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED, READ WRITE";

/// Whether the role may use large objects, and whether it may see how far the standbys have come.
const RIGHTS: &str = "SELECT has_function_privilege('lo_create(oid)', 'EXECUTE') \
    AND has_function_privilege('lo_unlink(oid)', 'EXECUTE'), \
    pg_has_role('pg_read_all_stats', 'USAGE')";

/// How many standbys a commit waits for, as the 2 in `ANY 2 (a, b, c)`.
const NEEDED: &str = "coalesce(substring(current_setting('synchronous_standby_names') \
    FROM '([0-9]+)[[:space:]]*[(]')::int, 1)";

/// How long one attempt watches a standby that is connected, and how often it looks.
const PATIENCE: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(20);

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
    /// Those of a server that has no synchronous standby.
    pub const ALONE: Self = Self { has_standbys: false, waits: false, statement_timeout: None };

    /// The [`COLUMNS`] start at `first`.
    pub fn read(row: &Row, first: usize) -> SqlResult<Self> {
        let limit = Duration::try_from_secs_f64(row.number(first + 2)?).ok();
        Ok(Self {
            has_standbys: row.flag(first)?,
            waits: row.flag(first + 1)?,
            statement_timeout: limit.filter(|limit| !limit.is_zero()),
        })
    }

    pub async fn of(checkout: &mut Checkout) -> SqlResult<Self> {
        Self::read(&checkout.ask(format!("SELECT {COLUMNS}")).await?, 0)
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

    /// Fails unless the standbys have all that the server behind `checkout` has committed so far.
    /// After a failure the connection must be closed.
    pub async fn confirm(&self, checkout: &mut Checkout) -> Result<(), BoxError> {
        if !Settings::of(checkout).await?.has_standbys {
            return Ok(());
        }
        let rights = checkout.ask(RIGHTS.into()).await?;
        // Only a commit that wrote is logged. Neither write needs a table, and the first leaves
        // nothing that logical decoding would show.
        let write = match rights.flag(0)? {
            true => "lo_unlink(lo_create(0))",
            false => "pg_logical_emit_message(true, 'dtm', '')",
        };
        match rights.flag(1)? {
            true => by_position(checkout, write).await,
            false => self.by_prompt_commit(checkout, write).await,
        }
    }

    async fn by_prompt_commit(&self, checkout: &mut Checkout, write: &str) -> Result<(), BoxError> {
        let stalled = || format!("{STALLED}. If it is only slow, grant pg_read_all_stats");
        let mut gave_up = timeout(PROMPT, self.gave_up.lock()).await.map_err(|_| stalled())?;
        if std::mem::replace(&mut *gave_up, true) {
            names::end_holder(checkout, self.key).await?;
        }
        let write = format!(
            "{BEGIN}; SELECT {UNTIL_RECEIVED}, pg_advisory_xact_lock({}), {write}; COMMIT",
            self.key
        );
        let sent = Instant::now();
        timeout(PROMPT, checkout.send(write)).await.map_err(|_| stalled())??;
        *gave_up = sent.elapsed() >= PROMPT;
        if *gave_up { Err(stalled().into()) } else { Ok(()) }
    }
}

/// Flushes the server's log with `write`, and watches the standbys reach its end.
async fn by_position(checkout: &mut Checkout, write: &str) -> Result<(), BoxError> {
    let flush = format!(
        "{BEGIN}; SET LOCAL synchronous_commit = local; SELECT {write}; COMMIT; \
         SELECT pg_current_wal_flush_lsn()::text"
    );
    let position = checkout.ask(flush).await?.text(0)?;
    let count = format!(
        "SELECT {NEEDED}, count(*), count(*) FILTER (WHERE flush_lsn >= '{position}') \
         FROM pg_stat_replication WHERE sync_state IN ('sync', 'quorum')"
    );
    let deadline = Instant::now() + PATIENCE;
    loop {
        let row = checkout.ask(count.clone()).await?;
        let [needed, connected, arrived]: [u32; 3] =
            [row.number(0)?, row.number(1)?, row.number(2)?];
        if arrived >= needed {
            return Ok(());
        }
        if connected < needed || Instant::now() >= deadline {
            return Err(STALLED.into());
        }
        sleep(PAUSE).await;
    }
}
