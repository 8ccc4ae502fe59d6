//! Stands in for a card provider and a mail provider. Both take an idempotency key in the path.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::post;
use tokio::sync::Mutex;

/// What each has been asked, by the idempotency key.
#[derive(Default)]
pub struct Books {
    /// The order, and `held`, `captured` or `voided`.
    pub holds: BTreeMap<String, (String, &'static str)>,
    pub mails: BTreeMap<String, String>,
}

pub type Shared = Arc<Mutex<Books>>;

/// Serves them on a free port, and gives its URL.
pub async fn serve(books: Shared) -> std::io::Result<String> {
    let routes = axum::Router::new().route("/{verb}/{key}", post(answer)).with_state(books);
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(url)
}

async fn answer(
    State(books): State<Shared>,
    Path((verb, key)): Path<(String, String)>,
    order: String,
) -> Result<String, StatusCode> {
    let Books { holds, mails } = &mut *books.lock().await;
    match (&*verb, holds.get_mut(key.trim_start_matches("hold-"))) {
        ("mail", _) => drop(mails.insert(key.clone(), order)),
        ("hold", None) => drop(holds.insert(key.clone(), (order, "held"))),
        ("capture", Some((_, state @ ("held" | "captured")))) => *state = "captured",
        ("void", Some((_, state @ ("held" | "voided")))) => *state = "voided",
        ("hold", Some(_)) | ("void", None) => {}
        _ => return Err(StatusCode::CONFLICT),
    }
    Ok(format!("hold-{key}"))
}
