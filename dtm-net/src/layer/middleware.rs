//! The caller's side, for reqwest.

use std::cell::Cell;

use dtm_core::{AbortKind, AbortReason, Error, TxnRef};
use http::header::{AUTHORIZATION, COOKIE, HOST, PROXY_AUTHORIZATION};
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING};
use http::{Extensions, HeaderMap, Method, StatusCode, Uri};
use reqwest::redirect::Policy;
use reqwest::{Body, Request, Response, ResponseBuilderExt, Url};
use reqwest_middleware::{Middleware, Next, Result};

use super::ClientLayer;
use super::body::{Expected, ReplyBody};
use super::outgoing::{self, Outgoing, Redirect, Withheld};
use super::policy::{Caller, Route};
use super::scoped::Scoped;

/// As many as reqwest follows.
const MAX_REDIRECTS: usize = 10;
const INWARD: &str = "a host that takes no part redirected a call to one that does, where it would \
                      work outside the transaction; call the second host, or name both in `hosts`";

tokio::task_local! {
    /// Set while a request with a token is under way. It receives the target of a redirect.
    static REDIRECT: Cell<Option<Url>>;
    /// Set while a request is under way to a host that this policy does not list.
    static UNLISTED: ClientLayer;
}

/// The reply to one request of a call. A call has several if it is redirected.
struct Hop {
    response: Response,
    /// Its handler joined, and has not failed.
    joined: bool,
    redirect: Option<Url>,
}

/// Holds the transaction once a handler has worked in it and redirected the call. If the call then
/// fails, it aborts the transaction, since a retry would run that handler again.
struct HalfDone(Option<TxnRef>);

impl Drop for HalfDone {
    fn drop(&mut self) {
        if let Some(txn) = self.0.take() {
            let why = "a call failed after one service had done its work and redirected it";
            txn.doom(AbortReason::new(AbortKind::CommFail).with_source(why));
        }
    }
}

/// The redirect policy for a reqwest client that has a [`ClientLayer`].
///
/// By itself reqwest follows a redirect below the layer, and takes the token along to any host.
/// The layer can then only abort the transaction, if [`ClientLayer::hosts`] does not name that host.
/// With this policy the layer follows it, with a new token, and one to such a host is an error before
/// anything is sent there. A request that has no token is redirected as usual.
pub fn redirect_policy() -> Policy {
    Policy::custom(|attempt| {
        if UNLISTED.try_with(|policy| policy.lists_url(attempt.url())).unwrap_or(false) {
            return attempt.error(Error::Refused(INWARD.into()));
        }
        match REDIRECT.try_with(|to| to.set(Some(attempt.url().clone()))) {
            Ok(()) => attempt.stop(),
            Err(_) => Policy::limited(MAX_REDIRECTS).redirect(attempt),
        }
    })
}

