//! A transfer through SeaORM, Diesel and tokio-postgres.

use anyhow::{Context, Result, ensure};
use deadpool_postgres::tokio_postgres::NoTls;
use diesel::{ExpressionMethods, QueryDsl};
use diesel_async::RunQueryDsl;
use diesel_async::pooled_connection::AsyncDieselConnectionManager as Manager;
use diesel_async::pooled_connection::deadpool::Pool;
use dtm_core::{Node, TxnRef};
use dtm_rm::postgres::Options;
use dtm_rm::{diesel as on_diesel, tokio_postgres};
use sea_orm::ConnectionTrait;
use sea_orm::sea_query::Query;

use crate::store::{DRIVER, Driver};

diesel::table! {
    accounts (id) {
        id -> BigInt,
        balance -> BigInt,
    }
}

diesel::table! {
    transfers (id) {
        id -> Text,
        amount -> BigInt,
    }
}

/// A store on one of deadpool's pools.
#[derive(Clone)]
pub enum Pooled {
    DieselPostgres(on_diesel::Postgres),
    DieselMySql(on_diesel::MySql),
    TokioPostgres(tokio_postgres::Postgres),
}

/// One store's half of a transfer.
pub struct Transfer {
    pub id: String,
    pub account: i64,
    pub change: i64,
}

/// Runs `$diesel` on either of Diesel's connections, or `$other` on tokio-postgres's client.
macro_rules! by_driver {
    ($store:expr, $txn:expr, |$conn:ident| $diesel:expr, |$client:ident| $other:expr) => {
        match $store {
            Pooled::DieselPostgres(store) => {
                let $conn = &mut *store.conn($txn).await?;
                $diesel
            }
            Pooled::DieselMySql(store) => {
                let $conn = &mut *store.conn($txn).await?;
                $diesel
            }
            Pooled::TokioPostgres(store) => {
                let $client = store.on($txn);
                $other
            }
        }
    };
}

impl Pooled {
    /// `None` if the chosen driver is sqlx's for this kind of store.
    pub async fn open(
        node: &Node,
        name: &str,
        url: &str,
        size: u32,
        options: &Options,
    ) -> Result<Option<Self>> {
        let (size, options) = (size as usize, options.clone());
        Ok(Some(match (DRIVER.get(), url.split_once(':')) {
            (Some(Driver::Diesel), Some(("postgres" | "postgresql", _))) => {
                let pool = Pool::builder(Manager::new(url)).max_size(size).build()?;
                Self::DieselPostgres(
                    on_diesel::Postgres::declare_with(node, name, pool, options).await?,
                )
            }
            (Some(Driver::Diesel), Some(("mysql" | "mariadb", rest))) => {
                // Otherwise the client leaves a local address for the server's socket file.
                let joint = if rest.contains('?') { '&' } else { '?' };
                let url = format!("mysql:{rest}{joint}prefer_socket=false");
                let pool = Pool::builder(Manager::new(url)).max_size(size).build()?;
                Self::DieselMySql(on_diesel::MySql::declare_with(node, name, pool, options).await?)
            }
            (Some(Driver::TokioPostgres), Some(("postgres" | "postgresql", _))) => {
                let manager = deadpool_postgres::Manager::new(
                    url.parse().ok().context("the URL is malformed")?,
                    NoTls,
                );
                let pool = deadpool_postgres::Pool::builder(manager).max_size(size).build()?;
                Self::TokioPostgres(
                    tokio_postgres::Postgres::declare_with(node, name, pool, options).await?,
                )
            }
            _ => return Ok(None),
        }))
    }

    pub async fn count(&self, txn: &TxnRef) -> Result<i64> {
        const COUNT: &str = "select count(*) from accounts";
        Ok(by_driver!(
            self,
            txn,
            |conn| accounts::table.count().get_result(conn).await?,
            |client| client.query_one(COUNT, &[]).await?.try_get(0)?
        ))
    }

    pub async fn post(
        &self,
        txn: &TxnRef,
        Transfer { id, account, change }: Transfer,
    ) -> Result<()> {
        let updated = by_driver!(
            self,
            txn,
            |conn| {
                let row = (transfers::id.eq(id), transfers::amount.eq(change.abs()));
                let update = diesel::update(accounts::table.find(account));
                let updated = update
                    .set(accounts::balance.eq(accounts::balance + change))
                    .execute(conn)
                    .await?;
                diesel::insert_into(transfers::table).values(row).execute(conn).await?;
                updated as u64
            },
            |client| {
                let update = client
                    .prepare_cached("update accounts set balance = balance + $1 where id = $2")
                    .await?;
                let updated = client.execute(&update, &[&change, &account]).await?;
                client
                    .execute("insert into transfers values ($1, $2)", &[&id, &change.abs()])
                    .await?;
                updated
            }
        );
        ensure!(updated == 1, "there is no account {account}");
        Ok(())
    }
}

impl Transfer {
    /// Through SeaORM.
    pub async fn post(self, db: &impl ConnectionTrait) -> Result<()> {
        use sea_orm::sea_query::{Expr, ExprTrait};

        let (mut update, mut insert) = (Query::update(), Query::insert());
        update.table("accounts").value("balance", Expr::col("balance").add(self.change));
        update.and_where(ExprTrait::eq(Expr::col("id"), self.account));
        let updated = ConnectionTrait::execute(db, &update).await?.rows_affected();
        ensure!(updated == 1, "there is no account {}", self.account);
        insert.into_table("transfers").columns(["id", "amount"]);
        insert.values([self.id.into(), self.change.abs().into()])?;
        ConnectionTrait::execute(db, &insert).await?;
        Ok(())
    }
}
