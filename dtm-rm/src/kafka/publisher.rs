//! Publishing the records of one log or one outbox. Every call here blocks.
//!
//! The transactional id names their source. So whoever has that next shuts out its last owner by
//! opening a producer, which also settles that one's open transaction. The marks that it reads after
//! that are the whole truth. Any failure is followed by the same, so that nothing which the old producer
//! believed of the cluster lasts.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dtm_core::{BoxError, Name, Xid};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::Producer as _;

use super::failures::{Denied, blame, with_advice};
use super::marks::{self, Marks};
use super::producer::{Fit, Outgoing, PATIENCE, Producer};
use super::record::Staged;
use super::settings::{Delivery, Settings};
use crate::broker::{Batch, Letter, OutboxId, Resumed, Source};

/// A commit that took longer may have been sent twice. The repeat could end the next transaction,
/// so that gets a new producer.
const PROMPT: Duration = Duration::from_secs(2);

type Letters<'l> = [&'l Arc<Letter<Staged>>];

pub(super) struct Publisher {
    settings: Settings,
    /// Set unless it publishes at least once.
    marking: Option<Marking>,
    /// Set if it has that, and publishes for a log.
    marks: Option<Marks>,
    /// For an outbox, the offset of the last mark or fence that it has written.
    last_mark: Option<i64>,
    /// The log has never had this store, so there are no marks to read at first.
    pub is_new: bool,
    /// The longest term of a transaction that the cluster may allow, in milliseconds.
    longest_term: usize,
    producer: Option<Producer>,
    pub last_used: Instant,
}

struct Marking {
    transactional_id: String,
    topic: String,
}

