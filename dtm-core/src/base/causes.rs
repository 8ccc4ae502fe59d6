//! An error's chain of causes, and its text for a person.

use std::error::Error as StdError;

/// The text of an error with all of its causes. It is implemented for every error.
///
/// As is the custom in Rust, an error's `Display` leaves out what its `source` says.
///
/// ```
/// use dtm_core::{AbortKind, AbortReason, Error, FullText};
///
/// let error = Error::from(AbortReason::new(AbortKind::Vetoed).with_source("no seat is free"));
/// assert_eq!(error.to_string(), "the transaction aborted");
/// assert_eq!(error.full_text(), "the transaction aborted: vetoed: no seat is free");
/// ```
pub trait FullText: StdError {
    /// The error and then each cause, with colons between them. Some drivers' errors quote their
    /// cause, which is then not said again.
    fn full_text(&self) -> String {
        let mut text = self.to_string();
        for cause in self.source().into_iter().flat_map(causes).map(ToString::to_string) {
            if !text.ends_with(&cause) {
                text = format!("{text}: {cause}");
            }
        }
        text
    }
}

impl<E: StdError + ?Sized> FullText for E {}

/// `error` and then each of its sources.
pub fn causes<'a>(
    error: &'a (dyn StdError + 'static),
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}
