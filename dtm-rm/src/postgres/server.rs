//! What is said to the server from outside a transaction's own connection.

use std::sync::atomic::AtomicBool;
use std::time::Duration;

use dtm_core::BoxError;

use super::errors::code;
use super::foreign::HAS_FOREIGN_TABLES;
use super::history::History;
use super::standbys::HAS_STANDBYS;
use crate::sql::{Checkout, SqlResult, Store, same_store};

const STANDBY: &str = "the pool now reaches a standby, which may lag; point it at the primary";
/// The node's own timeout comes first, so that the abort has that for its reason.
const LIMIT_MARGIN: Duration = Duration::from_millis(500);
/// Neon has `fsync` off, and is durable, since each commit waits for its log on other servers.
const IS_NEON: &str = "current_setting('synchronous_standby_names') = 'walproposer'";

/// What `declare` learned about the server.
#[derive(Debug)]
pub(super) struct Server {
    pub identity: String,
    /// What the pool's sessions are called.
    pub application_name: String,
    /// The `role` setting that the pool's sessions begin with, as a literal.
    pub role: String,
    /// The same, unquoted.
    pub role_name: String,
    /// Whether it had synchronous standbys when it last said.
    pub has_standbys: AtomicBool,
    /// Whether its database had foreign tables when it last said.
    pub has_foreign_tables: AtomicBool,
    /// The limits that its sessions begin with, in milliseconds. Each is 0 if there is none.
    pub limits: Vec<(String, u128)>,
    pub history: History,
    /// Its `max_prepared_transactions` is not 0.
    pub can_prepare: bool,
}

/// What the server says of a transaction id.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Status {
    Committed,
    Aborted,
    Running,
    /// It has not given out that id yet.
    Future,
    TooOld,
}

/// A [`Status`], and the value of [`History::crash_mark`] when it gave that.
pub(super) struct Finding {
    pub status: Status,
    pub crash_mark: String,
}

impl Server {
    /// Fails with what is missing, unless the store can keep its promises here.
    pub async fn inspect(checkout: &mut Checkout, store: &Store) -> Result<Self, BoxError> {
        let (name, options, pool_size) = (store.name, &store.options, store.pools.driver.size());
        let row = checkout
            .ask(format!(
                "SELECT current_setting('server_version_num')::int4, \
             current_setting('max_prepared_transactions')::int4, \
             current_setting('transaction_read_only')::bool, \
             current_setting('fsync')::bool OR {IS_NEON}, \
             quote_literal(current_setting('role')), \
             (SELECT string_agg(oid::regprocedure::text, ', ') FROM pg_proc \
              WHERE pronamespace = 'pg_catalog'::regnamespace \
              AND proname IN ('pg_terminate_backend', 'pg_xact_status') \
              AND NOT has_function_privilege(oid, 'EXECUTE')), \
             (SELECT string_agg(name, ', ') \
              FROM unnest(ARRAY['pg_prepared_xacts', 'pg_locks', 'pg_stat_activity']) name \
              WHERE NOT has_table_privilege('pg_catalog.' || name, 'SELECT')), \
             current_setting('application_name'), current_setting('role'), {HAS_STANDBYS}, \
             {HAS_FOREIGN_TABLES}"
            ))
            .await?;
        let (version, slots): (i32, i32) = (row.number(0)?, row.number(1)?);
        let read_only = row.flag(2)?;
        let mut missing = Vec::new();
        if version < 130_000 {
            missing.push("the server is older than PostgreSQL 13; upgrade it".to_owned());
        }
        if read_only && !options.read_only {
            let why = "the server is a standby, or has `default_transaction_read_only` on; connect \
                       to the primary, or declare the store with `Options::read_only`";
            missing.push(why.into());
        }
        for (column, right) in [(5, "EXECUTE ON FUNCTION"), (6, "SELECT ON")] {
            let objects = row.optional(column)?;
            missing.extend(objects.map(|it| format!("the role needs `GRANT {right} {it}`")));
        }
        if !missing.is_empty() {
            return Err(missing.join("; and ").into());
        }
        if !options.read_only
            && !options.decider
            && (1..i64::from(pool_size)).contains(&slots.into())
        {
            tracing::warn!(store = %name, slots, pool_size, "max_prepared_transactions is below the pool's size");
        }
        if !row.flag(3)? {
            store.check_loss("`fsync` is off, so a crash can lose commits; turn it on")?;
        }
        Ok(Self {
            identity: identity(checkout).await?,
            application_name: row.text(7)?,
            role: row.text(4)?,
            role_name: row.text(8)?,
            has_standbys: AtomicBool::new(row.flag(9)?),
            has_foreign_tables: AtomicBool::new(row.flag(10)?),
            limits: limits(checkout).await?,
            can_prepare: slots > 0,
            history: History::inspect(checkout, name).await?,
        })
    }

