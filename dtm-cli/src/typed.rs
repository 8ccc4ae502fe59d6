//! Input as people type and paste it.

use std::convert::Infallible;
use std::path::Path;

pub use dtm_net::internal::trim;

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
