//! A repeat gets the first response, and its work is done once.

use axum::body::{Body, to_bytes};
use axum::http::{Request, StatusCode};
use axum::{Router, routing::post};
use dtm_core::{Node, current};
use dtm_net::{IdempotencyLayer, TransactionLayer, User};
use dtm_rm::Responses;
use dtm_tests::rig::{Database, Store};
use dtm_tests::{eventually, ms};
use tower::ServiceExt;

/// The status, the body, and whether it is a replay.
type Reply = (u16, String, bool);

/// Its handler adds a row. It answers with its transaction's id, or fails as the body says.
fn routes(node: &Node, store: &Store, responses: Responses) -> Router {
    let store = store.clone();
    let handler = async move |body: String| {
        let txn = current().unwrap();
        store
            .execute(&txn, &format!("insert into t (id) values ({})", fastrand::u32(..1 << 30)))
            .await
            .unwrap();
        tokio::time::sleep(ms(30)).await;
        match &*body {
            "fail" => (StatusCode::CONFLICT, "no".into()),
            "large" => (StatusCode::OK, "x".repeat((1 << 20) + 1)),
            _ => (StatusCode::CREATED, txn.id().to_string()),
        }
    };
    Router::new().route("/orders", post(handler)).layer(IdempotencyLayer::new(node, responses))
}

async fn send(routes: &Router, user: Option<&str>, key: &str, body: &str) -> Reply {
    let mut request = Request::post("/orders").header("idempotency-key", key);
    if let Some(user) = user {
        request = request.extension(User(user.into()));
    }
    let response =
        routes.clone().oneshot(request.body(Body::from(body.to_owned())).unwrap()).await.unwrap();
    let (head, body) = response.into_parts();
    let text = String::from_utf8(to_bytes(body, 999).await.unwrap().into()).unwrap();
    (head.status.as_u16(), text, head.headers.contains_key("idempotent-replayed"))
}

async fn responses(store: &Store) -> Responses {
    match store {
        Store::Postgres(store) => store.responses().await,
        Store::MySql(store) => store.responses().await,
        Store::Sqlite(store) => store.responses().await,
        Store::DieselPostgres(store) => store.responses().await,
        Store::DieselMySql(store) => store.responses().await,
        Store::TokioPostgres(store) => store.responses().await,
    }
    .unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn on_each_store_and_across_replicas() {
    let folder = tempfile::tempdir().unwrap();
    let lite = format!("sqlite:{}/db?mode=rwc", folder.path().display());
    for url in [Database::new("postgres").await.url, Database::new("mariadb").await.url, lite] {
        let (node, other) = (Node::new("shop"), Node::new("shop"));
        let store = Store::declare(&node, "db", &url, 8).await.unwrap();
        let mut replicas = [(); 2].map(|()| Router::new());
        replicas[0] = routes(&node, &store, responses(&store).await);
        replicas[1] = if url.starts_with("sqlite") {
            store.send_plain("create table t (id int)").await.unwrap();
            replicas[0].clone().layer(TransactionLayer::new(&node))
        } else {
            let store = Store::declare(&other, "db", &url, 8).await.unwrap();
            routes(&other, &store, responses(&store).await).layer(TransactionLayer::new(&other))
        };
        let count = async || store.send_plain("select id from t").await.unwrap().len();

        let all = (0..6).map(|at| send(&replicas[at % 2], Some("ann"), "k'1", "7"));
        let mut replies = futures::future::join_all(all).await;
        replies.sort();
        let first = replies.remove(0);
        assert_eq!((first.0, first.2), (201, false));
        assert_eq!(replies, vec![(201, first.1.clone(), true); 5]);
        let send = async |user, key, body| send(&replicas[0], user, key, body).await;
        assert_eq!(send(Some("ann"), "\"k'1\"", "7").await, replies[0]);
        assert_eq!(send(Some("ann"), "k'1", "8").await.0, 422);
        assert_eq!(send(None, "k'1", "7").await.0, 401);
        assert_eq!(send(Some("ann"), "", "7").await.0, 400);
        assert_eq!(send(Some("ann"), "k2", "fail").await, (409, "no".into(), false));
        assert_eq!(send(Some("ann"), "k2", "large").await.0, 500);
        assert_eq!(count().await, 1);
        assert!(!send(Some("ann"), "k2", "7").await.2);
        assert!(!send(Some("bob"), "k'1", "7").await.2);
        assert_eq!(count().await, 3);
    }
}

#[tokio::test]
async fn it_takes_a_key_from_the_body_may_require_one_and_begins_as_it_is_told() {
    #[dtm_core::transactional(isolation = "serializable", map_err = dtm_net::http_error)]
    async fn handler() -> Result<(), (StatusCode, String)> {
        Ok(())
    }
    let (node, db) = (Node::new("shop"), Database::new("postgres").await);
    let store = Store::declare(&node, "db", &db.url, 2).await.unwrap();
    let layer = IdempotencyLayer::new(&node, responses(&store).await)
        .transactions(TransactionLayer::new(&node).isolation(dtm_core::Isolation::Serializable))
        .key_from(|_, body| Some(std::str::from_utf8(body.strip_prefix(b"key=")?).ok()?.into()))
        .without_users();
    for (layer, status) in [(layer.clone(), 200), (layer.required(), 400)] {
        let routes = Router::new().route("/orders", post(handler)).layer(layer);
        assert_eq!(send(&routes, None, "ignored", "none").await.0, status);
        assert_eq!(send(&routes, None, "", "key=1").await, (200, String::new(), status == 400));
    }
}

#[tokio::test]
async fn a_key_expires_and_its_row_goes() {
    let (node, db) = (Node::new("shop"), Database::new("postgres").await);
    let store = Store::declare(&node, "db", &db.url, 2).await.unwrap();
    let routes = routes(&node, &store, responses(&store).await.keep_for(ms(1000)));
    send(&routes, Some("ann"), "forgotten", "7").await;
    send(&routes, Some("ann"), "key", "7").await;
    eventually!(send(&routes, Some("ann"), "key", "8").await.0 == 201);
    eventually!({
        send(&routes, Some("ann"), "key", "8").await;
        db.run("select id from dtm_responses_v1").await.len() <= 1
    });
}

#[tokio::test]
async fn a_response_of_version_1_is_replayed() {
    let (node, db) = (Node::new("shop"), Database::new("postgres").await);
    let store = Store::declare(&node, "db", &db.url, 2).await.unwrap();
    let routes = routes(&node, &store, responses(&store).await);
    db.run(include_str!("../../fixtures/responses/v1.sql")).await;
    assert_eq!(send(&routes, Some("ann"), "old", "7").await, (201, "kept".into(), true));
}