impl Publisher {
    pub fn new(settings: &Settings, source: Source, store: Name, prefix: Option<&str>) -> Self {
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
            last_mark: None,
            is_new: false,
            longest_term: 900_000,
            producer: None,
            last_used: Instant::now(),
        }
    }

    pub fn publish(&mut self, batch: &Batch<Staged>, fit: Fit) -> Result<(), BoxError> {
        if let (Source::Outbox(outbox), Some(_)) = (batch.source, &self.marking) {
            return self.publish_rows(outbox, batch, fit);
        }
        self.confirm_marked(batch, fit)?;
        // Opening can outlast the node, whose successor may have published these and removed their marks.
        if !batch.is_permitted() {
            return Err("the node has stopped, or has lost its log".into());
        }
        let due = Vec::from_iter(batch.letters.iter().filter(|letter| !letter.is_answered()));
        match &self.marks {
            _ if due.is_empty() => Ok(()),
            None => self.publish_at_least_once(&due, batch.patience),
            Some(marks) => {
                let mut xids = Vec::from_iter(due.iter().filter_map(|letter| letter.xid()));
                xids.dedup();
                let key = marks.new_key();
                let offset =
                    self.publish_with_mark(&due, &marks.record(&key, &xids), batch.patience)?;
                if let (Some(offset), Some(marks)) = (offset, &mut self.marks) {
                    marks.add(&key, &xids);
                    marks.known_to = Some(offset);
                }
                Ok(())
            }
        }
    }

    /// Confirms the letters from a log that have been published.
    pub fn confirm_marked(&mut self, batch: &Batch<Staged>, fit: Fit) -> Result<(), BoxError> {
        self.open(fit)?;
        let Some(marks) = &mut self.marks else { return Ok(()) };
        marks.make_sure_of(
            &self.settings,
            &batch.letters.iter().filter_map(|it| it.xid()).collect(),
        )?;
        let marked = batch.letters.iter().filter(|it| it.xid().is_some_and(|xid| marks.has(&xid)));
        marked.for_each(|letter| letter.confirm());
        Ok(())
    }

    /// See [`Broker::resume`](crate::broker::Broker::resume).
    pub fn resume(
        &mut self,
        outbox: OutboxId,
        known: Option<i64>,
        fit: Fit,
    ) -> Result<Resumed, BoxError> {
        self.last_mark = None;
        let (producer, mark) = self.shut_out_others(fit)?;
        let rows = marks::read_rows(&self.settings, &self.marking()?.topic, outbox, known, mark)?;
        (self.producer, self.last_mark) = (Some(producer), Some(mark));
        Ok(Resumed { mark, rows })
    }

    /// Fails if the user may not have the transactional `id`, which nobody publishes with. Any other
    /// failure may come from a replica that is asking the same.
    pub fn check_right_to(&self, id: &str, fit: Fit) -> Result<(), BoxError> {
        match Producer::new(&self.settings, Some(id), fit)?.client.init_transactions(PROMPT) {
            Err(error)
                if error.rdkafka_error_code()
                    == Some(RDKafkaErrorCode::TransactionalIdAuthorizationFailed) =>
            {
                Err(with_advice(format!("cannot begin transactions as {id:?}"), &error))
            }
            _ => Ok(()),
        }
    }

    pub fn list_marks(&mut self, fit: Fit) -> Result<Vec<Xid>, BoxError> {
        if self.marks.as_ref().is_some_and(|marks| marks.known_to.is_none()) {
            self.open(fit)?;
        }
        Ok(self.marks.as_ref().map(Marks::list).unwrap_or_default())
    }

    pub fn remove_marks(&mut self, xids: &[Xid], fit: Fit) -> Result<(), BoxError> {
        let spent = self.marks.iter().flat_map(|marks| {
            marks.spent_without(xids).into_iter().map(|key| marks::tombstone(&marks.topic, &key))
        });
        let tombstones: Vec<_> = spent.collect();
        if !tombstones.is_empty() {
            self.open(fit)?;
            let records =
                Vec::from_iter(tombstones.iter().map(|record| Outgoing { record, id: None }));
            self.transact(&records, PATIENCE)?.into_iter().try_for_each(|it| it.map(drop))?;
        }
        self.marks.iter_mut().for_each(|marks| marks.remove(xids));
        Ok(())
    }

    fn publish_rows(
        &mut self,
        outbox: OutboxId,
        batch: &Batch<Staged>,
        fit: Fit,
    ) -> Result<(), BoxError> {
        // Two stores of a node may have one queue, and then both of their relays come here.
        let is_current = self.has_producer_for(fit) && self.last_mark == batch.known_mark;
        if !is_current && !self.resume(outbox, batch.known_mark, fit)?.rows.is_empty() {
            return Err("another relay has published since these rows were read".into());
        }
        let rows = batch.letters.iter().filter_map(|letter| letter.row());
        let mark = marks::of_rows(&self.marking()?.topic, outbox, rows);
        let letters = Vec::from_iter(&batch.letters);
        if let Some(offset) = self.publish_with_mark(&letters, &mark, batch.patience)? {
            self.last_mark = Some(offset);
            batch.set_mark(offset);
        }
        Ok(())
    }

    /// Gives the offset of `mark` if all is committed, and `None` if a letter was refused.
    fn publish_with_mark(
        &mut self,
        letters: &Letters<'_>,
        mark: &Staged,
        patience: Duration,
    ) -> Result<Option<i64>, BoxError> {
        let mut records = outgoing(letters);
        records.push(Outgoing { record: mark, id: None });
        let deliveries = self.transact(&records, patience)?;
        let Some(Ok(offset)) = deliveries.last().filter(|_| deliveries.iter().all(Result::is_ok))
        else {
            return blame(letters, &deliveries).map(|()| None);
        };
        letters.iter().for_each(|letter| letter.confirm());
        Ok(Some(*offset))
    }

    fn publish_at_least_once(
        &mut self,
        letters: &Letters<'_>,
        patience: Duration,
    ) -> Result<(), BoxError> {
        let producer = self.producer.take().ok_or(CLOSED)?;
        let deliveries = producer.send(&outgoing(letters), patience);
        // A record behind one that failed is sent again too, so that the last copies are in order.
        let mut failed_lanes = HashSet::new();
        for (letter, delivery) in letters.iter().zip(&deliveries) {
            match failed_lanes.contains(letter.lane()) {
                true => {}
                false if delivery.is_ok() => letter.confirm(),
                false => drop(failed_lanes.insert(letter.lane())),
            }
        }
        self.producer = failed_lanes.is_empty().then_some(producer);
        blame(letters, &deliveries)
    }

    /// Commits the records if all are delivered, and aborts if not. Only the first keeps the producer.
    fn transact(
        &mut self,
        records: &[Outgoing<'_>],
        patience: Duration,
    ) -> Result<Vec<Delivery>, BoxError> {
        self.last_used = Instant::now();
        let producer = self.producer.take().ok_or(CLOSED)?;
        producer.client.begin_transaction()?;
        let (deliveries, ending) = (producer.send(records, patience), Instant::now());
        if deliveries.iter().all(Result::is_ok) {
            producer.client.commit_transaction(PATIENCE)?;
            self.producer = (ending.elapsed() < PROMPT).then_some(producer);
            return Ok(deliveries);
        }
        // It has no effect now, and fails with what has spoiled the transaction.
        let cause = producer.client.begin_transaction().err();
        producer.abandon(PROMPT);
        match cause.as_ref().and_then(KafkaError::rdkafka_error_code) {
            Some(RDKafkaErrorCode::TopicAuthorizationFailed) => Err(Denied.into()),
            _ => Ok(deliveries),
        }
    }

    fn has_producer_for(&self, fit: Fit) -> bool {
        self.producer.as_ref().is_some_and(|producer| producer.suits(self.within_limits(fit)))
    }

    fn within_limits(&self, fit: Fit) -> Fit {
        let term = fit.term.filter(|_| self.marking.is_some());
        Fit { term: term.map(|term| term.min(self.longest_term)), ..fit }
    }

    /// Makes sure that it has a producer, and knows the marks of its log.
    fn open(&mut self, fit: Fit) -> Result<(), BoxError> {
        self.last_used = Instant::now();
        if self.has_producer_for(fit) {
            return Ok(());
        } else if self.marking.is_none() {
            self.producer = Some(Producer::new(&self.settings, None, self.within_limits(fit))?);
            return Ok(());
        }
        let (producer, end) = self.shut_out_others(fit)?;
        if let Some(marks) = &mut self.marks {
            match std::mem::take(&mut self.is_new) {
                true => marks.known_to = Some(end),
                false => marks.read_to(&self.settings, end)?,
            }
        }
        self.producer = Some(producer);
        Ok(())
    }

    /// Opens a producer, and gives an offset that lies above every mark of an earlier one.
    fn shut_out_others(&mut self, fit: Fit) -> Result<(Producer, i64), BoxError> {
        self.producer = None;
        let (fit, Marking { transactional_id: id, topic }) =
            (self.within_limits(fit), self.marking()?);
        let fence = marks::tombstone(topic, &format!("fence:{}", uuid::Uuid::new_v4().simple()));
        let producer = Producer::new(&self.settings, Some(id), fit)?;
        if let Err(error) = producer.client.init_transactions(PATIENCE * 2) {
            let why = with_advice(format!("cannot begin transactions as {id:?}"), &error);
            if error.rdkafka_error_code() == Some(RDKafkaErrorCode::InvalidTransactionTimeout) {
                self.longest_term = fit.term.map_or(self.longest_term, |term| term / 2);
            }
            return Err(why);
        }
        self.producer = Some(producer);
        let what = format!("cannot write to the topic {:?}", fence.topic);
        let end = match self.transact(&[Outgoing { record: &fence, id: None }], PATIENCE) {
            Ok(mut deliveries) => {
                deliveries.pop().ok_or(CLOSED)?.map_err(|it| with_advice(what, &it))?
            }
            Err(error) => return Err(format!("{what}: {error}").into()),
        };
        Ok((self.producer.take().ok_or("the cluster is slow to commit a transaction")?, end))
    }

    fn marking(&self) -> Result<&Marking, BoxError> {
        Ok(self.marking.as_ref().ok_or("it has no marks")?)
    }
}

const CLOSED: &str = "its producer is not open";

fn outgoing<'l>(letters: &Letters<'l>) -> Vec<Outgoing<'l>> {
    letters.iter().map(|it| Outgoing { record: &it.message, id: Some(it.id()) }).collect()
}
