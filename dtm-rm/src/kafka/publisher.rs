//! Publishing one log's records. Every call here blocks.
//!
//! The transactional id names the log. So whoever has the log next shuts out its last owner by
//! opening a producer, which also settles that one's open transaction. The marks that it reads after
//! that are the whole truth. The same serves after any failure whose outcome is unknown.

use std::sync::Arc;
use std::time::{Duration, Instant};

use dtm_core::{BoxError, LogId, Name, Xid};
use rdkafka::ClientConfig;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::Producer as _;

use super::blocking::Detached;
use super::marks::Marks;
use super::producer::{Delivery, Outgoing, PATIENCE, Producer};
use super::record::Staged;
use crate::broker::{Batch, Letter};

/// A commit that took longer may have been sent twice. The repeat could end the next transaction,
/// so that gets a new producer.
const PROMPT: Duration = Duration::from_secs(2);

type Letters<'l> = [&'l Arc<Letter<Staged>>];

pub(super) struct Publisher {
    settings: ClientConfig,
    /// Both are set unless it publishes at least once.
    id: Option<String>,
    marks: Option<Marks>,
    /// The log has never had this store, so there are no marks to read at first.
    pub is_new: bool,
    open: Option<Open>,
    pub last_used: Instant,
}

struct Open {
    producer: Detached<Producer>,
    batch_size: usize,
}

impl Publisher {
    pub fn new(settings: &ClientConfig, log: LogId, store: Name, prefix: Option<&str>) -> Self {
        Self {
            settings: settings.clone(),
            id: prefix.map(|prefix| format!("{prefix}dtm1-{log}-{store}")),
            marks: prefix.map(|prefix| Marks::new(log, store, prefix)),
            is_new: false,
            open: None,
            last_used: Instant::now(),
        }
    }

    pub fn publish(&mut self, batch: &Batch<Staged>, batch_size: usize) -> Result<(), BoxError> {
        self.last_used = Instant::now();
        let open = self.take_open(batch_size)?;
        // Opening can outlast the node, whose successor may have published these and removed their marks.
        if !batch.is_permitted() {
            return Err("the node has stopped, or has lost its log".into());
        }
        let is_marked = |letter: &&Arc<Letter<_>>| {
            self.marks.as_ref().is_some_and(|marks| marks.has(&letter.xid()))
        };
        let (marked, due): (Vec<_>, Vec<_>) = batch.letters.iter().partition(is_marked);
        marked.iter().for_each(|letter| letter.confirm());
        match self.marks.is_some() {
            _ if due.is_empty() => {
                self.open = Some(open);
                Ok(())
            }
            true => self.publish_exactly_once(open, &due),
            false => self.publish_at_least_once(open, &due),
        }
    }

    pub fn list_marks(&mut self, batch_size: usize) -> Result<Vec<Xid>, BoxError> {
        if self.marks.as_ref().is_some_and(|marks| marks.known_to.is_none()) {
            self.open = Some(self.take_open(batch_size)?);
        }
        Ok(self.marks.as_ref().map(Marks::list).unwrap_or_default())
    }

    pub fn remove_marks(&mut self, xids: &[Xid], batch_size: usize) -> Result<(), BoxError> {
        let spent = self.marks.iter().flat_map(|marks| {
            marks.spent_without(xids).into_iter().map(|key| marks.tombstone(&key))
        });
        let tombstones: Vec<_> = spent.collect();
        if !tombstones.is_empty() {
            let open = self.take_open(batch_size)?;
            let records: Vec<_> =
                tombstones.iter().map(|record| Outgoing { record, id: None }).collect();
            self.transact(open, &records)?.into_iter().try_for_each(|it| it.map(drop))?;
        }
        self.marks.iter_mut().for_each(|marks| marks.remove(xids));
        Ok(())
    }

    fn publish_exactly_once(&mut self, open: Open, letters: &Letters<'_>) -> Result<(), BoxError> {
        let marks = self.marks.as_ref().ok_or("it has no marks")?;
        let mut xids = Vec::from_iter(letters.iter().map(|letter| letter.xid()));
        xids.dedup();
        let key = marks.new_key();
        let (mark, mut records) = (marks.record(&key, &xids), outgoing(letters));
        records.push(Outgoing { record: &mark, id: None });
        let deliveries = self.transact(open, &records)?;
        if let (Some(Ok(offset)), Some(marks)) = (deliveries.last(), &mut self.marks)
            && deliveries.iter().all(Result::is_ok)
        {
            marks.add(&key, &xids);
            marks.known_to = Some(*offset);
            letters.iter().for_each(|letter| letter.confirm());
        }
        blame(letters, &deliveries)
    }

