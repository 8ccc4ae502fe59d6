//! Stopping a service while its work goes on.

use std::convert::Infallible;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::routing::any;
use dtm_core::without_transaction;
use dtm_net::{Link, ServerLayer, XaGateway};
use dtm_tests::mock::{Act, work};
use dtm_tests::site::{SECRET, Site, own_address};
use dtm_tests::{eventually, ms, node, soon, waits};
use futures::stream;
use http_body_util::BodyExt;
use tokio::sync::{Barrier, oneshot};
use tower::{Layer, ServiceExt};

use super::{client, commits, get, serve, to_all, writes};

#[tokio::test]
async fn a_callee_that_is_shutting_down_still_confirms_the_commit() {
    let (a, b) = (Site::new().await, Site::new().await);
    let txn = a.node.begin().await.unwrap();
    work(&txn, &[&a.store]).await;
    b.call(&txn, &[]).await;
    b.store.next("commit", Act::Stall(ms(20)));
    let mut stopping = Box::pin(b.node.shutdown());
    assert!(waits(&mut stopping).await);
    let reference = txn.clone();
    txn.commit().await.unwrap();
    assert!(reference.is_delivered() && b.store.has(reference.id()));
    soon(stopping).await;
}

#[tokio::test]
async fn requests_that_are_draining_call_other_services_and_commit() {
    let stock = Site::new().await;
    let routes = Router::new().route("/", writes(&stock, || "done"));
    let stock_url = serve(routes.layer(ServerLayer::new(&stock.node))).await;
    for (before, mounted) in [false, true].into_iter().enumerate() {
        let ((_folder, node), address) = (node().await, own_address());
        let (link, gate) = (Link::builder().secret(SECRET), Arc::new(Barrier::new(2)));
        let own = match mounted {
            true => link.advertise(address.to_string()).mount(&node).unwrap().1,
            false => link.listen(&node, "127.0.0.1:0").await.map(|_| Router::new()).unwrap(),
        };
        let state = (node.clone(), gate.clone(), stock_url.clone());
        let order = any(async move || {
            let (node, gate, url) = state;
            gate.wait().await;
            gate.wait().await;
            let txn = node.begin().await.unwrap();
            txn.scope(client(to_all()).get(url).send()).await.unwrap();
            format!("{:?}", txn.commit().await)
        });

        let (layer, (stop, signal)) = (ServerLayer::new(&node), oneshot::channel());
        let routes = own.route("/", order).route("/ready", any("yes")).layer(layer.clone());
        let listener = tokio::net::TcpListener::bind(address).await.unwrap();
        let server = axum::serve(listener, routes).with_graceful_shutdown(async move {
            signal.await.unwrap();
            layer.drain().await;
            node.shutdown().await;
        });
        let server = tokio::spawn(server.into_future());

        let get = |path| {
            without_transaction(client(to_all()).get(format!("http://{address}/{path}")).send())
        };
        let draining = tokio::spawn(get(""));
        gate.wait().await;
        stop.send(()).unwrap();
        eventually!(get("ready").await.unwrap().status() == 503);
        gate.wait().await;
        assert_eq!(draining.await.unwrap().unwrap().text().await.unwrap(), "Ok(())");
        assert_eq!(commits(&stock), before + 1);
        soon(server).await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn a_drain_serves_the_transactions_that_are_here_and_refuses_new_ones() {
    let (a, b) = (Site::new().await, Site::new().await);
    let (layer, client) = (ServerLayer::new(&b.node), client(to_all()));
    let url = serve(Router::new().route("/", writes(&b, || "done")).layer(layer.clone())).await;
    let (old, new) = (a.node.begin().await.unwrap(), a.node.begin().await.unwrap());
    old.scope(client.get(&url).send()).await.unwrap();
    soon(layer.drain()).await;
    new.scope(client.get(&url).send()).await.unwrap_err();
    new.check().expect("it can try another replica");
    old.scope(client.get(&url).send()).await.unwrap();
    old.commit().await.unwrap();
    assert_eq!(commits(&b), 1);
}

#[tokio::test]
async fn a_drain_waits_for_a_streamed_reply() {
    let site = Site::new().await;
    let layer = ServerLayer::new(&site.node);
    let lazy = any(async || Body::from_stream(stream::iter([Ok::<_, Infallible>("row")])));
    let reply = layer.layer(lazy).oneshot(get("/")).await.unwrap();
    assert!(waits(layer.drain()).await);
    reply.collect().await.unwrap();
    soon(layer.drain()).await;
}

#[tokio::test]
async fn a_drain_sends_grpc_elsewhere_and_lets_a_coordinator_finish() {
    let site = Site::new().await;
    let layer = ServerLayer::new(&site.node);
    let gateway = XaGateway::new(&site.node, "a-token-for-the-tests").unwrap().into_router();
    let routes = layer.layer(gateway);
    layer.drain().await;
    let reply = routes.clone().oneshot(get("/dtm/xa/v1/openapi.json")).await.unwrap();
    assert_eq!(reply.status(), 200);
    let mut request = get("/");
    request.headers_mut().insert("content-type", "application/grpc".parse().unwrap());
    assert_eq!(routes.oneshot(request).await.unwrap().headers()["grpc-status"], "14");
}
