//! The tower layers, with axum, reqwest and tonic.

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use dtm_core::rm::Declared;
use dtm_core::{AbortKind, current, without_transaction};
use dtm_net::internal::proto::{Frame, link_client, link_server};
use dtm_net::{ClientLayer, ServerLayer, TOKEN_HEADER};
use dtm_tests::mock::{Mock, work};
use dtm_tests::proxy::{Fault, Proxy};
use dtm_tests::site::Site;
use dtm_tests::{aborted, assert_says};
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};
use tower::Layer;

async fn serve(routes: Router) -> (Proxy, String) {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, routes).into_future());
    Proxy::for_url(&url).await
}

async fn handle(State(store): State<Declared<Mock>>, Path(step): Path<String>) -> StatusCode {
    let Ok(txn) = current() else { return StatusCode::NO_CONTENT };
    work(&txn, &[&store]).await;
    match &*step {
        "work" => return StatusCode::OK,
        "panic" => panic!("a scripted panic"),
        "conflict" => txn.doom(AbortKind::PartSerial),
        _ => {}
    }
    StatusCode::UNPROCESSABLE_ENTITY
}

async fn setup() -> (Site, Site, Proxy, String, ClientWithMiddleware) {
    let (a, b) = (Site::new().await, Site::new().await);
    let routes = Router::new().route("/{step}", axum::routing::get(handle));
    let routes = routes.layer(ServerLayer::new(&b.node)).route("/plain/", axum::routing::get("ok"));
    let (proxy, url) = serve(routes.with_state(b.store.clone())).await;
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let layer = ClientLayer::new().hosts([&url]).unwrap();
    (a, b, proxy, url, ClientBuilder::new(client).with(layer).build())
}

#[tokio::test]
async fn a_failed_handler_dooms_the_transaction_and_the_next_request_has_none() {
    let (a, b, _proxy, url, client) = setup().await;
    for step in ["work", "fail", "conflict", "panic"] {
        let txn = a.node.begin().await.unwrap();
        let id = txn.id();
        let _ = txn.scope(client.get(format!("{url}/{step}")).send()).await;
        let result = txn.commit().await;
        assert_eq!([result.is_ok(), b.store.has(id)], [step == "work"; 2]);
        assert_eq!(result.is_err_and(|error| error.is_retryable()), step == "conflict");
        let plain = without_transaction(client.get(format!("{url}/work")).send()).await.unwrap();
        assert_eq!(plain.status(), StatusCode::NO_CONTENT);
    }
}

#[tokio::test]
async fn a_call_that_never_arrived_may_be_retried_and_one_that_did_may_not() {
    let (a, b, proxy, url, client) = setup().await;
    for fault in [Fault::Cut, Fault::LoseReply] {
        let (txn, _trap) = (a.node.begin().await.unwrap(), proxy.trap("GET", fault));
        let (id, call) = (txn.id(), || txn.scope(client.get(format!("{url}/work")).send()));
        call().await.unwrap_err();
        assert_eq!(call().await.is_ok(), fault == Fault::Cut);
        assert_eq!([txn.commit().await.is_ok(), b.store.has(id)], [fault == Fault::Cut; 2]);
    }
}

#[tokio::test]
async fn a_callee_that_ignores_the_token_aborts_the_transaction() {
    let (a, _b, _proxy, url, client) = setup().await;
    let txn = a.node.begin().await.unwrap();
    let error = txn.scope(client.get(format!("{url}/plain/")).send()).await.unwrap_err();
    assert_says!(error, "never joined", "ServerLayer");
    assert_eq!(aborted(txn.end().await).kind(), AbortKind::SyncFail);
}

#[tokio::test]
async fn a_repeated_or_malformed_token_never_reaches_the_handler() {
    let (a, b, _proxy, url, client) = setup().await;
    let txn = a.node.begin().await.unwrap();
    let token = txn.add_branch().unwrap().to_string();
    for (token, status, why) in [(&*token, 200, ""), (&token, 409, "used"), ("x", 400, "not a")] {
        let request = client.get(format!("{url}/work")).header(TOKEN_HEADER, token);
        let response = without_transaction(request.send()).await.unwrap();
        assert_eq!(response.status(), status);
        assert_says!(format!("{:?}", response.headers().get("dtm-error")), why);
    }
    let branch = b.start::<dtm_core::Unsynced>(&txn).await;
    assert_eq!(*b.store.join(&branch).await.unwrap(), 2, "the handler ran once");
}

#[tokio::test]
async fn a_tonic_handler_runs_in_its_callers_transaction() {
    /// Any gRPC service would do, and the link's is at hand.
    struct Handler(Declared<Mock>);

    #[tonic::async_trait]
    impl link_server::Link for Handler {
        async fn exchange(
            &self,
            request: tonic::Request<Frame>,
        ) -> Result<tonic::Response<Frame>, tonic::Status> {
            work(&current().unwrap(), &[&self.0]).await;
            let frame = Some(request.into_inner()).filter(|frame| frame.nonce == 0);
            frame.map(Into::into).ok_or(tonic::Status::not_found("no"))
        }
    }

    let (a, b) = (Site::new().await, Site::new().await);
    let incoming = tonic::transport::server::TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let url = format!("http://{}", incoming.local_addr().unwrap());
    let server = tonic::transport::Server::builder()
        .layer(ServerLayer::new(&b.node))
        .add_service(link_server::LinkServer::new(Handler(b.store.clone())));
    tokio::spawn(server.serve_with_incoming(incoming));
    let channel = tonic::transport::Endpoint::new(url.clone()).unwrap().connect_lazy();
    let channel = ClientLayer::new().hosts([&url]).unwrap().layer(channel);
    let mut client = link_client::LinkClient::with_origin(channel, url.parse().unwrap());
    for nonce in [0, 1] {
        let txn = a.node.begin().await.unwrap();
        let id = txn.id();
        let reply = txn.scope(client.exchange(Frame { nonce, ..Frame::default() })).await;
        assert_eq!([reply.is_ok(), txn.commit().await.is_ok(), b.store.has(id)], [nonce == 0; 3]);
    }
}
