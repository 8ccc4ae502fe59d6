//! Carrying a transaction over HTTP and gRPC calls. Each call is one unsynchronized branch.

mod client;
mod server;

pub use client::{ClientLayer, ClientService};
use http::{HeaderMap, HeaderName, StatusCode};
pub use server::{ServerLayer, ServerService};

/// The request header that carries a branch's token.
pub const TOKEN_HEADER: HeaderName = HeaderName::from_static("dtm-token");

/// Why a response counts as a failure, if it does.
fn failure(status: StatusCode, headers: &HeaderMap) -> Option<String> {
    match headers.get("grpc-status").filter(|code| *code != "0") {
        Some(code) => Some(format!("gRPC status {}", code.as_bytes().escape_ascii())),
        None => (status.as_u16() >= 400).then(|| format!("status {status}")),
    }
}
