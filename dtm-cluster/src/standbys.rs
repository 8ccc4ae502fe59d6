//! Making sure that the synchronous standbys have a log's latest batch.
//!
//! A cancel ends a commit's wait for them with a plain OK. So a slow commit counts only once the
//! server shows that they have it, or once a later commit has been prompt.

use std::sync::Once;
use std::time::{Duration, Instant};

use sqlx::{PgConnection, query, query_scalar};

/// Nobody cancels a commit that has taken less than this.
const PROMPT: Duration = Duration::from_millis(500);
const PAUSE: Duration = Duration::from_millis(20);

/// Returns once the standbys have the commit that was `sent` on this connection.
pub(crate) async fn confirm(
    connection: &mut PgConnection,
    log: &str,
    sent: Instant,
) -> sqlx::Result<()> {
    if sent.elapsed() < PROMPT {
        return Ok(());
    }
    let position = "SELECT pg_current_wal_flush_lsn()::text \
        WHERE pg_has_role('pg_read_all_stats', 'USAGE')";
    match query_scalar::<_, String>(position).fetch_optional(&mut *connection).await? {
        Some(position) => until_flushed(connection, &position).await,
        None => until_prompt(connection, log).await,
    }
}

/// Waits until as many standbys as a commit needs have the server's log up to `position`.
async fn until_flushed(connection: &mut PgConnection, position: &str) -> sqlx::Result<()> {
    let enough = "SELECT names = '' OR coalesce(substring(names FROM '([0-9]+) *[(]')::int, 1) <= \
        (SELECT count(*) FROM pg_stat_replication \
         WHERE sync_state IN ('sync', 'quorum') AND flush_lsn >= $1::text::pg_lsn) \
        FROM regexp_replace(current_setting('synchronous_standby_names'), '[[:space:]]', ' ', 'g') names";
    while !query_scalar::<_, bool>(enough).bind(position).fetch_one(&mut *connection).await? {
        tokio::time::sleep(PAUSE).await;
    }
    Ok(())
}

async fn until_prompt(connection: &mut PgConnection, log: &str) -> sqlx::Result<()> {
    // It does not wait for a standby's replay, which may lag for any time.
    let write = "UPDATE dtm_logs SET seq = seq \
        WHERE id = $1 AND current_setting('synchronous_standby_names') <> '' \
        AND set_config('synchronous_commit', \
            replace(current_setting('synchronous_commit'), 'remote_apply', 'on'), true) <> ''";
    loop {
        let sent = Instant::now();
        let has_standbys =
            query(write).bind(log).execute(&mut *connection).await?.rows_affected() > 0;
        if !has_standbys || sent.elapsed() < PROMPT {
            return Ok(());
        }
        static WARNED: Once = Once::new();
        WARNED.call_once(|| {
            tracing::warn!(
                "the shared log's standby takes over half a second, and commits wait until it is \
                 faster; grant pg_read_all_stats, so that a slow one counts"
            );
        });
    }
}
