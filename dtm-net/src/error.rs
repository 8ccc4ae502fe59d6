//! Why a link or a route cannot be set up.

use std::fmt;

use dtm_core::internal::errors::cause_as_source;

/// An error in setting up a link, or in using it by hand.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// The settings are malformed, or would be unsafe.
    Settings(String),

    /// The address cannot be listened on.
    #[non_exhaustive]
    Listen {
        /// The address that was asked for.
        address: String,
        /// The system's error.
        source: std::io::Error,
    },

    /// Another node did not answer, or refused.
    Peer(dtm_core::BoxError),

    /// The node refused.
    Node(dtm_core::Error),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Settings(why) => f.write_str(why),
            Self::Listen { address, source } => write!(
                f,
                "cannot listen on {address}: {source}; free the port, or choose another address"
            ),
            Self::Peer(cause) => write!(f, "{cause}"),
            Self::Node(error) => write!(f, "{error}"),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Self::Settings(_) => None,
            Self::Listen { source, .. } => Some(source),
            Self::Peer(cause) => cause_as_source(cause),
            Self::Node(error) => Some(error),
        }
    }
}

impl From<dtm_core::Error> for Error {
    fn from(error: dtm_core::Error) -> Self {
        Self::Node(error)
    }
}
