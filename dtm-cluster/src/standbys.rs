//! Making sure that the synchronous standbys have a log's latest batch.

use std::time::Instant;

use dtm_core::{BoxError, async_trait};
use dtm_rm::standbys::{Ask, Confirmer, PROMPT};
use sqlx::{AssertSqlSafe, PgConnection, Row, raw_sql};

struct Asked<'c>(&'c mut PgConnection);

/// Fails unless the standbys have the commit that was `sent` on this connection.
pub(crate) async fn confirm(
    confirmer: &Confirmer,
    connection: &mut PgConnection,
    sent: Instant,
) -> Result<(), BoxError> {
    if sent.elapsed() < PROMPT {
        return Ok(());
    }
    confirmer.confirm(&mut Asked(connection)).await
}

#[async_trait]
impl Ask for Asked<'_> {
    async fn last_row(&mut self, sql: String) -> Result<Vec<String>, BoxError> {
        let Some(row) = raw_sql(AssertSqlSafe(sql)).fetch_all(&mut *self.0).await?.pop() else {
            return Ok(Vec::new());
        };
        let text = |at| Ok(row.try_get_unchecked::<Option<String>, _>(at)?.unwrap_or_default());
        (0..row.len()).map(text).collect()
    }
}
