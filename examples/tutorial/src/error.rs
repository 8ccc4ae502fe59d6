use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use dtm_core::FullText;

#[derive(Debug)]
pub enum Error {
    Refused(&'static str),
    Internal(anyhow::Error),
}

impl<E: Into<anyhow::Error>> From<E> for Error {
    fn from(error: E) -> Self {
        Self::Internal(error.into())
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        match self {
            Self::Refused(why) => (StatusCode::UNPROCESSABLE_ENTITY, why).into_response(),
            Self::Internal(error) => {
                eprintln!("{}", error.full_text());
                StatusCode::INTERNAL_SERVER_ERROR.into_response()
            }
        }
    }
}
