//! Creating the tables, and checking the database's settings.

use dtm_core::BoxError;
use sqlx::{PgConnection, Row, query_scalar, raw_sql};

const VERSION: i32 = 1;

/// Fails unless the tables are there in a version that this release knows.
pub(crate) async fn prepare(connection: &mut PgConnection, create: bool) -> Result<(), BoxError> {
    if create && !exists(connection).await? {
        // Replicas that start together take turns, and all but the first find the tables.
        raw_sql("BEGIN; SELECT pg_advisory_xact_lock(1685351729, 1)")
            .execute(&mut *connection)
            .await?;
        if !exists(connection).await? {
            let created = raw_sql(include_str!("schema.sql")).execute(&mut *connection).await;
            created.map_err(|error| format!("cannot create its tables ({error}); connect to the primary, and grant CREATE on the schema"))?;
        }
        raw_sql("COMMIT").execute(&mut *connection).await?;
    }
    if !exists(connection).await? {
        return Err("no node has used this database; check the URL".into());
    }
    match query_scalar("SELECT version FROM dtm_schema").fetch_one(connection).await? {
        VERSION => Ok(()),
        other => Err(format!(
            "its tables have version {other}, which needs a later release; upgrade dtm"
        )
        .into()),
    }
}

/// The statement that grants what the role lacks on the tables, if it lacks anything.
pub(crate) async fn missing_rights(
    connection: &mut PgConnection,
) -> Result<Option<String>, BoxError> {
    let sql = "SELECT string_agg(format('GRANT %s ON %s TO %I', privilege, name, current_user), '; ') FROM ( \
        SELECT privilege, name FROM unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) privilege, \
        unnest(ARRAY['dtm_logs', 'dtm_records', 'dtm_locks', 'dtm_waits']) name \
        WHERE NOT has_table_privilege(name, privilege) AND (name, privilege) <> ('dtm_records', 'UPDATE') \
        UNION ALL SELECT 'USAGE', 'dtm_fences' WHERE NOT has_sequence_privilege('dtm_fences', 'USAGE, UPDATE')) missing";
    Ok(query_scalar(sql).fetch_one(connection).await?)
}

/// How the database could lose a write that it has acknowledged.
pub(crate) async fn risks(connection: &mut PgConnection) -> Result<Vec<String>, BoxError> {
    // Neon keeps its log on other servers, and has both settings off.
    let sql = "SELECT NOT current_setting('fsync')::bool, NOT current_setting('full_page_writes')::bool \
        WHERE current_setting('synchronous_standby_names') <> 'walproposer'";
    let Some(row) = raw_sql(sql).fetch_optional(connection).await? else { return Ok(Vec::new()) };
    let risks = [
        "`fsync` is off, so a power cut can lose decisions; turn it on",
        "`full_page_writes` is off, so a power cut can damage the log; turn it on",
    ];
    let found =
        risks.into_iter().enumerate().filter(|(column, _)| row.try_get(*column).unwrap_or(false));
    Ok(found.map(|(_, risk)| risk.into()).collect())
}

/// Whether a failover to a standby that it has now could lose decisions. Such a standby may as well be
/// a backup or a change stream, so that is no reason to refuse the database.
pub(crate) async fn has_only_late_standbys(connection: &mut PgConnection) -> sqlx::Result<bool> {
    let sql = "SELECT current_setting('synchronous_standby_names') = '' \
        AND EXISTS (SELECT FROM pg_stat_replication)";
    raw_sql(sql).fetch_one(connection).await?.try_get(0)
}

async fn exists(connection: &mut PgConnection) -> sqlx::Result<bool> {
    // Not `to_regclass`, whose cache can miss a table that another session has just made.
    let sql = "SELECT EXISTS (SELECT FROM pg_tables WHERE tablename = 'dtm_schema' AND schemaname = ANY (current_schemas(false)))";
    query_scalar(sql).fetch_one(connection).await
}