    /// The statements by which the server itself ends work that outlasts `time_left`. They only ever
    /// shorten the pool's own limits.
    pub fn limit_to(&self, time_left: Duration) -> String {
        let limit = (time_left + LIMIT_MARGIN).as_millis().min(i32::MAX as u128);
        let looser = self.limits.iter().filter(|(_, own)| *own == 0 || *own > limit);
        looser.map(|(name, _)| format!("SET LOCAL {name} = {limit}; ")).collect()
    }

    /// Asks about `xact`, after making sure that this is still the same store.
    pub async fn status(
        &self,
        checkout: &mut Checkout,
        xact: Option<u64>,
    ) -> Result<Finding, BoxError> {
        same_store(&self.identity, &identity(checkout).await?)?;
        require_primary(checkout).await?;
        let unmarked = |status| Finding { status, crash_mark: String::new() };
        let Some(xact) = xact else { return Ok(unmarked(Status::TooOld)) };
        let sql = format!("SELECT pg_xact_status('{xact}'), {}", self.history.crash_mark);
        let row = match checkout.ask(sql).await {
            Err(error) if code(&error) == Some("22023") => {
                return Ok(unmarked(Status::Future));
            }
            row => row?,
        };
        let status = match row.optional(0)?.as_deref() {
            Some("committed") => Status::Committed,
            Some("aborted") => Status::Aborted,
            Some(_) => Status::Running,
            None => Status::TooOld,
        };
        Ok(Finding { status, crash_mark: row.text(1)? })
    }
}

/// Fails on a standby, where the absence of something proves nothing.
pub(super) async fn require_primary(checkout: &mut Checkout) -> Result<(), BoxError> {
    let standby = checkout.ask("SELECT pg_is_in_recovery()".into()).await?.flag(0)?;
    if standby { Err(STANDBY.into()) } else { Ok(()) }
}

/// This database's prepared transactions, and those whose prepare is still running.
pub(super) async fn prepared(checkout: &mut Checkout) -> SqlResult<Vec<String>> {
    // A message that prepares starts with its id, in a comment.
    // In this order, one that lands in between is seen twice rather than missed.
    let sql = "SELECT split_part(query, ' ', 2) FROM pg_stat_activity WHERE state = 'active' \
               AND datname = current_database() AND query LIKE '/* dtm1:%'; \
               SELECT gid FROM pg_prepared_xacts WHERE database = current_database()";
    let mut ids = checkout.texts(sql.into()).await?;
    ids.sort();
    ids.dedup();
    Ok(ids)
}

async fn limits(checkout: &mut Checkout) -> SqlResult<Vec<(String, u128)>> {
    let sql = "SELECT name, (extract(epoch FROM current_setting(name)::interval) * 1000)::int8 \
               FROM unnest(ARRAY['statement_timeout', 'idle_in_transaction_session_timeout']) name";
    checkout.send(sql.into()).await?.iter().map(|row| Ok((row.text(0)?, row.number(1)?))).collect()
}

async fn identity(checkout: &mut Checkout) -> SqlResult<String> {
    let sql = "SELECT oid::text, has_function_privilege('pg_control_system()', 'EXECUTE') \
               FROM pg_database WHERE datname = current_database()";
    let row = checkout.ask(sql.into()).await?;
    let mut system = String::from("unknown");
    if row.flag(1)? {
        let sql = "SELECT system_identifier::text FROM pg_control_system()";
        system = checkout.ask(sql.into()).await?.text(0)?;
    }
    Ok(format!("PostgreSQL system {system}, database oid {}", row.text(0)?))
}
