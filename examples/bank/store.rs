//! The same two tables in each kind of store.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use dtm_core::{Node, TxnRef};
use dtm_rm::kv::Kv;
use dtm_rm::mysql::MySql;
use dtm_rm::postgres::{Options, Postgres};
use dtm_rm::sqlite::Sqlite;
use sqlx::pool::PoolOptions;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};
use sqlx::{AssertSqlSafe, Database, Pool};

use crate::drivers::{Pooled, Transfer};

pub const OPENING_BALANCE: i64 = 1000;
/// Below the servers' default limits, whatever the number of clients.
const MAX_CONNECTIONS: u32 = 32;
const ROWS_PER_INSERT: usize = 10_000;

#[derive(Clone)]
pub enum Store {
    Postgres(Postgres),
    MySql(MySql),
    Sqlite(Sqlite),
    Kv(Kv),
    /// It only posts transfers. Making and checking the tables is always sqlx's job.
    Pooled(Pooled),
}

/// What a command needs of a store.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Participant,
    Decider,
    /// It writes by itself, so it needs no prepared transactions.
    Alone,
    Reader,
}

/// All that a store holds.
pub struct Books {
    pub balances: Vec<i64>,
    pub transfers: BTreeMap<String, i64>,
}

/// How statements reach a SQL store.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Driver {
    /// Through the transaction's connection, which the store lends.
    Conn,
    /// Through the store, as a sqlx executor.
    Executor,
    /// Through the store, as a SeaORM connection.
    SeaOrm,
    /// Through diesel-async. SQLite stays on the executor.
    Diesel,
    /// Through tokio-postgres. The other kinds of store stay on the executor.
    TokioPostgres,
}

/// It is set once, from the command line.
pub static DRIVER: OnceLock<Driver> = OnceLock::new();
/// So is this.
pub static REUSES_CONNECTIONS: OnceLock<bool> = OnceLock::new();

/// Runs the same code on any SQL store, with `$db!()` as the transaction's executor.
macro_rules! by_kind {
    ($store:expr, $txn:expr, |$db:ident| $sql:expr, |$kv:ident| $other:expr) => {
        match $store {
            Store::Postgres(store) => by_driver!(store, $txn, |$db| $sql),
            Store::MySql(store) => by_driver!(store, $txn, |$db| $sql),
            Store::Sqlite(store) => by_driver!(store, $txn, |$db| $sql),
            Store::Kv($kv) => $other,
            Store::Pooled(_) => bail!("this needs sqlx"),
        }
    };
}

macro_rules! by_driver {
    ($store:ident, $txn:expr, |$db:ident| $sql:expr) => {
        if !matches!(DRIVER.get(), Some(Driver::Conn)) {
            macro_rules! $db {
                () => {
                    $store.on($txn)
                };
            }
            $sql
        } else {
            let mut conn = $store.conn($txn).await?;
            macro_rules! $db {
                () => {
                    &mut *conn
                };
            }
            $sql
        }
    };
}

impl Store {
    pub async fn open(
        node: &Node,
        name: &str,
        url: &str,
        role: Role,
        clients: u32,
    ) -> Result<Self> {
        let mut options = match role {
            Role::Participant => Options::new(),
            Role::Decider | Role::Alone => Options::new().decider(),
            Role::Reader => Options::new().read_only(),
        };
        if REUSES_CONNECTIONS.get() == Some(&true) {
            options = options.reuse_connections();
        }
        if matches!(role, Role::Participant | Role::Decider)
            && let Some(pooled) =
                Pooled::open(node, name, url, clients.min(MAX_CONNECTIONS), &options).await?
        {
            return Ok(Self::Pooled(pooled));
        }
        Ok(match url.split_once(':') {
            Some(("postgres" | "postgresql", _)) => Self::Postgres(
                Postgres::declare_with(node, name, pool(url, clients)?, options).await?,
            ),
            Some(("mysql" | "mariadb", _)) => {
                Self::MySql(MySql::declare_with(node, name, pool(url, clients)?, options).await?)
            }
            Some(("sqlite", _)) => {
                let file =
                    url.parse::<SqliteConnectOptions>()?.journal_mode(SqliteJournalMode::Wal);
                let pool = PoolOptions::new()
                    .connect_lazy_with(file.create_if_missing(role == Role::Alone));
                Self::Sqlite(Sqlite::declare_with(node, name, pool, options).await?)
            }
            Some(("kv", _)) if role == Role::Decider => {
                bail!("only a SQL store can be the decider")
            }
            Some(("kv", path)) if !path.is_empty() => {
                Self::Kv(Kv::declare(node, name, path).await?)
            }
            _ => bail!(
                "the URL is not understood; give postgres://…, mysql://…, sqlite:PATH or kv:PATH"
            ),
        })
    }

