//! The types that a `#[transactional]` function may return.

use crate::Error;

/// What a transactional function may return.
#[diagnostic::on_unimplemented(
    message = "a `#[transactional]` function must return `Result<T, E>` where `E: From<dtm_core::Error>`",
    label = "an abort or an unknown outcome cannot be returned as `{Self}`",
    note = "use `anyhow::Result<T>`, give your error enum a `#[from] dtm_core::Error` variant, or name a conversion with `map_err = ..`"
)]
pub trait Returns {
    /// The type of success.
    type Value;
    /// The type of failure.
    type Error;
    /// The value as a plain result.
    fn split(self) -> Result<Self::Value, Self::Error>;
    /// The value that a plain result stands for.
    fn join(result: Result<Self::Value, Self::Error>) -> Self;
    /// The value that reports one of dtm's own errors.
    fn fail(error: Error) -> Self;
}

#[diagnostic::do_not_recommend]
impl<T, E: From<Error>> Returns for Result<T, E> {
    type Value = T;
    type Error = E;

    fn split(self) -> Self {
        self
    }

    fn join(result: Self) -> Self {
        result
    }

    fn fail(error: Error) -> Self {
        Err(error.into())
    }
}

/// What a transactional function with `map_err` may return.
#[diagnostic::on_unimplemented(message = "a `#[transactional]` function must return a `Result`")]
pub trait ReturnsAny {
    /// The type of success.
    type Value;
    /// The type of failure.
    type Error;
    /// The value as a plain result.
    fn split(self) -> Result<Self::Value, Self::Error>;
    /// The value that a plain result stands for.
    fn join(result: Result<Self::Value, Self::Error>) -> Self;
    /// The value that reports one of dtm's own errors.
    fn fail(error: Error, convert: impl FnOnce(Error) -> Self::Error) -> Self;
}

impl<T, E> ReturnsAny for Result<T, E> {
    type Value = T;
    type Error = E;

    fn split(self) -> Self {
        self
    }

    fn join(result: Self) -> Self {
        result
    }

    fn fail(error: Error, convert: impl FnOnce(Error) -> E) -> Self {
        Err(convert(error))
    }
}