    fn publish_at_least_once(&mut self, open: Open, letters: &Letters<'_>) -> Result<(), BoxError> {
        let deliveries = open.producer.send(&outgoing(letters))?;
        // A record behind one that failed is sent again too, so that the last copies are in order.
        let mut failed_topics = Vec::new();
        for (letter, delivery) in letters.iter().zip(&deliveries) {
            match failed_topics.contains(&&letter.message.topic) {
                true => {}
                false if delivery.is_ok() => letter.confirm(),
                false => failed_topics.push(&letter.message.topic),
            }
        }
        if failed_topics.is_empty() {
            self.open = Some(open);
        }
        blame(letters, &deliveries)
    }

    /// Commits the records if all are delivered, and aborts if not. It keeps the producer only if
    /// the outcome is known.
    fn transact(
        &mut self,
        open: Open,
        records: &[Outgoing<'_>],
    ) -> Result<Vec<Delivery>, BoxError> {
        let client = &open.producer.client;
        client.begin_transaction()?;
        let (deliveries, ending) = (open.producer.send(records)?, Instant::now());
        let has_ended = match deliveries.iter().all(Result::is_ok) {
            true => client.commit_transaction(PATIENCE).map(|()| true)?,
            false => client.abort_transaction(PROMPT).is_ok(),
        };
        if has_ended && ending.elapsed() < PROMPT {
            self.open = Some(open);
        }
        Ok(deliveries)
    }

    fn take_open(&mut self, batch_size: usize) -> Result<Open, BoxError> {
        if let Some(open) = self.open.take().filter(|open| open.batch_size <= batch_size) {
            return Ok(open);
        }
        let producer = Producer::ordered(&self.settings, self.id.as_deref(), batch_size)?;
        let open = Open { producer: Detached::new(producer), batch_size };
        let (Some(id), Some(marks)) = (&self.id, &self.marks) else { return Ok(open) };
        open.producer.client.init_transactions(PATIENCE * 2).map_err(|error| {
            format!("cannot begin transactions as {id:?} ({error}); grant Write on that transactional id, or use `Options::at_least_once`")
        })?;
        // Its offset lies above every mark of an earlier producer.
        let fence = marks.tombstone(&marks.new_key());
        let deliveries = self.transact(open, &[Outgoing { record: &fence, id: None }])?;
        let open = self.open.take();
        let end = deliveries.into_iter().next().ok_or("it gave no report")?.map_err(|error| {
            format!("cannot write to the topic {:?} ({error}); grant Write on it", fence.topic)
        })?;
        if let Some(marks) = &mut self.marks {
            match std::mem::take(&mut self.is_new) {
                true => marks.known_to = Some(end),
                false => marks.read_to(&self.settings, end)?,
            }
        }
        Ok(open.ok_or("the cluster is slow to commit a transaction")?)
    }
}

fn outgoing<'l>(letters: &Letters<'l>) -> Vec<Outgoing<'l>> {
    letters.iter().map(|it| Outgoing { record: &it.message, id: Some(it.id()) }).collect()
}

/// Refuses the letters whose own records failed. It is an `Err` if a failure is none of theirs.
fn blame(letters: &Letters<'_>, deliveries: &[Delivery]) -> Result<(), BoxError> {
    let (is_reachable, mut is_blamed) = (deliveries.iter().any(Result::is_ok), false);
    for (letter, delivery) in letters.iter().zip(deliveries) {
        if let Some(error) = delivery.as_ref().err().filter(|it| is_own_fault(it, is_reachable)) {
            letter.refuse(format!("cannot publish to {:?}: {error}", letter.message.topic));
            is_blamed = true;
        }
    }
    match deliveries.iter().find_map(|delivery| delivery.as_ref().err()) {
        Some(error) if !is_blamed => Err(format!("cannot publish: {error}").into()),
        _ => Ok(()),
    }
}

fn is_own_fault(error: &KafkaError, is_reachable: bool) -> bool {
    use RDKafkaErrorCode::*;
    match error.rdkafka_error_code() {
        Some(MessageTimedOut | NotEnoughReplicas | NotEnoughReplicasAfterAppend) => is_reachable,
        Some(UnknownTopic | UnknownPartition | UnknownTopicOrPartition | InvalidTopic) => true,
        Some(TopicAuthorizationFailed | MessageSizeTooLarge | MessageBatchTooLarge) => true,
        Some(InvalidRecord | InvalidMessage | InvalidTimestamp | PolicyViolation) => true,
        _ => false,
    }
}
