//! Carrying a transaction over HTTP and gRPC calls. Each call is one unsynchronized branch.

mod body;
mod client;
mod drain;
mod errors;
mod hosts;
mod idempotency;
#[cfg(feature = "reqwest")]
mod middleware;
mod outgoing;
mod per_request;
mod policy;
mod refusal;
mod rule;
mod scoped;
mod server;
mod shared;

pub use body::ReplyBody;
pub use client::ClientService;
#[cfg(feature = "actix-web")]
pub use errors::actix_error;
pub use errors::http_error;
use http::HeaderName;
pub use idempotency::{IdempotencyLayer, IdempotencyService, User};
#[cfg(feature = "reqwest")]
pub use middleware::redirect_policy;
pub use per_request::{TransactionLayer, TransactionService};
pub use policy::ClientLayer;
#[cfg(feature = "actix-web")]
pub(crate) use rule::HandlerFailed;
pub use rule::ReplyHead;
pub use scoped::RequestBody;
pub use server::{ServerLayer, ServerService};

/// The request header that carries a branch's token.
pub const TOKEN_HEADER: HeaderName = HeaderName::from_static("dtm-token");

/// The request header with the transaction's id, for a load balancer to hash on.
pub const TRANSACTION_HEADER: HeaderName = HeaderName::from_static("dtm-transaction");
