//! The layers between real tonic clients and servers.

use std::convert::Infallible;

use axum::http::uri::PathAndQuery;
use dtm_core::{Txn, current};
use dtm_net::internal::proto::Frame;
use dtm_net::{ClientLayer, Link, ReplyHead, ServerLayer};
use dtm_tests::site::Site;
use dtm_tests::{aborted, assert_says};
use futures::{StreamExt, TryStreamExt, stream};
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Endpoint, Server};
use tonic::{Code, Request, Response, Status, Streaming};
use tonic_prost::ProstCodec;
use tower::{Layer, service_fn};

use super::{commits, write};

type Client = tonic::client::Grpc<dtm_net::ClientService<tonic::transport::Channel>>;

/// Serves one method. For each message it writes, and then answers with the gRPC code in `nonce`.
async fn connect(site: &Site, server: ServerLayer, client: ClientLayer) -> Client {
    let (node, store) = (site.node.clone(), site.store.clone());
    let method = service_fn(move |request: Request<Streaming<Frame>>| {
        let (node, store) = (node.clone(), store.clone());
        let replies = request.into_inner().and_then(move |frame| {
            let (node, store) = (node.clone(), store.clone());
            async move {
                write(&node, &store).await.unwrap();
                match Code::from_i32(frame.nonce as i32) {
                    Code::Ok => Ok(frame),
                    code => Err(Status::new(code, "as asked")),
                }
            }
        });
        std::future::ready(
            current().map(|_| Response::new(replies)).map_err(|_| Status::internal("")),
        )
    });
    let service = service_fn(move |request: axum::http::Request<tonic::body::Body>| {
        let method = method.clone();
        async move {
            let mut grpc = tonic::server::Grpc::new(ProstCodec::<Frame, Frame>::default());
            Ok::<_, Infallible>(grpc.streaming(method, request).await)
        }
    });
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let url = format!("http://{}", incoming.local_addr().unwrap());
    tokio::spawn(Server::builder().layer(server).serve_with_incoming(service, incoming));
    let channel = Endpoint::new(url.clone()).unwrap().connect_lazy();
    Client::with_origin(client.hosts([&url]).unwrap().layer(channel), url.parse().unwrap())
}

fn asking(code: Code) -> Frame {
    Frame { nonce: code as u64, ..Frame::default() }
}

fn path() -> PathAndQuery {
    PathAndQuery::from_static("/test.Work/Write")
}

async fn unary(client: &mut Client, txn: &Txn, code: Code) -> Result<Response<Frame>, Status> {
    client.ready().await.unwrap();
    txn.scope(client.unary(Request::new(asking(code)), path(), ProstCodec::default())).await
}

async fn streaming(
    client: &mut Client,
    txn: &Txn,
    requests: impl futures::Stream<Item = Code> + Send + 'static,
) -> Streaming<Frame> {
    client.ready().await.unwrap();
    let call = client.streaming(Request::new(requests.map(asking)), path(), ProstCodec::default());
    txn.scope(call).await.unwrap().into_inner()
}

#[tokio::test]
async fn a_status_in_the_trailers_aborts_so_that_a_retry_cannot_work_twice() {
    let (a, b) = (Site::new().await, Site::new().await);
    let mut client = connect(&b, ServerLayer::new(&b.node), ClientLayer::new()).await;
    let txn = a.node.begin().await.unwrap();
    assert_eq!(
        unary(&mut client, &txn, Code::Unavailable).await.unwrap_err().code(),
        Code::Unavailable
    );
    unary(&mut client, &txn, Code::Ok).await.unwrap_err();
    assert_says!(aborted(txn.end().await), "gRPC status 14");
    assert_eq!(commits(&b), 0);

    let txn = a.node.begin().await.unwrap();
    unary(&mut client, &txn, Code::Ok).await.unwrap();
    txn.commit().await.unwrap();
    assert_eq!(commits(&b), 1);
}

#[tokio::test]
async fn a_stream_commits_only_if_it_is_read_to_a_good_end() {
    let (a, b) = (Site::new().await, Site::new().await);
    let mut client = connect(&b, ServerLayer::new(&b.node), ClientLayer::new()).await;
    let txn = a.node.begin().await.unwrap();
    let mut replies =
        streaming(&mut client, &txn, stream::iter([Code::Ok]).chain(stream::pending())).await;
    replies.message().await.unwrap().unwrap();
    drop(replies);
    txn.commit().await.unwrap_err();

    for last in [Code::Internal, Code::Ok] {
        let txn = a.node.begin().await.unwrap();
        let replies = streaming(&mut client, &txn, stream::iter([Code::Ok, Code::Ok, last])).await;
        let read = replies.try_collect::<Vec<_>>().await;
        assert_eq!(commits(&b), 0);
        assert_eq!([read.is_ok(), txn.commit().await.is_ok()], [last == Code::Ok; 2]);
    }
    assert_eq!(commits(&b), 1);
}

#[tokio::test]
async fn a_rule_makes_a_code_an_answer_and_never_a_refusal() {
    fn is_failure(reply: &ReplyHead<'_>) -> bool {
        reply.is_error() && !matches!(reply.grpc_code(), Some(Code::NotFound | Code::Aborted))
    }
    let (a, b) = (Site::new().await, Site::new().await);
    let server = ServerLayer::new(&b.node).failure_when(is_failure);
    let mut client = connect(&b, server, ClientLayer::new().failure_when(is_failure)).await;
    let txn = a.node.begin().await.unwrap();
    assert_eq!(unary(&mut client, &txn, Code::NotFound).await.unwrap_err().code(), Code::NotFound);
    txn.commit().await.unwrap();
    assert_eq!(commits(&b), 1);

    let stranger = Site::with(Link::builder().secret("another")).await;
    let txn = stranger.node.begin().await.unwrap();
    let refused = unary(&mut client, &txn, Code::Ok).await.unwrap_err();
    assert_ne!(refused.code(), Code::Aborted, "it looks like the handler's answer");
    assert_says!(refused.message(), "could not join", "not authentic");
}
