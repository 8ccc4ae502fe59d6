//! Carrying a dialect's messages on a connection that gives rows only from a prepared statement.

use std::error::Error as StdError;

use deadpool::managed::Manager;
use diesel::QueryResult;
use diesel::result::{DatabaseErrorInformation, Error};
use diesel_async::pooled_connection::{
    AsyncDieselConnectionManager, PoolError, PoolableConnection,
};
use diesel_async::{AnsiTransactionManager, TransactionManager};
use parking_lot::Mutex;

use crate::sql::on_deadpool::{Held, Wire};
use crate::sql::text::{Syntax, own_statements};
use crate::sql::{Row, ServerError, SqlError, SqlResult};

/// Where Diesel's two connections differ.
pub(crate) trait Kind:
    PoolableConnection<TransactionManager = AnsiTransactionManager> + 'static
{
    /// It is always [`AsyncDieselConnectionManager`], whose bounds this spares its users.
    type Manager: Manager<Type = Self, Error = PoolError>;

    const SYNTAX: Syntax;
    const SETTINGS: &'static str;
    /// The server's errors that are no fault of the work.
    const KNOWN: &'static [Known];

    /// Runs one statement, and gives its columns as text.
    fn rows(&mut self, sql: String) -> impl Future<Output = QueryResult<Vec<Row>>> + Send;

    /// Whether replies still belong to their requests, although the application may have cancelled one.
    fn is_in_step(&mut self) -> impl Future<Output = bool> + Send {
        async { true }
    }

    fn describe(state: String, error: &dyn DatabaseErrorInformation) -> ServerError;
}

/// An error that can be told by its English text, and its SQLSTATE.
pub(crate) struct Known {
    /// How its message starts, and what comes later in that.
    pub start: &'static str,
    pub then: &'static str,
    pub state: &'static str,
}

pub(crate) type ManagerOf<C> = AsyncDieselConnectionManager<C>;

pub(crate) struct DieselWire<C: Kind> {
    /// `None` during a loan, and after one that has spoiled it. The lock only makes it `Sync`.
    held: Mutex<Option<Held<C::Manager>>>,
    /// It was lent, or a message of the store's own was cancelled.
    may_be_out_of_step: bool,
}

impl<C: Kind> DieselWire<C> {
    pub(super) fn lend(&mut self) -> Option<Held<C::Manager>> {
        self.may_be_out_of_step = true;
        self.held.get_mut().take()
    }

    pub(super) fn take_back(&mut self, held: Held<C::Manager>) {
        *self.held.get_mut() = Some(held);
    }
}

impl<C: Kind> Wire for DieselWire<C> {
    type Manager = C::Manager;

    const SETTINGS: &'static str = C::SETTINGS;

    fn new(held: Held<C::Manager>, _: bool) -> Self {
        Self { held: Mutex::new(Some(held)), may_be_out_of_step: false }
    }

    fn into_held(self) -> Option<Held<C::Manager>> {
        self.held.into_inner()
    }

    async fn send(&mut self, sql: String) -> SqlResult<Vec<Row>> {
        let spoiled = || SqlError::unanswered("a cancelled statement has spoiled its connection");
        let held = self.held.get_mut();
        if self.may_be_out_of_step {
            // If this is cancelled too, the connection is closed.
            let mut checked = held.take().ok_or_else(spoiled)?;
            *held = C::is_in_step(&mut checked).await.then_some(checked);
        }
        let connection: &mut C = held.as_mut().ok_or_else(spoiled)?;
        let status = AnsiTransactionManager::transaction_manager_status_mut(connection);
        if status.transaction_depth().is_ok_and(|depth| depth.is_some()) {
            return Err(SqlError::unanswered(
                "its pool gives connections that are inside a Diesel transaction, which dtm would \
                 commit; in place of `begin_test_transaction`, use `TestNode::rolled_back`",
            ));
        }
        self.may_be_out_of_step = true;
        let rows = send_in_parts(connection, &sql).await;
        self.may_be_out_of_step = false;
        rows
    }

    fn server_error(error: &(dyn StdError + 'static)) -> Option<ServerError> {
        match error.downcast_ref() {
            Some(Error::DatabaseError(_, said)) => {
                Some(C::describe(said.sqlstate()?.to_string(), &**said))
            }
            None if error.source().is_none() => known_by_text::<C>(error.to_string()),
            _ => None,
        }
    }
}

/// Each statement that gives rows goes by itself, and the others go together. As in one message,
/// a failure stops the rest.
async fn send_in_parts<C: Kind>(connection: &mut C, sql: &str) -> SqlResult<Vec<Row>> {
    // Recovery knows a prepare that is still running by the comment that starts its message.
    let comment = sql.find("*/").filter(|_| sql.starts_with("/*")).map_or("", |at| &sql[..at + 2]);
    let (statements, mut rows) = (own_statements(sql, C::SYNTAX), Vec::new());
    for group in statements.chunk_by(|(_, a), (_, b)| !a && !b) {
        let text = Vec::from_iter(group.iter().map(|(text, _)| *text)).join(";");
        match group {
            [(_, true)] => rows.extend(connection.rows(text).await.map_err(failure::<C>)?),
            _ => {
                let text = format!("{comment} {text}");
                connection.batch_execute(text.trim_start()).await.map_err(failure::<C>)?;
            }
        }
    }
    Ok(rows)
}

/// Diesel's error has no source, so a wrapper with `#[error(transparent)]` leaves only its text.
/// So does an `anyhow::Error` that has been boxed.
fn known_by_text<C: Kind>(message: String) -> Option<ServerError> {
    let fits =
        |it: &&Known| message.strip_prefix(it.start).is_some_and(|rest| rest.contains(it.then));
    let known = C::KNOWN.iter().find(fits)?;
    Some(C::describe(known.state.into(), &message))
}

fn failure<C: Kind>(error: Error) -> SqlError {
    let server = DieselWire::<C>::server_error(&error);
    SqlError::new(error, server)
}
