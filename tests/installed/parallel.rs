//! Tests that run at once, and each install a node.

use std::sync::Barrier;

use axum::Router;
use axum::body::Body;
use axum::http::Request;
use axum::routing::any;
use dtm_core::rm::Declared;
use dtm_core::testing::TestNode;
use dtm_core::{Error, Node, current, transactional};
use dtm_net::{ServerLayer, TransactionLayer};
use dtm_tests::assert_says;
use dtm_tests::mock::Mock;
use tokio::runtime::Runtime;
use tower::ServiceExt;

#[transactional]
async fn write(store: &Declared<Mock>) -> Result<(), Error> {
    store.join(&current()?).await.map(drop)
}

#[test]
fn each_runtime_keeps_its_own_node_also_in_spawned_tasks() {
    let all_installed = Barrier::new(4);
    let test = async || {
        let (_folder, node) = dtm_tests::node().await;
        let store = Mock::new("store").on(&node).await;
        node.install();
        all_installed.wait();
        write(&store).await.unwrap();
        tokio::spawn(async move { write(&store).await }).await.unwrap().unwrap();
    };
    std::thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| Runtime::new().unwrap().block_on(test()));
        }
    });
}

#[test]
fn a_handler_on_another_runtime_gets_the_node_that_is_carried_to_it_and_never_a_guess() {
    let [first, second, handlers] = [(); 3].map(|()| Runtime::new().unwrap());
    let nodes = [&first, &second].map(|runtime| runtime.block_on(TestNode::start()).unwrap());
    let default = async || Node::installed().map(|node| node.log_id());
    handlers.block_on(async {
        assert_says!(default().await.unwrap_err(), "several nodes", "`node.scope(..)`");
        for node in &nodes {
            let own = node.log_id();
            assert_eq!(node.scope(default()).await.unwrap(), own);
            assert_eq!(node.begin().await.unwrap().scope(default()).await.unwrap(), own);

            let handler = async move || {
                assert_eq!(dtm_core::without_transaction(default()).await.unwrap(), own);
            };
            let routes = Router::new().route("/", any(handler));
            let served = routes.clone().layer(ServerLayer::new(node));
            for app in [served, routes.layer(TransactionLayer::new(node))] {
                assert_eq!(app.oneshot(Request::new(Body::empty())).await.unwrap().status(), 200);
            }
        }
    });
}
