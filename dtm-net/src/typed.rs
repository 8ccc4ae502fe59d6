//! Addresses as people type and paste them.

/// The text without the spaces, line ends and pair of quotes that a paste or a secrets file adds.
pub fn trim(text: &str) -> &str {
    let text = text.trim();
    let unquoted =
        ['"', '\''].into_iter().find_map(|quote| text.strip_prefix(quote)?.strip_suffix(quote));
    unquoted.unwrap_or(text).trim()
}
