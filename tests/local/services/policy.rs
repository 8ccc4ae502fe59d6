//! Which requests get a token, and which replies are failures.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::http::{HeaderMap, Method, Request, StatusCode};
use axum::response::Redirect;
use axum::routing::any;
use dtm_core::{FullText, without_transaction};
use dtm_net::{ClientLayer, ReplyHead, ServerLayer, TOKEN_HEADER, TRANSACTION_HEADER};
use dtm_tests::site::Site;
use dtm_tests::{aborted, assert_says};
use parking_lot::Mutex;
use reqwest_middleware::ClientBuilder;
use tower::{Layer, ServiceExt};

use super::{client, commits, serve, to_all, writes};

/// A server that takes no part, and the headers of each request that it has had.
async fn third_party() -> (String, Arc<Mutex<Vec<HeaderMap>>>) {
    let seen = Arc::<Mutex<Vec<_>>>::default();
    let log = seen.clone();
    (serve(Router::new().fallback(async move |headers| log.lock().push(headers))).await, seen)
}

#[tokio::test]
async fn a_rule_makes_a_status_an_ordinary_answer() {
    fn is_failure(reply: &ReplyHead<'_>) -> bool {
        reply.is_error() && reply.status() != 404
    }
    let (a, b) = (Site::new().await, Site::new().await);
    let routes = Router::new()
        .route("/find", writes(&b, || (StatusCode::NOT_FOUND, [("dtm-error", "passed on")])))
        .route("/fail", writes(&b, || StatusCode::CONFLICT))
        .layer(ServerLayer::new(&b.node).failure_when(is_failure));
    let twice = routes.layer(ServerLayer::new(&b.node)).route("/bare", any(StatusCode::NOT_FOUND));
    let (url, lenient) = (serve(twice).await, client(to_all().failure_when(is_failure)));
    for (client, path, ending) in [
        (&lenient, "find", "committed"),
        (&lenient, "fail", "409"),
        (&lenient, "bare", "never joined"),
        (&client(to_all()), "find", "404"),
    ] {
        let txn = a.node.begin().await.unwrap();
        let _ = txn.scope(client.get(format!("{url}/{path}")).send()).await;
        assert_says!(
            txn.commit().await.map_or_else(|it| it.full_text(), |()| "committed".into()),
            ending
        );
    }
    assert_eq!(commits(&b), 1);
}

#[tokio::test]
async fn a_client_sends_its_hosts_nothing_without_a_transaction_and_no_token_to_others() {
    let (a, b) = (Site::new().await, Site::new().await);
    let routes = Router::new().route("/", writes(&b, || "done")).layer(ServerLayer::new(&b.node));
    let (url, (other, seen)) = (serve(routes.clone()).await, third_party().await);
    let policy = ClientLayer::new().hosts([&url, "*.internal"]).unwrap();
    let (caller, txn) = (client(policy.clone()), a.node.begin().await.unwrap());

    let spawned = txn.scope(async { tokio::spawn(caller.get(&url).send()).await }).await;
    assert_says!(spawned.unwrap().unwrap_err(), dtm_core::Error::NoTransaction);
    caller.get(&other).send().await.unwrap();
    txn.scope(caller.get(&other).send()).await.unwrap();
    assert!(seen.lock().iter().all(|it| !it.keys().any(|name| name.as_str().starts_with("dtm"))));
    txn.scope(caller.get(&url).send()).await.unwrap();

    let call = |uri| {
        let request = Request::get(uri).body(Body::empty()).unwrap();
        txn.scope(policy.layer(routes.clone()).oneshot(request))
    };
    call("http://Stock.Internal:81/").await.unwrap();
    assert_says!(call("/").await.unwrap_err(), "names no host", "with_origin");
    assert_eq!(commits(&b), 0);
    call("http://notinternal/").await.unwrap();
    assert_eq!(commits(&b), 1, "it was outside the transaction");
    txn.commit().await.unwrap();

    for bad in ["", "*", "a*b", "stock:port", "/path", "http://user:hush@stock"] {
        let error = ClientLayer::new().hosts([bad]).expect_err(bad).full_text();
        assert!(error.contains("NAME:PORT") && !error.contains("hush"), "{error}");
    }
}

