//! Answering a request that comes again with the response that it had the first time.

use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::body::{Body, to_bytes};
use axum::response::IntoResponse;
use bytes::Bytes;
use dtm_core::kit::ResponseStore;
use dtm_core::{AbortKind, AbortReason, BoxError, FullText, Node, TxnRef, current};
use futures::future::BoxFuture;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Request, Response, StatusCode};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tower::util::BoxCloneService;
use tower::{Layer, Service, ServiceExt, service_fn};

use super::TransactionLayer;
use super::rule::HandlerFailed;

const KEY_HEADER: HeaderName = HeaderName::from_static("idempotency-key");
const REPLAY_HEADER: HeaderName = HeaderName::from_static("idempotent-replayed");
const MAX_KEY: usize = 255;
const MAX_REQUEST: usize = 32 << 20;
const MAX_RESPONSE: usize = 1 << 20;

type Inner<E> = BoxCloneService<Request<Body>, Response<Body>, E>;
type FindKey = dyn Fn(&Parts, &[u8]) -> Option<String> + Send + Sync;

/// Stores the response to a request that has an `Idempotency-Key`, in that request's own transaction,
/// and gives it again to a repeat.
///
/// It begins that transaction as [`TransactionLayer`] does, or joins that of an outer layer. A request
/// with no key, or a safe method such as `GET`, passes untouched. Keys are separate for each [`User`].
///
/// | A request | Gets |
/// |---|---|
/// | that has been answered, and has committed | The same response, with `Idempotent-Replayed: true` |
/// | that is still running | That one's response when it has committed. If it aborts, this one runs |
/// | with a used key, and another method, path, query or body | 422 |
/// | with a key that is empty, or over 255 bytes | 400 |
/// | with a key, and no [`User`] | 401 |
/// | with a key, and a body over 32 MiB | 413 |
/// | whose response has a body over 1 MiB | 500, and its work is undone |
#[derive(Clone)]
#[must_use]
pub struct IdempotencyLayer {
    node: Node,
    transactions: TransactionLayer,
    responses: Arc<dyn ResponseStore>,
    find_key: Option<Arc<FindKey>>,
    has_users: bool,
    is_required: bool,
}

/// The service that [`IdempotencyLayer`] makes.
#[derive(Clone, Debug)]
pub struct IdempotencyService<S> {
    layer: IdempotencyLayer,
    inner: S,
}

/// Whose request this is. Have your authentication put it into the request's extensions, with an id
/// that stays the same from one login to the next.
#[derive(Clone, Debug)]
pub struct User(pub String);

/// Marks a request whose key a layer has claimed.
#[derive(Clone)]
struct Claimed;

#[derive(Clone)]
struct Keyed {
    /// It holds the user too.
    key: Vec<u8>,
    request: [u8; 32],
}

/// A stored format.
#[derive(Serialize, Deserialize)]
enum Stored {
    V1 { request: [u8; 32], status: u16, headers: Vec<(String, Vec<u8>)>, body: Vec<u8> },
}

impl IdempotencyLayer {
    /// `responses` is from a SQL store's `responses`.
    pub fn new(node: &Node, responses: impl ResponseStore) -> Self {
        let (transactions, responses) = (TransactionLayer::new(node), Arc::new(responses));
        Self {
            node: node.clone(),
            transactions,
            responses,
            find_key: None,
            has_users: true,
            is_required: false,
        }
    }

    /// Begins its transactions as `layer` does. Give it the isolation that the handlers ask for.
    pub fn transactions(mut self, layer: TransactionLayer) -> Self {
        self.transactions = layer;
        self
    }

    /// Answers 400 to a request with no key, unless its method is safe.
    pub fn required(mut self) -> Self {
        self.is_required = true;
        self
    }

    /// Takes the key from a request's head and body, as from a form's field, in place of the header.
    /// Each body is then read whole, so the limit of 32 MiB holds with no key too.
    pub fn key_from(
        mut self,
        find: impl Fn(&Parts, &[u8]) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        self.find_key = Some(Arc::new(find));
        self
    }

    /// For a service whose callers may all see each other's responses. It needs no [`User`].
    pub fn without_users(mut self) -> Self {
        self.has_users = false;
        self
    }

