//! A SQL store of any kind, on the driver that the run has chosen.

use anyhow::Result;
use dtm_core::{Error, Node, TxnRef, async_trait};
use dtm_rm::inbox::Inbox;
use dtm_rm::jobs::Jobs;
use dtm_rm::mysql::MySql;
use dtm_rm::objects::{Bucket, Objects};
use dtm_rm::postgres::{Options, Postgres};
use dtm_rm::reservations::{Provider, Reservations};
use sqlx::{AssertSqlSafe, Row, raw_sql};

use crate::drivers::{self, Driver, Text};
use crate::rig::{column, decider, pool};

/// SeaORM uses the first two.
#[derive(Clone)]
pub enum Store {
    Postgres(Postgres),
    MySql(MySql),
    DieselPostgres(dtm_rm::diesel::Postgres),
    DieselMySql(dtm_rm::diesel::MySql),
    TokioPostgres(dtm_rm::tokio_postgres::Postgres),
    Sqlite(dtm_rm::sqlite::Sqlite),
}

macro_rules! each {
    ($this:expr, |$store:ident| $work:expr) => {
        match $this {
            Store::Postgres($store) => $work,
            Store::MySql($store) => $work,
            Store::DieselPostgres($store) => $work,
            Store::DieselMySql($store) => $work,
            Store::TokioPostgres($store) => $work,
            Store::Sqlite($store) => $work,
        }
    };
}

/// Declares with `$method`, which takes a node, a name, a pool and options.
macro_rules! declare {
    ($method:ident, $driver:expr, $node:expr, $name:expr, $url:expr, $size:expr, $options:expr) => {
        Ok(match ($driver, $url.starts_with("postgres")) {
            (Driver::Diesel, true) => {
                let pool = drivers::diesel_postgres($url, $size);
                Self::DieselPostgres(
                    dtm_rm::diesel::Postgres::$method($node, $name, pool, $options).await?,
                )
            }
            (Driver::Diesel, false) => {
                let pool = drivers::diesel_mariadb($url, $size);
                Self::DieselMySql(
                    dtm_rm::diesel::MySql::$method($node, $name, pool, $options).await?,
                )
            }
            (Driver::TokioPostgres, true) => {
                let pool = drivers::tokio_postgres($url, $size).build().unwrap();
                Self::TokioPostgres(
                    dtm_rm::tokio_postgres::Postgres::$method($node, $name, pool, $options).await?,
                )
            }
            (_, true) => {
                Self::Postgres(Postgres::$method($node, $name, pool($url, $size), $options).await?)
            }
            (_, false) => {
                Self::MySql(MySql::$method($node, $name, pool($url, $size), $options).await?)
            }
        })
    };
}

impl Store {
    pub async fn declare(node: &Node, name: &str, url: &str, size: u32) -> Result<Self, Error> {
        Self::declare_with(node, name, url, size, Options::new()).await
    }

    pub async fn decider(node: &Node, name: &str, url: &str) -> Result<Self, Error> {
        Self::declare_with(node, name, url, 4, decider()).await
    }

    pub async fn declare_with(
        node: &Node,
        name: &str,
        url: &str,
        size: u32,
        options: Options,
    ) -> Result<Self, Error> {
        Self::declare_on(Driver::chosen(), node, name, url, size, options).await
    }

    pub async fn declare_on(
        driver: Driver,
        node: &Node,
        name: &str,
        url: &str,
        size: u32,
        options: Options,
    ) -> Result<Self, Error> {
        if url.starts_with("sqlite") {
            return dtm_rm::sqlite::Sqlite::declare_with(node, name, pool(url, size), options)
                .await
                .map(Self::Sqlite);
        }
        Box::pin(async { declare!(declare_with, driver, node, name, url, size, options) }).await
    }

    pub async fn declare_lazy(node: &Node, name: &str, url: &str) -> Result<Self, Error> {
        declare!(declare_lazy, Driver::chosen(), node, name, url, 4, Options::new())
    }

