//! The routes behind the `dtm` command and the console.

mod advice;
mod console;
pub mod ids;
pub mod jobs;
pub mod outbox;
pub mod repair;
pub mod report;
mod retry;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, Path, Query, State};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use dtm_core::Admin;
use dtm_core::internal::tools::halted;
use dtm_core::kit::NodeRef;
use dtm_lock::LockManager;
use http::StatusCode;
use ids::Failure;
use repair::Action::{DropJob, DropMessage, RetryJob, RetryJobs, RetryMessage};
use serde::Deserialize;

use crate::Error;
use crate::bearer::{Bearer, refuse};
use crate::typed::trim;

const MAX_BODY: usize = 16 << 10;

/// The routes under `/dtm/admin/`, which has the console page. They only read, unless allowed more.
///
/// ```no_run
/// # async fn run(node: dtm_core::Node) -> anyhow::Result<()> {
/// let routes = dtm_net::AdminRoutes::new(node.admin(), &std::env::var("DTM_ADMIN_TOKEN")?)?;
/// routes.allow_repairs().listen("127.0.0.1:7071").await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use = "call `listen` or `into_router` to serve them"]
pub struct AdminRoutes {
    admin: Admin,
    bearer: Bearer,
    repairs: bool,
    plaintext: bool,
    locks: Vec<LockManager>,
}

type Shared = State<Arc<AdminRoutes>>;

#[derive(Deserialize)]
struct Wanted {
    queues: Option<bool>,
    limit: Option<usize>,
    #[serde(default)]
    content: bool,
}

impl AdminRoutes {
    /// Routes for `admin`'s node. The token is theirs alone, and has at least 16 characters.
    pub fn new(admin: Admin, token: &str) -> Result<Self, Error> {
        Ok(Self {
            admin,
            bearer: Bearer::new(token)?,
            repairs: false,
            plaintext: false,
            locks: Vec::new(),
        })
    }

    /// Allows `resolve`, `forget` and `retry`, and reading, retrying and dropping a refused message or a
    /// failed job.
    /// Whoever has the token can then split a commit.
    pub fn allow_repairs(mut self) -> Self {
        self.repairs = true;
        self
    }

    /// Lets [`Self::listen`] take an address beyond loopback, where the token travels unencrypted.
    pub fn allow_plaintext(mut self) -> Self {
        self.plaintext = true;
        self
    }

    /// Lists this manager's locks too.
    pub fn locks(mut self, locks: &LockManager) -> Self {
        self.locks.push(locks.clone());
        self
    }

    /// The routes, to merge into the root of a router of your own, which may have TLS.
    pub fn into_router(self) -> Router {
        let (bearer, shared) = (self.bearer.clone(), Arc::new(self));
        let guarded = Router::new()
            .route("/dtm/admin/v1/status", get(status))
            .route("/dtm/admin/v1/transactions", get(list))
            .route("/dtm/admin/v1/transactions/{id}", get(show))
            .route("/dtm/admin/v1/locks", get(locks))
            .route("/dtm/admin/v1/outbox", get(list_outbox))
            .route("/dtm/admin/v1/outbox/{id}", get(show_message))
            .route("/dtm/admin/v1/jobs", get(list_jobs))
            .route("/dtm/admin/v1/jobs/{id}", get(show_job))
            .route("/dtm/admin/v1/repair", post(repair))
            .layer(DefaultBodyLimit::max(MAX_BODY));
        let open = console::routes().route("/dtm/admin/v1/health", get(health));
        bearer.guard(guarded.with_state(shared.clone())).merge(open.with_state(shared))
    }

    /// Serves the routes on a port of their own until the node stops, and gives the address.
    pub async fn listen(
        self,
        address: impl tokio::net::ToSocketAddrs + std::fmt::Display,
    ) -> Result<SocketAddr, Error> {
        let address = trim(&address.to_string()).to_owned();
        let failed = |source| Error::Listen { address: address.clone(), source };
        let wanted: Vec<_> = tokio::net::lookup_host(&address).await.map_err(failed)?.collect();
        if !self.plaintext && wanted.iter().any(|wanted| !wanted.ip().is_loopback()) {
            return Err(Error::Settings(format!(
                "on {address} the admin token would travel unencrypted; listen on loopback, put the \
                 router behind TLS, or `allow_plaintext`"
            )));
        }
        let listener = tokio::net::TcpListener::bind(&wanted[..]).await.map_err(failed)?;
        let (bound, halted) = (listener.local_addr().map_err(failed)?, halted(self.admin.node()));
        let routes = self.into_router().route("/", get(async || Redirect::temporary("dtm/admin/")));
        tokio::spawn(axum::serve(listener, routes).with_graceful_shutdown(halted).into_future());
        Ok(bound)
    }
}

