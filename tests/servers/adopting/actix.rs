//! The layers as actix-web's middleware, on its workers' own runtimes.

use actix_web::dev::{ServerHandle, Service};
use actix_web::http::StatusCode;
use actix_web::{App, HttpMessage, HttpResponse, HttpServer, web};
use dtm_core::testing::TestNode;
use dtm_core::{AbortKind, Node, transactional};
use dtm_net::{ClientLayer, IdempotencyLayer, Link, ServerLayer, TransactionLayer, User};
use dtm_rm::postgres::Postgres;
use futures::StreamExt;

use super::postgres;

#[transactional(map_err = dtm_rm::sqlx_error)]
async fn insert(store: &Postgres, id: i32) -> sqlx::Result<()> {
    sqlx::query("insert into t values ($1)").bind(id).execute(store).await.map(drop)
}

/// It inserts the id in the body, and answers with the status in the path. A 303 comes as an error.
async fn order(
    store: web::Data<Postgres>,
    status: web::Path<u16>,
    id: String,
) -> actix_web::Result<HttpResponse> {
    insert(&store, id.parse().unwrap()).await.unwrap();
    if *status == 303 {
        let redirect = HttpResponse::SeeOther().finish();
        return Err(actix_web::error::InternalError::from_response("it fails", redirect).into());
    }
    let mut response = HttpResponse::build(StatusCode::from_u16(*status).unwrap());
    Ok(response.append_header(("x-a", "1")).append_header(("x-a", "2")).body(format!("order {id}")))
}

/// It inserts 8 and 9 as its body is sent.
async fn stream(store: web::Data<Postgres>) -> HttpResponse {
    let rows = futures::stream::iter(8..10).then(move |id| {
        let store = store.clone();
        async move { insert(&store, id).await.map(|()| web::Bytes::from("row")) }
    });
    HttpResponse::Ok().streaming(rows)
}

async fn serve(node: &Node, store: &Postgres) -> (String, ServerHandle) {
    let keys = IdempotencyLayer::new(node, store.responses().await.unwrap());
    let (node, store) = (node.clone(), web::Data::new(store.clone()));
    let app = move || {
        let layered = web::scope("/in").wrap(keys.clone()).wrap(TransactionLayer::new(&node));
        App::new()
            .app_data(store.clone())
            .wrap(ServerLayer::new(&node))
            .wrap_fn(|request, service| {
                request.extensions_mut().insert(User("ann".into()));
                service.call(request)
            })
            .service(layered.route("/{status}", web::post().to(order)))
            .route("/stream", web::post().to(stream))
            .route("/{status}", web::post().to(order))
    };
    let server = HttpServer::new(app).workers(2).disable_signals().bind("127.0.0.1:0").unwrap();
    let (address, server) = (server.addrs()[0].to_string(), server.run());
    let handle = server.handle();
    tokio::spawn(server);
    (address, handle)
}

#[tokio::test]
async fn each_request_has_a_transaction_on_its_own_tests_node() {
    let node = TestNode::start().await.unwrap();
    let (db, store) = postgres(&node).await;
    let (address, server) = serve(&node, &store).await;
    let post = |path: &str, id: i32| {
        reqwest::Client::new().post(format!("http://{address}{path}")).body(id.to_string())
    };
    assert_eq!(post("/200", 1).send().await.unwrap().status(), 200);
    assert_eq!(post("/in/204", 2).send().await.unwrap().status(), 204);
    for request in [post("/in/303", 0), post("/in/303", 0).header("idempotency-key", "k")] {
        assert_eq!(request.send().await.unwrap().status(), 303);
    }
    let refused = post("/in/400", 0).send().await.unwrap();
    assert_eq!(refused.text().await.unwrap(), "order 0");
    node.abort_next_commit(AbortKind::PartSerial);
    let busy = post("/in/200", 0).send().await.unwrap();
    assert_eq!(
        (busy.status().as_u16(), busy.headers()["dtm-outcome"].as_bytes()),
        (503, &b"retryable"[..])
    );
    for is_replay in [false, true] {
        let response = post("/in/201", 3).header("idempotency-key", "k").send().await.unwrap();
        assert_eq!(response.headers().contains_key("idempotent-replayed"), is_replay);
        assert_eq!(Vec::from_iter(response.headers().get_all("x-a")), ["1", "2"]);
        assert_eq!(
            (response.status().as_u16(), response.text().await.unwrap()),
            (201, "order 3".into())
        );
    }
    assert_eq!(db.ids().await, ["1", "2", "3"]);
    server.stop(false).await;
}

#[tokio::test]
async fn a_handler_and_its_streamed_body_work_in_the_callers_transaction() {
    let ((_a, caller), (_b, callee)) = tokio::join!(dtm_tests::node(), dtm_tests::node());
    for node in [&caller, &callee] {
        Link::builder()
            .secret("a secret that is long enough")
            .listen(node, "127.0.0.1:0")
            .await
            .unwrap();
    }
    let (db, store) = postgres(&callee).await;
    let (address, server) = serve(&callee, &store).await;
    let layer = ClientLayer::new().hosts([&address]).unwrap();
    let client = reqwest_middleware::ClientBuilder::new(reqwest::Client::new()).with(layer).build();
    for (last, commits) in [("/in/500", false), ("/in/200", true)] {
        let txn = caller.begin().await.unwrap();
        for (path, id) in [("/200", "1"), ("/stream", ""), (last, "2")] {
            let call = async {
                client
                    .post(format!("http://{address}{path}"))
                    .body(id)
                    .send()
                    .await?
                    .text()
                    .await
                    .map_err(Into::into)
            };
            let _: anyhow::Result<String> = txn.scope(call).await;
        }
        assert_eq!(db.ids().await, [""; 0]);
        assert_eq!(txn.end().await.unwrap().is_commit(), commits);
    }
    dtm_tests::eventually!(db.ids().await == ["1", "2", "8", "9"]);
    server.stop(false).await;
}
