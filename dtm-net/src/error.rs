//! Why a link or a route cannot be set up.

/// An error in setting up a link, or in using it by hand.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The settings are malformed, or would be unsafe.
    #[error("{0}")]
    Settings(String),

    /// The address cannot be listened on.
    #[error("cannot listen on {address} (free the port, or choose another address)")]
    #[non_exhaustive]
    Listen {
        /// The address that was asked for.
        address: String,
        /// The system's error.
        source: std::io::Error,
    },

    /// Another node did not answer, or refused.
    #[error("the call to another node failed")]
    Peer(#[source] dtm_core::BoxError),

    /// The node refused.
    #[error("the node refused")]
    Node(#[from] dtm_core::Error),
}
