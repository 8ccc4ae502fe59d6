//! The token that guards a set of routes, and how they answer a request that they refuse.

use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use http::StatusCode;
use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::Error;

const MIN_LEN: usize = 16;

/// Only a digest is kept, so a comparison's time says nothing of the token.
#[derive(Clone)]
pub(crate) struct Bearer([u8; 32]);

/// The body of every refusal.
#[derive(Debug, Serialize, Deserialize)]
pub struct Refusal {
    /// The cause, and what to do.
    pub error: String,
}

impl Bearer {
    pub fn new(token: &str) -> Result<Self, Error> {
        if token.len() < MIN_LEN || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            let why = "a token needs at least 16 printable ASCII characters, with no spaces; use a random one";
            return Err(Error::Settings(why.into()));
        }
        Ok(Self(Sha256::digest(token).into()))
    }

    pub fn guard(self, routes: Router) -> Router {
        routes.route_layer(from_fn_with_state(self, check))
    }
}

impl std::fmt::Debug for Bearer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("..")
    }
}

pub(crate) fn refuse(status: StatusCode, error: impl ToString) -> Response {
    (status, Json(Refusal { error: error.to_string() })).into_response()
}

async fn check(State(bearer): State<Bearer>, request: Request, next: Next) -> Response {
    let given =
        request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    if given.is_some_and(|(scheme, token)| {
        scheme.eq_ignore_ascii_case("bearer") && Sha256::digest(token)[..] == bearer.0
    }) {
        return next.run(request).await;
    }
    let why = "the token is missing or wrong; send it as `Authorization: Bearer TOKEN`";
    ([(WWW_AUTHENTICATE, "Bearer")], refuse(StatusCode::UNAUTHORIZED, why)).into_response()
}