    /// The transaction's connection.
    pub async fn conn<'t>(&self, txn: &'t TxnRef) -> Result<Box<dyn Text + 't>, Error> {
        Box::pin(async {
            Ok(each!(self, |store| Box::new(store.conn(txn).await?) as Box<dyn Text>))
        })
        .await
    }

    /// Sends text through a lent connection, and gives the first column of each row.
    pub async fn send(&self, txn: &TxnRef, sql: &str) -> Result<Vec<String>> {
        self.conn(txn).await?.send(sql).await
    }

    /// As [`Self::send`], through the store itself. A Diesel store only lends.
    pub async fn execute(&self, txn: &TxnRef, sql: &str) -> Result<Vec<String>> {
        let is_sea_orm = Driver::chosen() == Driver::SeaOrm;
        let execute = async {
            match self {
                Self::Postgres(store) if is_sea_orm => {
                    drivers::through_sea_orm(&store.on(txn), sql).await
                }
                Self::MySql(store) if is_sea_orm => {
                    drivers::through_sea_orm(&store.on(txn), sql).await
                }
                Self::Postgres(store) => Ok(column!(store.on(txn), sql)?),
                Self::MySql(store) => Ok(column!(store.on(txn), sql)?),
                Self::Sqlite(store) => Ok(column!(store.on(txn), sql)?),
                Self::TokioPostgres(store) => {
                    Ok(drivers::first_column(store.on(txn).simple_query(sql).await?))
                }
                Self::DieselPostgres(_) | Self::DieselMySql(_) => self.send(txn, sql).await,
            }
        };
        Box::pin(execute).await
    }

    /// Through the pool, outside any transaction.
    pub async fn send_plain(&self, sql: &str) -> Result<Vec<String>> {
        self.pooled().await?.send(sql).await
    }

    pub fn inbox(&self, name: &str) -> Inbox {
        each!(self, |store| store.inbox(name))
    }

    pub async fn jobs<T: serde::Serialize + serde::de::DeserializeOwned>(
        &self,
        name: &str,
    ) -> Result<Jobs<T>, Error> {
        each!(self, |store| store.jobs(name).await)
    }

    pub async fn objects(&self, name: &str, bucket: Bucket) -> Result<Objects, Error> {
        each!(self, |store| store.objects(name, bucket).await)
    }

    pub async fn reservations<P: Provider>(
        &self,
        name: &str,
        provider: P,
    ) -> Result<Reservations<P>, Error> {
        each!(self, |store| store.reservations(name, provider).await)
    }

    pub async fn insert(&self, txn: &TxnRef, id: usize) -> Result<()> {
        self.send(txn, &format!("insert into t (id) values ({id})")).await.map(drop)
    }

    /// Whether a connection of the pool is inside a transaction, cannot write, or has a setting of the store's.
    pub(crate) async fn is_dirty(&self, is_postgres: bool) -> bool {
        let idle = match self {
            Self::Postgres(store) => store.pool().num_idle(),
            Self::MySql(store) => store.pool().num_idle(),
            Self::Sqlite(store) => store.pool().num_idle(),
            Self::DieselPostgres(store) => store.pool().status().available,
            Self::DieselMySql(store) => store.pool().status().available,
            Self::TokioPostgres(store) => store.pool().status().available,
        };
        // The server refuses the first of each inside a transaction.
        let statements: &[_] = match is_postgres {
            true => &["vacuum missing"],
            false => &["set transaction read write", "rollback and no chain"],
        };
        let refused = ["25001", "25P02", "1568"];
        let mut taken = Vec::new();
        for _ in 0..idle {
            let Ok(mut connection) = self.pooled().await else { continue };
            let mut answers = Vec::new();
            for statement in statements {
                answers.extend(
                    connection.send(statement).await.err().as_ref().and_then(crate::rig::code_in),
                );
            }
            let (question, wrong) = match is_postgres {
                true => ("show transaction_read_only", "on"),
                false => ("select @dtm_autocommit is null limit 1", "0"),
            };
            if connection.send(question).await.is_ok_and(|it| it == [wrong])
                || answers.iter().any(|code| refused.contains(&&**code))
            {
                return true;
            }
            taken.push(connection);
        }
        false
    }

    pub async fn pooled(&self) -> Result<Box<dyn Text>> {
        let take = async {
            Ok(match self {
                Self::Postgres(store) => Box::new(store.pool().acquire().await?) as Box<dyn Text>,
                Self::MySql(store) => Box::new(store.pool().acquire().await?),
                Self::Sqlite(store) => Box::new(store.pool().acquire().await?),
                Self::DieselPostgres(store) => Box::new(store.pool().get().await?),
                Self::DieselMySql(store) => Box::new(store.pool().get().await?),
                Self::TokioPostgres(store) => Box::new(store.pool().get().await?),
            })
        };
        Box::pin(take).await
    }
}

macro_rules! on_sqlx {
    ($($type:ty),*) => {$(
        #[async_trait]
        impl Text for $type {
            async fn send(&mut self, sql: &str) -> Result<Vec<String>> {
                Ok(column!(&mut **self, sql)?)
            }
        }
    )*};
}
on_sqlx!(
    dtm_rm::postgres::Conn<'_>,
    dtm_rm::mysql::Conn<'_>,
    dtm_rm::sqlite::Conn<'_>,
    sqlx::pool::PoolConnection<sqlx::Sqlite>,
    sqlx::pool::PoolConnection<sqlx::Postgres>,
    sqlx::pool::PoolConnection<sqlx::MySql>
);
