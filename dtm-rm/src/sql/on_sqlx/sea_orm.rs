//! A store as SeaORM's connection. SeaORM runs on sqlx, so its statements take the executor's path.

use std::error::Error as StdError;
use std::sync::Arc;

use dtm_core::kit::library_savepoint;
use dtm_core::{AbortReason, BoxError, Error, FullText, Isolation};
use futures::stream::{BoxStream, StreamExt, TryStreamExt};
use sea_orm::sea_query::Values;
use sea_orm::{
    DbBackend, DbErr, ExecResult, IsolationLevel, QueryResult, RuntimeErr, Statement,
    TransactionError,
};
use sea_query_sqlx::SqlxValues;
use sqlx::query::Query;
use sqlx::{AssertSqlSafe, Execute, Executor, IntoArguments, Pool};

use super::backend::Backend;
use super::executor::sqlx_error;
use crate::sql::{Decider, Failure, Nested, Target};

type Rows = BoxStream<'static, Result<QueryResult, DbErr>>;

pub(crate) fn query<DB: Backend>(statement: Statement) -> Query<'static, DB, SqlxValues>
where
    SqlxValues: IntoArguments<DB>,
{
    let values = SqlxValues(statement.values.unwrap_or(Values(Vec::new())));
    sqlx::query_with(AssertSqlSafe(statement.sql), values)
}

pub(crate) async fn execute<DB: Backend>(
    target: Target<impl Decider, Pool<DB>>,
    query: impl Execute<'static, DB>,
) -> Result<ExecResult, DbErr>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    DB::QueryResult: Into<ExecResult>,
{
    let results =
        target.fetch_many(query).try_filter_map(|step| std::future::ready(Ok(step.left())));
    let all = results.try_collect::<DB::QueryResult>().await;
    all.map(Into::into).map_err(|error| DbErr::Exec(runtime(error)))
}

pub(crate) fn rows<DB: Backend>(
    target: Target<impl Decider, Pool<DB>>,
    query: impl Execute<'static, DB>,
) -> Rows
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    DB::Row: Into<QueryResult>,
{
    let rows = target.fetch_many(query).try_filter_map(|step| std::future::ready(Ok(step.right())));
    rows.map_ok(Into::into).map_err(query_error).boxed()
}

pub(crate) async fn begin<D: Decider, DB: Backend>(
    target: Target<D, Pool<DB>>,
    backend: DbBackend,
    level: Option<IsolationLevel>,
) -> Result<Nested<D, Pool<DB>>, DbErr> {
    require_isolation(
        target.nest(level.map(isolation)).await.map_err(sea_orm_error)?,
        backend,
        level,
    )
    .await
}

/// Runs `work` so that its failure undoes all that it did, in every store.
pub(crate) async fn transaction<D: Decider, DB: Backend, T, E, F: Future<Output = Result<T, E>>>(
    target: Target<D, Pool<DB>>,
    backend: DbBackend,
    level: Option<IsolationLevel>,
    work: impl FnOnce(Nested<D, Pool<DB>>) -> F,
) -> Result<T, TransactionError<E>> {
    let failed = |error| TransactionError::Connection(sea_orm_error(error));
    let (txn, own) = target.txn_or_own(level.map(isolation)).await.map_err(failed)?;
    let scoped = async {
        let nested =
            require_isolation(target.nest_under_savepoint(&txn).await?, backend, level).await;
        let nested = nested.map_err(|error| Failure::Own(TransactionError::Connection(error)))?;
        work(nested).await.map_err(|error| Failure::Own(TransactionError::Transaction(error)))
    };
    let value = library_savepoint(&txn, None, scoped).await.map_err(|failure| match failure {
        Failure::Own(error) => error,
        Failure::Savepoint(error) => failed(error),
    })?;
    if let Some(own) = own {
        own.commit().await.map_err(failed)?;
    }
    Ok(value)
}

fn isolation(level: IsolationLevel) -> Isolation {
    match level {
        IsolationLevel::Serializable => Isolation::Serializable,
        IsolationLevel::RepeatableRead => Isolation::RepeatableRead,
        IsolationLevel::ReadCommitted => Isolation::ReadCommitted,
        IsolationLevel::ReadUncommitted => Isolation::ReadUncommitted,
    }
}

