//! Prepared statements that keep their text, which the store must read.

use std::sync::{Arc, Weak};

use deadpool_postgres::tokio_postgres::types::Type;
use deadpool_postgres::tokio_postgres::{self, Column, Error};
use deadpool_postgres::{ClientWrapper, StatementCache};

/// A prepared statement. In another transaction it is prepared again if need be. It is cheap to clone.
#[derive(Clone, Debug)]
pub struct Statement {
    sql: Arc<str>,
    prepared: tokio_postgres::Statement,
    /// Stands for the connection that has it.
    owner: Weak<StatementCache>,
}

/// Text, or a [`Statement`].
pub trait ToStatement: Sealed {}

impl<T: Sealed + ?Sized> ToStatement for T {}

/// Nobody outside can name it.
pub trait Sealed: Sync {
    fn sql(&self) -> &str;

    fn as_statement(&self) -> Option<&Statement> {
        None
    }
}

impl Statement {
    /// The types of its parameters.
    pub fn params(&self) -> &[Type] {
        self.prepared.params()
    }

    /// The columns that it gives.
    pub fn columns(&self) -> &[Column] {
        self.prepared.columns()
    }

    pub(super) fn new(sql: &str, prepared: tokio_postgres::Statement, on: &ClientWrapper) -> Self {
        Self { sql: sql.into(), prepared, owner: Arc::downgrade(&on.statement_cache) }
    }
}

/// The statement as `client` knows it.
pub(super) async fn prepare_on(
    client: &ClientWrapper,
    statement: &Statement,
) -> Result<tokio_postgres::Statement, Error> {
    match statement.owner.as_ptr() == Arc::as_ptr(&client.statement_cache) {
        true => Ok(statement.prepared.clone()),
        false => client.prepare_typed(&statement.sql, statement.params()).await,
    }
}

impl Sealed for str {
    fn sql(&self) -> &str {
        self
    }
}

impl Sealed for String {
    fn sql(&self) -> &str {
        self
    }
}

impl Sealed for Statement {
    fn sql(&self) -> &str {
        &self.sql
    }

    fn as_statement(&self) -> Option<&Statement> {
        Some(self)
    }
}
