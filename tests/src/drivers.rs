//! The drivers that are not plain sqlx, behind one way to send text.

use anyhow::Result;
use deadpool_postgres::tokio_postgres::{NoTls, SimpleQueryMessage};
use diesel::mysql::{MysqlType, MysqlValue};
use diesel::pg::PgValue;
use diesel::row::{Field, Row};
use diesel_async::pooled_connection::deadpool::{Object, Pool};
use diesel_async::pooled_connection::{
    AsyncDieselConnectionManager, ManagerConfig, RecyclingMethod,
};
use diesel_async::{
    AsyncConnectionCore, AsyncMysqlConnection, AsyncPgConnection, SimpleAsyncConnection,
};
use dtm_core::async_trait;
use futures::TryStreamExt;
use sea_orm::{ConnectionTrait, Statement};

/// The flags for each way in which `bank` reaches its stores. Drills and the storm use them in turn.
pub const BANK_DRIVERS: [&[&str]; 6] = [
    &["--driver", "conn"],
    &["--driver", "executor"],
    &["--driver", "sea-orm"],
    &["--driver", "diesel"],
    &["--driver", "tokio-postgres"],
    &["--driver", "executor", "--reuse-connections"],
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Driver {
    Sqlx,
    SeaOrm,
    Diesel,
    /// MariaDB then stays on sqlx.
    TokioPostgres,
}

/// A connection that takes statements as text, and gives the first column of each row.
#[async_trait]
pub trait Text: Send {
    async fn send(&mut self, sql: &str) -> Result<Vec<String>>;
}

impl Driver {
    /// `DTM_TEST_DRIVER` names it.
    pub fn chosen() -> Self {
        match std::env::var("DTM_TEST_DRIVER").as_deref() {
            Err(_) => Self::Sqlx,
            Ok("sea-orm") => Self::SeaOrm,
            Ok("diesel") => Self::Diesel,
            Ok("tokio-postgres") => Self::TokioPostgres,
            Ok(other) => panic!("there is no driver {other}"),
        }
    }
}

pub fn tokio_postgres(url: &str, size: u32) -> deadpool_postgres::PoolBuilder {
    let manager = deadpool_postgres::Manager::new(url.parse().unwrap(), NoTls);
    deadpool_postgres::Pool::builder(manager).max_size(size as usize)
}

pub fn diesel_postgres(url: &str, size: u32) -> Pool<AsyncPgConnection> {
    Pool::builder(manager(url)).max_size(size as usize).build().unwrap()
}

/// By default the client leaves its address, and so a proxy, for the server's socket file.
pub fn diesel_mariadb(url: &str, size: u32) -> Pool<AsyncMysqlConnection> {
    Pool::builder(manager(&format!("{url}?prefer_socket=false")))
        .max_size(size as usize)
        .build()
        .unwrap()
}

/// It tests a connection with a statement that takes no snapshot, and that a failed transaction takes.
fn manager<C: diesel_async::AsyncConnection + 'static>(
    url: &str,
) -> AsyncDieselConnectionManager<C> {
    let mut config = ManagerConfig::default();
    let ping = if url.starts_with("postgres") { "" } else { "do 1" };
    config.recycling_method = RecyclingMethod::CustomFunction(Box::new(move |it: &mut C| {
        Box::pin(it.batch_execute(ping))
    }));
    AsyncDieselConnectionManager::new_with_config(url, config)
}

pub(crate) fn first_column(messages: Vec<SimpleQueryMessage>) -> Vec<String> {
    let first = |message| match message {
        SimpleQueryMessage::Row(row) => Some(row.get(0).unwrap_or("null").into()),
        _ => None,
    };
    messages.into_iter().filter_map(first).collect()
}

pub(crate) async fn through_sea_orm(db: &impl ConnectionTrait, sql: &str) -> Result<Vec<String>> {
    let mut column = Vec::new();
    for (sql, gives_rows) in statements(sql) {
        if !gives_rows {
            db.execute_unprepared(sql).await?;
            continue;
        }
        for row in db.query_all_raw(Statement::from_string(db.get_database_backend(), sql)).await? {
            // Between two statements, the store puts its key back in `application_name`.
            let without_key = |text: String| text.split(" dtm1:").next().unwrap().to_owned();
            let text = row.try_get_by_index::<String>(0).ok().map(without_key);
            let number = row.try_get_by_index::<i32>(0).map(i64::from).or(row.try_get_by_index(0));
            column.push(text.or(number.ok().map(|it| it.to_string())).unwrap_or_default());
        }
    }
    Ok(column)
}

/// These libraries give rows only from one prepared statement.
fn statements(sql: &str) -> Vec<(&str, bool)> {
    let gives_rows = |sql: &str| {
        ["select", "show", "fetch"].iter().any(|word| sql.starts_with(word))
            || sql.contains(" returning ")
    };
    match sql.split("; ").any(gives_rows) {
        true => sql.split("; ").map(|sql| (sql, gives_rows(sql))).collect(),
        false => vec![(sql, false)],
    }
}

fn postgres_text(value: PgValue<'_>) -> String {
    let bytes = value.as_bytes();
    match value.get_oid().get() {
        16 => if bytes == [0] { "f" } else { "t" }.into(),
        20 => i64::from_be_bytes(bytes.try_into().unwrap()).to_string(),
        23 => i32::from_be_bytes(bytes.try_into().unwrap()).to_string(),
        _ => String::from_utf8_lossy(bytes).into(),
    }
}

fn mariadb_text(value: MysqlValue<'_>) -> String {
    match value.value_type() {
        MysqlType::Long | MysqlType::LongLong | MysqlType::UnsignedLongLong => {
            i64::from_le_bytes(value.as_bytes().try_into().unwrap()).to_string()
        }
        _ => String::from_utf8_lossy(value.as_bytes()).into(),
    }
}

macro_rules! on_diesel {
    ($text:ident: $($type:ty),*) => {$(
        #[async_trait]
        impl Text for $type {
            async fn send(&mut self, sql: &str) -> Result<Vec<String>> {
                let mut column = Vec::new();
                for (sql, gives_rows) in statements(sql) {
                    if !gives_rows {
                        self.batch_execute(sql).await?;
                        continue;
                    }
                    let mut rows = (**self).load(diesel::sql_query(sql)).await?;
                    while let Some(row) = rows.try_next().await? {
                        column.push(row.get(0).unwrap().value().map_or("null".into(), $text));
                    }
                }
                Ok(column)
            }
        }
    )*};
}
on_diesel!(postgres_text: dtm_rm::diesel::Conn<'_, AsyncPgConnection>, Object<AsyncPgConnection>);
on_diesel!(mariadb_text: dtm_rm::diesel::Conn<'_, AsyncMysqlConnection>, Object<AsyncMysqlConnection>);

#[async_trait]
impl Text for dtm_rm::tokio_postgres::Conn<'_> {
    async fn send(&mut self, sql: &str) -> Result<Vec<String>> {
        Ok(first_column(self.simple_query(sql).await?))
    }
}

#[async_trait]
impl Text for deadpool_postgres::Client {
    async fn send(&mut self, sql: &str) -> Result<Vec<String>> {
        Ok(first_column(self.simple_query(sql).await?))
    }
}
