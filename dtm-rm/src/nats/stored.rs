//! Reading a stream's messages one by one, in a way that no header of theirs can break.

use async_nats::jetstream::{Context, ErrorCode, response::Response};
use async_nats::{HeaderMap, HeaderName, HeaderValue};
use base64::prelude::{BASE64_STANDARD, Engine};
use dtm_core::BoxError;
use serde::Deserialize;
use serde_json::json;

pub(super) struct Stored {
    pub sequence: u64,
    pub time: String,
    pub subject: String,
    pub headers: HeaderMap,
    pub payload: Vec<u8>,
    /// False if the client would drop its connection at its headers, which have been mended here.
    pub is_readable: bool,
}

#[derive(Deserialize)]
struct Answer {
    message: Encoded,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Encoded {
    seq: u64,
    time: String,
    subject: String,
    hdrs: String,
    data: String,
}

impl Stored {
    /// The first message of `stream` from the sequence `from` on whose subject matches `filter`.
    pub async fn next(
        jetstream: &Context,
        stream: &str,
        filter: &str,
        from: u64,
    ) -> Result<Option<Self>, BoxError> {
        let (api, request) =
            (format!("STREAM.MSG.GET.{stream}"), json!({ "seq": from, "next_by_subj": filter }));
        let denied = |error| {
            format!("{error}; the user must be able to publish to $JS.API.STREAM.MSG.GET.{stream}")
        };
        let Encoded { seq, time, subject, hdrs, data } =
            match jetstream.request(api, &request).await.map_err(denied)? {
                Response::Ok(Answer { message }) => message,
                Response::Err { error } if error.error_code() == ErrorCode::NO_MESSAGE_FOUND => {
                    return Ok(None);
                }
                Response::Err { error } => return Err(error.into()),
            };
        let (block, mut headers) = (BASE64_STANDARD.decode(hdrs)?, HeaderMap::new());
        let text = String::from_utf8_lossy(&block);
        let mut is_readable =
            str::from_utf8(&block).is_ok() && (text.is_empty() || text.starts_with("NATS/1.0"));
        for line in text
            .lines()
            .skip(1)
            .filter(|line| !line.is_empty() && !line.starts_with(char::is_whitespace))
        {
            let parse = |(name, value): (&str, &str)| {
                name.parse::<HeaderName>().ok().zip(value.trim().parse::<HeaderValue>().ok())
            };
            match line.split_once(':').and_then(parse) {
                Some((name, value)) => headers.append(name, value),
                None => is_readable = false,
            }
        }
        Ok(Some(Self {
            sequence: seq,
            time,
            subject,
            headers,
            payload: BASE64_STANDARD.decode(data)?,
            is_readable,
        }))
    }
}

/// Each value of each header.
pub(super) fn pairs(headers: &HeaderMap) -> impl Iterator<Item = (&str, &str)> {
    headers
        .iter()
        .flat_map(|(name, values)| values.iter().map(move |value| (name.as_ref(), value.as_str())))
}

pub(super) fn is_the_servers(name: &str) -> bool {
    name.to_ascii_lowercase().starts_with("nats-")
}
