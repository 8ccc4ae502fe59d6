//! XA over HTTP and JSON. `openapi.json` describes the routes.

mod gateway;
mod heuristics;
mod wire;

use std::sync::Arc;

use axum::extract::rejection::JsonRejection;
use axum::extract::{DefaultBodyLimit, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use dtm_core::Node;
use gateway::{Gateway, Verb};
use http::header::CONTENT_TYPE;
use wire::{Code, Reply, Request};

use crate::Error;
use crate::bearer::Bearer;

const MAX_BODY: usize = 64 << 10;

/// Lets another transaction manager, such as Narayana, coordinate this node, through the routes
/// under `/dtm/xa/v1/`.
///
/// ```no_run
/// use dtm_net::{ServerLayer, XaGateway};
///
/// # fn run(node: dtm_core::Node, routes: axum::Router) -> anyhow::Result<()> {
/// let gateway = XaGateway::new(&node, &std::env::var("DTM_XA_TOKEN")?)?;
/// let routes = routes.layer(ServerLayer::new(&node)).merge(gateway.into_router());
/// # Ok(()) }
/// ```
///
/// All XA calls for one transaction must reach the same node, so its log cannot be a cluster's.
#[derive(Debug)]
#[must_use = "call `into_router` to serve it"]
pub struct XaGateway {
    node: Node,
    bearer: Bearer,
}

impl XaGateway {
    /// A gateway to `node`. The token is its alone, and has at least 16 characters.
    pub fn new(node: &Node, token: &str) -> Result<Self, Error> {
        // A restarted member has a new log, and would tell a coordinator that it never prepared.
        if dtm_core::internal::gateway::is_in_cluster(node) {
            let why = "an XA coordinator must find the same log again after a restart; give this node a log in a folder, not a cluster";
            return Err(Error::Settings(why.into()));
        }
        Ok(Self { node: node.clone(), bearer: Bearer::new(token)? })
    }

    /// The routes, to merge into the root of a router. Beyond loopback, serve them with TLS.
    pub fn into_router(self) -> Router {
        let mut routes = Router::new();
        for (name, verb) in Verb::ALL {
            routes = routes.route(
                &format!("/dtm/xa/v1/{name}"),
                post(move |state, body| answer(state, verb, body)),
            );
        }
        let routes = routes
            .layer(DefaultBodyLimit::max(MAX_BODY))
            .with_state(Arc::new(Gateway::new(self.node)));
        let description =
            async || ([(CONTENT_TYPE, "application/json")], include_str!("openapi.json"));
        self.bearer.guard(routes).route("/dtm/xa/v1/openapi.json", get(description))
    }
}

async fn answer(
    State(gateway): State<Arc<Gateway>>,
    verb: Verb,
    body: Result<Json<Request>, JsonRejection>,
) -> Json<Reply> {
    let request = match body {
        Ok(Json(request)) => request,
        Err(error) => return Json(Reply::new(Code::XAER_INVAL, error.body_text())),
    };
    // A coordinator that goes away must not stop a call half way.
    let reply = tokio::spawn(async move { gateway.call(verb, request).await }).await;
    Json(
        reply
            .unwrap_or_else(|error| Err(Reply::new(Code::XAER_RMFAIL, error)))
            .unwrap_or_else(|refusal| refusal),
    )
}
