//! What the store learns about the server, at `declare` and later.

use std::time::Duration;

use dtm_core::{BoxError, Risk};

use super::errors::{ACCESS_DENIED, XA_FAILED, number};
use super::outside;
use super::session::FORMAT_ID;
use crate::sql::{Checkout, SqlResult, Store};

/// For reserved connections. Each of these defaults would break one of the store's statements.
/// A driver that hides an error's number must know it by its English text.
pub(super) const SETUP: &str = "SET autocommit = 1, completion_type = 'NO_CHAIN', \
    sql_mode = 'NO_ENGINE_SUBSTITUTION', sql_select_limit = 18446744073709551615, \
    lc_messages = 'en_US'";

/// It is a number on some servers, and a word on others.
pub(super) const IS_READ_ONLY: &str = "SELECT concat(@@global.read_only) NOT IN ('0', 'OFF')";

pub(super) const CANNOT_LIST: &str = "the user may not run `XA RECOVER`; grant XA_RECOVER_ADMIN";

/// Describes a table of the database that has no transactions. The server's own are left out.
const OTHER_ENGINE: &str = "SELECT concat('the table ', quote(table_name), ' is ', engine) \
    FROM information_schema.tables WHERE table_schema = database() AND table_schema <> 'mysql' \
    AND engine IN ('MyISAM', 'MRG_MyISAM', 'Aria', 'MEMORY', 'CSV', 'ARCHIVE') LIMIT 1";

/// What `declare` learned about the server.
#[derive(Debug)]
pub(super) struct Server {
    /// A plain `ROLLBACK` begins a new transaction or closes the connection.
    pub rollback_does_more: bool,
    /// In bytes.
    pub longest_statement: usize,
    /// The user may run `XA RECOVER`.
    pub can_list: bool,
    oracle: bool,
}

impl Server {
    /// Fails with what is missing, unless the store can keep its promises here.
    pub async fn inspect(checkout: &mut Checkout, store: &Store) -> Result<Self, BoxError> {
        let Store { name, options, .. } = store;
        let sql = "SELECT version(), @@innodb_flush_log_at_trx_commit IN (0, 2), \
                   @@default_storage_engine, @@log_bin, @@sync_binlog, @@global.completion_type, \
                   @@max_allowed_packet";
        let row = checkout.ask(sql.into()).await?;
        let (version, binary_log) = (row.text(0)?, row.text(3)? == "1");
        let numbers: Vec<u32> = version.split(['.', '-']).map_while(|it| it.parse().ok()).collect();
        let oracle = !version.contains("MariaDB");
        if numbers[..] < if oracle { [8, 0, 0] } else { [10, 5, 2] }[..] {
            return Err(format!(
                "server version {version:?} loses prepared work when a client disconnects; upgrade \
                 to MariaDB 10.5.2 or MySQL 8"
            )
            .into());
        }
        let can_list = prepared(checkout).await?.is_some();
        let uses_xa = store.can_prepare && can_list;
        if row.text(1)? == "1" || binary_log && row.text(4)? != "1" {
            store.check_loss(
                "a crash can lose commits; set `innodb_flush_log_at_trx_commit` and `sync_binlog` to 1",
            )?;
        }
        if uses_xa && oracle && binary_log && numbers[..] < [8, 0, 30][..] {
            store.check_loss(
                "before MySQL 8.0.30, a crash can lose XA work if there is a binary log; upgrade the \
                 server, or declare the store with `Options::decider`",
            )?;
        }
        if uses_xa && !outside::can_ask_innodb(checkout).await? {
            store.check_loss(
                "the user cannot see when a lost session has let go of its work, so a stalled server \
                 could lose a commit; grant PROCESS, or declare the store with `Options::decider`",
            )?;
        }
        if !options.read_only {
            let engine = row.text(2)?;
            let default = (engine != "InnoDB").then(|| format!("the default engine is {engine}"));
            if let Some(found) = default.or(checkout.texts(OTHER_ENGINE.into()).await?.pop()) {
                let why = format!("{found}, so writes can outlast an abort; use InnoDB");
                store.node.check_risk(Risk::LastingWrites { store: name.as_str() }, &why)?;
            }
        }
        let rollback_does_more = row.text(5)? != "NO_CHAIN";
        let longest_statement = row.number::<usize>(6)?.saturating_sub(16);
        Ok(Self { rollback_does_more, longest_statement, can_list, oracle })
    }

