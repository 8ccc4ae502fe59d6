//! Two axum services, each with its own node and store, commit an order together.
//!
//! Run it with `cargo run --features servers --example services`.

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::{Router, routing::post};
use dtm_core::{FullText, Node, current, transactional};
use dtm_net::{ClientLayer, Link, ServerLayer};
use dtm_rm::kv::Kv;
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};

#[derive(Clone)]
struct Service {
    node: Node,
    store: Kv,
}

/// A service that takes part in the transactions of this one.
#[derive(Clone)]
struct Remote {
    url: String,
    client: ClientWithMiddleware,
}

impl Service {
    #[transactional(node = self.node)]
    async fn order(&self, stock: &Remote, item: &str) -> anyhow::Result<()> {
        self.store.put(&current()?, item, "ordered").await?;
        stock.client.post(format!("{}/{item}", stock.url)).send().await?.error_for_status()?;
        Ok(())
    }

    #[transactional(mandatory)]
    async fn reserve(&self, item: &str) -> anyhow::Result<()> {
        anyhow::ensure!(item == "tea", "there is no {item}");
        Ok(self.store.put(&current()?, item, "reserved").await?)
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let reserve = async |State(stock): State<Service>, Path(item): Path<String>| {
        stock.reserve(&item).await.map_err(conflict)
    };
    let stock = remote(start(&folder.path().join("stock"), post(reserve)).await?)?;
    let order = |State(orders): State<Service>, Path(item): Path<String>| async move {
        orders.order(&stock, &item).await.map_err(conflict)
    };
    let orders = start(&folder.path().join("orders"), post(order)).await?;

    let customer = reqwest::Client::builder().no_proxy().build()?;
    for item in ["tea", "coffee"] {
        let response = customer.post(format!("{orders}/{item}")).send().await?;
        println!("{item}: {} {}", response.status(), response.text().await?);
    }
    Ok(())
}

/// Starts a service, and gives its URL.
async fn start(
    folder: &std::path::Path,
    handler: axum::routing::MethodRouter<Service>,
) -> anyhow::Result<String> {
    let node = Node::open(folder.join("log")).await?;
    let store = Kv::declare(&node, "store", folder.join("store.kv")).await?;
    Link::builder().secret("read this from the environment").listen(&node, "127.0.0.1:0").await?;

    let routes = Router::new().route("/{item}", handler).layer(ServerLayer::new(&node));
    let routes = routes.with_state(Service { node, store });
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(url)
}

fn remote(url: String) -> anyhow::Result<Remote> {
    let client =
        reqwest::Client::builder().no_proxy().redirect(dtm_net::redirect_policy()).build()?;
    let client = ClientBuilder::new(client).with(ClientLayer::new().hosts([&url])?).build();
    Ok(Remote { url, client })
}

fn conflict(error: anyhow::Error) -> (StatusCode, String) {
    (StatusCode::CONFLICT, error.full_text())
}
