//! A call has succeeded only when its whole reply has.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use axum::Router;
use axum::body::{Body, Bytes};
use axum::http::{HeaderMap, Response};
use axum::routing::any;
use dtm_core::{AbortKind, Unsynced};
use dtm_net::{Link, ServerLayer, TOKEN_HEADER, TransactionLayer};
use dtm_tests::site::Site;
use dtm_tests::{aborted, assert_says, ms, waits};
use futures::{FutureExt, StreamExt, stream};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tower::util::Either;
use tower::{Layer, ServiceExt, service_fn};

use super::{client, commits, get, serve, to_all, write, writes};

type Part = std::io::Result<Frame<Bytes>>;

/// Some data, and after a pause `last`.
fn ending_in(last: impl Future<Output = Part> + Send + 'static) -> Body {
    let late = async {
        tokio::time::sleep(ms(30)).await;
        last.await
    };
    let first = stream::iter([Ok(Frame::data("first".into()))]);
    Body::new(StreamBody::new(first.chain(stream::once(late))))
}

fn broken() -> Body {
    ending_in(async { Err(std::io::ErrorKind::Other.into()) })
}

fn unavailable() -> Body {
    let trailers = HeaderMap::from_iter([("grpc-status".parse().unwrap(), 14.into())]);
    ending_in(async { Ok(Frame::trailers(trailers)) })
}

#[tokio::test]
async fn each_layer_alone_sees_a_failure_in_the_trailers_or_the_body() {
    let (a, b) = (Site::new().await, Site::new().await);
    for (body, why) in [(unavailable as fn() -> Body, "gRPC status 14"), (broken, "in the body")] {
        let callee = ServerLayer::new(&b.node).layer(writes(&b, body));
        let (txn, mut request) = (a.node.begin().await.unwrap(), get("/"));
        let token = txn.add_branch().unwrap().to_string();
        request.headers_mut().insert(TOKEN_HEADER, token.parse().unwrap());
        let _ = callee.oneshot(request).await.unwrap().collect().await;
        assert_says!(aborted(txn.end().await), "a handler", why);

        let node = b.node.clone();
        let by_hand = any(async move |headers: HeaderMap| {
            let token = headers[TOKEN_HEADER].to_str().unwrap().parse().unwrap();
            node.start_branch::<Unsynced>(token).await.unwrap().leave();
            body()
        });
        let caller = to_all().layer(Router::new().route("/", by_hand));
        let txn = a.node.begin().await.unwrap();
        let _ = txn.scope(caller.oneshot(get("/"))).await.unwrap().collect().await;
        assert_says!(aborted(txn.end().await), "a call failed", why);
    }
    assert_eq!(commits(&b), 0);
}

#[tokio::test]
async fn a_body_that_fails_or_is_given_up_aborts_and_one_that_is_not_read_commits() {
    let (a, b) = (Site::new().await, Site::new().await);
    let sized = || {
        let body = ending_in(async { Ok(Frame::data("last".into())) });
        Response::builder().header("content-length", 9).body(body).unwrap()
    };
    let routes = Router::new()
        .route("/broken", writes(&b, broken))
        .route("/endless", writes(&b, || ending_in(std::future::pending())))
        .route("/sized", writes(&b, sized))
        .route("/large", writes(&b, || "x".repeat(8 << 20)));
    let (url, client) = (serve(routes.layer(ServerLayer::new(&b.node))).await, client(to_all()));
    let call = async |method: &str, path: &str| {
        let txn = a.node.begin().await.unwrap();
        let request = client.request(method.parse().unwrap(), format!("{url}{path}"));
        (txn.scope(request.send()).await.unwrap(), txn)
    };

    let (reply, txn) = call("GET", "/broken").await;
    reply.text().await.unwrap_err();
    txn.check().unwrap_err();
    let (reply, txn) = call("GET", "/endless").await;
    assert!(waits(reply.text()).await);
    assert_eq!(aborted(txn.end().await).kind(), AbortKind::CommFail);
    let (_unread, txn) = call("GET", "/endless").await;
    txn.commit().await.unwrap_err();
    assert_eq!(commits(&b), 0);

    let (reply, txn) = call("GET", "/sized").await;
    assert_eq!(reply.url().path(), "/sized");
    assert_eq!(reply.text().await.unwrap(), "firstlast");
    txn.commit().await.unwrap();
    for (method, path) in [("GET", "/large"), ("HEAD", "/endless")] {
        let (reply, txn) = call(method, path).await;
        drop(reply);
        txn.commit().await.unwrap();
    }
    assert_eq!(commits(&b), 3);
}

