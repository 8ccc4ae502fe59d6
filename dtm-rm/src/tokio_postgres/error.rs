//! A statement's error.

use deadpool_postgres::tokio_postgres::{self, error::DbError, error::SqlState};

/// Why a statement through a [`Client`](super::Client) has failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The server or the library refused it.
    #[error(transparent)]
    Postgres(#[from] tokio_postgres::Error),
    /// It has no transaction to run in, or that has ended, or the store cannot be reached.
    #[error(transparent)]
    Transaction(#[from] dtm_core::Error),
}

impl Error {
    /// What the server said, if it refused the statement.
    pub fn as_db_error(&self) -> Option<&DbError> {
        match self {
            Self::Postgres(error) => error.as_db_error(),
            Self::Transaction(_) => None,
        }
    }

    /// The server's code, if it refused the statement.
    pub fn code(&self) -> Option<&SqlState> {
        self.as_db_error().map(DbError::code)
    }
}
