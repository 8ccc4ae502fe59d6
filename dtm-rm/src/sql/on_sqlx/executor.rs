//! A store as sqlx's `Executor`.

use std::pin::pin;

use dtm_core::kit::Sending;
use dtm_core::{Error, TxnRef};
use futures::future::{BoxFuture, TryFutureExt, lazy, poll_immediate};
use futures::stream::{BoxStream, StreamExt, TryStreamExt};
use sqlx::error::BoxDynError;
use sqlx::{Database, Describe, Either, Execute, Executor, Pool, SqlStr};
use sqlx_core::ext::async_stream::TryAsyncStream;

use super::Pooled;
use super::backend::Backend;
use crate::sql::{Decider, Running, Target};

type Step<DB> = Either<<DB as Database>::QueryResult, <DB as Database>::Row>;

/// A query that has been taken apart, since sqlx shows its text in no other way.
struct Opened<DB: Database> {
    sql: SqlStr,
    statement: Option<DB::Statement>,
    arguments: Option<DB::Arguments>,
    persistent: bool,
}

impl<D: Decider, DB: Backend> Target<D, Pool<DB>>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    pub fn fetch_many<'e, 'q>(
        self,
        query: impl Execute<'q, DB>,
    ) -> BoxStream<'e, sqlx::Result<Step<DB>>> {
        let query = Opened::of(query);
        let start = lazy(move |_| {
            let (query, txn) = (query?, self.txn().map_err(sqlx_error)?);
            sqlx::Result::Ok(match txn {
                Some(txn) => self
                    .errand(&txn, |target, txn, sending| target.steps(txn, query, sending))
                    .boxed(),
                None => self.pool.fetch_many(query),
            })
        });
        start.try_flatten_stream().boxed()
    }

    fn steps(
        self,
        txn: TxnRef,
        query: Opened<DB>,
        sending: Sending,
    ) -> TryAsyncStream<'static, Step<DB>> {
        TryAsyncStream::new(move |reader| async move {
            let mut running =
                self.admit(&txn, query.sql.as_str()).await.map_err(sqlx_error)?.sent_by(sending);
            let (pace, mut had_rows) = (running.pace(), false);
            let mut steps = Pooled::<DB>::inside_mut(running.connection()).fetch_many(query);
            // sqlx's MySQL connection hangs if its stream is dropped just after a statement's result. So
            // each result is held back until the stream has gone on.
            let mut result = None;
            let ended = loop {
                let step = match take_reply(&txn, steps.try_next()).await {
                    Ok(Some(step)) => step,
                    ended => break ended.map(drop),
                };
                had_rows |= step.as_ref().left().is_none_or(|it| DB::rows_affected(it) > 0);
                let (next, row) = step.either(|done| (Some(done), None), |row| (None, Some(row)));
                let earlier = std::mem::replace(&mut result, next).map(Either::Left);
                for step in earlier.into_iter().chain(row.map(Either::Right)) {
                    pace.while_unread(reader.r#yield(step)).await;
                }
            };
            drop(steps);
            let ended = conclude(running, ended, |()| Some(had_rows));
            if let Some(result) = result {
                reader.r#yield(Either::Left(result)).await;
            }
            ended
        })
    }

    /// sqlx would build this on [`Self::fetch_many`], whose stream costs more.
    pub fn execute<'e, 'q>(
        self,
        query: impl Execute<'q, DB>,
    ) -> BoxFuture<'e, sqlx::Result<DB::QueryResult>> {
        let had_rows = |done: &_| Some(DB::rows_affected(done) > 0);
        self.answer_once(Opened::of(query), |connection, query| connection.execute(query), had_rows)
    }

    pub fn fetch_optional<'e, 'q>(
        self,
        query: impl Execute<'q, DB>,
    ) -> BoxFuture<'e, sqlx::Result<Option<DB::Row>>> {
        self.answer_once(
            Opened::of(query),
            |connection, query| connection.fetch_optional(query),
            |row| Some(row.is_some()),
        )
    }

    pub fn prepare_with<'e>(
        self,
        sql: SqlStr,
        parameters: &'e [DB::TypeInfo],
    ) -> BoxFuture<'e, sqlx::Result<DB::Statement>> {
        let parameters = parameters.to_vec();
        self.answer_once(
            Ok(Opened::<DB>::bare(sql)),
            |connection, query| {
                Box::pin(async move { connection.prepare_with(query.sql, &parameters).await })
            },
            |_| None,
        )
    }

    pub fn describe<'e>(self, sql: SqlStr) -> BoxFuture<'e, sqlx::Result<Describe<DB>>> {
        let query = Ok(Opened::<DB>::bare(sql));
        self.answer_once(query, |connection, query| connection.describe(query.sql), |_| None)
    }

    /// Runs a statement whose answer comes all at once.
    fn answer_once<'e, T: Send + 'static>(
        self,
        query: sqlx::Result<Opened<DB>>,
        send: impl FnOnce(&mut DB::Connection, Opened<DB>) -> BoxFuture<'_, sqlx::Result<T>>
        + Send
        + 'static,
        had_rows: fn(&T) -> Option<bool>,
    ) -> BoxFuture<'e, sqlx::Result<T>> {
        Box::pin(async move {
            let (query, txn) = (query?, self.txn().map_err(sqlx_error)?);
            let Some(txn) = txn else { return send(&mut *self.pool.acquire().await?, query).await };
            let run = async move |target: Self, txn: TxnRef, sending: Sending| {
                let admitted = target.admit(&txn, query.sql.as_str()).await;
                let mut running = admitted.map_err(sqlx_error)?.sent_by(sending);
                let answer = send(Pooled::<DB>::inside_mut(running.connection()), query);
                let answer = await_reply(&txn, answer).await;
                conclude(running, answer, had_rows)
            };
            self.answer(txn, run).await.map_err(sqlx_error)?
        })
    }
}

