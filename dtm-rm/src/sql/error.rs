//! A statement's failure, in the same terms for every driver.

use std::fmt;

use dtm_core::{AbortKind, AbortReason, BoxError};

pub(crate) type SqlResult<T> = Result<T, SqlError>;

/// It becomes the driver's own error when it is boxed, so that users can downcast to that.
#[derive(Debug)]
pub(crate) struct SqlError {
    source: BoxError,
    /// `None` if the server said nothing, as when the connection failed.
    server: Option<Box<ServerError>>,
}

/// An error that the server sent.
#[derive(Debug, Default)]
pub(crate) struct ServerError {
    /// The SQLSTATE, where the server has those.
    pub state: String,
    /// MariaDB's error number, or SQLite's extended result code.
    pub number: u32,
    pub message: String,
    /// The table that it is about.
    pub table: Option<String>,
    /// A function or a trigger raised it, as far as the driver shows.
    pub is_from_function: bool,
    /// The session ends with it.
    pub is_fatal: bool,
}

impl SqlError {
    pub fn new(source: impl Into<BoxError>, server: Option<ServerError>) -> Self {
        Self { source: source.into(), server: server.map(Box::new) }
    }

    /// A failure about which the server said nothing.
    pub fn unanswered(source: impl Into<BoxError>) -> Self {
        Self::new(source, None)
    }

    pub fn server(&self) -> Option<&ServerError> {
        self.server.as_deref()
    }

    /// A reason that keeps the driver's error. `kind` reads what the server said.
    pub fn into_reason(self, kind: fn(&ServerError) -> Option<AbortKind>) -> AbortReason {
        let kind = self.server().map(|server| kind(server).unwrap_or(AbortKind::Vetoed));
        AbortReason::new(kind.unwrap_or(AbortKind::CommFail)).with_source(self)
    }
}

impl From<SqlError> for BoxError {
    fn from(error: SqlError) -> Self {
        error.source
    }
}

impl fmt::Display for SqlError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.source.fmt(f)
    }
}
