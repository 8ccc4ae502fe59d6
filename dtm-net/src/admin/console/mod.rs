//! The console's files, which need no token since they hold no data.

use axum::Router;
use axum::response::Redirect;
use axum::routing::get;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    img-src data:; frame-ancestors 'none'; form-action 'none'; base-uri 'none'";

/// Each file's path, type and text.
macro_rules! files {
    ($($script:literal),*) => {[
        ("", "text/html", include_str!("index.html")),
        ("console.css", "text/css", include_str!("console.css")),
        $(($script, "text/javascript", include_str!($script))),*
    ]};
}

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let files = files!(
        "api.js",
        "dialog.js",
        "dom.js",
        "failures.js",
        "locks.js",
        "login.js",
        "main.js",
        "panel.js",
        "plots.js",
        "poll.js",
        "status.js",
        "table.js",
        "unfinished.js"
    );
    let redirect = Router::new().route("/dtm/admin", get(async || Redirect::permanent("admin/")));
    files.into_iter().fold(redirect, |routes, (path, kind, text)| {
        let headers = [
            (CONTENT_TYPE, format!("{kind}; charset=utf-8")),
            (CONTENT_SECURITY_POLICY, POLICY.into()),
            (X_CONTENT_TYPE_OPTIONS, "nosniff".into()),
            (CACHE_CONTROL, "no-cache".into()),
        ];
        routes.route(&format!("/dtm/admin/{path}"), get(async move || (headers, text)))
    })
}
