//! Whether a commit's OK proves that the synchronous standbys have it. [`crate::standbys`] confirms
//! one that does not.

use std::time::Duration;

use dtm_core::{BoxError, async_trait};

use crate::sql::{Checkout, Row, SqlResult};
use crate::standbys::{Ask, PROMPT};

/// An expression that makes this transaction's end wait for the disk and the standbys, even if the
/// session asked for less. Other stores act on it.
pub(super) const DURABLY: &str = "CASE WHEN current_setting('synchronous_commit') IN ('off', 'local') \
    THEN set_config('synchronous_commit', 'on', true) END";

pub(super) const HAS_STANDBYS: &str = "current_setting('synchronous_standby_names') <> ''";

/// What [`Settings::read`] takes.
pub(super) const COLUMNS: &str = "current_setting('synchronous_standby_names') <> '', \
    current_setting('synchronous_commit') NOT IN ('off', 'local'), \
    extract(epoch FROM current_setting('statement_timeout')::interval)::float8";

/// How one session's commits wait for standbys.
#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub has_standbys: bool,
    waits: bool,
    statement_timeout: Option<Duration>,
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

    /// Whether an OK to `COMMIT PREPARED` that `took` this long proves that the standbys have it.
    pub fn vouch_for(&self, took: Duration) -> bool {
        let cut_short = took >= PROMPT || self.statement_timeout.is_some_and(|limit| took >= limit);
        !self.has_standbys || self.waits && !cut_short
    }
}

/// Whether the standbys may lack a plain commit whose OK `took` this long on `checkout`.
pub(super) async fn may_lack(checkout: &mut Checkout, took: Duration) -> bool {
    if took < PROMPT {
        return false;
    }
    let answer = checkout.ask(format!("SELECT {HAS_STANDBYS}")).await;
    answer.and_then(|row| row.flag(0)).unwrap_or(true)
}

#[async_trait]
impl Ask for Checkout {
    async fn last_row(&mut self, sql: String) -> Result<Vec<String>, BoxError> {
        let Some(row) = self.send(sql).await?.pop() else { return Ok(Vec::new()) };
        let text = |column| Ok(row.optional(column)?.unwrap_or_default());
        (0..row.columns.len()).map(text).collect()
    }
}
