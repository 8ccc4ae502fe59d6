//! Making sure that PostgreSQL's synchronous standbys have a commit. The store and `dtm-cluster` share
//! it. It is not for users, and may change in any release.
//!
//! A cancel or a statement timeout ends a commit's wait for them with a warning, which the driver
//! hides, and a plain OK. After a lost reply, the server says "committed" of what it alone has. So
//! only a prompt OK is trusted. Anything else is confirmed by the standbys' positions, if the role
//! may see them, or else by a later commit that is prompt, since a standby receives commits in order.

use std::time::Duration;

use dtm_core::{BoxError, async_trait};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};

/// Nobody cancels a commit that has taken less than this.
pub const PROMPT: Duration = Duration::from_millis(500);
/// How often it looks at the standbys' positions.
const PAUSE: Duration = Duration::from_millis(20);

/// Whether there are standbys, whether the role may use large objects, and whether it may see how far
/// the standbys have come.
const FACTS: &str = "SELECT current_setting('synchronous_standby_names') <> '', \
    has_function_privilege('lo_create(oid)', 'EXECUTE') \
    AND has_function_privilege('lo_unlink(oid)', 'EXECUTE'), \
    pg_has_role('pg_read_all_stats', 'USAGE')";

const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED, READ WRITE";

/// Makes the commit wait for the standbys, but not for their replay, which may lag for any time.
const UNTIL_RECEIVED: &str = "CASE WHEN current_setting('synchronous_commit') <> 'remote_write' \
    THEN set_config('synchronous_commit', 'on', true) END";

/// How many standbys a commit waits for, as the 2 in `ANY 2 (a, b, c)`.
const NEEDED: &str = "CASE WHEN current_setting('synchronous_standby_names') = '' THEN 0 \
    ELSE coalesce(substring(current_setting('synchronous_standby_names') \
    FROM '([0-9]+)[[:space:]]*[(]')::int, 1) END";

const STALLED: &str = "no synchronous standby has confirmed it; bring one back, or change \
    `synchronous_standby_names`";

/// A connection that is outside any transaction.
#[async_trait]
pub trait Ask: Send {
    /// Sends statements as text, and gives the columns of the last row, if any. `NULL` is empty.
    async fn last_row(&mut self, sql: String) -> Result<Vec<String>, BoxError>;
}

/// Confirms commits, one at a time, so that a standby that is down costs one waiting session.
#[derive(Debug)]
pub struct Confirmer {
    /// The `application_name` by which that session is found.
    name: String,
    patience: Duration,
    /// Whether the latest attempt was given up, and may have left its session waiting.
    gave_up: Mutex<bool>,
}

impl Confirmer {
    /// One attempt watches a standby that is connected for as long as `patience`.
    pub fn new(patience: Duration) -> Self {
        let name = format!("dtm confirms {}", uuid::Uuid::new_v4().simple());
        Self { name, patience, gave_up: Mutex::new(false) }
    }

    /// Fails unless the standbys have all that the server behind `connection` has committed so far.
    /// After a failure the connection must be closed.
    pub async fn confirm(&self, connection: &mut dyn Ask) -> Result<(), BoxError> {
        let [has_standbys, has_large_objects, sees_positions] =
            flags(connection, FACTS.into()).await?;
        if !has_standbys {
            return Ok(());
        }
        // Only a commit that wrote is logged. Neither write needs a table, and the first leaves
        // nothing that logical decoding would show.
        let write = match has_large_objects {
            true => "lo_unlink(lo_create(0))",
            false => "pg_logical_emit_message(true, 'dtm', '')",
        };
        match sees_positions {
            true => self.by_position(connection, write).await,
            false => self.by_prompt_commit(connection, write).await,
        }
    }

    /// Flushes the server's log with `write`, and watches the standbys reach its end.
    async fn by_position(&self, connection: &mut dyn Ask, write: &str) -> Result<(), BoxError> {
        let flush = format!(
            "{BEGIN}; SET LOCAL synchronous_commit = local; SELECT {write}; COMMIT; \
             SELECT pg_current_wal_flush_lsn()::text"
        );
        let position = connection.last_row(flush).await?.concat();
        let count = format!(
            "SELECT count(*) >= {NEEDED}, count(*) FILTER (WHERE flush_lsn >= '{position}') >= {NEEDED} \
             FROM pg_stat_replication WHERE sync_state IN ('sync', 'quorum')"
        );
        let deadline = Instant::now() + self.patience;
        loop {
            let [are_connected, have_arrived] = flags(connection, count.clone()).await?;
            if have_arrived {
                return Ok(());
            }
            if !are_connected || Instant::now() >= deadline {
                return Err(STALLED.into());
            }
            sleep(PAUSE).await;
        }
    }

    async fn by_prompt_commit(
        &self,
        connection: &mut dyn Ask,
        write: &str,
    ) -> Result<(), BoxError> {
        let stalled = || format!("{STALLED}. If it is only slow, grant pg_read_all_stats");
        let name = &self.name;
        let mut gave_up = timeout(PROMPT, self.gave_up.lock()).await.map_err(|_| stalled())?;
        if std::mem::take(&mut *gave_up) {
            // A session belongs to the role that logged in, whichever role the pool then took.
            let end = format!(
                "BEGIN; SET LOCAL ROLE NONE; SELECT pg_terminate_backend(pid) \
                 FROM pg_stat_activity WHERE application_name = '{name}'; COMMIT"
            );
            connection.last_row(end).await?;
        }
        *gave_up = true;
        let write = format!(
            "{BEGIN}; SET LOCAL application_name = '{name}'; SELECT {UNTIL_RECEIVED}, {write}; COMMIT"
        );
        let sent = Instant::now();
        timeout(PROMPT, connection.last_row(write)).await.map_err(|_| stalled())??;
        *gave_up = sent.elapsed() >= PROMPT;
        if *gave_up { Err(stalled().into()) } else { Ok(()) }
    }
}

async fn flags<const N: usize>(
    connection: &mut dyn Ask,
    sql: String,
) -> Result<[bool; N], BoxError> {
    let flag = |text: &String| match &**text {
        "t" => Some(true),
        "f" => Some(false),
        _ => None,
    };
    let flags: Option<Vec<_>> = connection.last_row(sql).await?.iter().map(flag).collect();
    let flags = flags.and_then(|flags| flags.try_into().ok());
    Ok(flags.ok_or("the server's answer about its standbys is not what was asked for")?)
}
