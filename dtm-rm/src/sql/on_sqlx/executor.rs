//! A store as sqlx's `Executor`.

use std::pin::pin;
use std::sync::Arc;

use dtm_core::{Error, TxnRef};
use futures::future::{BoxFuture, poll_immediate};
use futures::stream::{BoxStream, TryStreamExt};
use sqlx::error::BoxDynError;
use sqlx::{Database, Describe, Either, Execute, Executor, SqlStr};
use sqlx_core::ext::async_stream::TryAsyncStream;

use super::Pooled;
use super::backend::Backend;
use crate::sql::{Decider, Pace, Running, Target};

type Step<DB> = Either<<DB as Database>::QueryResult, <DB as Database>::Row>;

/// A query that has been taken apart, since sqlx shows its text in no other way.
struct Opened<DB: Database> {
    sql: SqlStr,
    statement: Option<DB::Statement>,
    arguments: Option<DB::Arguments>,
    persistent: bool,
}

impl<D: Decider> Target<D> {
    pub fn fetch_many<'e, 'q, DB: Backend>(
        self,
        query: impl Execute<'q, DB>,
    ) -> BoxStream<'e, sqlx::Result<Step<DB>>>
    where
        for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    {
        let query = Opened::of(query);
        Box::pin(TryAsyncStream::new(move |reader| async move {
            let (query, txn) = (query?, self.txn().map_err(for_sqlx)?);
            let mut running = self.admit(&txn, query.sql.as_str()).await.map_err(for_sqlx)?;
            let (pace, mut had_rows) = (running.pace(), false);
            let mut steps = Pooled::<DB>::inside_mut(running.connection()).fetch_many(query);
            let ended = loop {
                match take_reply(&txn, &pace, steps.try_next()).await {
                    Ok(Some(step)) => {
                        had_rows |= step.as_ref().left().is_none_or(|it| DB::rows_affected(it) > 0);
                        pace.while_unread(reader.r#yield(step)).await;
                    }
                    ended => break ended.map(drop),
                }
            };
            drop(steps);
            conclude(running, ended, had_rows)
        }))
    }

    /// sqlx would build this on [`Self::fetch_many`], whose stream costs more.
    pub fn execute<'e, 'q, DB: Backend>(
        self,
        query: impl Execute<'q, DB>,
    ) -> BoxFuture<'e, sqlx::Result<DB::QueryResult>>
    where
        for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    {
        let had_rows = |done: &_| DB::rows_affected(done) > 0;
        self.answer_once(Opened::of(query), |connection, query| connection.execute(query), had_rows)
    }

    pub fn fetch_optional<'e, 'q, DB: Backend>(
        self,
        query: impl Execute<'q, DB>,
    ) -> BoxFuture<'e, sqlx::Result<Option<DB::Row>>>
    where
        for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    {
        let query = Opened::of(query);
        self.answer_once(
            query,
            |connection, query| connection.fetch_optional(query),
            Option::is_some,
        )
    }

    /// Runs a statement whose answer comes all at once.
    fn answer_once<'e, DB: Backend, T: Send + 'static>(
        self,
        query: sqlx::Result<Opened<DB>>,
        send: fn(&mut DB::Connection, Opened<DB>) -> BoxFuture<'_, sqlx::Result<T>>,
        had_rows: fn(&T) -> bool,
    ) -> BoxFuture<'e, sqlx::Result<T>> {
        let query = match query {
            Ok(query) => query,
            Err(error) => return Box::pin(async { Err(error) }),
        };
        Box::pin(async move {
            let txn = self.txn().map_err(for_sqlx)?;
            let mut running = self.admit(&txn, query.sql.as_str()).await.map_err(for_sqlx)?;
            let pace = running.pace();
            let answer = send(Pooled::<DB>::inside_mut(running.connection()), query);
            let answer = await_reply(&txn, &pace, answer).await;
            let had_rows = answer.as_ref().is_ok_and(had_rows);
            conclude(running, answer, had_rows)
        })
    }

    pub fn prepare_with<'e, DB: Backend>(
        self,
        sql: SqlStr,
        parameters: &'e [DB::TypeInfo],
    ) -> BoxFuture<'e, sqlx::Result<DB::Statement>>
    where
        for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    {
        Box::pin(async move {
            let txn = self.txn().map_err(for_sqlx)?;
            let mut running = self.admit(&txn, sql.as_str()).await.map_err(for_sqlx)?;
            let pace = running.pace();
            let prepared =
                Pooled::<DB>::inside_mut(running.connection()).prepare_with(sql, parameters);
            let prepared = take_reply(&txn, &pace, prepared).await;
            conclude_prepare(running, prepared)
        })
    }

    pub fn describe<'e, DB: Backend>(self, sql: SqlStr) -> BoxFuture<'e, sqlx::Result<Describe<DB>>>
    where
        for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    {
        Box::pin(async move {
            let txn = self.txn().map_err(for_sqlx)?;
            let mut running = self.admit(&txn, sql.as_str()).await.map_err(for_sqlx)?;
            let pace = running.pace();
            let described = Pooled::<DB>::inside_mut(running.connection()).describe(sql);
            let described = take_reply(&txn, &pace, described).await;
            conclude_prepare(running, described)
        })
    }
}

/// As [`await_reply`], but what has arrived already costs no look at the transaction.
async fn take_reply<T>(
    txn: &TxnRef,
    pace: &Arc<Pace>,
    reply: impl Future<Output = sqlx::Result<T>>,
) -> sqlx::Result<T> {
    let mut reply = pin!(reply);
    match poll_immediate(&mut reply).await {
        Some(reply) => reply,
        None => await_reply(txn, pace, reply).await,
    }
}

/// Waits for the server, unless the transaction aborts.
async fn await_reply<T>(
    txn: &TxnRef,
    pace: &Arc<Pace>,
    reply: impl Future<Output = sqlx::Result<T>>,
) -> sqlx::Result<T> {
    txn.unless_stopped(pin!(pace.await_reply(reply))).await.map_err(for_sqlx)?
}

fn conclude<T>(
    running: Running<'_, impl Decider>,
    result: sqlx::Result<T>,
    had_rows: bool,
) -> sqlx::Result<T> {
    match &result {
        Ok(_) => running.succeeded(had_rows),
        Err(error) => running.failed(error),
    }
    result
}

fn conclude_prepare<T>(
    running: Running<'_, impl Decider>,
    result: sqlx::Result<T>,
) -> sqlx::Result<T> {
    match &result {
        Ok(_) => running.prepared(),
        Err(error) => running.failed(error),
    }
    result
}

/// sqlx's own errors come out as they are. `Configuration` keeps any other in the chain of causes.
pub(super) fn for_sqlx(error: Error) -> sqlx::Error {
    match error {
        Error::Store { name, source, .. } => source.downcast().map_or_else(
            |source| sqlx::Error::Configuration(Error::store(name, source).into()),
            |own| *own,
        ),
        error => sqlx::Error::Configuration(error.into()),
    }
}

impl<DB: Database> Opened<DB> {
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
