//! How users' text goes into the store's own statements.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode, utf8_percent_encode};

/// What is left reads the same in any character set and SQL mode.
const ENCODED: &AsciiSet = &CONTROLS.add(b'\'').add(b'\\').add(b'%');

/// What may stand between quotes for `text`. It is a stored format.
pub(crate) fn encode(text: &str) -> String {
    utf8_percent_encode(text, ENCODED).to_string()
}

pub(crate) fn decode(encoded: &[u8]) -> String {
    percent_decode(encoded).decode_utf8_lossy().into_owned()
}

/// What may stand between the brackets of `IN`.
pub(crate) fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(",")
}
