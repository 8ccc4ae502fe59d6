//! dtm's own answer to a request whose handler does not run.

use dtm_core::{Error, FullText};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};

use super::rule::is_grpc;

/// It says why, and tells a refusal from a handler's reply.
pub(super) const ERROR_HEADER: HeaderName = HeaderName::from_static("dtm-error");

const MAX_TEXT: usize = 500;

pub(super) fn response<B: Default>(error: &Error, request: &HeaderMap) -> Response<B> {
    let text: String = error.full_text().chars().take(MAX_TEXT).collect();
    let mut response = Response::<B>::default();
    match error {
        // Balancers and clients try another replica after this status.
        Error::ShutDown if is_grpc(request) => {
            response = tonic::Status::unavailable(&text).into_http();
        }
        _ if is_grpc(request) => response = tonic::Status::aborted(&text).into_http(),
        Error::Invalid(_) => *response.status_mut() = StatusCode::BAD_REQUEST,
        Error::Refused(_) | Error::Ended(_) | Error::Aborted(_) => {
            *response.status_mut() = StatusCode::CONFLICT;
        }
        _ => *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE,
    }
    if let Ok(text) = HeaderValue::try_from(printable(text.chars())) {
        response.headers_mut().insert(ERROR_HEADER, text);
    }
    response
}

/// Why the callee refused, if this reply is a refusal.
pub(super) fn cause(reply: &HeaderMap) -> Option<String> {
    let text = reply.get(ERROR_HEADER)?.as_bytes();
    Some(printable(text.iter().take(MAX_TEXT).map(|byte| char::from(*byte))))
}

fn printable(text: impl Iterator<Item = char>) -> String {
    text.map(|it| if it == ' ' || it.is_ascii_graphic() { it } else { '?' }).collect()
}
