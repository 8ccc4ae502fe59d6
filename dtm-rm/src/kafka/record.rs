//! One record, as the application makes it and as the log keeps it.

use std::fmt;

use dtm_core::Error;
use serde::{Deserialize, Serialize};

use crate::PendingMessage;
use crate::broker::TRACE_PARENT;

/// The header by which a consumer can tell a repeat.
pub(super) const ID_HEADER: &str = "dtm-id";
/// The topic for which dtm made the id. In any other, the id has only been copied.
pub(super) const TOPIC_HEADER: &str = "dtm-topic";
const MAX_TOPIC: usize = 249;
/// The most that a batch of one record adds to it, with those two headers but for the topic.
const OVERHEAD: usize = 61 + 36 + 140 + 20;
const HEADER_OVERHEAD: usize = 10;

/// A record for one topic.
#[derive(Clone, PartialEq, Eq)]
#[must_use]
pub struct Record(Staged);

/// Its postcard encoding is a stored format.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Staged {
    pub topic: String,
    pub partition: Option<i32>,
    pub key: Option<Vec<u8>>,
    pub value: Option<Vec<u8>>,
    pub headers: Vec<(String, Vec<u8>)>,
    /// The prefix of its mark's topic, if it is to be published exactly once. It is kept here so that
    /// whoever finishes the log looks for the mark in the same place.
    pub marks: Option<String>,
}

impl Record {
    /// A record with this value.
    pub fn new(topic: &str, value: impl AsRef<[u8]>) -> Self {
        Self(Staged {
            topic: topic.into(),
            value: Some(value.as_ref().into()),
            ..Staged::default()
        })
    }

    /// A record with no value, which deletes `key` from a compacted topic.
    pub fn tombstone(topic: &str, key: impl AsRef<[u8]>) -> Self {
        Self(Staged { topic: topic.into(), ..Staged::default() }).key(key)
    }

    /// Sets the key, from which the client's `partitioner` chooses the partition.
    pub fn key(mut self, key: impl AsRef<[u8]>) -> Self {
        self.0.key = Some(key.as_ref().into());
        self
    }

    /// Chooses the partition.
    pub fn partition(mut self, partition: i32) -> Self {
        self.0.partition = Some(partition);
        self
    }

    /// Adds a header, unless it is `dtm-id` or `dtm-topic`. So a record that is given another's headers is not
    /// taken for a repeat of that one.
    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        if name != ID_HEADER && name != TOPIC_HEADER {
            self.0.headers.push((name.into(), value.as_ref().into()));
        }
        self
    }

    /// Sets the header `dtm-id`, in place of a new id. A consumer handles only the first record of a
    /// topic that has it.
    pub fn id(mut self, id: impl AsRef<[u8]>) -> Self {
        self.0.headers.retain(|(name, _)| name != ID_HEADER);
        self.0.headers.push((ID_HEADER.into(), id.as_ref().into()));
        self
    }

    pub(super) fn without_value(mut self) -> Self {
        self.0.value = None;
        self
    }

    pub(super) fn stage(
        mut self,
        trace_parent: String,
        marks: Option<String>,
    ) -> Result<Staged, Error> {
        if !is_topic(&self.0.topic) {
            let start: String = self.0.topic.chars().take(120).collect();
            let why = format!("{start:?} is not a topic; use 1 to {MAX_TOPIC} of A-Za-z0-9._-");
            return Err(Error::Invalid(why));
        }
        if self.0.partition.is_some_and(i32::is_negative) {
            return Err(Error::Invalid("partitions count from 0; leave it out for any".into()));
        }
        if !self.0.has_header(TRACE_PARENT) {
            self = self.header(TRACE_PARENT, trace_parent);
        }
        Ok(Staged { marks, ..self.0 })
    }
}

impl Staged {
    pub fn has_header(&self, name: &str) -> bool {
        self.headers.iter().any(|(own, _)| own == name)
    }

    pub fn to_pending(&self) -> PendingMessage {
        let Self { topic, key, headers, value, .. } = self.clone();
        PendingMessage { destination: topic, key, headers, payload: value.unwrap_or_default() }
    }

    /// Of a batch that has only this record, at most, before compression.
    pub fn size(&self) -> usize {
        let headers =
            self.headers.iter().map(|(name, value)| HEADER_OVERHEAD + name.len() + value.len());
        let body = [&self.key, &self.value].into_iter().flatten().map(Vec::len);
        OVERHEAD + self.topic.len() + headers.chain(body).sum::<usize>()
    }
}

impl fmt::Debug for Record {
    /// Leaves out what is users' data.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Record").field("topic", &self.0.topic).finish_non_exhaustive()
    }
}

pub(super) fn is_topic(name: &str) -> bool {
    (1..=MAX_TOPIC).contains(&name.len())
        && !matches!(name, "." | "..")
        && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"._-".contains(&it))
}