/// It needs no token, so it says nothing but how the node is.
async fn health(State(routes): Shared) -> (StatusCode, &'static str) {
    match routes.admin.node().health() {
        health if !health.alive => (StatusCode::SERVICE_UNAVAILABLE, "dead\n"),
        health if health.is_ok() => (StatusCode::OK, "ok\n"),
        _ => (StatusCode::OK, "needs attention\n"),
    }
}

async fn status(State(routes): Shared) -> Json<report::Status> {
    let status = report::status(&routes.admin, true).await;
    Json(report::Status { allows_repairs: routes.repairs, ..status })
}

async fn list(
    State(routes): Shared,
    Query(filter): Query<report::Filter>,
) -> Result<Json<Vec<report::Txn>>, Failure> {
    let mut txns = report::list(routes.admin.node(), &filter, true)?;
    report::name_holders(routes.admin.node(), &mut txns).await;
    Ok(Json(txns))
}

async fn show(State(routes): Shared, Path(id): Path<String>) -> Result<Json<report::Txn>, Failure> {
    let mut txn = report::show(routes.admin.node(), &id, true)?;
    report::name_holders(routes.admin.node(), std::slice::from_mut(&mut txn)).await;
    Ok(Json(txn))
}

async fn locks(State(routes): Shared) -> Json<report::Locks> {
    let resources = routes.locks.iter().flat_map(LockManager::resources).collect();
    Json(report::locks(routes.admin.node(), resources).await)
}

async fn list_outbox(
    State(routes): Shared,
    Query(query): Query<Wanted>,
) -> Result<Json<report::Outbox>, Failure> {
    Ok(Json(outbox::list(&routes.admin.outbox(), query.limit.unwrap_or(outbox::LISTED)).await?))
}

async fn show_message(
    State(routes): Shared,
    Path(id): Path<String>,
    Query(query): Query<Wanted>,
) -> Result<Response, Failure> {
    // A token that only watches is not trusted with users' data.
    if query.content && !routes.repairs {
        return Ok(read_only("give the database's URL"));
    }
    Ok(Json(outbox::show(&routes.admin.outbox(), &id, query.content).await?).into_response())
}

async fn list_jobs(
    State(routes): Shared,
    Query(query): Query<Wanted>,
) -> Result<Json<report::Jobs>, Failure> {
    let limit = query.limit.unwrap_or(outbox::LISTED);
    Ok(Json(jobs::list(&routes.admin.jobs(), limit, query.queues != Some(false)).await?))
}

async fn show_job(
    State(routes): Shared,
    Path(id): Path<String>,
    Query(query): Query<Wanted>,
) -> Result<Response, Failure> {
    if query.content && !routes.repairs {
        return Ok(read_only("give the database's URL"));
    }
    Ok(Json(jobs::show(&routes.admin.jobs(), &id, query.content).await?).into_response())
}

async fn repair(
    State(routes): Shared,
    Json(request): Json<repair::Request>,
) -> Result<Response, Failure> {
    if !routes.repairs {
        return Ok(read_only(match request.action {
            RetryMessage | DropMessage | RetryJob | RetryJobs | DropJob => {
                "give the database's URL"
            }
            _ if NodeRef::of(routes.admin.node()).has_log() => "stop the node and use --log",
            _ => "restart the node, which has no log and so forgets its transactions",
        }));
    }
    // A client that goes away must not stop a repair half way.
    let repair = tokio::spawn(async move { repair::run(&routes.admin, request).await });
    Ok(Json(repair.await.map_err(|error| Failure::Refused(error.to_string()))??).into_response())
}

fn read_only(otherwise: &str) -> Response {
    let why =
        format!("these routes are read-only; start them with `allow_repairs`, or {otherwise}");
    refuse(StatusCode::FORBIDDEN, why)
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        match self {
            Self::NotFound(why) => refuse(StatusCode::NOT_FOUND, why),
            Self::Unanswered(why) => refuse(StatusCode::SERVICE_UNAVAILABLE, why),
            Self::Refused(why) => refuse(StatusCode::CONFLICT, why),
        }
    }
}
