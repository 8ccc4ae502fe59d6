//! One transaction across services.
//!
//! A [`Link`] lets a node talk to other nodes. [`ClientLayer`] puts a token for the current
//! transaction on each request to the hosts that it names, and [`ServerLayer`] runs the handler in it.
//! [`TransactionLayer`] begins a transaction for each request that comes with none, and
//! [`IdempotencyLayer`] answers a repeat as it did the first time. With the feature `actix-web`, the three
//! layers for servers are that framework's middleware too.
//!
//! [`AdminRoutes`] serves the `dtm` command and a console page. [`XaGateway`] lets another
//! transaction manager coordinate this node.
//!
//! ```no_run
//! use dtm_net::{ClientLayer, Link, ServerLayer};
//!
//! # async fn run(node: dtm_core::Node, routes: axum::Router) -> anyhow::Result<()> {
//! Link::builder().secret(std::env::var("DTM_SECRET")?).listen(&node, "127.0.0.1:7070").await?;
//!
//! let routes = routes.layer(ServerLayer::new(&node));
//! let client = reqwest::Client::builder().redirect(dtm_net::redirect_policy()).build()?;
//! let layer = ClientLayer::new().hosts(["stock:8080"])?;
//! let client = reqwest_middleware::ClientBuilder::new(client).with(layer).build();
//! # Ok(()) }
//! ```

#[cfg(feature = "actix-web")]
mod actix;
mod admin;
mod bearer;
mod error;
mod layer;
mod link;
mod typed;
mod xa;

#[cfg(feature = "actix-web")]
pub use actix::ActixMiddleware;
pub use admin::AdminRoutes;
pub use error::Error;
#[cfg(feature = "actix-web")]
pub use layer::actix_error;
#[cfg(feature = "reqwest")]
pub use layer::redirect_policy;
pub use layer::{ClientLayer, ClientService, ServerLayer, ServerService};
pub use layer::{IdempotencyLayer, IdempotencyService, User, http_error};
pub use layer::{ReplyBody, ReplyHead, RequestBody};
pub use layer::{TOKEN_HEADER, TRANSACTION_HEADER, TransactionLayer, TransactionService};
pub use link::{Link, LinkBuilder, Tls};
pub use xa::XaGateway;

/// For the sibling crates and the project's own tests. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::admin::{ids, jobs, outbox, repair, report};
    pub use crate::link::wire::proto;
    pub use crate::typed::trim;
}
