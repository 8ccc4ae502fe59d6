//! Finding out before the vote whether the server would let a message through.
//!
//! A server answers a publish that is not allowed with silence. The store uses the first of these
//! ways that the server and the user's rights offer:
//!
//! 1. A trace (2.11), which follows a message as far as the stream and delivers it to nobody.
//! 2. The user's own permissions (2.10).
//! 3. A probe: an empty message that the stream is sure to refuse. Plain subscribers see it, so it
//!    is sent once for each subject, and only to a server that has users.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_nats::header::NATS_EXPECTED_STREAM;
use async_nats::{Client, HeaderMap, Request, RequestErrorKind};
use dtm_core::{BoxError, Name};
use futures::StreamExt;
use lru::LruCache;
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::time::timeout;

use super::PATIENCE;
use super::recent::Recent;
use crate::broker::remembered;

const PROBE_HEADER: &str = "Dtm-Probe";
/// Subscribers see each probe, so the store remembers more of them than of anything else.
const MAX_PROBED: NonZeroUsize = NonZeroUsize::new(100_000).expect("it is not 0");

pub(super) struct Rights {
    client: Client,
    traces: AtomicBool,
    /// Set if the server tells the user its permissions.
    permissions: Option<Recent<Patterns>>,
    probed: Mutex<LruCache<String, ()>>,
}

/// The subjects that the user may publish to.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
struct Patterns {
    allow: Option<Vec<String>>,
    deny: Vec<String>,
}

/// What one server did with a traced message.
#[derive(Deserialize)]
struct Trace {
    /// How many servers it passed the message on to.
    #[serde(default)]
    hops: usize,
    events: Vec<Step>,
}

#[derive(Deserialize)]
struct Step {
    #[serde(rename = "type")]
    kind: String,
    error: Option<String>,
}

impl Rights {
    pub async fn discover(name: Name, client: Client) -> Self {
        let traced = async { trace(&client, &client.new_inbox()).await.is_some() };
        let (traces, permissions) = tokio::join!(traced, fetch_permissions(&client));
        if !traces && permissions.is_err() && client.server_info().auth_required {
            tracing::warn!(store = %name, "to check its rights, the store sends one empty message on each subject, which plain subscribers see; to avoid that, use NATS 2.10 or later and let the user publish to $SYS.REQ.USER.INFO");
        }
        let permissions = permissions.ok().map(Recent::new);
        let mut probed = remembered();
        probed.get_mut().resize(MAX_PROBED);
        Self { client, traces: traces.into(), permissions, probed }
    }

    /// Fails if the user may not publish to `subject`, or if a trace shows another refusal.
    pub async fn check(&self, subject: &str) -> Result<(), BoxError> {
        if self.traces.load(Relaxed) {
            match trace(&self.client, subject).await {
                Some(verdict) => return verdict,
                // It may have to cross servers that send no traces back.
                None => self.traces.store(false, Relaxed),
            }
        }
        let allowed = match &self.permissions {
            Some(recent) => recent.get(fetch_permissions(&self.client)).await?.allow(subject),
            None => self.probe(subject).await?,
        };
        if allowed { Ok(()) } else { Err(forbidden(subject)) }
    }

    /// Has the subject probed again, after a publish to it has failed.
    pub fn doubt(&self, subject: &str) {
        self.probed.lock().pop(subject);
    }

    async fn probe(&self, subject: &str) -> Result<bool, BoxError> {
        if !self.client.server_info().auth_required || self.probed.lock().get(subject).is_some() {
            return Ok(true);
        }
        let mut headers = HeaderMap::new();
        // No stream can have this name.
        headers.insert(NATS_EXPECTED_STREAM, "dtm.probe");
        headers.insert(PROBE_HEADER, "1");
        let request = Request::new().headers(headers).timeout(Some(PATIENCE));
        match self.client.send_request(subject.to_owned(), request).await {
            Err(error) if error.kind() == RequestErrorKind::TimedOut => return Ok(false),
            answer => drop(answer?),
        }
        self.probed.lock().put(subject.into(), ());
        Ok(true)
    }
}

impl Patterns {
    fn allow(&self, subject: &str) -> bool {
        let any = |patterns: &[String]| patterns.iter().any(|pattern| matches(pattern, subject));
        self.allow.as_deref().is_none_or(any) && !any(&self.deny)
    }
}

fn matches(pattern: &str, subject: &str) -> bool {
    let mut words = subject.split('.');
    for wanted in pattern.split('.') {
        match words.next() {
            Some(_) if wanted == ">" => return true,
            Some(word) if wanted == "*" || wanted == word => {}
            _ => return false,
        }
    }
    words.next().is_none()
}

fn forbidden(subject: &str) -> BoxError {
    format!("the user may not publish to {subject:?}; add it to the user's publish permissions")
        .into()
}

async fn fetch_permissions(client: &Client) -> Result<Patterns, BoxError> {
    if !client.is_server_compatible(2, 10, 0) {
        return Err("the server does not tell a user's permissions".into());
    }
    let request = Request::new().timeout(Some(PATIENCE));
    let answer = client.send_request("$SYS.REQ.USER.INFO", request).await?;
    let answer: serde_json::Value = serde_json::from_slice(&answer.payload)?;
    let user = answer.get("data").ok_or("the server did not describe the user")?;
    Ok(Option::deserialize(&user["permissions"]["publish"])?.unwrap_or_default())
}

/// What the servers would do with a message to `subject`. `None` if they do not say.
async fn trace(client: &Client, subject: &str) -> Option<Result<(), BoxError>> {
    let inbox = client.new_inbox();
    let mut headers = HeaderMap::new();
    headers.insert("Nats-Trace-Dest", &*inbox);
    headers.insert("Nats-Trace-Only", "true");
    headers.insert(PROBE_HEADER, "1");
    let follow = async {
        let mut traces = client.subscribe(inbox).await.ok()?;
        // An older server would deliver it. This waits out a reconnection, which may reach one.
        client.flush().await.ok()?;
        client.is_server_compatible(2, 11, 0).then_some(())?;
        client.publish_with_headers(subject.to_owned(), headers, Default::default()).await.ok()?;
        let (mut expected, mut seen) = (1, 0);
        while seen < expected {
            let Trace { hops, events } =
                serde_json::from_slice(&traces.next().await?.payload).ok()?;
            (expected, seen) = (expected + hops, seen + 1);
            for Step { kind, error } in events {
                match (&*kind, error) {
                    ("in", Some(error)) if error.contains("Permissions") => {
                        return Some(Err(forbidden(subject)));
                    }
                    ("js", Some(error)) => {
                        return Some(Err(format!(
                            "the server would refuse a message to {subject:?}: {error}"
                        )
                        .into()));
                    }
                    ("js", None) => return Some(Ok(())),
                    _ => {}
                }
            }
        }
        Some(Ok(()))
    };
    timeout(PATIENCE, follow).await.ok()?
}