#[dtm_core::async_trait]
impl Middleware for ClientLayer {
    async fn handle(
        &self,
        mut request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Response> {
        let mut half_done = HalfDone(None);
        for _ in 0..=MAX_REDIRECTS {
            let uri = uri(request.url());
            let route = self.route(Caller::now(), &uri, request.headers_mut(), extensions);
            let call = match route.map_err(failed)? {
                Route::Plain => return next.run(request, extensions).await,
                Route::Unlisted => {
                    let send = next.run(request, extensions);
                    let mut response = UNLISTED.scope(self.clone(), send).await?;
                    if self.lists_url(response.url()) {
                        return Err(strayed(dtm_core::current().ok().as_ref(), INWARD.into()));
                    }
                    response.extensions_mut().insert(Withheld);
                    return Ok(response);
                }
                Route::Carried => {
                    let mut response = next.run(request, extensions).await?;
                    self.rule.leave_in(response.extensions_mut());
                    return Ok(response);
                }
                Route::Outgoing(call) => call,
            };
            let (again, txn) = (copy(&mut request), call.txn().clone());
            let Hop { mut response, joined, redirect } =
                self.send(call, request, extensions, next.clone()).await?;
            let Some(to) = redirect else {
                if joined {
                    half_done.0 = None;
                }
                return Ok(response);
            };
            if joined {
                half_done.0 = Some(txn);
            }
            request = self.redirected(again, response.status(), to).map_err(failed)?;
            // The first call is over only when its reply is.
            while response.chunk().await?.is_some() {}
        }
        Err(failed(Error::Limit(format!(
            "a call was redirected over {MAX_REDIRECTS} times; look for a loop"
        ))))
    }
}

impl ClientLayer {
    async fn send(
        &self,
        call: Outgoing,
        mut request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Hop> {
        if let Some(body) = request.body_mut().take_if(|body| body.as_bytes().is_none()) {
            *request.body_mut() = Some(Body::wrap(Scoped { body, txn: call.txn().clone() }));
        }
        let (method, origin) = (request.method().clone(), request.url().origin());
        let send = async { (next.run(request, extensions).await, REDIRECT.with(Cell::take)) };
        let (response, redirect) = REDIRECT.scope(Cell::new(None), send).await;
        let response = response?;
        let redirect = redirect.filter(|_| response.status().is_redirection());
        let followed = if redirect.is_some() { Redirect::Followed } else { Redirect::NotFollowed };

        let url = response.url().clone();
        if url.origin() != origin && !self.lists_url(&url) {
            let why = format!(
                "reqwest followed a redirect to {}, which may not take part; build the client with \
                 `dtm_net::redirect_policy()`, or name that host in `hosts`",
                url.origin().ascii_serialization()
            );
            return Err(strayed(Some(call.txn()), why));
        }
        let (mut head, mut body) = http::Response::from(response).into_parts();
        let rule = self.rule.or_inner(&mut head.extensions);
        let reading = call.answered(&head, &rule, followed).map_err(failed)?;
        let joined = reading.is_some();
        if let Some((reading, rest)) = reading.zip(Expected::after(&method, &head, rule)) {
            let mut watched = ReplyBody::new(body);
            watched.watch(rest, reading);
            body = Body::wrap(watched);
        }
        // reqwest finds the URL in an extension that only its builder can make.
        let located = http::Response::builder().url(url).extensions_mut().map(std::mem::take);
        head.extensions.extend(located.unwrap_or_default());
        Ok(Hop { response: http::Response::from_parts(head, body).into(), joined, redirect })
    }

    fn lists_url(&self, url: &Url) -> bool {
        self.lists(&uri(url), &HeaderMap::new()).unwrap_or(false)
    }

    /// The request that a redirect asks for.
    fn redirected(
        &self,
        mut request: Request,
        status: StatusCode,
        to: Url,
    ) -> std::result::Result<Request, Error> {
        outgoing::strip(request.headers_mut());
        if to.origin() != request.url().origin() {
            for name in [AUTHORIZATION, COOKIE, HOST, PROXY_AUTHORIZATION] {
                request.headers_mut().remove(name);
            }
            if !self.lists_url(&to) {
                return Err(Error::Refused(format!(
                    "a call was redirected to {}, which may not take part; name it in `hosts`, \
                     or make the call inside `without_transaction`",
                    to.origin().ascii_serialization()
                )));
            }
        }
        let becomes_get = match status {
            StatusCode::SEE_OTHER => request.method() != Method::HEAD,
            StatusCode::MOVED_PERMANENTLY | StatusCode::FOUND => request.method() == Method::POST,
            _ => false,
        };
        if becomes_get {
            (*request.method_mut(), *request.body_mut()) = (Method::GET, None);
            for name in [CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING] {
                request.headers_mut().remove(name);
            }
        }
        *request.url_mut() = to;
        Ok(request)
    }
}

/// A copy, without the body if that is a stream. reqwest does not offer a redirect that needs one.
fn copy(request: &mut Request) -> Request {
    request.try_clone().unwrap_or_else(|| {
        let stream = request.body_mut().take();
        let copy = request.try_clone().expect("a request with no body can be cloned");
        *request.body_mut() = stream;
        copy
    })
}

/// The URL's origin alone, which is all that a policy looks at.
fn uri(url: &Url) -> Uri {
    url.origin().ascii_serialization().parse().unwrap_or_default()
}

/// The error of a call that reqwest has redirected by itself, where the layer would have refused to.
fn strayed(txn: Option<&TxnRef>, why: String) -> reqwest_middleware::Error {
    txn.inspect(|txn| txn.doom(AbortReason::new(AbortKind::SyncFail).with_source(why.clone())));
    failed(Error::Refused(why))
}

fn failed(error: Error) -> reqwest_middleware::Error {
    reqwest_middleware::Error::middleware(error)
}
