//! A producer that sends a set of records and waits for them all. Its calls block.

use std::time::{Duration, Instant};

use dtm_core::BoxError;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer as _, PurgeConfig};

use super::blocking::Detached;
use super::record::{ID_HEADER, Staged, TOPIC_HEADER};
use super::settings::{Context, Delivery, Settings};

/// How long one call may take, and a record of the store's own.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);
/// How long a transaction may stay open, in milliseconds, unless it is a large one. If its producer
/// dies and nobody takes over, it holds up consumers for that long.
pub(super) const USUAL_TERM: usize = 20_000;
const POLL: Duration = Duration::from_micros(1_100);

pub(super) struct Producer {
    pub client: Detached<BaseProducer<Context>>,
    fit: Fit,
}

/// What a producer is made for.
#[derive(Clone, Copy)]
pub(super) struct Fit {
    pub batch_size: usize,
    /// How many milliseconds a transaction may stay open, if that is more than usual.
    pub term: Option<usize>,
}

/// A record, and the id that it gets unless it has one.
pub(super) struct Outgoing<'r> {
    pub record: &'r Staged,
    pub id: Option<String>,
}

impl Producer {
    /// It keeps the order of its records, and with an `id` it is transactional.
    pub fn new(settings: &Settings, id: Option<&str>, fit: Fit) -> Result<Self, BoxError> {
        let producer = Self::unpolled(settings, id, fit)?;
        // One of its first events may ask for the token without which it cannot connect.
        for _ in 0..producer.client.in_flight_count() {
            producer.client.poll(Duration::ZERO);
        }
        Ok(producer)
    }

    /// Fails if no such producer can have these settings. It does not block.
    pub fn check(settings: &Settings, fit: Fit) -> Result<(), BoxError> {
        Self::unpolled(settings, None, fit).map(drop)
    }

    fn unpolled(settings: &Settings, id: Option<&str>, fit: Fit) -> Result<Self, BoxError> {
        let mut settings = settings.clone();
        let size = fit.batch_size.min(settings.number("batch.size").unwrap_or(usize::MAX)).max(1);
        (settings.config.remove("request.required.acks").remove("delivery.timeout.ms"))
            .set("acks", "all")
            .set("enable.idempotence", "true")
            .set("batch.size", size.to_string())
            .set("delivery.report.only.error", "false")
            .set("message.timeout.ms", "0");
        if settings.config.get("queue.buffering.max.ms").is_none() {
            settings.suggest("linger.ms", "1");
        }
        if let Some(id) = id {
            // The client refuses one that is shorter than its socket's.
            let usual = USUAL_TERM.max(settings.number("socket.timeout.ms").unwrap_or_default());
            let term = settings.number("transaction.timeout.ms").unwrap_or(usual);
            (settings.config.set("transactional.id", id).remove("message.timeout.ms"))
                .set("transaction.timeout.ms", term.max(fit.term.unwrap_or_default()).to_string());
        }
        Ok(Self { client: settings.create()?, fit })
    }

    pub fn suits(&self, fit: Fit) -> bool {
        let is_long_enough =
            self.fit.term.is_some() == fit.term.is_some() && self.fit.term >= fit.term;
        is_long_enough && self.fit.batch_size <= fit.batch_size
    }

    /// Gives what became of each record. It gives up on the rest when none has been reported for
    /// `patience`. After any failure, this producer must not send again.
    pub fn send(&self, records: &[Outgoing<'_>], patience: Duration) -> Vec<Delivery> {
        let reports = &self.client.context().deliveries;
        let (mut reported, mut moved) = (0, Instant::now());
        let mut wait = || {
            self.client.poll(POLL);
            if std::mem::replace(&mut reported, reports.lock().len()) != reported {
                moved = Instant::now();
            }
            moved.elapsed() < patience
        };
        'sending: for (position, outgoing) in records.iter().enumerate() {
            let mut record = outgoing.for_client(position);
            while let Err((error, back)) = self.client.send(record) {
                let is_full = error.rdkafka_error_code() == Some(RDKafkaErrorCode::QueueFull);
                if !is_full || reports.lock().len() == position {
                    reports.lock().push((position, Err(error)));
                    break;
                } else if !wait() {
                    break 'sending;
                }
                record = back;
            }
        }
        while reports.lock().len() < records.len() && wait() {}
        let late = Err(KafkaError::MessageProduction(RDKafkaErrorCode::MessageTimedOut));
        let mut deliveries = vec![late; records.len()];
        for (position, delivery) in reports.lock().drain(..) {
            deliveries.get_mut(position).into_iter().for_each(|slot| *slot = delivery.clone());
        }
        deliveries
    }

    /// Aborts its transaction if that is done within `limit`. Otherwise the next producer does.
    pub fn abandon(self, limit: Duration) {
        // The client aborts only once each record has been reported.
        self.client.purge(PurgeConfig::default().queue().inflight());
        let _ = self.client.flush(limit).and_then(|()| self.client.abort_transaction(limit));
    }
}

impl Outgoing<'_> {
    fn for_client(&self, position: usize) -> BaseRecord<'_, [u8], [u8], usize> {
        let Staged { topic, partition, key, value, headers, .. } = self.record;
        let id = self.id.as_ref().filter(|_| !self.record.has_header(ID_HEADER));
        let own = headers.iter().map(|(name, value)| (name.as_str(), value.as_slice()));
        let headers = own.chain(
            id.into_iter()
                .flat_map(|id| [(ID_HEADER, id.as_bytes()), (TOPIC_HEADER, topic.as_bytes())]),
        );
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