#[tokio::test]
async fn every_request_of_a_transaction_has_the_same_header_to_hash_on() {
    let (a, (url, seen)) = (Site::new().await, third_party().await);
    let txn = a.node.begin().await.unwrap();
    let client = client(to_all().failure_when(|_| true));
    for _ in 0..2 {
        txn.scope(client.get(&url).send()).await.unwrap();
    }
    let seen = seen.lock();
    assert_ne!(seen[0][TOKEN_HEADER], seen[1][TOKEN_HEADER]);
    assert_eq!([0, 1].map(|at| &seen[at][TRANSACTION_HEADER]), [&txn.id().to_string(); 2]);
}

#[tokio::test]
async fn a_redirect_gets_a_new_token_and_no_token_leaves_the_origin() {
    let (a, b, (other, seen)) = (Site::new().await, Site::new().await, third_party().await);
    let (away, echo) =
        (other.clone(), async |method: Method, body: String| format!("{method} {body}"));
    let routes = Router::new()
        .route("/echo", any(echo))
        .route("/303", writes(&b, || Redirect::to("/echo")))
        .route("/308", writes(&b, || Redirect::permanent("/echo")))
        .route("/loop", any(async || Redirect::permanent("/loop")))
        .layer(ServerLayer::new(&b.node))
        .route("/early", any(async || Redirect::permanent("/308")))
        .route("/away", any(async move || Redirect::temporary(&away)));
    let url = serve(routes).await;
    let plain = client(ClientLayer::new().hosts([&url]).unwrap());
    for (path, heard) in [("303", "GET "), ("308", "POST data"), ("early", "POST data")] {
        let txn = a.node.begin().await.unwrap();
        let reply = txn.scope(plain.post(format!("{url}/{path}")).body("data").send()).await;
        assert_eq!(reply.unwrap().text().await.unwrap(), heard);
        txn.commit().await.unwrap();
    }
    assert_eq!(commits(&b), 3);

    for (path, why) in [("loop", "over 10 times"), ("away", "`hosts`")] {
        let txn = a.node.begin().await.unwrap();
        assert_says!(txn.scope(plain.get(format!("{url}/{path}")).send()).await.unwrap_err(), why);
    }
    assert!(seen.lock().is_empty());
    without_transaction(plain.get(format!("{url}/away")).send()).await.unwrap();
    assert!(!seen.lock()[0].contains_key(TOKEN_HEADER), "outside a transaction it is followed");

    let txn = a.node.begin().await.unwrap();
    let both = client(ClientLayer::new().hosts([&url, &other]).unwrap());
    let _ = txn.scope(both.get(format!("{url}/away")).bearer_auth("hush").send()).await;
    assert!(
        seen.lock()[1].contains_key(TOKEN_HEADER) && !seen.lock()[1].contains_key("authorization")
    );
    assert_says!(aborted(txn.end().await), "never joined");
}

#[tokio::test]
async fn a_call_that_fails_after_a_handler_redirected_it_aborts() {
    let (a, b, (other, _)) = (Site::new().await, Site::new().await, third_party().await);
    let routes = Router::new()
        .route("/shed", writes(&b, || Redirect::to("/busy")))
        .route("/away", writes(&b, move || Redirect::to(&other)))
        .layer(ServerLayer::new(&b.node))
        .route("/busy", any(StatusCode::SERVICE_UNAVAILABLE));
    let url = serve(routes).await;
    let client = client(ClientLayer::new().hosts([&url]).unwrap());
    for path in ["shed", "away"] {
        let txn = a.node.begin().await.unwrap();
        let reply = txn.scope(client.post(format!("{url}/{path}")).send()).await;
        assert!(!reply.is_ok_and(|reply| reply.status().is_success()));
        assert_says!(aborted(txn.end().await), "redirected it");
    }
}

