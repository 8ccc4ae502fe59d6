//! Reading some partitions once to their ends, outside any group.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use dtm_core::BoxError;
use rdkafka::consumer::{Consumer, StreamConsumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode::TopicAuthorizationFailed};
use rdkafka::message::{Header, Headers, OwnedMessage};
use rdkafka::{Message, TopicPartitionList};
use tokio::time::{Instant, timeout_at};

use super::blocking::Detached;
use super::settings::{Context, Settings};

pub(super) const PATIENCE: Duration = Duration::from_secs(5);

pub(super) type Client = Detached<StreamConsumer<Context>>;

/// The partitions are of one topic.
pub(super) struct Reader {
    client: Client,
    /// The numbers of those that have not ended.
    open: Vec<i32>,
}

impl Reader {
    pub fn client(mut settings: Settings) -> Result<Client, BoxError> {
        (settings.suggest("group.id", "dtm").config)
            .remove("group.instance.id")
            .set("isolation.level", "read_committed")
            .set("auto.offset.reset", "latest")
            .set("enable.auto.commit", "false")
            .set("enable.partition.eof", "true")
            .set("fetch.wait.max.ms", "50");
        settings.create()
    }

    pub fn new(client: Client, starts: &TopicPartitionList) -> Result<Self, BoxError> {
        client.assign(starts)?;
        Ok(Self { client, open: starts.elements().iter().map(|it| it.partition()).collect() })
    }

    pub async fn next(&mut self) -> Result<Option<OwnedMessage>, BoxError> {
        let (end, mut why) = (Instant::now() + 4 * PATIENCE, "it does not answer".to_owned());
        while !self.open.is_empty() {
            match timeout_at(end, self.client.recv()).await.map_err(|_| why.clone())? {
                Ok(record) if self.open.contains(&record.partition()) => {
                    return Ok(Some(record.detach()));
                }
                Ok(_) => {}
                Err(KafkaError::PartitionEOF(ended)) => self.open.retain(|number| *number != ended),
                Err(error) if error.rdkafka_error_code() == Some(TopicAuthorizationFailed) => {
                    return Err(format!("{error}; grant Read on it").into());
                }
                // The client gets over the others, and needs no right to its group.
                Err(error) if Instant::now() < end => why = error.to_string(),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(None)
    }
}

/// Leaves out a header whose name is not UTF-8, at which rdkafka panics.
pub(super) fn headers(record: &OwnedMessage) -> impl Iterator<Item = (&str, &[u8])> {
    record.headers().into_iter().flat_map(|all| {
        let read = move |index| catch_unwind(AssertUnwindSafe(|| all.try_get(index))).ok()?;
        (0..all.count())
            .filter_map(read)
            .map(|Header { key, value }| (key, value.unwrap_or_default()))
    })
}
