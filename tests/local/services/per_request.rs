//! `TransactionLayer`.

use axum::Router;
use axum::http::StatusCode;
use axum::routing::any;
use dtm_core::kit::Trouble;
use dtm_core::{AbortKind, Isolation, current};
use dtm_lock::{LockManager, Mode};
use dtm_net::{ReplyHead, ServerLayer, TransactionLayer};
use dtm_tests::mock::{Act, work};
use dtm_tests::site::Site;
use dtm_tests::{aborted, assert_says, eventually, ms, soon};
use tower::ServiceExt;

use super::{client, commits, get, serve, to_all};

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
    let client = client(to_all().failure_when(is_failure));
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

#[tokio::test]
async fn a_request_that_no_handler_answers_has_an_error_status_whatever_type_it_claims() {
    let site = Site::new().await;
    let (server, layer) = (ServerLayer::new(&site.node), TransactionLayer::new(&site.node));
    let ask = async |app: Router, token: Option<&str>| {
        let mut request = get("/200");
        request.headers_mut().insert("content-type", "application/grpc".parse().unwrap());
        request.headers_mut().extend(token.map(|it| (dtm_net::TOKEN_HEADER, it.parse().unwrap())));
        let response = app.oneshot(request).await.unwrap();
        assert_ne!(response.headers()["grpc-status"], "0");
        response.status()
    };
    assert_eq!(ask(routes(&site).layer(server.clone()), Some("x")).await, 400);
    let demanding = routes(&site).layer(layer.clone().isolation(Isolation::Serializable));
    assert_eq!(ask(demanding.layer(layer.clone()), None).await, 500);
    server.drain().await;
    assert_eq!(ask(routes(&site).layer(server), None).await, 503);
    site.node.shutdown().await;
    assert_eq!(ask(routes(&site).layer(layer), None).await, 503);
}

#[tokio::test]
async fn a_request_that_outlasts_the_timeout_keeps_its_reply_unless_it_needed_the_transaction() {
    let site = Site::new().await;
    for step in ["nothing", "store", "lock", "hook", "branch", "late store"] {
        let store = site.store.clone();
        let handler = async move || {
            let (txn, locks) = (current().unwrap(), LockManager::new());
            match step {
                "store" => drop(store.join(&txn).await),
                "lock" => drop(async { locks.owner_for(&txn)?.lock("a", Mode::EX).await }.await),
                "hook" => drop(txn.before_commit(async |_| Ok(()))),
                "branch" => drop(txn.add_branch()),
                _ => {}
            }
            assert!(!soon(txn.outcome()).await.unwrap().is_commit());
            if step == "late store" {
                let elsewhere = async move { store.join(&txn).await.is_err() };
                assert!(tokio::spawn(elsewhere).await.unwrap());
            }
            StatusCode::CREATED
        };
        let layer = TransactionLayer::new(&site.node).timeout(ms(50));
        let response = Router::new().route("/", any(handler)).layer(layer).oneshot(get("/")).await;
        assert_eq!(response.unwrap().status(), if step == "nothing" { 201 } else { 500 }, "{step}");
    }
}

#[tokio::test]
async fn a_request_that_is_dropped_during_its_commit_still_commits() {
    let site = Site::new().await;
    let gate = site.store.hold("one_phase");
    tokio::select! {
        _ = routes(&site).layer(TransactionLayer::new(&site.node)).oneshot(get("/200")) => {
            panic!("it answered before its commit");
        }
        () = site.store.called("one_phase") => gate.open(),
    }
    eventually!(commits(&site) == 1);
}

#[tokio::test]
async fn a_conflict_that_a_store_finds_only_as_it_rolls_back_is_retryable() {
    let site = Site::new().await;
    let (store, gate) = (site.store.clone(), site.store.hold("abort"));
    let handler = async move || {
        let txn = current().unwrap();
        work(&txn, &[&store]).await;
        tokio::spawn(async move {
            store.called("abort").await;
            Trouble::of(&txn).note_failure(AbortKind::PartSerial.into());
            gate.open();
        });
        StatusCode::INTERNAL_SERVER_ERROR
    };
    let app = Router::new().route("/", any(handler)).layer(TransactionLayer::new(&site.node));
    assert_eq!(app.oneshot(get("/")).await.unwrap().status(), 503);
}

#[tokio::test]
async fn a_conflict_behind_a_handlers_failure_is_retryable_in_grpc_and_for_a_caller() {
    let (a, b) = (Site::new().await, Site::new().await);
    let conflicted = async || {
        Trouble::of(&current().unwrap()).note_failure(AbortKind::PartSerial.into());
        tonic::Status::internal("").into_http::<String>()
    };
    let routes = Router::new().route("/", any(conflicted));
    let own = routes.clone().layer(TransactionLayer::new(&b.node));
    let mut request = get("/");
    request.headers_mut().insert("content-type", "application/grpc".parse().unwrap());
    let response = own.clone().oneshot(request).await.unwrap();
    assert!(response.status() == 200 && response.headers()["grpc-status"] == "10");

    let txn = b.node.begin().await.unwrap();
    txn.scope(own.oneshot(get("/"))).await.unwrap();
    assert!(aborted(txn.end().await).is_retryable());

    let url = serve(routes.layer(ServerLayer::new(&b.node))).await;
    let txn = a.node.begin().await.unwrap();
    txn.scope(client(to_all()).get(url).send()).await.unwrap();
    assert!(aborted(txn.end().await).is_retryable());
}
