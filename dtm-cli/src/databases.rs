//! The SQL databases' kinds, and their pools from their URLs.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use dtm_core::Node;
use dtm_rm::postgres::{Options, Postgres};
use dtm_rm::{OwnTables, mysql::MySql, sqlite::Sqlite};
use sqlx::pool::PoolOptions;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{Connection, Database, Executor, SqlitePool};

pub const MARKERS: &str = "dtm_markers_v1";

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Postgres,
    MySql,
    Sqlite,
}

impl Kind {
    /// From a URL, or from its scheme alone.
    pub fn of(url: &str) -> Option<Self> {
        match url.split(':').next()? {
            "postgres" | "postgresql" => Some(Self::Postgres),
            "mysql" | "mariadb" => Some(Self::MySql),
            "sqlite" => Some(Self::Sqlite),
            _ => None,
        }
    }

    pub fn schema(self) -> BTreeMap<&'static str, String> {
        match self {
            Self::Postgres => Postgres::schema(),
            Self::MySql => MySql::schema(),
            Self::Sqlite => Sqlite::schema(),
        }
    }

    pub fn own_tables(self, url: &str) -> Result<OwnTables> {
        Ok(match self {
            Self::Postgres => {
                Postgres::own_tables(small().connect_lazy_with(parse::<sqlx::Postgres>(url)?))
            }
            Self::MySql => MySql::own_tables(small().connect_lazy_with(parse::<sqlx::MySql>(url)?)),
            Self::Sqlite => Sqlite::own_tables(sqlite(url, |options| options)?),
        })
    }

    /// With `is_barred`, the database refuses all writes, so that the store cannot make its marker
    /// table. PostgreSQL needs no bar, since on a node with no log it makes none.
    pub async fn declare(
        self,
        node: &Node,
        name: &str,
        url: &str,
        options: Options,
        is_barred: bool,
    ) -> Result<()> {
        match self {
            Self::Postgres => {
                let pool = small().connect_lazy_with(parse::<sqlx::Postgres>(url)?);
                Postgres::declare_with(node, name, pool, options).await?;
            }
            Self::MySql => {
                let pool = small::<sqlx::MySql>().after_connect(move |connection, _| {
                    Box::pin(async move {
                        if is_barred {
                            connection.execute("SET SESSION TRANSACTION READ ONLY").await?;
                        }
                        Ok(())
                    })
                });
                let pool = pool.connect_lazy_with(parse::<sqlx::MySql>(url)?);
                MySql::declare_with(node, name, pool, options).await?;
            }
            Self::Sqlite => {
                let pool = sqlite(url, |it| it.pragma("query_only", is_barred.to_string()))?;
                Sqlite::declare_with(node, name, pool, options).await?;
            }
        }
        Ok(())
    }
}

/// The file must be there, even if the service's own URL would make it.
fn sqlite(
    url: &str,
    set: impl FnOnce(SqliteConnectOptions) -> SqliteConnectOptions,
) -> Result<SqlitePool> {
    Ok(small().connect_lazy_with(set(parse::<sqlx::Sqlite>(url)?.create_if_missing(false))))
}

fn small<DB: Database>() -> PoolOptions<DB> {
    PoolOptions::new().max_connections(1).acquire_timeout(Duration::from_secs(5))
}

fn parse<DB: Database>(url: &str) -> Result<<DB::Connection as Connection>::Options> {
    // The driver's message may quote the URL, and so the password.
    url.parse()
        .ok()
        .context("its URL is malformed; write SCHEME://USER:PASSWORD@HOST:PORT/DATABASE")
}
