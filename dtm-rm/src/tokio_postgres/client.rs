//! The library's methods, on statements that the store sees.

use std::fmt;
use std::ops::Deref;

use bytes::Buf;
use deadpool_postgres::tokio_postgres::types::{BorrowToSql, FromSqlOwned, ToSql, Type};
use deadpool_postgres::tokio_postgres::{
    self, CopyInSink, CopyOutStream, Row, RowStream, SimpleQueryMessage,
};
use deadpool_postgres::{ClientWrapper, Pool};
use dtm_core::kit::{NodeRef, Trouble};
use dtm_core::{AbortKind, AbortReason, BoxError, TxnRef, Xid};
use futures::future::BoxFuture;

use super::params::Encoded;
use super::statement::prepare_on;
use super::wire::{Opening, PgWire};
use super::{Error, Statement, ToStatement};
use crate::postgres::PgDialect;
use crate::sql::on_deadpool::Pooled;
use crate::sql::{Nested, Running, SqlResult, Target};

type Params<'p> = &'p [&'p (dyn ToSql + Sync)];
type TypedParams<'p> = &'p [(&'p (dyn ToSql + Sync), Type)];
/// Where to record that a statement has run ahead of its transaction.
type Witness = Option<(NodeRef, Xid)>;
/// It gives the failure of the transaction's opening, or else the statement's result.
type Talk<'c, T> = BoxFuture<'c, SqlResult<Result<T, tokio_postgres::Error>>>;

const NO_PARAMS: [&(dyn ToSql + Sync); 0] = [];

/// Runs statements in a transaction. Each method does what tokio-postgres's or deadpool-postgres's of
/// that name does. It is cheap to clone.
///
/// Statements from several futures take turns. One that would end the transaction is refused.
#[derive(Clone)]
pub struct Client {
    target: Target<PgDialect, Pool>,
}

/// A savepoint in the dtm transaction, so its `commit` only keeps the work for that one's outcome.
/// Dropping it undoes the work. It derefs to a [`Client`].
///
/// While it is open, send the store's statements through it. If others have used the store meanwhile,
/// rolling it back aborts the whole transaction.
pub struct Transaction {
    nested: Nested<PgDialect, Pool>,
    client: Client,
}

/// Admits `$sql`, and evaluates `$talk` with the library's client and the transaction's opening. It may
/// borrow nothing else.
macro_rules! admit {
    ($self:ident, $sql:ident, $had_rows:expr, |$client:ident, $opening:ident, $witness:ident| $talk:expr) => {{
        let talk = $self.send($sql.into(), $had_rows, move |$client, $opening, witness, $sql| {
            let ($witness, _) = (|| witness, $sql);
            Box::pin(async move { $talk })
        });
        talk.await
    }};
}

/// Runs `$call`, which sends text, with any typed `$params`.
macro_rules! run_text {
    ($self:ident, $sql:ident, $had_rows:expr, |$client:ident| $call:expr) => {
        admit!($self, $sql, Some($had_rows), |$client, opening, witness| opening
            .ahead_of($call, witness)
            .await)
    };
    ($self:ident, $sql:ident, $params:ident, $had_rows:expr, |$client:ident| $call:expr) => {{
        let encoded = Encoded::typed($params.iter().map(|(param, of)| (*param, of.clone())));
        admit!($self, $sql, Some($had_rows), |$client, opening, witness| {
            let $params =
                &Vec::from_iter(encoded.iter().map(|(it, of)| (it.as_param(), of.clone())));
            opening.ahead_of($call, witness).await
        })
    }};
}

/// Prepares `$statement` if need be, and runs `$call` with it and with `$params`.
macro_rules! run {
    ($self:ident, $statement:ident, $params:ident = $given:expr, $had_rows:expr, |$client:ident| $call:expr) => {{
        let prepared = match $statement.as_statement() {
            Some(prepared) => prepared.clone(),
            None => $self.prepare($statement.sql()).await?,
        };
        let (encoded, sql) = (Encoded::all($given, prepared.params()), $statement.sql());
        admit!($self, sql, Some($had_rows), |$client, opening, witness| {
            let $params = &Vec::from_iter(encoded.iter().map(Encoded::as_param));
            match opening.beside(prepare_on($client, &prepared)).await? {
                Ok(ref $statement) => opening.ahead_of($call, witness).await,
                Err(error) => Ok(Err(error)),
            }
        })
    }};
}

impl Client {
    /// Gives how many rows it changed.
    pub async fn execute<T>(&self, statement: &T, params: Params<'_>) -> Result<u64, Error>
    where
        T: ToStatement + ?Sized,
    {
        run!(self, statement, params = params.iter().copied(), |count| *count > 0, |client| client
            .execute(statement, params))
    }

    /// Gives all rows.
    pub async fn query<T>(&self, statement: &T, params: Params<'_>) -> Result<Vec<Row>, Error>
    where
        T: ToStatement + ?Sized,
    {
        run!(self, statement, params = params.iter().copied(), has_rows, |client| client
            .query(statement, params))
    }

    /// Fails unless there is exactly one row.
    pub async fn query_one<T>(&self, statement: &T, params: Params<'_>) -> Result<Row, Error>
    where
        T: ToStatement + ?Sized,
    {
        run!(self, statement, params = params.iter().copied(), |_| true, |client| client
            .query_one(statement, params))
    }

    /// Fails if there is more than one row.
    pub async fn query_opt<T>(
        &self,
        statement: &T,
        params: Params<'_>,
    ) -> Result<Option<Row>, Error>
    where
        T: ToStatement + ?Sized,
    {
        run!(self, statement, params = params.iter().copied(), Option::is_some, |client| client
            .query_opt(statement, params))
    }

    /// As [`Self::query`], for rows of one column.
    pub async fn query_scalar<R: FromSqlOwned + Send + 'static, T>(
        &self,
        statement: &T,
        params: Params<'_>,
    ) -> Result<Vec<R>, Error>
    where
        T: ToStatement + ?Sized,
    {
        run!(self, statement, params = params.iter().copied(), has_rows, |client| client
            .query_scalar(statement, params))
    }

    /// As [`Self::query_one`], for a row of one column.
    pub async fn query_one_scalar<R: FromSqlOwned + Send + 'static, T>(
        &self,
        statement: &T,
        params: Params<'_>,
    ) -> Result<R, Error>
    where
        T: ToStatement + ?Sized,
    {
        run!(self, statement, params = params.iter().copied(), |_| true, |client| client
            .query_one_scalar(statement, params))
    }

    /// As [`Self::query_opt`], for a row of one column.
    pub async fn query_opt_scalar<R: FromSqlOwned + Send + 'static, T>(
        &self,
        statement: &T,
        params: Params<'_>,
    ) -> Result<Option<R>, Error>
    where
        T: ToStatement + ?Sized,
    {
        run!(self, statement, params = params.iter().copied(), Option::is_some, |client| client
            .query_opt_scalar(statement, params))
    }

    /// Gives the rows as they come. Later statements wait until the stream is read or dropped.
    pub async fn query_raw<T, I>(&self, statement: &T, params: I) -> Result<RowStream, Error>
    where
        T: ToStatement + ?Sized,
        I: IntoIterator<Item: BorrowToSql, IntoIter: ExactSizeIterator>,
    {
        run!(self, statement, params = params, |_| false, |client| client
            .query_raw(statement, params.iter().copied()))
    }

    /// As [`Self::execute`], with an iterator.
    pub async fn execute_raw<T, I>(&self, statement: &T, params: I) -> Result<u64, Error>
    where
        T: ToStatement + ?Sized,
        I: IntoIterator<Item: BorrowToSql, IntoIter: ExactSizeIterator>,
    {
        run!(self, statement, params = params, |count| *count > 0, |client| client
            .execute_raw(statement, params.iter().copied()))
    }

    /// As [`Self::execute`], with no round trip to prepare it.
    pub async fn execute_typed(&self, sql: &str, params: TypedParams<'_>) -> Result<u64, Error> {
        run_text!(self, sql, params, |count| *count > 0, |client| client.execute_typed(sql, params))
    }

    /// As [`Self::query`], with no round trip to prepare it.
    pub async fn query_typed(&self, sql: &str, params: TypedParams<'_>) -> Result<Vec<Row>, Error> {
        run_text!(self, sql, params, has_rows, |client| client.query_typed(sql, params))
    }

    /// As [`Self::query_one`], with no round trip to prepare it.
    pub async fn query_typed_one(&self, sql: &str, params: TypedParams<'_>) -> Result<Row, Error> {
        run_text!(self, sql, params, |_| true, |client| client.query_typed_one(sql, params))
    }

    /// As [`Self::query_opt`], with no round trip to prepare it.
    pub async fn query_typed_opt(
        &self,
        sql: &str,
        params: TypedParams<'_>,
    ) -> Result<Option<Row>, Error> {
        run_text!(self, sql, params, Option::is_some, |client| client.query_typed_opt(sql, params))
    }

    /// As [`Self::query_raw`], with no round trip to prepare it.
    pub async fn query_typed_raw<P, I>(&self, sql: &str, params: I) -> Result<RowStream, Error>
    where
        P: BorrowToSql,
        I: IntoIterator<Item = (P, Type)>,
    {
        let encoded = Encoded::typed(params);
        run_text!(self, sql, |_| false, |client| client.query_typed_raw(sql, encoded))
    }

    /// Runs several statements, and gives their rows as text.
    pub async fn simple_query(&self, sql: &str) -> Result<Vec<SimpleQueryMessage>, Error> {
        run_text!(self, sql, |_| false, |client| client.simple_query(sql))
    }

    /// Runs several statements.
    pub async fn batch_execute(&self, sql: &str) -> Result<(), Error> {
        run_text!(self, sql, |()| false, |client| client.batch_execute(sql))
    }

    /// Runs `COPY … FROM STDIN`. Later statements wait until the sink is finished or dropped.
    pub async fn copy_in<T, U>(&self, statement: &T) -> Result<CopyInSink<U>, Error>
    where
        T: ToStatement + ?Sized,
        U: Buf + Send + 'static,
    {
        run!(self, statement, _params = NO_PARAMS, |_| false, |client| client.copy_in(statement))
    }

    /// Runs `COPY … TO STDOUT`. Later statements wait until the stream is read or dropped.
    pub async fn copy_out<T>(&self, statement: &T) -> Result<CopyOutStream, Error>
    where
        T: ToStatement + ?Sized,
    {
        run!(self, statement, _params = NO_PARAMS, |_| false, |client| client.copy_out(statement))
    }

    /// Prepares a statement.
    pub async fn prepare(&self, sql: &str) -> Result<Statement, Error> {
        self.prepare_typed(sql, &[]).await
    }

    /// Prepares a statement, with the types of its first parameters.
    pub async fn prepare_typed(&self, sql: &str, types: &[Type]) -> Result<Statement, Error> {
        let types = types.to_vec();
        admit!(self, sql, None, |client, opening, _witness| {
            let prepared = opening.beside(client.prepare_typed(sql, &types)).await?;
            Ok(prepared.map(|prepared| Statement::new(sql, prepared, client)))
        })
    }

    /// As [`Self::prepare`], unless the connection has it already.
    pub async fn prepare_cached(&self, sql: &str) -> Result<Statement, Error> {
        self.prepare_typed_cached(sql, &[]).await
    }

    /// As [`Self::prepare_typed`], unless the connection has it already.
    pub async fn prepare_typed_cached(
        &self,
        sql: &str,
        types: &[Type],
    ) -> Result<Statement, Error> {
        let types = types.to_vec();
        admit!(self, sql, None, |client, opening, _witness| {
            let prepared = opening.beside(client.prepare_typed_cached(sql, &types)).await?;
            Ok(prepared.map(|prepared| Statement::new(sql, prepared, client)))
        })
    }

    /// Sets a savepoint.
    pub async fn transaction(&self) -> Result<Transaction, Error> {
        let nested = self.target.nest(None).await?;
        Ok(Transaction { client: Self::new(nested.target.clone()), nested })
    }

    /// `had_rows` is `None` for a prepare, which may be answered from a cache.
    async fn send<T: Send + 'static>(
        &self,
        sql: String,
        had_rows: Option<fn(&T) -> bool>,
        talk: impl for<'c> FnOnce(&'c ClientWrapper, &'c mut Opening, Witness, &'c str) -> Talk<'c, T>
        + Send
        + 'static,
    ) -> Result<T, Error> {
        let failed = |error: BoxError| dtm_core::Error::store(self.target.name(), error);
        let Some(txn) = self.target.txn()? else {
            let client = self.target.pool.get().await.map_err(|error| failed(error.into()))?;
            let answer = talk(&client, &mut Opening::default(), None, &sql).await;
            return Ok(answer.map_err(|error| failed(error.into()))??);
        };
        let answer = self.target.clone().answer(txn, async move |target, txn, sending| {
            let mut running = target.admit(&txn, &sql).await?.sent_by(sending);
            let (store, xid) = (running.store(), running.xid());
            // A store that cannot write cannot do damage.
            let witness = (!store.options.read_only).then(|| (store.node.clone(), xid));
            let PgWire { held, opening } = Pooled::inside_mut(running.connection());
            let answer = txn.unless_stopped(talk(held, opening, witness, &sql)).await?;
            conclude(running, &txn, answer, had_rows)
        });
        answer.await?
    }

    pub(super) fn new(target: Target<PgDialect, Pool>) -> Self {
        Self { target }
    }
}

impl Transaction {
    /// Keeps the work, as a part of the transaction.
    pub async fn commit(self) -> Result<(), Error> {
        Ok(self.nested.keep().await?)
    }

    /// Undoes the work. The transaction goes on.
    pub async fn rollback(self) -> Result<(), Error> {
        Ok(self.nested.undo().await?)
    }
}

#[expect(clippy::ptr_arg, reason = "it is given a statement's own result")]
fn has_rows<T>(rows: &Vec<T>) -> bool {
    !rows.is_empty()
}

fn conclude<T>(
    running: Running<'_, PgDialect>,
    txn: &TxnRef,
    answer: SqlResult<Result<T, tokio_postgres::Error>>,
    had_rows: Option<fn(&T) -> bool>,
) -> Result<T, Error> {
    match answer {
        Ok(Ok(value)) => {
            match had_rows {
                Some(had_rows) => running.succeeded(had_rows(&value)),
                None => running.prepared(),
            }
            Ok(value)
        }
        Ok(Err(error)) => {
            if error.is_closed() {
                Trouble::of(txn).note_outage();
            }
            running.failed(&error);
            Err(error.into())
        }
        Err(unbegun) => {
            Trouble::of(txn).note_outage();
            let reason = AbortReason::new(AbortKind::CommFail).with_source(unbegun);
            Err(running.store().doom(txn, reason).into())
        }
    }
}

impl Deref for Transaction {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").finish_non_exhaustive()
    }
}
