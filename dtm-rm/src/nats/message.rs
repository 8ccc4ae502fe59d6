//! One message, as the log keeps it.

use async_nats::{HeaderMap, HeaderName, HeaderValue};
use dtm_core::{BoxError, Error};
use serde::{Deserialize, Serialize};

use super::Nats;
use crate::PendingMessage;
use crate::broker::TRACE_PARENT;
use crate::broker::consume::is_made_by_dtm;

/// The header block's first and last lines, and the longest `Nats-Msg-Id` line that is added.
const HEADER_OVERHEAD: usize = 12 + 15 + 112 + 9;
/// A stream stores no longer header block.
const MAX_HEADERS: usize = 65_535;

/// Its postcard encoding is a stored format.
#[derive(Serialize, Deserialize)]
pub(super) struct Message {
    pub subject: String,
    headers: Vec<(String, String)>,
    pub payload: Vec<u8>,
}

impl Message {
    pub fn new(
        subject: &str,
        headers: &HeaderMap,
        trace_parent: Option<&str>,
        payload: &[u8],
    ) -> Result<Self, Error> {
        let odd = |token: &str| {
            token.is_empty()
                || token
                    .contains(|it: char| it.is_whitespace() || it.is_control() || "*>".contains(it))
        };
        if subject.len() > Nats::MAX_SUBJECT || subject.split('.').any(odd) {
            let start: String = subject.chars().take(120).collect();
            return Err(Error::Invalid(format!(
                "{start:?} is not a subject to publish to; join words with dots, within 1024 bytes \
                 and with no spaces or wildcards"
            )));
        }
        let pairs = headers.iter().flat_map(|(name, values)| {
            values.iter().map(move |value| (name.to_string(), value.to_string()))
        });
        let pairs = pairs
            .filter(|(name, value)| name != "Nats-Msg-Id" || !is_made_by_dtm(value.as_bytes()));
        let trace_parent = trace_parent.filter(|_| headers.get(TRACE_PARENT).is_none());
        let pairs = pairs.chain(trace_parent.map(|it| (TRACE_PARENT.into(), it.into())));
        let message =
            Self { subject: subject.into(), headers: pairs.collect(), payload: payload.into() };
        let reserved = |name: &&String| {
            name.to_ascii_lowercase().starts_with("nats-") && *name != "Nats-Msg-Id"
        };
        if let Some(name) = message.headers.iter().map(|(name, _)| name).find(reserved) {
            return Err(Error::Invalid(format!(
                "the header {name:?} is the server's; leave it out"
            )));
        }
        if message.size() - payload.len() > MAX_HEADERS {
            return Err(Error::Limit(
                "the headers are over 64 KiB; move data to the payload".into(),
            ));
        }
        message
            .header_map()
            .map_err(|error| Error::Invalid(format!("a header is malformed: {error}")))?;
        Ok(message)
    }

    pub fn header_map(&self) -> Result<HeaderMap, BoxError> {
        let mut map = HeaderMap::new();
        for (name, value) in &self.headers {
            map.append(name.parse::<HeaderName>()?, value.parse::<HeaderValue>()?);
        }
        Ok(map)
    }

    pub fn to_pending(&self) -> PendingMessage {
        let headers = self.headers.iter().map(|(name, value)| (name.clone(), value.clone().into()));
        PendingMessage {
            destination: self.subject.clone(),
            key: None,
            headers: headers.collect(),
            payload: self.payload.clone(),
        }
    }

    /// Of its headers and payload, at most.
    pub fn size(&self) -> usize {
        let headers = self.headers.iter().map(|(name, value)| name.len() + value.len() + 4);
        HEADER_OVERHEAD + headers.sum::<usize>() + self.payload.len()
    }
}