/// As [`await_reply`], but what has arrived already costs no look at the transaction.
async fn take_reply<T>(
    txn: &TxnRef,
    reply: impl Future<Output = sqlx::Result<T>>,
) -> sqlx::Result<T> {
    let mut reply = pin!(reply);
    match poll_immediate(&mut reply).await {
        Some(reply) => reply,
        None => await_reply(txn, reply).await,
    }
}

/// Waits for the server, unless the transaction aborts.
async fn await_reply<T>(
    txn: &TxnRef,
    reply: impl Future<Output = sqlx::Result<T>>,
) -> sqlx::Result<T> {
    txn.unless_stopped(reply).await.map_err(sqlx_error)?
}

/// `had_rows` gives `None` if the statement was only prepared.
fn conclude<T>(
    running: Running<'_, impl Decider>,
    result: sqlx::Result<T>,
    had_rows: impl FnOnce(&T) -> Option<bool>,
) -> sqlx::Result<T> {
    match result.as_ref().map(had_rows) {
        Ok(Some(had_rows)) => running.succeeded(had_rows),
        Ok(None) => running.prepared(),
        Err(error) => running.failed(error),
    }
    result
}

/// One of dtm's errors as one of sqlx's, for `#[transactional(map_err = dtm_rm::sqlx_error)]`.
///
/// A store's own error comes out as it is. Any other is the source of `sqlx::Error::Configuration`.
pub fn sqlx_error(error: Error) -> sqlx::Error {
    match error {
        Error::Store { name, source, .. } => source.downcast().map_or_else(
            |source| sqlx::Error::Configuration(Error::store(name, source).into()),
            |own| *own,
        ),
        error => sqlx::Error::Configuration(error.into()),
    }
}

impl<DB: Database> Opened<DB> {
    fn bare(sql: SqlStr) -> Self {
        Self { sql, statement: None, arguments: None, persistent: true }
    }

    fn of<'q>(mut query: impl Execute<'q, DB>) -> sqlx::Result<Self> {
        Ok(Self {
            statement: query.statement().cloned(),
            arguments: query.take_arguments().map_err(sqlx::Error::Encode)?,
            persistent: query.persistent(),
            sql: query.sql(),
        })
    }
}

impl<DB: Database> Execute<'_, DB> for Opened<DB> {
    fn sql(self) -> SqlStr {
        self.sql
    }

    fn statement(&self) -> Option<&DB::Statement> {
        self.statement.as_ref()
    }

    fn take_arguments(&mut self) -> Result<Option<DB::Arguments>, BoxDynError> {
        Ok(self.arguments.take())
    }

    fn persistent(&self) -> bool {
        self.persistent
    }
}