    pub async fn init(&self, node: &Node, accounts: u32) -> Result<()> {
        let tables = "drop table if exists accounts; drop table if exists transfers; \
             create table accounts (id bigint primary key, balance bigint not null); \
             create table transfers (id varchar(64) primary key, amount bigint not null)";
        let in_time = |limit: &str| sqlx::raw_sql(AssertSqlSafe(format!("{limit}; {tables}")));
        let stuck = "cannot make the tables; if an earlier run holds them, use `bank recover`";
        match self {
            Self::Postgres(store) => {
                in_time("set lock_timeout = '10s'").execute(store.pool()).await.context(stuck)?;
            }
            Self::MySql(store) => {
                let limit = "set lock_wait_timeout = 10, innodb_lock_wait_timeout = 10, \
                             default_storage_engine = InnoDB";
                in_time(limit).execute(store.pool()).await.context(stuck)?;
            }
            Self::Sqlite(store) => _ = sqlx::raw_sql(tables).execute(store.pool()).await?,
            Self::Kv(kv) => clear(node, kv).await?,
            Self::Pooled(_) => bail!("this needs sqlx"),
        }
        for ids in (0..accounts).collect::<Vec<_>>().chunks(ROWS_PER_INSERT) {
            let txn = node.begin().await?;
            let rows: Vec<_> = ids.iter().map(|id| format!("({id}, {OPENING_BALANCE})")).collect();
            let insert = AssertSqlSafe(format!("insert into accounts values {}", rows.join(", ")));
            by_kind!(self, &txn, |db| _ = sqlx::raw_sql(insert).execute(db!()).await?, |kv| {
                for id in ids {
                    kv.put(&txn, format!("accounts/{id}"), OPENING_BALANCE.to_string()).await?;
                }
            });
            txn.commit().await?;
        }
        Ok(())
    }

    pub async fn accounts(&self, node: &Node) -> Result<u32> {
        // A dead member's prepared work keeps its locks until a living one has taken it over.
        let patience = tokio::time::Instant::now() + std::time::Duration::from_secs(60);
        loop {
            match self.count_accounts(node).await {
                Err(error) if is_lock_wait(&error) && tokio::time::Instant::now() < patience => {}
                counted => return counted,
            }
        }
    }

    async fn count_accounts(&self, node: &Node) -> Result<u32> {
        let txn = node.begin().await?;
        let count = sqlx::raw_sql("select count(*) from accounts");
        let count: i64 = match self {
            Self::Pooled(store) => store.count(&txn).await.context("run `bank init` first")?,
            _ => by_kind!(
                self,
                &txn,
                |db| sqlx::Row::try_get(
                    &count.fetch_one(db!()).await.context("run `bank init` first")?,
                    0
                )?,
                |kv| kv.scan(&txn, "accounts/").await?.len().try_into()?
            ),
        };
        txn.abort().await;
        ensure!(count > 0, "a store has no accounts; run `bank init` first");
        Ok(count.try_into()?)
    }

