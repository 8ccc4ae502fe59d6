//! dtm's errors as those of a handler.

use dtm_core::{Error, FullText};
use http::StatusCode;

/// One of dtm's errors as an axum handler's, for `#[transactional(map_err = dtm_net::http_error)]`.
///
/// It is 503 if the client may send the request again, and 500 if not. The cause goes to the log alone,
/// since it may tell of the service's insides.
pub fn http_error(error: Error) -> (StatusCode, String) {
    if error.is_retryable() || matches!(error, Error::ShutDown) {
        tracing::debug!(cause = error.full_text(), "a request may be sent again");
        return (StatusCode::SERVICE_UNAVAILABLE, "nothing was changed; try again".into());
    }
    tracing::warn!(cause = error.full_text(), "a request's transaction has not committed");
    let text = match error {
        Error::InDoubt(_) | Error::Unknowable(_) => {
            "it is not known whether the request took effect"
        }
        _ => "the request has failed",
    };
    (StatusCode::INTERNAL_SERVER_ERROR, text.into())
}

/// The same for actix-web, in `#[transactional(map_err = dtm_net::actix_error)]`.
#[cfg(feature = "actix-web")]
pub fn actix_error(error: Error) -> actix_web::Error {
    match http_error(error) {
        (StatusCode::SERVICE_UNAVAILABLE, text) => actix_web::error::ErrorServiceUnavailable(text),
        (_, text) => actix_web::error::ErrorInternalServerError(text),
    }
}