    /// The statement that gives a session the roles that the one behind `checkout` has now.
    pub async fn set_same_role(&self, checkout: &mut Checkout) -> SqlResult<String> {
        let row = checkout.ask("SELECT current_role() LIMIT 1".into()).await?;
        Ok(match row.optional(0)? {
            None => "SET ROLE NONE".into(),
            // MySQL has quoted them.
            Some(roles) if self.oracle => format!("SET ROLE {roles}"),
            Some(role) => format!("SET ROLE `{}`", role.replace('`', "``")),
        })
    }
}

/// Where the data is. Two MariaDB servers can give the same answer, and a promoted replica gives another.
pub(super) async fn place(checkout: &mut Checkout) -> SqlResult<String> {
    let row = checkout.ask("SELECT @@datadir, coalesce(database(), '')".into()).await?;
    let uuid = checkout.send("SHOW VARIABLES LIKE 'server_uuid'".into()).await?;
    Ok(match uuid.first() {
        Some(uuid) => format!("MySQL server {}, database {}", uuid.text(1)?, row.text(1)?),
        None => format!("MariaDB data in {}, database {}", row.text(0)?, row.text(1)?),
    })
}

/// The server's prepared branches, and those whose prepare is still running. `None` if the user
/// may not list them.
pub(super) async fn prepared(checkout: &mut Checkout) -> SqlResult<Option<Vec<String>>> {
    // In this order, one that lands in between is seen twice rather than missed.
    let sql =
        "SELECT info FROM information_schema.processlist WHERE info LIKE 'XA PREPARE _dtm1:%'";
    let mut ids = Vec::new();
    for row in checkout.send(sql.into()).await? {
        if let [_, global, _, branch, ..] = row.text(0)?.split('\'').collect::<Vec<_>>()[..] {
            ids.push(format!("{global}:{branch}"));
        }
    }
    let rows = match checkout.send("XA RECOVER".into()).await {
        Err(error) if matches!(number(&error), Some(ACCESS_DENIED | XA_FAILED)) => return Ok(None),
        rows => rows?,
    };
    for row in rows {
        let (format, split): (i64, usize) = (row.number(0)?, row.number(1)?);
        let data = row.bytes(3)?;
        let (global, branch) = data.split_at_checked(split).unwrap_or((data, &[]));
        let (global, branch) = (global.escape_ascii(), branch.escape_ascii());
        ids.push(match format {
            FORMAT_ID => format!("{global}:{branch}"),
            _ => format!("'{global}','{branch}',{format}"),
        });
    }
    ids.sort();
    ids.dedup();
    Ok(Some(ids))
}

/// Whether this session has made a temporary table, and sees no lasting one that is not InnoDB. The
/// server warns of both alike when it cannot undo a write.
pub(super) async fn has_only_temporary_exceptions(checkout: &mut Checkout) -> SqlResult<bool> {
    let made =
        "SHOW SESSION STATUS WHERE variable_name = 'Com_create_temporary_table' AND value <> '0'";
    let lasting = "SELECT engine FROM information_schema.tables WHERE table_schema NOT IN \
        ('information_schema', 'mysql', 'performance_schema', 'sys') \
        AND table_type <> 'TEMPORARY' AND engine <> 'InnoDB' LIMIT 1";
    Ok(!checkout.send(made.into()).await?.is_empty()
        && checkout.send(lasting.into()).await?.is_empty())
}

/// How long the server has run, rounded down.
pub(super) async fn uptime(checkout: &mut Checkout) -> Result<Duration, BoxError> {
    let row = checkout.ask("SHOW GLOBAL STATUS LIKE 'Uptime'".into()).await?;
    Ok(Duration::from_secs(row.number(1)?))
}

pub(super) const MAY_BE_A_REPLICA: &str = "the server is read-only, so it may be a replica that \
    lacks prepared work; point the store at the primary, or declare it with `Options::read_only`";

pub(super) async fn is_read_only(checkout: &mut Checkout) -> SqlResult<bool> {
    checkout.ask(IS_READ_ONLY.into()).await?.flag(0)
}
