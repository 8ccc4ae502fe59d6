//! `TransactionLayer`.

use axum::Router;
use axum::http::StatusCode;
use axum::routing::any;
use dtm_core::{AbortKind, Isolation, current};
use dtm_net::{ClientLayer, ReplyHead, ServerLayer, TransactionLayer};
use dtm_tests::mock::{Act, work};
use dtm_tests::site::Site;
use dtm_tests::{aborted, assert_says};
use tower::ServiceExt;

use super::{client, commits, get, serve};

/// A handler that needs a transaction, and answers with the status that its path names.
fn routes(site: &Site) -> Router {
    let store = site.store.clone();
    let handler = async move |axum::extract::Path(status)| {
        work(&current().unwrap(), &[&store]).await;
        StatusCode::from_u16(status).unwrap()
    };
    Router::new().route("/{status}", any(handler))
}

/// The layer on each side of `ServerLayer`, and on both.
fn each_order(site: &Site, layer: &TransactionLayer) -> [Router; 3] {
    let server = ServerLayer::new(&site.node);
    let inside = routes(site).layer(layer.clone()).layer(server.clone());
    [inside.clone(), routes(site).layer(server).layer(layer.clone()), inside.layer(layer.clone())]
}

#[tokio::test]
async fn the_status_ends_the_transaction_before_the_response_is_sent() {
    let site = Site::new().await;
    let layer = TransactionLayer::new(&site.node);
    for app in each_order(&site, &layer).into_iter().chain([routes(&site).layer(layer.clone())]) {
        for (status, more) in [(201, 1), (303, 1), (404, 0), (500, 0)] {
            let before = commits(&site);
            let response = app.clone().oneshot(get(&format!("/{status}"))).await.unwrap();
            assert_eq!((response.status().as_u16(), commits(&site)), (status, before + more));
            assert!(site.node.unfinished().is_empty());
        }
    }
}

#[tokio::test]
async fn a_commit_that_fails_replaces_the_response() {
    let site = Site::new().await;
    let default = TransactionLayer::new(&site.node);
    let changed =
        default.clone().retryable_status(StatusCode::CONFLICT).aborted_status(StatusCode::GONE);
    let changed = changed.in_doubt_status(StatusCode::ACCEPTED);
    for (act, word, statuses) in [
        (Act::Veto(AbortKind::PartSerial), "retryable", [503, 409]),
        (Act::Veto(AbortKind::Integrity), "aborted", [500, 410]),
        (Act::Unknowable, "in-doubt", [500, 202]),
    ] {
        for (layer, status) in [&default, &changed].into_iter().zip(statuses) {
            site.store.next("one_phase", act.clone());
            let response = routes(&site).layer(layer.clone()).oneshot(get("/200")).await.unwrap();
            assert!(response.status() == status && response.headers()["dtm-outcome"] == word);
            assert_eq!(response.headers().contains_key("retry-after"), word == "retryable");
        }
    }
    let conflicted = async || {
        current().unwrap().doom(AbortKind::Serialization);
        StatusCode::INTERNAL_SERVER_ERROR
    };
    let app = Router::new().route("/", any(conflicted)).layer(default);
    assert_eq!(app.oneshot(get("/")).await.unwrap().status(), 503);
}

#[tokio::test]
async fn a_plain_route_fails_with_its_status_whatever_type_the_request_claims() {
    let (site, mut request) = (Site::new().await, get("/200"));
    request.headers_mut().insert("content-type", "application/grpc".parse().unwrap());
    site.store.next("one_phase", Act::Veto(AbortKind::Integrity));
    let app = routes(&site).layer(TransactionLayer::new(&site.node));
    assert_eq!(app.oneshot(request).await.unwrap().status(), 500);
}

#[tokio::test]
async fn it_joins_a_callers_transaction_on_either_side_of_the_server_layer_with_its_own_rule() {
    let (a, b) = (Site::new().await, Site::new().await);
    let is_failure = |reply: &ReplyHead<'_>| reply.status().is_server_error();
    let client = client(ClientLayer::new().failure_when(is_failure));
    for app in each_order(&b, &TransactionLayer::new(&b.node).failure_when(is_failure)) {
        let (url, txn, before) = (serve(app).await, a.node.begin().await.unwrap(), commits(&b));
        let id = txn.id();
        txn.scope(client.get(format!("{url}/404")).send()).await.unwrap();
        assert_eq!(commits(&b), before);
        txn.commit().await.unwrap();
        assert!(b.store.has(id));
    }
    for app in each_order(&b, &TransactionLayer::new(&b.node).isolation(Isolation::Serializable)) {
        let (url, txn) = (serve(app).await, a.node.begin().await.unwrap());
        let _ = txn.scope(client.get(format!("{url}/200")).send()).await;
        assert_says!(aborted(txn.end().await), "needs the isolation");
    }
}

#[tokio::test]
async fn no_header_or_path_takes_a_request_out_of_its_transaction() {
    let site = Site::new().await;
    let app = Router::new()
        .route("/{org}/{team}/members", super::writes(&site, || StatusCode::FORBIDDEN));
    let app = app.layer(TransactionLayer::new(&site.node));
    let mut with_token = get("/acme/admin/members");
    with_token.headers_mut().insert(dtm_net::TOKEN_HEADER, "x".parse().unwrap());
    for (request, status) in [(with_token, 400), (get("/dtm/admin/members"), 403)] {
        assert_eq!(app.clone().oneshot(request).await.unwrap().status(), status);
        assert_eq!(commits(&site), 0);
    }
}