#[tokio::test]
async fn work_in_a_streamed_body_is_in_the_transaction() {
    let (a, b) = (Site::new().await, Site::new().await);
    let (node, store) = (b.node.clone(), b.store.clone());
    let lazy = any(async move || {
        ending_in(async move {
            write(&node, &store).await.unwrap();
            Ok(Frame::data("last".into()))
        })
    });
    let url = serve(Router::new().route("/", lazy).layer(ServerLayer::new(&b.node))).await;
    let txn = a.node.begin().await.unwrap();
    txn.scope(client(to_all()).get(url).send()).await.unwrap().text().await.unwrap();
    assert_eq!(commits(&b), 0);
    txn.commit().await.unwrap();
    assert_eq!(commits(&b), 1);
}

#[tokio::test]
async fn a_refusal_is_an_error_at_the_caller_and_a_warning_on_the_callee() {
    let lines = dtm_tests::lines::Lines::default();
    let _collecting = lines.collect();
    let (a, b) = (Site::new().await, Site::with(Link::builder().secret("another")).await);
    let routes = Router::new().route("/", writes(&b, || "done")).layer(ServerLayer::new(&b.node));
    let url = serve(routes).await;
    let lenient = client(to_all().failure_when(|_| false));
    for client in [client(to_all()), lenient] {
        let txn = a.node.begin().await.unwrap();
        let error = txn.scope(client.get(&url).send()).await.unwrap_err();
        assert_says!(error, "could not join", "the same secret");
    }
    assert_says!(lines.with("could not join")[0], "WARN", "not authentic");
    assert_eq!(commits(&b), 0);
}

#[tokio::test]
async fn a_grpc_reply_that_ends_with_no_status_has_failed() {
    let (a, b) = (Site::new().await, Site::new().await);
    for (kind, whole) in [("application/grpc", false), ("application/grpc-web", true)] {
        let reply =
            move || ([("content-type", kind)], ending_in(async { Ok(Frame::data("".into())) }));
        let caller = to_all().layer(ServerLayer::new(&b.node).layer(writes(&b, reply)));
        let txn = a.node.begin().await.unwrap();
        txn.scope(caller.oneshot(get("/"))).await.unwrap().collect().await.unwrap();
        assert_eq!(txn.commit().await.is_ok(), whole, "{kind}");
    }
}

#[tokio::test]
async fn work_in_a_streamed_request_is_in_the_transaction() {
    let (a, b) = (Site::new().await, Site::new().await);
    let working = || {
        let (node, store) = (a.node.clone(), a.store.clone());
        // Shared, since reqwest takes only a body that is `Sync`.
        let work = async move { write(&node, &store).await.unwrap() }.boxed().shared();
        StreamBody::new(stream::once(work).map(|()| Part::Ok(Frame::data("row".into()))))
    };
    let spawns = any(async |body: Body| _ = tokio::spawn(body.collect()).await);
    let routes = Router::new().route("/", spawns).layer(ServerLayer::new(&b.node));
    let (url, txn) = (serve(routes.clone()).await, a.node.begin().await.unwrap());

    let call = client(to_all()).post(url).body(reqwest::Body::wrap(working())).send();
    txn.scope(call).await.unwrap();
    let call = to_all().layer(routes).oneshot(get("/").map(|_| Body::new(working())));
    txn.scope(call).await.unwrap();
    assert_eq!(commits(&a), 0);
    txn.commit().await.unwrap();
    assert_eq!(commits(&a), 1);
}

/// A type of body that the layers cannot know, and that has no default.
struct Own(Body);

impl http_body::Body for Own {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        Pin::new(&mut self.0).poll_frame(cx)
    }
}

#[tokio::test]
async fn a_body_of_any_type_works_in_the_transaction_and_can_abort_it() {
    let (a, b) = (Site::new().await, Site::new().await);
    for (fails, per_request) in [(true, false), (true, true), (false, false), (false, true)] {
        let (node, store, before) = (b.node.clone(), b.store.clone(), commits(&b));
        let handler = service_fn(move |_| {
            let (node, store) = (node.clone(), store.clone());
            let body = ending_in(async move {
                write(&node, &store).await.unwrap();
                if fails {
                    Err(std::io::ErrorKind::Other.into())
                } else {
                    Ok(Frame::data("last".into()))
                }
            });
            std::future::ready(Ok::<_, Infallible>(Response::new(Own(body))))
        });
        let callee = match per_request {
            true => Either::Left(TransactionLayer::new(&b.node).layer(handler)),
            false => Either::Right(ServerLayer::new(&b.node).layer(handler)),
        };
        let txn = a.node.begin().await.unwrap();
        let reply = txn.scope(to_all().layer(callee).oneshot(get("/"))).await.unwrap();
        assert_eq!(reply.collect().await.is_err(), fails);
        assert_eq!(commits(&b), before, "its work committed by itself");
        assert_eq!(txn.commit().await.is_err(), fails);
        assert_eq!(commits(&b), before + usize::from(!fails));
    }
}
