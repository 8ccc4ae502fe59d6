//! Input as people type and paste it.

use std::convert::Infallible;
use std::path::Path;

/// The text without the spaces, line ends and pair of quotes that a paste or a secrets file adds.
pub fn trim(text: &str) -> &str {
    let text = text.trim();
    let unquoted =
        ['"', '\''].into_iter().find_map(|quote| text.strip_prefix(quote)?.strip_suffix(quote));
    unquoted.unwrap_or(text).trim()
}

/// [`trim`], for clap.
pub fn address(text: &str) -> Result<String, Infallible> {
    Ok(trim(text).into())
}

/// As [`address`], but a folder that really has such a name keeps it.
pub fn log(text: &str) -> Result<String, Infallible> {
    Ok(if Path::new(text).exists() { text } else { trim(text) }.into())
}

/// Warns of a `~` that no shell has expanded, as after `--log=` or in quotes.
pub fn warn_of_tilde(path: &Path) {
    if path.to_string_lossy().starts_with('~') {
        eprintln!(
            "dtm: warning: {path:?} starts with `~`, which only a shell reads as the home folder; write $HOME"
        );
    }
}