    async fn serve<E: Send + 'static>(
        self,
        inner: Inner<E>,
        request: Request<Body>,
    ) -> Result<Response<Body>, E> {
        let (head, body) = request.into_parts();
        let may_have_key =
            self.is_required || self.find_key.is_some() || head.headers.contains_key(KEY_HEADER);
        if head.method.is_safe() || !may_have_key || head.extensions.get::<Claimed>().is_some() {
            return call(inner, Request::from_parts(head, body)).await;
        }
        let Ok(body) = to_bytes(body, MAX_REQUEST).await else {
            let why = "the body is over 32 MiB, or was cut short";
            return Ok((StatusCode::PAYLOAD_TOO_LARGE, why).into_response());
        };
        let keyed = self.read_key(&head, &body);
        let mut request = Request::from_parts(head, Body::from(body));
        let keyed = match keyed {
            Ok(Some(keyed)) => keyed,
            Ok(None) => return call(inner, request).await,
            Err(refusal) => return Ok(refusal.into_response()),
        };
        request.extensions_mut().insert(Claimed);
        let responses = self.responses;
        let once = service_fn(move |request| {
            keyed.clone().once(responses.clone(), inner.clone(), request)
        });
        let reply = self.transactions.layer(Inner::new(once)).call(request);
        Ok(reply.await?.map(Body::new))
    }

    fn read_key(
        &self,
        head: &Parts,
        body: &[u8],
    ) -> Result<Option<Keyed>, (StatusCode, &'static str)> {
        let key = match &self.find_key {
            Some(find) => find(head, body).map(String::into_bytes),
            None => head.headers.get(KEY_HEADER).map(|it| it.as_bytes().trim_ascii().to_vec()),
        };
        let Some(key) = key else {
            let missing = (StatusCode::BAD_REQUEST, "this request needs an idempotency key");
            return if self.is_required { Err(missing) } else { Ok(None) };
        };
        // The standard has it in quotes, and most clients leave those out.
        let key = key.strip_prefix(b"\"").and_then(|it| it.strip_suffix(b"\"")).unwrap_or(&key);
        if !(1..=MAX_KEY).contains(&key.len()) {
            return Err((StatusCode::BAD_REQUEST, "an idempotency key has 1 to 255 bytes"));
        }
        let user = head.extensions.get::<User>().map(|user| user.0.as_str());
        let Some(user) = user.or((!self.has_users).then_some("")) else {
            let why =
                "an idempotency key belongs to a user, and this request has no `dtm_net::User`";
            return Err((StatusCode::UNAUTHORIZED, why));
        };
        let uri = head.extensions.get::<axum::extract::OriginalUri>().map_or(&head.uri, |it| &it.0);
        let line =
            format!("{} {}\n", head.method, uri.path_and_query().map_or("", |it| it.as_str()));
        let request = Sha256::new().chain_update(line).chain_update(body).finalize().into();
        Ok(Some(Keyed { key: [&Sha256::digest(user)[..], key].concat(), request }))
    }
}

impl Keyed {
    async fn once<E: 'static>(
        self,
        responses: Arc<dyn ResponseStore>,
        inner: Inner<E>,
        request: Request<Body>,
    ) -> Result<Response<Body>, E> {
        let Ok(txn) = current() else { return Ok(StatusCode::SERVICE_UNAVAILABLE.into_response()) };
        match responses.claim(&txn, &self.key).await {
            Ok(None) => {}
            Ok(Some(stored)) => {
                return Ok(self.replay(&stored).unwrap_or_else(|it| fail(&txn, it)));
            }
            Err(error) => return Ok(fail(&txn, error.into())),
        }
        let (head, body) = call(inner, request).await?.into_parts();
        let body = match to_bytes(body, MAX_RESPONSE).await {
            Ok(body) => body,
            Err(error) => {
                let why =
                    format!("a stored response has at most 1 MiB, and this one failed: {error}");
                return Ok(fail(&txn, why.into()));
            }
        };
        let headers =
            head.headers.iter().map(|(name, it)| (name.to_string(), it.as_bytes().into()));
        let (request, status) = (self.request, head.status.as_u16());
        let stored =
            Stored::V1 { request, status, headers: headers.collect(), body: body.to_vec() };
        let has_failed = head.extensions.get::<HandlerFailed>().is_some();
        let save =
            async { Ok(responses.save(&txn, &self.key, &postcard::to_stdvec(&stored)?).await?) };
        match save.await {
            Ok(()) => {}
            // The handler's own failure says more, and may be why nothing can be saved.
            Err::<_, BoxError>(error) if status >= 400 || has_failed => txn.doom(reason(error)),
            Err(error) => return Ok(fail(&txn, error)),
        }
        Ok(Response::from_parts(head, body.into()))
    }

    fn replay(&self, stored: &[u8]) -> Result<Response<Body>, BoxError> {
        let Stored::V1 { request, status, headers, body } = postcard::from_bytes(stored)?;
        if request != self.request {
            let why = "this idempotency key was used for another request; use a new one";
            return Ok((StatusCode::UNPROCESSABLE_ENTITY, why).into_response());
        }
        let response = Response::builder().status(status);
        let response =
            headers.into_iter().fold(response, |it, (name, value)| it.header(name, value));
        Ok(response.header(REPLAY_HEADER, HeaderValue::from_static("true")).body(body.into())?)
    }
}

fn call<E: 'static>(
    inner: Inner<E>,
    request: Request<Body>,
) -> BoxFuture<'static, Result<Response<Body>, E>> {
    Box::pin(inner.oneshot(request))
}

/// The transaction must not commit a key that has no response.
fn fail(txn: &TxnRef, error: BoxError) -> Response<Body> {
    tracing::warn!(error = error.full_text(), "a request with an idempotency key has failed");
    txn.doom(reason(error));
    StatusCode::INTERNAL_SERVER_ERROR.into_response()
}

fn reason(error: BoxError) -> AbortReason {
    AbortReason::new(AbortKind::Vetoed).with_source(error)
}

impl<S> Layer<S> for IdempotencyLayer {
    type Service = IdempotencyService<S>;

    fn layer(&self, inner: S) -> IdempotencyService<S> {
        IdempotencyService { layer: self.clone(), inner }
    }
}

impl<S, In, Out> Service<Request<In>> for IdempotencyService<S>
where
    S: Service<Request<Body>, Response = Response<Out>, Error: Send, Future: Send>,
    S: Clone + Send + 'static,
    In: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    Out: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response<Body>, S::Error>>;

    /// A replay does not need the service, so each request that does waits for that by itself.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<In>) -> Self::Future {
        let inner =
            self.inner.clone().map_response(|response: Response<Out>| response.map(Body::new));
        let serve = self.layer.clone().serve(Inner::new(inner), request.map(Body::new));
        Box::pin(self.layer.node.scope(serve))
    }
}

impl fmt::Debug for IdempotencyLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IdempotencyLayer").finish_non_exhaustive()
    }
}
