//! Where the default transaction goes, whatever the order and number of layers.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use axum::Router;
use axum::extract::Request;
use axum::http::Response;
use axum::middleware::{Next, from_fn};
use dtm_core::rm::{Ack, Context, Declared, Participant, ResourceManager, Vote};
use dtm_core::{Node, current, without_transaction};
use dtm_net::ServerLayer;
use dtm_tests::mock::Mock;
use dtm_tests::site::Site;
use dtm_tests::{node, soon};
use tower::buffer::Buffer;
use tower::limit::ConcurrencyLimit;
use tower::{Layer, Service, ServiceExt, service_fn};

use super::{client, commits, get, serve, to_all, write, writes};

async fn sites() -> (Site, Site, Router) {
    let (a, b) = (Site::new().await, Site::new().await);
    let routes = Router::new().route("/", writes(&b, || "done")).layer(ServerLayer::new(&b.node));
    (a, b, routes)
}

#[tokio::test]
async fn layers_that_are_applied_twice_act_once() {
    let (a, b, inner) = sites().await;
    let moves = from_fn(async |request: Request, next: Next| {
        tokio::spawn(next.run(request)).await.unwrap()
    });
    let forgets = from_fn(async |_: Request, next: Next| next.run(get("/")).await);
    let stacks = [inner.clone(), inner.clone().layer(moves), inner.layer(forgets)];
    for (before, stack) in stacks.into_iter().enumerate() {
        let url = serve(Router::new().merge(stack).layer(ServerLayer::new(&b.node))).await;
        let twice = reqwest_middleware::ClientBuilder::from_client(client(to_all()));
        let twice = twice.with(to_all()).build();
        let (undone, kept) = (a.node.begin().await.unwrap(), a.node.begin().await.unwrap());
        for txn in [&undone, &kept] {
            txn.scope(twice.get(&url).send()).await.unwrap().error_for_status().unwrap();
        }
        undone.abort().await;
        assert_eq!(commits(&b), before);
        kept.commit().await.unwrap();
        assert_eq!(commits(&b), before + 1);
    }
}

#[tokio::test]
async fn a_call_belongs_to_the_transaction_in_which_it_runs() {
    let (a, b, routes) = sites().await;
    // A buffer sends each request at once, as a tonic channel does.
    let mut eager = to_all().layer(Buffer::new(routes.clone(), 4));
    let mut buffered = Buffer::new(to_all().layer(routes.clone()), 4);
    let mut twice = to_all().layer(to_all().layer(routes));
    let txn = a.node.begin().await.unwrap();

    txn.scope(eager.ready().await.unwrap().call(get("/"))).await.unwrap();
    txn.scope(buffered.ready().await.unwrap().call(get("/"))).await.unwrap();
    txn.scope(twice.call(get("/"))).await.unwrap();
    eager.ready().await.unwrap();
    txn.scope(async { tokio::spawn(eager.call(get("/"))).await }).await.unwrap().unwrap();
    assert_eq!(commits(&b), 0);

    eager.ready().await.unwrap();
    txn.scope(async { without_transaction(eager.call(get("/"))).await }).await.unwrap();
    assert_eq!(commits(&b), 1, "the call that was taken out of the transaction");
    txn.check().unwrap();
    txn.abort().await;
    assert_eq!(commits(&b), 1);
}

#[tokio::test]
async fn calls_that_are_made_together_keep_to_an_inner_limit() {
    let (a, b, routes) = sites().await;
    let mut limited = to_all().layer(ConcurrencyLimit::new(routes, 1));
    let (txn, mut calls) = (a.node.begin().await.unwrap(), Vec::new());
    for _ in 0..5 {
        ServiceExt::<Request>::ready(&mut limited).await.unwrap();
        calls.push(txn.scope(limited.call(get("/"))));
    }
    for call in Vec::from_iter(calls.into_iter().map(tokio::spawn)) {
        soon(call).await.unwrap().unwrap();
    }
    txn.commit().await.unwrap();
    assert_eq!(commits(&b), 1);
}

#[tokio::test]
async fn calls_that_wait_for_an_inner_limit_are_woken_one_at_a_time() {
    const CALLS: usize = 200;
    let slow = service_fn(async |_: Request| {
        tokio::task::yield_now().await;
        Ok::<_, Infallible>(Response::new(String::new()))
    });
    let (mut limited, polls) =
        (to_all().layer(ConcurrencyLimit::new(slow, 1)), Arc::new(AtomicUsize::new(0)));
    let calls = Vec::from_iter((0..CALLS).map(|_| {
        let (mut call, polls) = (limited.call(get("http://elsewhere/")), polls.clone());
        tokio::spawn(std::future::poll_fn(move |cx| {
            polls.fetch_add(1, Relaxed);
            call.as_mut().poll(cx)
        }))
    }));
    for call in calls {
        soon(call).await.unwrap().unwrap();
    }
    assert!(polls.load(Relaxed) < 10 * CALLS, "{polls:?}");
}

#[tokio::test]
async fn a_managers_calls_have_no_default_transaction() {
    /// Its commit does transactional work of its own.
    struct Relay(Node, Declared<Mock>);

    impl Participant for Relay {
        type State = ();

        fn name(&self) -> &str {
            "relay"
        }
    }

    #[dtm_core::async_trait]
    impl ResourceManager for Relay {
        async fn prepare(&self, _: &Context, (): &mut ()) -> Vote {
            current().map_or(Vote::Listening, |_| panic!("it has its caller's transaction"))
        }

        async fn commit(&self, _: &Context, _: Option<&mut ()>) -> Ack {
            write(&self.0, &self.1).await.map_or_else(Ack::remember, |()| Ack::Forget)
        }

        async fn abort(&self, _: &Context, _: Option<&mut ()>) -> Ack {
            Ack::Forget
        }

        async fn recover(&self) -> Result<Vec<String>, dtm_core::BoxError> {
            current().map_or(Ok(Vec::new()), |_| Err("it has its caller's transaction".into()))
        }
    }

    let (_folder, node) = node().await;
    let (store, outer) = (Mock::new("store").on(&node).await, node.begin().await.unwrap());
    let inner = async {
        let relay = node.declare(Relay(node.clone(), store.clone())).await.unwrap();
        let inner = node.begin().await.unwrap();
        drop(relay.join(&inner).await.unwrap());
        inner.commit().await.unwrap();
    };
    outer.scope(inner).await;
    outer.abort().await;
    assert_eq!(store.store().committed.len(), 1);
}
