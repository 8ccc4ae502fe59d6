//! One transaction across services.
//!
//! A [`Link`] lets a node talk to other nodes. [`ClientLayer`] puts a token for the current
//! transaction on each outgoing request, and [`ServerLayer`] runs the handler in it.
//!
//! ```no_run
//! use dtm_net::{ClientLayer, Link, ServerLayer};
//!
//! # async fn run(node: dtm_core::Node, routes: axum::Router) -> anyhow::Result<()> {
//! Link::builder().secret(std::env::var("DTM_SECRET")?).listen(&node, "127.0.0.1:7070").await?;
//!
//! let routes = routes.layer(ServerLayer::new(&node));
//! let client = reqwest_middleware::ClientBuilder::new(reqwest::Client::new())
//!     .with(ClientLayer::new())
//!     .build();
//! # Ok(()) }
//! ```

mod error;
mod layer;
mod link;

pub use error::Error;
pub use layer::{ClientLayer, ClientService, ServerLayer, ServerService, TOKEN_HEADER};
pub use link::{Link, LinkBuilder, Tls};

/// For the project's own tests. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::link::wire::proto;
}
