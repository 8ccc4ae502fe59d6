//! What each topic would refuse, as far as that can be read or has been found out.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use dtm_core::BoxError;
use parking_lot::Mutex;
use rdkafka::error::RDKafkaErrorCode::{self, TopicAuthorizationFailed};
use tokio::time::{Instant, sleep};

use super::asker::{Admin, Asker, Shape};
use super::record::Staged;
use super::settings::Settings;
use crate::broker::answers::{Answers, ago};

/// How long a topic's settings are taken to stay as they are, unless they refuse a record.
const SETTINGS_LAST: Duration = Duration::from_secs(10);
/// How long a topic that the user may not write to is left alone, since each attempt holds up the others.
const DENIAL_LASTS: Duration = Duration::from_secs(5);
/// librdkafka's `message.max.bytes`, and a batch that is small enough for any topic in practice.
const CLIENTS_MAX_BYTES: usize = 1_000_000;
const SMALL_BATCH: usize = 16 << 10;

pub(super) struct Topics {
    pub asker: Asker,
    pub admin: Option<Admin>,
    clients_max_bytes: usize,
    shapes: Answers<Result<Shape, RDKafkaErrorCode>>,
    terms: Answers<Terms>,
    /// Those that were in a transaction that lacked a right. Each has a time if it was alone there.
    suspects: Mutex<HashMap<String, Option<Instant>>>,
    /// The least `max.message.bytes` of any. It limits a whole batch.
    smallest_limit: AtomicUsize,
}

#[derive(Clone, Copy, Default)]
struct Terms {
    max_bytes: Option<usize>,
    needs_keys: bool,
}

/// How to look a topic up.
#[derive(Clone, Copy)]
pub(super) struct Asking {
    /// An answer that was asked for since then serves again.
    pub since: Instant,
    /// A topic that is missing is given a moment to appear.
    pub is_patient: bool,
}

impl Topics {
    pub fn new(settings: &Settings) -> Result<Self, BoxError> {
        let (shapes, terms, suspects) = Default::default();
        Ok(Self {
            asker: Asker::new(settings)?,
            admin: Admin::new(settings)?,
            clients_max_bytes: settings.number("message.max.bytes").unwrap_or(CLIENTS_MAX_BYTES),
            shapes,
            terms,
            suspects,
            smallest_limit: AtomicUsize::new(CLIENTS_MAX_BYTES),
        })
    }

    /// The largest batch that every topic so far would take.
    pub fn batch_size(&self) -> usize {
        self.smallest_limit.load(Relaxed)
    }

    /// Why `record` would be refused, if it would.
    pub async fn refusal(
        &self,
        record: &Staged,
        asking: Asking,
    ) -> Result<Option<String>, BoxError> {
        let name = &*record.topic;
        let shape = self.shapes.since(name, asking.since, || self.find(name, asking.is_patient));
        let shape = match shape.await? {
            Ok(shape) => shape,
            Err(code) => {
                self.terms.forget(name);
                let why = format!("{code}; make it, and grant Write on it");
                return Ok(Some(format!("the topic {name:?} cannot be written to: {why}")));
            }
        };
        let terms = self.terms.since(name, ago(SETTINGS_LAST), || self.read_terms(name)).await?;
        if self.judge(record, Some(shape), terms).is_none() {
            return Ok(None);
        }
        let terms = self.terms.since(name, asking.since, || self.read_terms(name)).await?;
        Ok(self.judge(record, Some(shape), terms))
    }

    /// As [`Self::refusal`], by the limits that are known without asking.
    pub fn known_refusal(&self, record: &Staged) -> Option<String> {
        let shape = record.partition.and_then(|_| self.shapes.latest(&record.topic)?.ok());
        self.judge(record, shape, self.terms.latest(&record.topic).unwrap_or_default())
    }

    /// Has it looked up again, after a record for it has failed.
    pub fn doubt(&self, name: &str) {
        self.shapes.forget(name);
        self.terms.forget(name);
    }

    /// A limit that cannot be read may have refused a whole batch, and none of its records alone.
    pub fn use_small_batches(&self) {
        self.smallest_limit.fetch_min(SMALL_BATCH, Relaxed);
    }

    /// Notes that the user may not write to one of these at least.
    pub fn suspect(&self, names: &[&str]) {
        let denied = (names.len() == 1).then(Instant::now);
        self.suspects.lock().extend(names.iter().map(|name| (name.to_string(), denied)));
    }

    pub fn clear(&self, name: &str) {
        self.suspects.lock().remove(name);
    }

    pub fn is_suspect(&self, name: &str) -> bool {
        self.suspects.lock().contains_key(name)
    }

    pub fn is_denied(&self, name: &str) -> bool {
        matches!(self.suspects.lock().get(name), Some(Some(at)) if at.elapsed() < DENIAL_LASTS)
    }

    fn judge(&self, record: &Staged, shape: Option<Shape>, terms: Terms) -> Option<String> {
        let (size, clients) = (record.size(), self.clients_max_bytes);
        let lacks = |it: &Shape| record.partition.is_some_and(|own| own as usize >= it.partitions);
        let why = if let Some(topics) = terms.max_bytes.filter(|most| size > *most) {
            format!(
                "it takes up to {size} bytes, and the topic's `max.message.bytes` allows {topics}"
            )
        } else if size > clients {
            format!(
                "it takes up to {size} bytes, and the client's `message.max.bytes` is {clients}"
            )
        } else if let Some(shape) = shape.filter(lacks) {
            format!("the topic has only {} partitions", shape.partitions)
        } else if terms.needs_keys && record.key.is_none() {
            "the topic is compacted; give the record a key".into()
        } else {
            return None;
        };
        Some(format!("a record for {:?} would be refused: {why}", record.topic))
    }

    async fn find(
        &self,
        name: &str,
        is_patient: bool,
    ) -> Result<Result<Shape, RDKafkaErrorCode>, BoxError> {
        let mut found = self.asker.describe(name).await?.topic;
        // A topic that has just been made, perhaps by this very question, takes a moment to be seen.
        for pause in [50, 150, 300] {
            if is_patient && found.is_err_and(|code| code != TopicAuthorizationFailed) {
                sleep(Duration::from_millis(pause)).await;
                found = self.asker.describe(name).await?.topic;
            }
        }
        Ok(found)
    }

    /// It never fails. Where they cannot be read, the cluster's answer to a record tells.
    async fn read_terms(&self, name: &str) -> Result<Terms, BoxError> {
        let Some(admin) = &self.admin else { return Ok(Terms::default()) };
        let Ok(settings) = admin.settings_of(name).await else {
            return Ok(self.terms.latest(name).unwrap_or_default());
        };
        let mut max_bytes =
            settings.get("max.message.bytes").and_then(|it| it.parse::<usize>().ok());
        // The limit holds after the broker's own compression, which makes random bytes longer.
        let compression = settings.get("compression.type").map(String::as_str);
        if !matches!(compression, None | Some("producer" | "uncompressed")) {
            max_bytes = max_bytes.map(|most| most.saturating_sub(most / 100 + 64));
        }
        self.smallest_limit.fetch_min(max_bytes.unwrap_or(usize::MAX), Relaxed);
        let needs_keys = settings.get("cleanup.policy").is_some_and(|it| it.contains("compact"));
        Ok(Terms { max_bytes, needs_keys })
    }
}
