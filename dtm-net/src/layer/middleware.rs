//! The caller's side, for reqwest.

use std::cell::Cell;

use dtm_core::{Error, current};
use http::header::{AUTHORIZATION, COOKIE, HOST, PROXY_AUTHORIZATION};
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING};
use http::{Extensions, Method, StatusCode, Uri};
use reqwest::redirect::Policy;
use reqwest::{Body, Request, Response, ResponseBuilderExt, Url};
use reqwest_middleware::{Middleware, Next, Result};

use super::body::{Expected, Watched};
use super::outgoing::{self, Outgoing};
use super::policy::Route;
use super::{ClientLayer, ClientPolicy};

/// As many as reqwest follows.
const MAX_REDIRECTS: usize = 10;

tokio::task_local! {
    /// Set while a request with a token is under way. It receives the target of a redirect.
    static REDIRECT: Cell<Option<Url>>;
}

/// The redirect policy for a reqwest client that has a [`ClientLayer`].
///
/// By itself reqwest follows a redirect below the layer, and takes the token along to any host.
/// With this policy the layer follows it, with a new token. In a transaction, a redirect to another
/// origin is an error, unless [`ClientPolicy::hosts`] names that host. A request that has no token
/// is redirected as usual.
pub fn redirect_policy() -> Policy {
    Policy::custom(|attempt| match REDIRECT.try_with(|to| to.set(Some(attempt.url().clone()))) {
        Ok(()) => attempt.stop(),
        Err(_) => Policy::limited(MAX_REDIRECTS).redirect(attempt),
    })
}

#[dtm_core::async_trait]
impl Middleware for ClientLayer {
    async fn handle(
        &self,
        request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Response> {
        ClientPolicy::default().handle(request, extensions, next).await
    }
}

#[dtm_core::async_trait]
impl Middleware for ClientPolicy {
    async fn handle(
        &self,
        mut request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Response> {
        for _ in 0..=MAX_REDIRECTS {
            let uri = uri(request.url());
            let route = self.route(current().ok(), &uri, request.headers_mut(), extensions);
            let call = match route.map_err(failed)? {
                Route::Plain => return next.run(request, extensions).await,
                Route::Carried => {
                    let mut response = next.run(request, extensions).await?;
                    self.rule.leave_in(response.extensions_mut());
                    return Ok(response);
                }
                Route::Outgoing(call) => call,
            };
            let (again, method) = (copy(&mut request), request.method().clone());
            let send = async {
                let response = next.clone().run(request, extensions).await;
                (response, REDIRECT.with(Cell::take))
            };
            let (response, redirect) = REDIRECT.scope(Cell::new(None), send).await;
            let response = self.follow_body(call, &method, response?)?;
            let Some(to) = redirect.filter(|_| response.status().is_redirection()) else {
                return Ok(response);
            };
            request = self.redirected(again, response.status(), to).map_err(failed)?;
            // The first call is over only when its reply is.
            let mut response = response;
            while response.chunk().await?.is_some() {}
        }
        Err(failed(Error::Limit(format!(
            "a call was redirected over {MAX_REDIRECTS} times; look for a loop"
        ))))
    }
}

impl ClientPolicy {
    fn follow_body(&self, call: Outgoing, method: &Method, response: Response) -> Result<Response> {
        let url = response.url().clone();
        let (mut head, mut body) = http::Response::from(response).into_parts();
        let rule = self.rule.or_inner(&mut head.extensions);
        let reading = call.answered(&head, &rule).map_err(failed)?;
        if let Some((reading, rest)) = reading.zip(Expected::after(method, &head, rule)) {
            body = Body::wrap(Watched::new(body, rest, reading));
        }
        // reqwest finds the URL in an extension that only its builder can make.
        let located = http::Response::builder().url(url).extensions_mut().map(std::mem::take);
        head.extensions.extend(located.unwrap_or_default());
        Ok(http::Response::from_parts(head, body).into())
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
            if self.lists(&uri(&to), request.headers())? != Some(true) {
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

fn failed(error: Error) -> reqwest_middleware::Error {
    reqwest_middleware::Error::middleware(error)
}
