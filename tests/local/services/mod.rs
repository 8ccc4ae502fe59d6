//! Work that crosses services, in the shapes that real ones have.

mod defaults;
mod grpc;
mod handlers;
mod per_request;
mod policy;
mod replies;
mod shutdown;

use axum::Router;
use axum::body::Body;
use axum::http::Request;
use axum::routing::{MethodRouter, any};
use dtm_core::rm::Declared;
use dtm_core::{Node, current, transactional};
use dtm_net::ClientLayer;
use dtm_tests::mock::{Mock, work};
use dtm_tests::site::Site;
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware, Middleware};

/// Work that commits by itself unless it is called in a transaction.
#[transactional(node = node)]
async fn write(node: &Node, store: &Declared<Mock>) -> anyhow::Result<()> {
    work(&current()?, &[store]).await;
    Ok(())
}

/// A handler that writes on `site`, and then gives `reply`.
fn writes<R>(site: &Site, reply: impl Fn() -> R + Clone + Send + Sync + 'static) -> MethodRouter
where
    R: axum::response::IntoResponse + 'static,
{
    let (node, store) = (site.node.clone(), site.store.clone());
    any(async move || {
        write(&node, &store).await.unwrap();
        reply()
    })
}

fn commits(site: &Site) -> usize {
    site.store.store().committed.len()
}

fn get(path: &str) -> Request<Body> {
    Request::get(path).header("host", "127.0.0.1").body(Body::empty()).unwrap()
}

async fn serve(routes: Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, routes).into_future());
    url
}

/// A layer for which every server of these tests takes part.
fn to_all() -> ClientLayer {
    ClientLayer::new().hosts(["127.0.0.1"]).unwrap()
}

/// The client that the manual teaches.
fn client(layer: impl Middleware) -> ClientWithMiddleware {
    let client = reqwest::Client::builder().no_proxy().redirect(dtm_net::redirect_policy());
    ClientBuilder::new(client.build().unwrap()).with(layer).build()
}