    /// Adds `change` to an account, and records the transfer under the transaction's id.
    pub async fn post(&self, txn: &TxnRef, account: u32, change: i64) -> Result<()> {
        let transfer = Transfer { id: txn.id().to_string(), account: account.into(), change };
        match (self, DRIVER.get()) {
            (Self::Pooled(store), _) => return store.post(txn, transfer).await,
            (Self::Postgres(db), Some(Driver::SeaOrm)) => return transfer.post(&db.on(txn)).await,
            (Self::MySql(db), Some(Driver::SeaOrm)) => return transfer.post(&db.on(txn)).await,
            (Self::Sqlite(db), Some(Driver::SeaOrm)) => return transfer.post(&db.on(txn)).await,
            _ => {}
        }
        let id = transfer.id;
        let (update, insert) = match self {
            Self::Postgres(_) => (
                "update accounts set balance = balance + $1 where id = $2",
                "insert into transfers values ($1, $2)",
            ),
            _ => (
                "update accounts set balance = balance + ? where id = ?",
                "insert into transfers values (?, ?)",
            ),
        };
        by_kind!(
            self,
            txn,
            |db| {
                let update = sqlx::query(update).bind(change).bind(i64::from(account));
                let updated = update.execute(db!()).await?.rows_affected();
                ensure!(updated == 1, "there is no account {account}");
                sqlx::query(insert).bind(id).bind(change.abs()).execute(db!()).await?;
            },
            |kv| {
                let key = format!("accounts/{account}");
                let balance = kv.get_for_update(txn, &key).await?;
                let balance =
                    number(&balance.with_context(|| format!("there is no account {account}"))?)?;
                kv.put(txn, key, (balance + change).to_string()).await?;
                kv.put(txn, format!("transfers/{id}"), change.abs().to_string()).await?;
            }
        );
        Ok(())
    }

    pub async fn books(&self, node: &Node) -> Result<Books> {
        let txn = node.begin().await?;
        let (balances, transfers): (Vec<i64>, Vec<(String, i64)>) = by_kind!(
            self,
            &txn,
            |db| (
                sqlx::query_scalar("select balance from accounts").fetch_all(db!()).await?,
                sqlx::query_as("select id, amount from transfers").fetch_all(db!()).await?,
            ),
            |kv| {
                let (accounts, transfers) =
                    (kv.scan(&txn, "accounts/").await?, kv.scan(&txn, "transfers/").await?);
                let transfer = |(key, amount): &(Vec<u8>, Vec<u8>)| {
                    Ok((
                        String::from_utf8_lossy(&key["transfers/".len()..]).into(),
                        number(amount)?,
                    ))
                };
                (
                    accounts.iter().map(|(_, balance)| number(balance)).collect::<Result<_>>()?,
                    transfers.iter().map(transfer).collect::<Result<_>>()?,
                )
            }
        );
        txn.abort().await;
        Ok(Books { balances, transfers: transfers.into_iter().collect() })
    }
}

fn pool<DB: Database>(url: &str, clients: u32) -> Result<Pool<DB>> {
    let options = PoolOptions::new().max_connections(clients.min(MAX_CONNECTIONS));
    // The driver's message may quote the URL, and so the password.
    let pool = options.acquire_timeout(Duration::from_secs(10)).connect_lazy(url);
    pool.ok().context("the URL is malformed; write SCHEME://USER:PASSWORD@HOST:PORT/DATABASE")
}

async fn clear(node: &Node, kv: &Kv) -> Result<()> {
    for table in ["accounts", "transfers"] {
        loop {
            let txn = node.begin().await?;
            let rows =
                kv.range(&txn, format!("{table}/")..format!("{table}0"), ROWS_PER_INSERT).await?;
            for (key, _) in &rows {
                kv.delete(&txn, key).await?;
            }
            txn.commit().await?;
            if rows.is_empty() {
                break;
            }
        }
    }
    Ok(())
}

fn number(text: &[u8]) -> Result<i64> {
    Ok(std::str::from_utf8(text)?.parse()?)
}

/// Whether MariaDB gave up waiting for a lock. Its reads take locks at `SERIALIZABLE`.
fn is_lock_wait(error: &anyhow::Error) -> bool {
    let said = error.downcast_ref().and_then(sqlx::Error::as_database_error);
    said.and_then(|it| it.try_downcast_ref::<sqlx::mysql::MySqlDatabaseError>())
        .is_some_and(|it| it.number() == 1205)
        || error.root_cause().to_string().starts_with("Lock wait timeout")
}
