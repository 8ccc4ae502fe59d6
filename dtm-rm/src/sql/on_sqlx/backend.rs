//! Where sqlx's three databases differ.

use std::error::Error as StdError;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use sqlx::error::DatabaseError;
use sqlx::{Database, Row as _};

use crate::sql::{ServerError, SqlError};

type Options<DB> = <<DB as Database>::Connection as sqlx::Connection>::Options;

pub(crate) trait Backend: Database<Connection: Sync> {
    /// The type of the server's errors.
    type Error: DatabaseError;

    /// Whether a rollback to a savepoint undoes `SET LOCAL`.
    const UNDOES_SETTINGS: bool = false;

    fn describe(error: &Self::Error) -> ServerError;

    /// A column of a plain query, whatever type the server gives it.
    fn column(row: &Self::Row, index: usize) -> sqlx::Result<Option<Vec<u8>>>;

    fn rows_affected(result: &Self::QueryResult) -> u64;

    /// See [`Driver::address`](crate::sql::Driver::address).
    fn address(_options: &Options<Self>) -> Option<String> {
        None
    }

    /// See [`Driver::reaches_server_directly`](crate::sql::Driver::reaches_server_directly).
    fn reaches_server_directly(
        _options: &Options<Self>,
    ) -> impl Future<Output = sqlx::Result<bool>> + Send {
        async { Ok(false) }
    }

    /// See [`Connection::set_guard`](crate::sql::Connection::set_guard).
    fn set_guard(
        _connection: &mut Self::Connection,
        _stopped: Option<Arc<AtomicBool>>,
    ) -> impl Future<Output = sqlx::Result<()>> + Send {
        async { Err(sqlx::Error::InvalidArgument("only SQLite has hooks".into())) }
    }

    /// The server's error in one link of a chain. `#[error(transparent)]` hides the `sqlx::Error`.
    fn server_error(error: &(dyn StdError + 'static)) -> Option<ServerError> {
        #[cfg(feature = "_sea-orm")]
        let error = super::sea_orm::sqlx_error_in(error).unwrap_or(error);
        let outer = error.downcast_ref::<sqlx::Error>().and_then(sqlx::Error::as_database_error);
        let inner = || error.downcast_ref::<Box<dyn DatabaseError>>().map(|boxed| &**boxed);
        let found =
            outer.or_else(inner).map_or_else(|| error.downcast_ref(), |it| it.try_downcast_ref());
        found.map(Self::describe)
    }

    fn failure(error: sqlx::Error) -> SqlError {
        let server = Self::server_error(&error);
        SqlError::new(error, server)
    }
}

#[cfg(feature = "postgres")]
impl Backend for sqlx::Postgres {
    const UNDOES_SETTINGS: bool = true;

    type Error = sqlx::postgres::PgDatabaseError;

    fn rows_affected(result: &Self::QueryResult) -> u64 {
        result.rows_affected()
    }

    fn address(options: &Options<Self>) -> Option<String> {
        Some(format!("{}:{}", options.get_host(), options.get_port()))
    }

    async fn reaches_server_directly(options: &Options<Self>) -> sqlx::Result<bool> {
        use sqlx::{ConnectOptions, Connection};

        let mut connection = options.clone().options([("dtm.direct", "yes")]).connect().await?;
        let ask = sqlx::raw_sql("SELECT current_setting('dtm.direct', true)");
        let arrived = Self::column(&ask.fetch_one(&mut connection).await?, 0)?;
        connection.close().await?;
        Ok(arrived.as_deref() == Some(b"yes"))
    }

    fn describe(error: &Self::Error) -> ServerError {
        ServerError {
            state: error.code().into(),
            message: error.message().into(),
            table: error.table().map(Into::into),
            is_from_function: error.r#where().is_some(),
            is_fatal: error.severity() != sqlx::postgres::PgSeverity::Error,
            ..ServerError::default()
        }
    }

    fn column(row: &Self::Row, index: usize) -> sqlx::Result<Option<Vec<u8>>> {
        Ok(row.try_get_unchecked::<Option<String>, _>(index)?.map(String::into_bytes))
    }
}

#[cfg(feature = "mysql")]
impl Backend for sqlx::MySql {
    type Error = sqlx::mysql::MySqlDatabaseError;

    fn rows_affected(result: &Self::QueryResult) -> u64 {
        result.rows_affected()
    }

    fn address(options: &Options<Self>) -> Option<String> {
        Some(format!("{}:{}", options.get_host(), options.get_port()))
    }

    fn describe(error: &Self::Error) -> ServerError {
        ServerError {
            state: error.code().unwrap_or_default().into(),
            number: error.number().into(),
            message: error.message().into(),
            ..ServerError::default()
        }
    }

    fn column(row: &Self::Row, index: usize) -> sqlx::Result<Option<Vec<u8>>> {
        row.try_get_unchecked(index)
    }
}

#[cfg(feature = "sqlite")]
impl Backend for sqlx::Sqlite {
    type Error = sqlx::sqlite::SqliteError;

    fn rows_affected(result: &Self::QueryResult) -> u64 {
        result.rows_affected()
    }

    fn describe(error: &Self::Error) -> ServerError {
        ServerError {
            number: error.code().and_then(|code| code.parse().ok()).unwrap_or_default(),
            message: error.message().into(),
            ..ServerError::default()
        }
    }

    fn column(row: &Self::Row, index: usize) -> sqlx::Result<Option<Vec<u8>>> {
        row.try_get_unchecked(index)
    }

    async fn set_guard(
        connection: &mut Self::Connection,
        stopped: Option<Arc<AtomicBool>>,
    ) -> sqlx::Result<()> {
        use std::sync::atomic::Ordering::SeqCst;

        let mut handle = connection.lock_handle().await?;
        if let Some(stopped) = stopped {
            let seen = stopped.clone();
            handle.set_commit_hook(|| false);
            handle.set_rollback_hook(move || stopped.store(true, SeqCst));
            handle.set_progress_handler(1, move || !seen.load(SeqCst));
        } else {
            handle.remove_commit_hook();
            handle.remove_rollback_hook();
            handle.remove_progress_handler();
        }
        Ok(())
    }
}
