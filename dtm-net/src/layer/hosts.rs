//! The hosts that take part in transactions.

use http::Uri;
use http::uri::Authority;

use crate::Error;

/// One entry of [`ClientLayer::hosts`](super::ClientLayer::hosts).
#[derive(Debug)]
pub(super) struct Pattern {
    /// In lower case. With a leading dot, it stands for every name that ends so.
    host: String,
    port: Option<u16>,
}

/// Where a request goes.
pub(super) struct Target {
    host: String,
    port: u16,
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Self, Error> {
        let parse = || {
            let uri: Uri = text.parse().ok()?;
            let (host, port) = match uri.scheme() {
                Some(_) => Target::of(&uri, None).map(|it| (it.host, Some(it.port)))?,
                None => (uri.host()?.to_ascii_lowercase(), uri.port_u16()),
            };
            let host = host.strip_prefix('*').filter(|it| it.starts_with('.')).unwrap_or(&host);
            let plain = uri.authority()?.as_str();
            let port_is_read = port.is_some() || plain.eq_ignore_ascii_case(uri.host()?);
            (port_is_read && !host.is_empty() && !host.contains('*') && !plain.contains('@'))
                .then(|| Self { host: host.into(), port })
        };
        // The text may hold a password.
        let form = "a host is NAME, NAME:PORT, *.DOMAIN, or a URL with no password";
        parse().ok_or_else(|| Error::Settings(form.into()))
    }

    pub fn matches(&self, target: &Target) -> bool {
        let in_domain = self.host.starts_with('.') && target.host.ends_with(&self.host);
        (in_domain || self.host == target.host) && self.port.is_none_or(|port| port == target.port)
    }
}

impl Target {
    /// From the URI, or else from the `Host` header.
    pub fn of(uri: &Uri, header: Option<&http::HeaderValue>) -> Option<Self> {
        let named = || Authority::try_from(header?.as_bytes()).ok();
        let authority = uri.authority().cloned().or_else(named)?;
        let usual = if uri.scheme_str() == Some("https") { 443 } else { 80 };
        let port = authority.port_u16().unwrap_or(usual);
        Some(Self { host: authority.host().to_ascii_lowercase(), port })
    }
}
