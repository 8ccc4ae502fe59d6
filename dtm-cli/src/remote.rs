//! A running node's admin routes.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use dtm_net::internal::ids::{Failure, Refusal};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use ureq::http::{Response, Uri};
use ureq::tls::TlsConfig;
use ureq::{Agent, Body};

use crate::exit::{Malformed, Usage};

const PATIENCE: Duration = Duration::from_secs(60);
const MAX_REPLY: u64 = 1 << 30;

pub struct Remote {
    agent: Agent,
    base: String,
    authorization: String,
}

/// It sends a secret to the address that it is given, and to no other.
pub fn agent() -> Agent {
    let config = Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds anywhere")]
    let ring = Arc::new(rustls::crypto::ring::default_provider());
    let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(ring).build();
    config.tls_config(tls).timeout_global(Some(PATIENCE)).build().into()
}

impl Remote {
    pub fn new(address: &str) -> Result<Self> {
        let token = std::env::var("DTM_ADMIN_TOKEN")
            .map_err(|_| Usage("--admin needs the node's token in DTM_ADMIN_TOKEN"))?;
        if !token.trim().bytes().all(|byte| byte.is_ascii_graphic()) {
            bail!(Usage(
                "the token in DTM_ADMIN_TOKEN is wrong: a token has only printable ASCII characters, and no spaces; copy it again"
            ));
        }
        if address.contains('@') {
            bail!(Usage(
                "--admin takes HOST:PORT or a URL with no password; the token goes in DTM_ADMIN_TOKEN"
            ));
        }
        let scheme = if address.contains("://") { "" } else { "http://" };
        let base =
            format!("{scheme}{}", address.trim_end_matches('/').trim_end_matches("/dtm/admin"));
        let is_web =
            |uri: Uri| matches!(uri.scheme_str(), Some("http" | "https")) && uri.host().is_some();
        if !base.parse().is_ok_and(is_web) {
            let argument = format!("the address {address:?}, from --admin or DTM_ADMIN,");
            bail!(Malformed { argument, form: "write HOST:PORT, or an http or https URL" });
        }
        Ok(Self { agent: agent(), base, authorization: format!("Bearer {}", token.trim()) })
    }

    pub fn get<T: DeserializeOwned>(
        &self,
        path: &str,
        query: &[(&str, Option<String>)],
    ) -> Result<T> {
        let request = self.agent.get(format!("{}/dtm/admin/v1/{path}", self.base));
        let given = query.iter().filter_map(|(name, value)| Some((*name, value.as_deref()?)));
        self.read(request.query_pairs(given).header("authorization", &self.authorization).call())
    }

    /// Gets the one with this id from under `path`.
    pub fn get_one<T: DeserializeOwned>(
        &self,
        path: &str,
        id: &str,
        query: &[(&str, Option<String>)],
    ) -> Result<T> {
        self.get(&format!("{path}/{}", utf8_percent_encode(id, NON_ALPHANUMERIC)), query)
    }

    pub fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T> {
        let request = self.agent.post(format!("{}/dtm/admin/v1/{path}", self.base));
        self.read(request.header("authorization", &self.authorization).send_json(body))
    }

    fn read<T: DeserializeOwned>(&self, sent: Result<Response<Body>, ureq::Error>) -> Result<T> {
        let base = &self.base;
        let mut response = sent.map_err(|error| anyhow!("cannot reach {base} ({error}); check that the node runs with its admin routes on, or use --log, or for its outbox the database's URL"))?;
        let (status, body) = (
            response.status().as_u16(),
            response.body_mut().with_config().limit(MAX_REPLY).read_to_vec()?,
        );
        let odd =
            |_| anyhow!("{base} answered {status}, and not as a dtm node does; check the address");
        if status == 200 {
            return serde_json::from_slice(&body).map_err(odd);
        }
        let Refusal { error } = serde_json::from_slice(&body).map_err(odd)?;
        Err(match status {
            401 => anyhow!("{base} refused the token; check DTM_ADMIN_TOKEN"),
            404 => Failure::NotFound(error).into(),
            503 => Failure::Unanswered(error).into(),
            _ => Failure::Refused(error).into(),
        })
    }
}
