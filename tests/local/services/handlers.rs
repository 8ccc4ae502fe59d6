//! Handlers as web services write them: with their own errors, or with none.

use axum::Router;
use axum::http::StatusCode;
use dtm_core::{Error, Node, transactional};
use dtm_net::ServerLayer;
use dtm_tests::site::Site;

use super::{client, commits, serve, to_all, writes};

#[derive(Debug, thiserror::Error)]
enum AppError {
    #[error("forbidden")]
    Forbidden,
    #[error(transparent)]
    Dtm(#[from] Error),
}

#[tokio::test]
async fn a_failed_call_reaches_the_caller_as_the_functions_own_error() {
    #[transactional(node = node)]
    async fn call(node: &Node, url: &str) -> Result<(), AppError> {
        match client(to_all()).get(url).send().await.unwrap().status() {
            StatusCode::FORBIDDEN => Err(AppError::Forbidden),
            _ => Ok(()),
        }
    }
    let (a, b) = (Site::new().await, Site::new().await);
    let routes = Router::new().route("/", writes(&b, || StatusCode::FORBIDDEN));
    let url = serve(routes.layer(ServerLayer::new(&b.node))).await;
    let error = call(&a.node, &url).await.unwrap_err();
    assert!(matches!(error, AppError::Forbidden), "{error:?}");
    assert_eq!(commits(&b), 0);
}
