//! Publishing the records of one log or one outbox. Every call here blocks.
//!
//! The transactional id names their source. So whoever has that next shuts out its last owner by
//! opening a producer, which also settles that one's open transaction. The marks that it reads after
//! that are the whole truth. The same serves after any failure whose outcome is unknown.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dtm_core::{BoxError, Name, Xid};
use rdkafka::ClientConfig;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::Producer as _;

use super::blocking::Detached;
use super::marks::{self, Marks};
use super::producer::{Delivery, Outgoing, PATIENCE, Producer};
use super::record::Staged;
use crate::broker::{Batch, Letter, OutboxId, Resumed, Source};

/// A commit that took longer may have been sent twice. The repeat could end the next transaction,
/// so that gets a new producer.
const PROMPT: Duration = Duration::from_secs(2);

type Letters<'l> = [&'l Arc<Letter<Staged>>];

pub(super) struct Publisher {
    settings: ClientConfig,
    /// Set unless it publishes at least once.
    marking: Option<Marking>,
    /// Set if it has that, and publishes for a log.
    marks: Option<Marks>,
    /// The log has never had this store, so there are no marks to read at first.
    pub is_new: bool,
    open: Option<Open>,
    pub last_used: Instant,
}

struct Marking {
    transactional_id: String,
    topic: String,
}

struct Open {
    producer: Detached<Producer>,
    batch_size: usize,
}

impl Publisher {
    pub fn new(settings: &ClientConfig, source: Source, store: Name, prefix: Option<&str>) -> Self {
        let (name, marks) = match source {
            Source::Log(log) => {
                (format!("{log}-{store}"), prefix.map(|it| Marks::new(log, store, it)))
            }
            Source::Outbox(outbox) => (outbox.to_string(), None),
        };
        let marking = |prefix| Marking {
            transactional_id: format!("{prefix}dtm1-{name}"),
            topic: marks::topic(prefix),
        };
        Self {
            settings: settings.clone(),
            marking: prefix.map(marking),
            marks,
            is_new: false,
            open: None,
            last_used: Instant::now(),
        }
    }

