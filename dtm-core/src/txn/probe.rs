//! Finding out, in the code that `#[transactional]` writes, what can be done with an error type.

use std::error::Error as StdError;

use crate::{AbortReason, BoxError, Error, FullText};

/// Picks, by autoref, the most that can be done with an error type: call a method of
/// [`Inspect`] on `(&&&&&&Probe::of(&error))`.
#[derive(Debug)]
pub struct Probe<E>(std::marker::PhantomData<fn(E)>);

impl<E> Probe<E> {
    /// A probe for the type of `error`.
    pub fn of(_error: &E) -> Self {
        Self(std::marker::PhantomData)
    }
}

/// What can be done with a function's error type.
pub trait Inspect<E> {
    /// [`Readable`] or [`Opaque`].
    type Sight: Default;

    /// Whether the type shows its causes.
    fn sight(&self) -> Self::Sight {
        Self::Sight::default()
    }

    /// The error as a chain of causes.
    fn view<'e>(&self, _error: &'e E) -> Option<&'e (dyn StdError + 'static)> {
        None
    }

    /// An error that shows both the application's error and the abort before it.
    fn combine(&self, error: E, reason: AbortReason) -> E {
        tracing::warn!(
            reason = reason.full_text(),
            "the transaction had aborted before its function failed"
        );
        error
    }
}

impl Inspect<anyhow::Error> for &&&&&Probe<anyhow::Error> {
    type Sight = Readable;

    fn view<'e>(&self, error: &'e anyhow::Error) -> Option<&'e (dyn StdError + 'static)> {
        Some(error.as_ref())
    }

    fn combine(&self, error: anyhow::Error, reason: AbortReason) -> anyhow::Error {
        // As a context, both errors can still be downcast to, and the chain shows them both.
        let source = error.full_text().into();
        error.context(Error::AbortedThenFailed { reason, source })
    }
}

impl<E: StdError + From<Error> + Send + Sync + 'static> Inspect<E> for &&&&Probe<E> {
    type Sight = Readable;

    fn view<'e>(&self, error: &'e E) -> Option<&'e (dyn StdError + 'static)> {
        Some(error)
    }

    fn combine(&self, error: E, reason: AbortReason) -> E {
        Error::AbortedThenFailed { reason, source: error.into() }.into()
    }
}

impl<E> Inspect<E> for &&&Probe<E>
where
    E: std::ops::Deref<Target = dyn StdError + Send + Sync> + From<Error> + Into<BoxError>,
{
    type Sight = Readable;

    fn view<'e>(&self, error: &'e E) -> Option<&'e (dyn StdError + 'static)> {
        Some(&**error)
    }

    fn combine(&self, error: E, reason: AbortReason) -> E {
        Error::AbortedThenFailed { reason, source: error.into() }.into()
    }
}

impl<E: StdError + 'static> Inspect<E> for &&Probe<E> {
    type Sight = Readable;

    fn view<'e>(&self, error: &'e E) -> Option<&'e (dyn StdError + 'static)> {
        Some(error)
    }
}

impl<E: AsRef<dyn StdError>> Inspect<E> for &Probe<E> {
    type Sight = Readable;

    fn view<'e>(&self, error: &'e E) -> Option<&'e (dyn StdError + 'static)> {
        Some(error.as_ref())
    }
}

impl<E> Inspect<E> for Probe<E> {
    type Sight = Opaque;
}

/// An error type that shows its causes.
#[derive(Debug, Default)]
pub struct Readable;

/// An error type that hides them.
#[derive(Debug, Default)]
pub struct Opaque;

impl Readable {
    /// Called where a function with `retries` borrows a connection.
    pub fn retries_with_conn(self) {}
}

impl Opaque {
    /// The same, where that deserves a warning.
    #[deprecated = "`retries` cannot see a conflict on a connection from `conn`, since this error type \
                    hides its cause; run the statements on the store itself, or implement \
                    `std::error::Error` or `AsRef<dyn std::error::Error>` for the type"]
    pub fn retries_with_conn(self) {}
}
