//! A producer that sends a set of records and waits for them all. Its calls block.

use std::time::{Duration, Instant};

use dtm_core::BoxError;
use parking_lot::Mutex;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{Header, Message, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer as _, ProducerContext};
use rdkafka::{ClientConfig, ClientContext};

use super::blocking::{unless_set, without_secrets};
use super::record::{ID_HEADER, Staged};

/// How long one record, or one call, may take.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_micros(1_100);

pub(super) struct Producer {
    pub client: BaseProducer<Reports>,
}

/// A record, and the id that it gets unless it has one.
pub(super) struct Outgoing<'r> {
    pub record: &'r Staged,
    pub id: Option<String>,
}

/// A record's offset, or why it has none.
pub(super) type Delivery = Result<i64, KafkaError>;

/// The deliveries so far, each with its record's position in the set.
#[derive(Default)]
pub(super) struct Reports(Mutex<Vec<(usize, Delivery)>>);

impl Producer {
    /// It keeps the order of its records, and with an `id` it is transactional.
    pub fn ordered(
        settings: &ClientConfig,
        id: Option<&str>,
        batch_size: usize,
    ) -> Result<Self, BoxError> {
        let mut settings = settings.clone();
        settings
            .remove("request.required.acks")
            .set("acks", "all")
            .set("enable.idempotence", "true");
        let own_size = settings.get("batch.size").and_then(|size| size.parse().ok());
        settings
            .set("batch.size", batch_size.min(own_size.unwrap_or(1_000_000)).max(1).to_string());
        if settings.get("queue.buffering.max.ms").is_none() {
            unless_set(&mut settings, "linger.ms", "1");
        }
        if let Some(id) = id {
            settings.set("transactional.id", id);
            // The client refuses one that is shorter than its socket's.
            let socket = settings.get("socket.timeout.ms").and_then(|ms| ms.parse::<u32>().ok());
            let timeout = socket.unwrap_or_default().max(20_000).to_string();
            unless_set(&mut settings, "transaction.timeout.ms", &timeout);
        }
        Self::new(settings)
    }

    pub fn new(mut settings: ClientConfig) -> Result<Self, BoxError> {
        let transaction = settings.get("transaction.timeout.ms").and_then(|ms| ms.parse().ok());
        let timeout = PATIENCE.as_millis().min(transaction.unwrap_or(u128::MAX));
        settings.remove("delivery.timeout.ms").set("message.timeout.ms", timeout.to_string());
        settings.set("delivery.report.only.error", "false");
        let client = settings.create_with_context(Reports::default()).map_err(without_secrets)?;
        Ok(Self { client })
    }

    /// Gives what became of each record. After an `Err`, this producer must not be used again.
    pub fn send(&self, records: &[Outgoing<'_>]) -> Result<Vec<Delivery>, BoxError> {
        let reports = &self.client.context().0;
        for (position, outgoing) in records.iter().enumerate() {
            let mut record = outgoing.for_client(position);
            while let Err((error, back)) = self.client.send(record) {
                let is_full = error.rdkafka_error_code() == Some(RDKafkaErrorCode::QueueFull);
                if !is_full || reports.lock().len() == position {
                    reports.lock().push((position, Err(error)));
                    break;
                }
                self.client.poll(POLL);
                record = back;
            }
        }
        let start = Instant::now();
        while reports.lock().len() < records.len() {
            if start.elapsed() > PATIENCE * 2 {
                return Err("the client gave no report of its records".into());
            }
            self.client.poll(POLL);
        }
        let mut reports = std::mem::take(&mut *reports.lock());
        reports.sort_by_key(|(position, _)| *position);
        Ok(reports.into_iter().map(|(_, delivery)| delivery).collect())
    }
}

impl Outgoing<'_> {
    fn for_client(&self, position: usize) -> BaseRecord<'_, [u8], [u8], usize> {
        let Staged { topic, partition, key, value, headers, .. } = self.record;
        let id = self.id.as_ref().filter(|_| !self.record.has_header(ID_HEADER));
        let own = headers.iter().map(|(name, value)| (name.as_str(), value.as_slice()));
        let headers = own.chain(id.map(|id| (ID_HEADER, id.as_bytes())));
        let headers = headers.fold(OwnedHeaders::new(), |all, (key, value)| {
            all.insert(Header { key, value: Some(value) })
        });
        BaseRecord {
            topic,
            partition: *partition,
            payload: value.as_deref(),
            key: key.as_deref(),
            timestamp: None,
            headers: Some(headers),
            delivery_opaque: position,
        }
    }
}

impl ClientContext for Reports {
    /// The store reports an outage once, where the client would report each attempt.
    fn error(&self, _: KafkaError, _: &str) {}
}

impl ProducerContext for Reports {
    type DeliveryOpaque = usize;

    fn delivery(&self, result: &DeliveryResult<'_>, position: usize) {
        let delivery = result.as_ref().map(Message::offset).map_err(|(error, _)| error.clone());
        self.0.lock().push((position, delivery));
    }
}