#[tokio::test]
async fn a_redirect_that_leaves_work_undone_or_outside_is_an_error() {
    let (a, b) = (Site::new().await, Site::new().await);
    let routes = Router::new().route("/", writes(&b, || "done")).layer(ServerLayer::new(&b.node));
    let url = serve(routes.route("/old", any(async || Redirect::permanent("/")))).await;

    // reqwest cannot send a stream twice, so it hands the redirect back.
    let (txn, stream) = (a.node.begin().await.unwrap(), reqwest::Body::wrap("data".to_owned()));
    let call = client(to_all()).post(format!("{url}/old")).body(stream).send();
    assert_says!(txn.scope(call).await.unwrap_err(), "never joined");

    let to = url.clone();
    let unlisted = serve(Router::new().fallback(async move || Redirect::permanent(&to))).await;
    let txn = a.node.begin().await.unwrap();
    let call = client(ClientLayer::new().hosts([&url]).unwrap()).post(unlisted).send();
    assert_says!(format!("{:?}", txn.scope(call).await.unwrap_err()), "name both in `hosts`");
    assert_eq!(commits(&b), 0);
}

#[tokio::test]
async fn a_host_takes_part_only_if_both_of_two_layers_name_it() {
    let (a, (other, seen)) = (Site::new().await, third_party().await);
    let (any_host, one_host) = (to_all(), ClientLayer::new().hosts(["stock"]).unwrap());
    for [outer, inner] in [[&any_host, &one_host], [&one_host, &any_host]] {
        let client = ClientBuilder::from_client(client(outer.clone())).with(inner.clone()).build();
        let txn = a.node.begin().await.unwrap();
        txn.scope(client.get(&other).send()).await.unwrap();
        assert!(!seen.lock().pop().unwrap().contains_key(TOKEN_HEADER));
        txn.commit().await.unwrap();
    }
}

#[tokio::test]
async fn a_layer_with_no_hosts_sends_nothing() {
    let (a, (url, seen)) = (Site::new().await, third_party().await);
    let (txn, client) = (a.node.begin().await.unwrap(), client(ClientLayer::new()));
    assert_says!(txn.scope(client.get(&url).send()).await.unwrap_err(), "name them with `hosts`");
    assert_says!(client.get(&url).send().await.unwrap_err(), "name them with `hosts`");
    assert!(seen.lock().is_empty());
}

#[tokio::test]
async fn only_a_strict_client_refuses_a_call_that_is_meant_to_have_no_transaction() {
    let (url, seen) = third_party().await;
    let call = |layer: ClientLayer| without_transaction(client(layer).get(&url).send());
    assert_says!(call(to_all().strict()).await.unwrap_err(), dtm_core::Error::NoTransaction);
    call(to_all()).await.unwrap();
    assert_eq!(seen.lock().len(), 1);
}

#[tokio::test]
async fn a_redirect_that_reqwest_follows_by_itself_aborts_if_it_leaves_or_enters_the_hosts() {
    let (a, b) = (Site::new().await, Site::new().await);
    let routes = Router::new().route("/", writes(&b, || "done")).layer(ServerLayer::new(&b.node));
    let last = serve(routes).await;
    let to = last.clone();
    let first = serve(Router::new().fallback(async move || Redirect::temporary(&to))).await;
    for (hosts, ending) in [
        (&[&first][..], "`dtm_net::redirect_policy()`"),
        (&[&last], "name both in `hosts`"),
        (&[&first, &last], "committed"),
    ] {
        let client = ClientBuilder::new(reqwest::Client::builder().no_proxy().build().unwrap());
        let client = client.with(ClientLayer::new().hosts(hosts).unwrap()).build();
        let txn = a.node.begin().await.unwrap();
        let reply = txn.scope(client.get(&first).send()).await;
        assert_eq!(reply.is_ok(), ending == "committed");
        let ended = txn.commit().await;
        assert_says!(ended.map_or_else(|it| it.full_text(), |()| "committed".into()), ending);
    }
}
