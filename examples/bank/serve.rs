//! A store behind HTTP, and the client that reaches it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use axum::Router;
use axum::extract::{Path, State};
use axum::http::{Method, StatusCode};
use axum::routing::{get, post};
use axum::serve::ListenerExt;
use clap::Args;
use dtm_core::{LogId, Node, TxnRef, transactional, without_transaction};
use dtm_net::{ClientLayer, Link, ServerLayer, XaGateway};
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};
use tokio::sync::OnceCell;

use crate::store::Store;

#[derive(Args)]
pub struct LinkFlags {
    /// Where this node listens for other nodes. Their secret comes from DTM_SECRET.
    #[arg(long, value_name = "ADDR")]
    pub link: Option<String>,
    /// Where other nodes reach that link, if not at the same address.
    #[arg(long, value_name = "ADDR", requires = "link")]
    advertise: Option<String>,
    /// Let the link work beyond loopback with no encryption.
    #[arg(long, requires = "link")]
    plaintext: bool,
}

/// Another process's `bank serve`.
#[derive(Clone)]
pub struct Remote {
    client: ClientWithMiddleware,
    url: String,
}

struct Service {
    node: Node,
    store: Store,
    /// Counted on first use, since work that is in doubt may hold up the count.
    accounts: OnceCell<u32>,
    next: Option<Remote>,
}

type Reply = Result<String, (StatusCode, String)>;

impl LinkFlags {
    pub async fn start(&self, node: &Node) -> Result<()> {
        let Some(address) = &self.link else { return Ok(()) };
        let secret = std::env::var_os("DTM_SECRET")
            .context("--link needs a secret; set DTM_SECRET to the same one for every node")?;
        let mut link = Link::builder().secret(secret.as_encoded_bytes());
        if let Some(advertised) = &self.advertise {
            link = link.advertise(advertised);
        }
        if self.plaintext {
            link = link.allow_plaintext();
        }
        link.listen(node, address).await.context("--link")?;
        Ok(())
    }
}

/// Serves until it is interrupted, and then shuts the node down.
pub async fn serve(node: &Node, store: Store, next: Option<Remote>, at: &str) -> Result<()> {
    let service = Service { node: node.clone(), store, accounts: OnceCell::new(), next };
    let layer = ServerLayer::new(node);
    let mut routes = Router::new()
        .route("/post/{pick}/{change}", post(post_transfer))
        .route("/unfinished/{log}", get(unfinished))
        .with_state(Arc::new(service))
        .layer(layer.clone());
    if let Ok(token) = std::env::var("DTM_XA_TOKEN") {
        routes = routes.merge(XaGateway::new(node, &token)?.into_router());
    }
    let listener = tokio::net::TcpListener::bind(at).await.context("--listen")?;
    println!("serving on http://{}", listener.local_addr()?);
    let listener = listener.tap_io(|stream| _ = stream.set_nodelay(true));
    let node = node.clone();
    let stop = async move {
        crate::interrupted().await;
        layer.drain().await;
        node.shutdown().await;
    };
    Ok(axum::serve(listener, routes).with_graceful_shutdown(stop).await?)
}

async fn post_transfer(
    State(service): State<Arc<Service>>,
    Path((pick, change)): Path<(u32, i32)>,
) -> Reply {
    service.post(pick, change.into()).await.map(|()| String::new()).map_err(failed)
}

/// The work here, or further on, that still waits for the node with this log.
async fn unfinished(State(service): State<Arc<Service>>, Path(log): Path<String>) -> Reply {
    let mut waiting = service.node.unfinished();
    waiting.retain(|txn| txn.superior.is_some_and(|superior| superior.to_string() == log));
    match (waiting.first(), &service.next) {
        (Some(txn), _) => Ok(txn.to_string()),
        (None, Some(next)) => next.unfinished(service.node.log_id()).await.map_err(failed),
        (None, None) => Ok(String::new()),
    }
}

fn failed(error: anyhow::Error) -> (StatusCode, String) {
    (StatusCode::INTERNAL_SERVER_ERROR, crate::report::one_line(&error))
}

impl Service {
    #[transactional(mandatory)]
    async fn post(&self, pick: u32, change: i64) -> Result<()> {
        let txn = dtm_core::current()?;
        let accounts = self.accounts.get_or_try_init(|| self.store.accounts(&self.node)).await?;
        txn.unless_stopped(self.store.post(&txn, pick % accounts, change)).await??;
        match &self.next {
            Some(next) => next.post(&txn, change).await,
            None => Ok(()),
        }
    }
}

impl Remote {
    /// `None` unless `url` is a service's.
    pub fn new(url: &str) -> Result<Option<Self>> {
        if !url.starts_with("http://") {
            return Ok(None);
        }
        let client = reqwest::Client::builder().no_proxy().timeout(Duration::from_secs(20));
        let client = client.redirect(dtm_net::redirect_policy()).build()?;
        let client = ClientBuilder::new(client).with(ClientLayer::new().hosts([url])?).build();
        Ok(Some(Self { client, url: url.trim_end_matches('/').into() }))
    }

    /// Adds `change` to a random account.
    pub async fn post(&self, txn: &TxnRef, change: i64) -> Result<()> {
        let path = format!("post/{}/{change}", fastrand::u32(..));
        txn.scope(self.call(Method::POST, &path)).await.map(drop)
    }

    /// What still waits there for `log`, or nothing.
    pub async fn unfinished(&self, log: LogId) -> Result<String> {
        without_transaction(self.call(Method::GET, &format!("unfinished/{log}"))).await
    }

    async fn call(&self, method: Method, path: &str) -> Result<String> {
        let response = self.client.request(method, format!("{}/{path}", self.url)).send().await?;
        let (status, text) = (response.status(), response.text().await?);
        ensure!(status.is_success(), "the service answered {status}: {text}");
        Ok(text)
    }
}