/// A savepoint cannot change the isolation, so asking for more than the transaction has is an error.
async fn require_isolation<D: Decider, DB: Backend>(
    nested: Nested<D, Pool<DB>>,
    backend: DbBackend,
    level: Option<IsolationLevel>,
) -> Result<Nested<D, Pool<DB>>, DbErr> {
    let needs = level
        .filter(|_| backend != DbBackend::Sqlite)
        .map_or(Isolation::ReadUncommitted, isolation);
    let has = match nested.isolation {
        Some(named) => named,
        None if needs <= Isolation::ReadCommitted => Isolation::ReadCommitted,
        None => isolation_in_force(&nested, backend).await.map_err(sea_orm_error)?,
    };
    if needs > has {
        let why = format!(
            "a nested transaction cannot have more isolation than the one around it; begin the dtm \
             transaction with `{needs}`"
        );
        return Err(sea_orm_error(Error::Refused(why)));
    }
    Ok(nested)
}

/// Asks the server, in a way that takes no snapshot.
async fn isolation_in_force<D: Decider, DB: Backend>(
    nested: &Nested<D, Pool<DB>>,
    backend: DbBackend,
) -> Result<Isolation, Error> {
    let sql = match backend {
        DbBackend::Postgres => "SHOW transaction_isolation",
        _ => "SHOW VARIABLES WHERE variable_name IN ('tx_isolation', 'transaction_isolation')",
    };
    let (running, rows) =
        nested.target.admit(nested.txn(), sql).await?.send_own(sql.into()).await?;
    running.succeeded(false);
    let value = rows.last().and_then(|row| row.columns.last()?.as_deref()).unwrap_or_default();
    Ok(match value {
        b"serializable" | b"SERIALIZABLE" => Isolation::Serializable,
        b"repeatable read" | b"REPEATABLE-READ" => Isolation::RepeatableRead,
        _ => Isolation::ReadCommitted,
    })
}

pub(crate) fn query_error(error: sqlx::Error) -> DbErr {
    DbErr::Query(runtime(error))
}

/// One of dtm's errors as one of SeaORM's, for `#[transactional(map_err = dtm_rm::sea_orm_error)]`.
pub fn sea_orm_error(error: Error) -> DbErr {
    DbErr::Exec(runtime(sqlx_error(error)))
}

/// SeaORM's error does not give sqlx's as its source.
pub(super) fn sqlx_error_in<'e>(
    error: &'e (dyn StdError + 'static),
) -> Option<&'e (dyn StdError + 'static)> {
    match error.downcast_ref()? {
        RuntimeErr::SqlxError(inner) => Some(&**inner),
        _ => None,
    }
}