    pub fn publish(&mut self, batch: &Batch<Staged>, batch_size: usize) -> Result<(), BoxError> {
        self.last_used = Instant::now();
        if let (Source::Outbox(outbox), Some(marking)) = (batch.source, &self.marking) {
            let mark = marks::of_rows(
                &marking.topic,
                outbox,
                batch.letters.iter().filter_map(|it| it.row()),
            );
            // With a new producer it would not know what others have published since the rows were read.
            let open = self.open.take().filter(|open| open.batch_size <= batch_size);
            let open = open.ok_or("its producer must be opened again")?;
            let offset = self.publish_with_mark(open, &Vec::from_iter(&batch.letters), &mark)?;
            offset.into_iter().for_each(|offset| batch.set_mark(offset));
            return Ok(());
        }
        let open = self.take_open(batch_size)?;
        // Opening can outlast the node, whose successor may have published these and removed their marks.
        if !batch.is_permitted() {
            return Err("the node has stopped, or has lost its log".into());
        }
        let is_marked = |letter: &&Arc<Letter<_>>| {
            self.marks.as_ref().zip(letter.xid()).is_some_and(|(marks, xid)| marks.has(&xid))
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

    /// See [`Broker::resume`](crate::broker::Broker::resume).
    pub fn resume(
        &mut self,
        outbox: OutboxId,
        from: Option<i64>,
        batch_size: usize,
    ) -> Result<Resumed, BoxError> {
        (self.open, self.last_used) = (None, Instant::now());
        let (open, mark) = self.shut_out_others(batch_size)?;
        let rows = marks::read_rows(&self.settings, &self.marking()?.topic, outbox, from, mark)?;
        self.open = Some(open);
        Ok(Resumed { mark, rows })
    }

    pub fn list_marks(&mut self, batch_size: usize) -> Result<Vec<Xid>, BoxError> {
        if self.marks.as_ref().is_some_and(|marks| marks.known_to.is_none()) {
            self.open = Some(self.take_open(batch_size)?);
        }
        Ok(self.marks.as_ref().map(Marks::list).unwrap_or_default())
    }

    pub fn remove_marks(&mut self, xids: &[Xid], batch_size: usize) -> Result<(), BoxError> {
        let spent = self.marks.iter().flat_map(|marks| {
            marks.spent_without(xids).into_iter().map(|key| marks::tombstone(&marks.topic, &key))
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
        let mut xids = Vec::from_iter(letters.iter().filter_map(|letter| letter.xid()));
        xids.dedup();
        let key = marks.new_key();
        let mark = marks.record(&key, &xids);
        if let (Some(offset), Some(marks)) =
            (self.publish_with_mark(open, letters, &mark)?, &mut self.marks)
        {
            marks.add(&key, &xids);
            marks.known_to = Some(offset);
        }
        Ok(())
    }

    /// Gives the offset of `mark` if all is committed, and `None` if a letter was refused.
    fn publish_with_mark(
        &mut self,
        open: Open,
        letters: &Letters<'_>,
        mark: &Staged,
    ) -> Result<Option<i64>, BoxError> {
        let mut records = outgoing(letters);
        records.push(Outgoing { record: mark, id: None });
        let deliveries = self.transact(open, &records)?;
        let Some(Ok(offset)) = deliveries.last().filter(|_| deliveries.iter().all(Result::is_ok))
        else {
            return blame(letters, &deliveries).map(|()| None);
        };
        letters.iter().for_each(|letter| letter.confirm());
        Ok(Some(*offset))
    }

    fn publish_at_least_once(&mut self, open: Open, letters: &Letters<'_>) -> Result<(), BoxError> {
        let deliveries = open.producer.send(&outgoing(letters))?;
        // A record behind one that failed is sent again too, so that the last copies are in order.
        let mut failed_lanes = HashSet::new();
        for (letter, delivery) in letters.iter().zip(&deliveries) {
            match failed_lanes.contains(letter.lane()) {
                true => {}
                false if delivery.is_ok() => letter.confirm(),
                false => drop(failed_lanes.insert(letter.lane())),
            }
        }
        if failed_lanes.is_empty() {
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
        if self.marking.is_none() {
            return self.new_producer(batch_size);
        }
        let (open, end) = self.shut_out_others(batch_size)?;
        if let Some(marks) = &mut self.marks {
            match std::mem::take(&mut self.is_new) {
                true => marks.known_to = Some(end),
                false => marks.read_to(&self.settings, end)?,
            }
        }
        Ok(open)
    }

    /// Opens a producer, and gives an offset that lies above every mark of an earlier one.
    fn shut_out_others(&mut self, batch_size: usize) -> Result<(Open, i64), BoxError> {
        let (open, Marking { transactional_id: id, topic }) =
            (self.new_producer(batch_size)?, self.marking()?);
        open.producer.client.init_transactions(PATIENCE * 2).map_err(|error| {
            format!("cannot begin transactions as {id:?} ({error}); grant Write on that transactional id, or use `Options::at_least_once`")
        })?;
        let fence = marks::tombstone(topic, &format!("fence:{}", uuid::Uuid::new_v4().simple()));
        let deliveries = self.transact(open, &[Outgoing { record: &fence, id: None }])?;
        let open = self.open.take();
        let end = deliveries.into_iter().next().ok_or("it gave no report")?.map_err(|error| {
            format!("cannot write to the topic {:?} ({error}); grant Write on it", fence.topic)
        })?;
        Ok((open.ok_or("the cluster is slow to commit a transaction")?, end))
    }

    fn new_producer(&self, batch_size: usize) -> Result<Open, BoxError> {
        let id = self.marking.as_ref().map(|marking| &*marking.transactional_id);
        Ok(Open {
            producer: Detached::new(Producer::ordered(&self.settings, id, batch_size)?),
            batch_size,
        })
    }

    fn marking(&self) -> Result<&Marking, BoxError> {
        Ok(self.marking.as_ref().ok_or("it has no marks")?)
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
