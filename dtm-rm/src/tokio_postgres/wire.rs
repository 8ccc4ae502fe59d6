//! Carrying a dialect's messages, and sending the first statement behind `BEGIN` without waiting.
//!
//! The library sends the two as separate requests. If the server refused the `BEGIN` and kept the
//! session, the statement would run by itself and commit. Only a cancel or a statement timeout within
//! those microseconds can do that. So with a statement timeout, nothing that runs goes behind `BEGIN`.
//! If a cancel does it, that is recorded as damage.

use std::error::Error as StdError;
use std::pin::{Pin, pin};

use deadpool_postgres::tokio_postgres::error::{DbError, Severity};
use deadpool_postgres::tokio_postgres::{Error, SimpleQueryMessage, SimpleQueryStream};
use dtm_core::Xid;
use dtm_core::kit::NodeRef;
use futures::TryStreamExt;
use futures::future::{join, poll_immediate, try_join};

use crate::sql::on_deadpool::{Held, POSTGRES_SETTINGS, Wire};
use crate::sql::{Row, ServerError, SqlError, SqlResult};

pub(crate) struct PgWire {
    pub(super) held: Held<deadpool_postgres::Manager>,
    pub(super) opening: Opening,
}

/// How the start of the transaction has gone.
#[derive(Default)]
pub(super) struct Opening {
    /// Set until its answer has been read.
    answer: Option<Pin<Box<SimpleQueryStream>>>,
    has_failed: bool,
    /// A statement may be sent behind it.
    may_overlap: bool,
    /// Set while one is, and the server has not yet said that `BEGIN` itself is done.
    exposed: Option<(NodeRef, Xid)>,
}

impl Opening {
    /// Waits for the answer. It is safe to cancel.
    pub async fn settle(&mut self) -> SqlResult<()> {
        while let Some(answer) = &mut self.answer {
            match answer.try_next().await {
                Ok(Some(_)) => (self.exposed, self.may_overlap) = (None, false),
                Ok(None) => self.answer = None,
                Err(error) => {
                    (self.answer, self.has_failed) = (None, true);
                    let error = failure(error);
                    if let Some((node, xid)) = &self.exposed
                        && error.server().is_some_and(|said| !said.is_fatal)
                    {
                        let why = format!(
                            "the server refused BEGIN ({error}), so the first statement may have committed by itself"
                        );
                        node.record_damage(xid, &why);
                    }
                    return Err(error);
                }
            }
        }
        if self.has_failed {
            Err(SqlError::unanswered("its transaction could not begin"))
        } else {
            Ok(())
        }
    }

    /// Runs `work`, which changes nothing, and meanwhile reads the answer.
    pub async fn beside<T>(&mut self, work: impl Future<Output = T>) -> SqlResult<T> {
        let mut work = pin!(work);
        tokio::select! {
            biased;
            settled = self.settle() => settled?,
            done = &mut work => return Ok(done),
        }
        Ok(work.await)
    }

    /// Runs `work` once the transaction has begun, or right behind its `BEGIN` if that is safe enough.
    /// `witness` gives where to record that it was not.
    pub async fn ahead_of<T>(
        &mut self,
        work: impl Future<Output = T>,
        witness: impl FnOnce() -> Option<(NodeRef, Xid)>,
    ) -> SqlResult<T> {
        poll_immediate(self.settle()).await.transpose()?;
        if self.answer.is_none() || !self.may_overlap {
            self.settle().await?;
            return Ok(work.await);
        }
        (self.exposed, self.may_overlap) = (witness(), false);
        let (settled, done) = join(self.settle(), work).await;
        settled.map(|()| done)
    }
}

impl Wire for PgWire {
    type Manager = deadpool_postgres::Manager;

    const SETTINGS: &'static str = POSTGRES_SETTINGS;

    fn new(held: Held<Self::Manager>, is_untimed: bool) -> Self {
        Self { held, opening: Opening { may_overlap: is_untimed, ..Opening::default() } }
    }

    fn into_held(self) -> Option<Held<Self::Manager>> {
        Some(self.held)
    }

    async fn send(&mut self, sql: String) -> SqlResult<Vec<Row>> {
        self.opening.settle().await?;
        self.held.simple_query(&sql).await.map(rows).map_err(failure)
    }

    async fn start(&mut self, sql: String) -> SqlResult<()> {
        self.opening.answer =
            Some(Box::pin(self.held.simple_query_raw(&sql).await.map_err(failure)?));
        Ok(())
    }

    async fn send_both(&mut self, first: String, second: String) -> SqlResult<Vec<Row>> {
        self.opening.settle().await?;
        // Each is sent when it is first polled, and this polls them in order.
        let both = try_join(self.held.batch_execute(&first), self.held.simple_query(&second)).await;
        both.map(|((), messages)| rows(messages)).map_err(failure)
    }

    fn server_error(error: &(dyn StdError + 'static)) -> Option<ServerError> {
        let said =
            error.downcast_ref::<Error>().map_or_else(|| error.downcast_ref(), Error::as_db_error);
        said.map(|said: &DbError| ServerError {
            state: said.code().code().into(),
            message: said.message().into(),
            table: said.table().map(Into::into),
            is_from_function: said.where_().is_some(),
            is_fatal: said.parsed_severity() != Some(Severity::Error),
            ..ServerError::default()
        })
    }
}

fn rows(messages: Vec<SimpleQueryMessage>) -> Vec<Row> {
    let copy = |message| match message {
        SimpleQueryMessage::Row(row) => {
            let column = |index| row.try_get(index).ok().flatten().map(|text: &str| text.into());
            Some(Row { columns: (0..row.len()).map(column).collect() })
        }
        _ => None,
    };
    messages.into_iter().filter_map(copy).collect()
}

/// The library's own error says only "db error", so this keeps the server's.
fn failure(error: Error) -> SqlError {
    let server = PgWire::server_error(&error);
    match error.as_db_error() {
        Some(said) => SqlError::new(said.clone(), server),
        None => SqlError::unanswered(error),
    }
}
