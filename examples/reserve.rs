//! A manager for an HTTP API that reserves, confirms and cancels.
//!
//! Run it with `cargo run --features servers --example reserve`.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::{Method, StatusCode};
use axum::routing::{any, get};
use dtm_core::rm::{Ack, Context, Participant, ResourceManager, Vote};
use dtm_core::{BoxError, FullText, Node, async_trait};
use tokio::sync::Mutex;

#[derive(Participant)]
#[participant(name = "seats", state = u32)]
struct Seats {
    client: reqwest::Client,
    url: String,
}

#[async_trait]
impl ResourceManager for Seats {
    async fn prepare(&self, cx: &Context, seats: &mut u32) -> Vote {
        let reserved = self.call(Method::PUT, format!("{}/{seats}", cx.xid())).await;
        reserved.map_or_else(Vote::veto, |_| Vote::Prepared)
    }

    async fn commit(&self, cx: &Context, _: Option<&mut u32>) -> Ack {
        self.call(Method::POST, format!("{}/0", cx.xid())).await.map(drop).into()
    }

    async fn abort(&self, cx: &Context, _: Option<&mut u32>) -> Ack {
        self.call(Method::DELETE, format!("{}/0", cx.xid())).await.map(drop).into()
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        Ok(self.call(Method::GET, String::new()).await?.lines().map(Into::into).collect())
    }
}

impl Seats {
    async fn call(&self, method: Method, path: String) -> reqwest::Result<String> {
        let request = self.client.request(method, format!("{}/{path}", self.url));
        request.send().await?.error_for_status()?.text().await
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let folder = tempfile::tempdir()?;
    let node = Node::open(folder.path()).await?;
    let client = reqwest::Client::builder().no_proxy().build()?;
    let seats = node.declare(Seats { client, url: theatre().await? }).await?;
    for wanted in [3, 3, 2] {
        let txn = node.begin().await?;
        *seats.join(&txn).await? += wanted;
        match txn.commit().await {
            Ok(()) => println!("booked {wanted} seats"),
            Err(error) => println!("did not book {wanted} seats: {}", error.full_text()),
        }
    }
    node.shutdown().await;
    Ok(())
}

/// Stands in for the other party, which has five seats. A real one keeps its bookings on disk.
async fn theatre() -> std::io::Result<String> {
    /// The seats of each booking, and whether it is confirmed.
    type Bookings = State<Arc<Mutex<BTreeMap<String, (u32, bool)>>>>;

    let change = async |State(all): Bookings, method, Path((id, seats)): Path<(String, u32)>| {
        let mut all = all.lock().await;
        let free = 5 - all.values().map(|(seats, _)| seats).sum::<u32>();
        match method {
            Method::PUT if seats > free => return StatusCode::CONFLICT,
            Method::PUT => drop(all.insert(id, (seats, false))),
            Method::POST => drop(all.entry(id).and_modify(|booking| booking.1 = true)),
            _ => drop(all.remove(&id)),
        }
        StatusCode::OK
    };
    let reserved = async |State(all): Bookings| -> String {
        all.lock().await.iter().filter(|(_, it)| !it.1).map(|(id, _)| format!("{id}\n")).collect()
    };
    let routes = axum::Router::new().route("/", get(reserved)).route("/{id}/{seats}", any(change));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, routes.with_state(Arc::default())).into_future());
    Ok(url)
}