/// Whether SeaORM's error holds one of dtm's that tells of a conflict.
pub(crate) fn hides_conflict(error: &(dyn StdError + 'static)) -> bool {
    let causes = sqlx_error_in(error).into_iter().flat_map(dtm_core::kit::causes);
    causes.filter_map(|cause| cause.downcast_ref()).any(AbortReason::is_retryable)
}

/// An error with its causes in its text, since no report of a chain gets past SeaORM's error.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.full_text())]
struct InFull(#[source] BoxError);

fn runtime(error: sqlx::Error) -> RuntimeErr {
    RuntimeErr::SqlxError(Arc::new(match error {
        sqlx::Error::Configuration(own) if own.source().is_some() => {
            sqlx::Error::Configuration(InFull(own).into())
        }
        other => other,
    }))
}

/// Defines `Savepoint`, and makes it, `$store` and `On` SeaORM's connections.
macro_rules! connection {
    ($store:ident, $dialect:ty, $database:ty, $backend:ident) => {
        /// What SeaORM's `begin` and `transaction` give. It is a savepoint in the dtm transaction, so
        /// its `commit` only keeps the work for that one's outcome. Dropping it undoes the work.
        ///
        /// A `transaction` that fails undoes all that was done under it, in every store. With `begin`,
        /// send the store's statements through it while it is open. If others have used the store
        /// meanwhile, or another store was used, rolling it back aborts the whole transaction.
        pub struct Savepoint($crate::sql::Nested<$dialect, sqlx::Pool<$database>>);

        impl Savepoint {
            /// Keeps the work, as a part of the transaction.
            pub async fn commit(self) -> Result<(), sea_orm::DbErr> {
                self.0.keep().await.map_err($crate::sql::on_sqlx::sea_orm::sea_orm_error)
            }

            /// Undoes the work. The transaction goes on.
            pub async fn rollback(self) -> Result<(), sea_orm::DbErr> {
                self.0.undo().await.map_err($crate::sql::on_sqlx::sea_orm::sea_orm_error)
            }

            fn target(&self) -> $crate::sql::Target<$dialect, sqlx::Pool<$database>> {
                self.0.target.clone()
            }
        }

        #[dtm_core::async_trait]
        impl sea_orm::TransactionSession for Savepoint {
            async fn commit(self) -> Result<(), sea_orm::DbErr> {
                Self::commit(self).await
            }

            async fn rollback(self) -> Result<(), sea_orm::DbErr> {
                Self::rollback(self).await
            }
        }

        impl std::fmt::Debug for Savepoint {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct("Savepoint").finish_non_exhaustive()
            }
        }

        $crate::sql::on_sqlx::sea_orm::traits!($store, $database, $backend);
        $crate::sql::on_sqlx::sea_orm::traits!(On<'_>, $database, $backend);
        $crate::sql::on_sqlx::sea_orm::traits!(Savepoint, $database, $backend);
    };
}
pub(crate) use connection;

/// Gives SeaORM's traits to `$type`, whose statements run in its `target()`.
macro_rules! traits {
    ($type:ty, $database:ty, $backend:ident) => {
        const _: () = {
            use std::fmt::{Debug, Display};

            use futures::future::BoxFuture;
            use futures::stream::{BoxStream, TryStreamExt};
            use sea_orm::{
                AccessMode, DbBackend, DbErr, ExecResult, IsolationLevel, QueryResult, Statement,
                TransactionError, TransactionOptions,
            };
            use $crate::sql::on_sqlx::sea_orm::{
                begin, execute, query, query_error, rows, transaction,
            };

            #[dtm_core::async_trait]
            impl sea_orm::ConnectionTrait for $type {
                fn get_database_backend(&self) -> DbBackend {
                    DbBackend::$backend
                }

                async fn execute_raw(&self, statement: Statement) -> Result<ExecResult, DbErr> {
                    execute::<$database>(self.target(), query(statement)).await
                }

                async fn execute_unprepared(&self, sql: &str) -> Result<ExecResult, DbErr> {
                    let sql = sqlx::raw_sql(sqlx::AssertSqlSafe(sql));
                    execute::<$database>(self.target(), sql).await
                }

                async fn query_one_raw(
                    &self,
                    statement: Statement,
                ) -> Result<Option<QueryResult>, DbErr> {
                    let row = self.target().fetch_optional(query(statement)).await;
                    Ok(row.map_err(query_error)?.map(Into::into))
                }

                async fn query_all_raw(
                    &self,
                    statement: Statement,
                ) -> Result<Vec<QueryResult>, DbErr> {
                    rows::<$database>(self.target(), query(statement)).try_collect().await
                }
            }

            impl sea_orm::StreamTrait for $type {
                type Stream<'a>
                    = BoxStream<'a, Result<QueryResult, DbErr>>
                where
                    Self: 'a;

                fn get_database_backend(&self) -> DbBackend {
                    DbBackend::$backend
                }

                fn stream_raw<'a>(
                    &'a self,
                    statement: Statement,
                ) -> BoxFuture<'a, Result<Self::Stream<'a>, DbErr>> {
                    let stream: Self::Stream<'a> =
                        rows::<$database>(self.target(), query(statement));
                    Box::pin(std::future::ready(Ok(stream)))
                }
            }

            #[dtm_core::async_trait]
            impl sea_orm::TransactionTrait for $type {
                type Transaction = Savepoint;

                async fn begin(&self) -> Result<Savepoint, DbErr> {
                    self.begin_with_config(None, None).await
                }

                async fn begin_with_config(
                    &self,
                    isolation: Option<IsolationLevel>,
                    _: Option<AccessMode>,
                ) -> Result<Savepoint, DbErr> {
                    begin(self.target(), DbBackend::$backend, isolation).await.map(Savepoint)
                }

                async fn begin_with_options(
                    &self,
                    options: TransactionOptions,
                ) -> Result<Savepoint, DbErr> {
                    self.begin_with_config(options.isolation_level, options.access_mode).await
                }

                async fn transaction<F, T, E>(&self, callback: F) -> Result<T, TransactionError<E>>
                where
                    F: for<'c> FnOnce(&'c Savepoint) -> BoxFuture<'c, Result<T, E>> + Send,
                    T: Send,
                    E: Display + Debug + Send,
                {
                    self.transaction_with_config(callback, None, None).await
                }

                async fn transaction_with_config<F, T, E>(
                    &self,
                    callback: F,
                    isolation: Option<IsolationLevel>,
                    _: Option<AccessMode>,
                ) -> Result<T, TransactionError<E>>
                where
                    F: for<'c> FnOnce(&'c Savepoint) -> BoxFuture<'c, Result<T, E>> + Send,
                    T: Send,
                    E: Display + Debug + Send,
                {
                    let work = |nested| async move { callback(&Savepoint(nested)).await };
                    transaction(self.target(), DbBackend::$backend, isolation, work).await
                }
            }
        };
    };
}
pub(crate) use traits;
