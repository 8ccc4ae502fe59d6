//! The subject of the messages that were set aside.

use async_nats::jetstream::response::Response;
use async_nats::{HeaderMap, Message};
use dtm_core::{BoxError, Error, TxnRef};
use serde_json::{Value, json};

use super::Nats;
use super::stored::{Stored, is_the_servers, pairs};
use crate::broker::consume::{Piece, Shelf};
use crate::broker::{AsideCopy, SOURCE_HEADER, SetAsideMessage};

pub(super) struct Subject {
    nats: Nats,
    stream: String,
    name: String,
    next: u64,
    last: u64,
}

impl Subject {
    pub async fn open(nats: &Nats, name: &str) -> Result<Self, BoxError> {
        let missing = |error| format!("cannot find the stream that takes {name:?}: {error}");
        let stream = nats.context().stream_by_subject(name).await.map_err(missing)?;
        let last = nats.context().get_stream(&stream).await?.cached_info().state.last_sequence;
        Ok(Self { nats: nats.clone(), stream, name: name.into(), next: 1, last })
    }
}

impl Shelf for Subject {
    type Handle = u64;

    async fn next(&mut self) -> Result<Option<Piece<u64>>, BoxError> {
        let found = Stored::next(self.nats.context(), &self.stream, &self.name, self.next).await?;
        Ok(found.filter(|it| it.sequence <= self.last).map(
            |Stored { sequence, headers, payload, .. }| {
                self.next = sequence + 1;
                let own = pairs(&headers).filter(|(name, _)| !is_the_servers(name));
                let headers = own.map(|(name, value)| (name.into(), value.into())).collect();
                Piece {
                    id: sequence.to_string(),
                    key: None,
                    headers,
                    body: Some(payload),
                    handle: sequence,
                }
            },
        ))
    }

    async fn send_back(
        &mut self,
        txn: &TxnRef,
        message: SetAsideMessage,
        _: &[u64],
    ) -> Result<(), Error> {
        let mut headers = HeaderMap::new();
        for (name, value) in &message.headers {
            headers.append(name.as_str(), &*String::from_utf8_lossy(value));
        }
        self.nats
            .publish_with_headers(txn, &message.source, &headers, message.body.unwrap_or_default())
            .await
    }

    async fn remove(&mut self, sequence: &u64) -> Result<(), BoxError> {
        let (api, request) = (
            format!("STREAM.MSG.DELETE.{}", self.stream),
            json!({ "seq": sequence, "no_erase": true }),
        );
        let why = match self.nats.context().request(api, &request).await {
            Ok(Response::<Value>::Ok(_)) => return Ok(()),
            Ok(Response::Err { error }) => error.to_string(),
            Err(error) => error.to_string(),
        };
        Err(format!("message {sequence} is replayed, and stays listed ({why}); let the user and the stream delete messages").into())
    }
}

pub(super) fn copy_headers(original: &Message, copy: &AsideCopy<'_>) -> HeaderMap {
    let (mut headers, old) = (HeaderMap::new(), original.headers.iter().flat_map(pairs));
    let kept = old.filter(|(name, value)| {
        !is_the_servers(name) && !value.contains(['\r', '\n']) && copy.keeps(name, value.len())
    });
    kept.for_each(|(name, value)| headers.append(name, value));
    copy.notes.iter().for_each(|(name, value)| headers.insert(*name, value.as_str()));
    headers.insert(SOURCE_HEADER, original.subject.replace(char::is_control, "?"));
    headers
}
