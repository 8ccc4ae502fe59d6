//! One membership of a consumer group.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use dtm_core::kit::LoopProblem;
use dtm_core::{BoxError, Error, TxnRef};
use parking_lot::Mutex;
use rdkafka::consumer::Consumer;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::OwnedMessage;
use rdkafka::{Message, Offset};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::Kafka;
use super::aside::{copy_for, replayed_id, source};
use super::blocking::on_thread;
use super::continuity::as_floor;
use super::group::{Group, Partition};
use super::reader::{Client, PATIENCE, headers};
use super::record::{ID_HEADER, TOPIC_HEADER};
use super::settings::Settings;
use crate::broker::AsideCopy;
use crate::broker::consume::{
    Arrival, Delivery, Floor, Intake, Loop, Lost, Source, is_made_by_dtm,
};
use crate::inbox::{Envelope, Order};

/// The most records in hand, of all partitions.
const WINDOW: usize = 65_536;
/// A partition that has left no room for this long is paused, so that the others can go on.
const STALL: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(200);

pub(super) struct Member {
    kafka: Kafka,
    pub of: Arc<Loop>,
    pub settings: Settings,
    topics: Vec<String>,
    pub client: Arc<Client>,
    /// It is cancelled when the client must start again from the group's offsets.
    pub restart: CancellationToken,
    /// The first record that it has had of each partition, for as long as that has no floor.
    pub first_records: Mutex<HashMap<(String, i32), Floor>>,
    /// Something has happened that a topic's being made again would cause.
    is_doubtful: AtomicBool,
    /// When the client reported the error that is shown.
    failed: Mutex<Option<Instant>>,
    problem: LoopProblem,
    /// Why the client has given up a partition for good.
    halted: LoopProblem,
}

pub(super) struct Receipt {
    partition: Arc<Partition>,
    offset: i64,
}

impl Member {
    pub fn join(
        kafka: &Kafka,
        of: &Arc<Loop>,
        settings: &Settings,
        topics: &[String],
    ) -> Result<Self, Lost> {
        let hopeless = |error: BoxError| Lost::Hopeless(Error::store(of.subscriber.store, error));
        let client: Client = settings.create().map_err(hopeless)?;
        let names = Vec::from_iter(topics.iter().map(String::as_str));
        client.subscribe(&names).map_err(|error| hopeless(error.into()))?;
        Ok(Self {
            kafka: kafka.clone(),
            of: of.clone(),
            settings: settings.clone(),
            topics: topics.into(),
            client: client.into(),
            restart: CancellationToken::new(),
            first_records: Mutex::default(),
            is_doubtful: false.into(),
            failed: Mutex::default(),
            problem: of.problem(),
            halted: of.problem(),
        })
    }

    pub fn group(&self) -> &Group {
        &self.client.context().group
    }

    async fn take_records(&self, intake: &Intake<Self>) -> Result<std::convert::Infallible, Lost> {
        // The most records in hand, of one partition.
        let most = if matches!(self.of.consumer.order, Order::AsDelivered) { 64 } else { 4_096 };
        let (mut last, mut paused) = (None::<Arc<Partition>>, HashMap::new());
        let is_below =
            |it: &Partition, most| it.is_revoked() || it.progress.lock().in_hand() < most;
        loop {
            let has_room =
                || intake.room(WINDOW) > 0 && last.as_ref().is_none_or(|it| is_below(it, most));
            // It must be polled to stay in its group. The client would lose what it has fetched of a
            // partition that it has given nothing from, so only the last record's is ever paused.
            if !has_room()
                && timeout(STALL, intake.until(has_room)).await.is_err()
                && let Some(full) = last.take().filter(|it| !it.is_revoked())
            {
                self.client.pause(&full.as_list())?;
                paused.insert(full.name(), full);
            }
            for (_, it) in
                paused.extract_if(|_, it| intake.room(WINDOW) > 0 && is_below(it, most / 2))
            {
                self.client.resume(&it.as_list())?;
            }
            let received = timeout(POLL, self.client.recv()).await;
            match received.map(|it| it.map(|record| record.detach())) {
                Ok(Ok(record)) => last = Some(self.give(intake, record).await?),
                Ok(Err(error)) => self.report(error).await?,
                Err(_) => {}
            }
        }
    }

    async fn give(
        &self,
        intake: &Intake<Self>,
        record: OwnedMessage,
    ) -> Result<Arc<Partition>, Lost> {
        let (Loop { consumer, subscriber, .. }, topic) = (&*self.of, record.topic());
        if topic == consumer.set_aside_to {
            return Err(Lost::Hopeless(self.of.circle()));
        }
        let (offset, this) = (record.offset(), as_floor(&record));
        let partition = self.group().of(topic, record.partition(), offset);
        let is_new = !partition.progress.lock().has_begun();
        if is_new {
            // A group that has no offset yet may be set to start at the end, and would lose this one.
            self.store(&partition, offset - 1);
            Box::pin(self.read_floor(&partition, this)).await?;
        }
        if self.is_doubtful.swap(false, Relaxed) || is_new {
            // The next survey asks again if the brokers do not answer.
            let _ = timeout(STALL, Box::pin(self.check_continuity(vec![partition.clone()]))).await;
        }
        let (key, body) = (record.key(), record.payload().unwrap_or_default());
        let envelope = Envelope { route: topic, key, headers: headers(&record).collect(), body };
        let id = envelope.header(ID_HEADER).filter(|id| !id.is_empty());
        let is_copied = envelope.header(TOPIC_HEADER).is_some_and(|it| it != topic.as_bytes());
        let place = format!("{}@{:?}", source(&record), record.timestamp().to_millis());
        let shared_id =
            id.map_or(place.clone().into(), |id| [topic.as_bytes(), b"/id/", id].concat());
        let id = id.filter(|id| !(is_copied && is_made_by_dtm(id)));
        let delivery = Delivery {
            destination: topic,
            scope: topic,
            id,
            place: Some(place),
            shared_id: Some(shared_id),
        };
        let mut case = subscriber.case(&consumer.inbox, &envelope, delivery);
        case.is_first = Some(partition.is_first.clone());
        case.is_for_another |= replayed_id(&record).is_some();
        if let Some(floor) = partition.first_floor.get() {
            floor.judge(&consumer.inbox, offset, this.time, &mut case);
        }
        let lane = intake.lane(&envelope, Order::hash((topic, partition.number)), key, &mut case);
        partition.progress.lock().begin(this);
        let (receipt, stop) =
            (Receipt { partition: partition.clone(), offset }, partition.stop(&intake.stop));
        intake.give(Arrival { message: record, receipt, case, lane, stop });
        Ok(partition)
    }

    /// Has the group go on after the offset `finished`.
    fn store(&self, partition: &Partition, finished: i64) {
        // This fails if the partition has gone to another member, whose inbox drops the repeats.
        if !partition.is_revoked() {
            let _ = self.client.store_offset(&partition.topic, partition.number, finished);
        }
    }

    /// The client goes on by itself, unless the error is fatal.
    async fn report(&self, error: KafkaError) -> Result<(), Lost> {
        if let Some((_, why)) = self.client.client().fatal_error() {
            return Err(format!("its client has stopped: {why}").into());
        }
        let advice = match error.rdkafka_error_code() {
            Some(RDKafkaErrorCode::NotImplemented | RDKafkaErrorCode::BadCompression) => {
                "the client cannot decompress a batch; turn on rdkafka's feature `zstd`, or for gzip `libz`"
            }
            Some(RDKafkaErrorCode::AutoOffsetReset) => {
                self.halted.set(format!(
                    "{error}; stop the consumer and set the group's offsets, or change `auto.offset.reset`"
                ));
                return Ok(());
            }
            _ => {
                self.is_doubtful.store(true, Relaxed);
                "check that the brokers are up, that each topic exists, and that the user may read it and the group"
            }
        };
        if self.failed.lock().replace(Instant::now()).is_none() {
            tracing::warn!(store = %self.of.subscriber.store, %error, advice, "cannot consume all, and will try again");
        }
        self.problem.set(format!("{error}; {advice}"));
        tokio::task::yield_now().await;
        Ok(())
    }

    /// The client reports some errors only once, so their end has to be asked for.
    async fn clear_error(&self) -> Result<(), BoxError> {
        let is_past =
            |at: &Instant| at.elapsed() > 2 * STALL && self.group().has_joined.load(Relaxed);
        let Some(failed) = self.failed.lock().filter(is_past) else { return Ok(()) };
        let (client, topics) = (self.client.clone(), self.topics.clone());
        let are_all_there = on_thread(move || {
            for topic in topics.iter().filter(|topic| !topic.starts_with('^')) {
                if client
                    .fetch_metadata(Some(topic), PATIENCE)?
                    .topics()
                    .iter()
                    .any(|it| it.error().is_some())
                {
                    return Ok(false);
                }
            }
            Ok(true)
        });
        if !are_all_there.await? {
            return Ok(());
        }
        // Any right to a topic shows it, so only a fetch tells whether it may be read.
        let one_of_each = HashMap::<_, _>::from_iter(
            self.group().all().into_iter().map(|it| (it.topic.clone(), it)),
        );
        for partition in one_of_each.into_values() {
            self.record_at(&partition, i64::MAX).await?;
        }
        if self.failed.lock().take_if(|at| *at == failed).is_some() {
            self.problem.clear();
        }
        Ok(())
    }
}

impl Source for Member {
    type Message = OwnedMessage;
    type Receipt = Receipt;
    const KEEPS_KEYS_TOGETHER: bool = true;

    fn body(record: &OwnedMessage) -> &[u8] {
        record.payload().unwrap_or_default()
    }

    async fn feed(&self, intake: &Intake<Self>) -> Lost {
        match self.restart.run_until_cancelled(self.take_records(intake)).await {
            Some(Err(lost)) => lost,
            _ => Lost::Finished,
        }
    }

    async fn acknowledge(&self, Receipt { partition, offset }: &Receipt) -> Result<(), BoxError> {
        let mut progress = partition.progress.lock();
        progress.finish(*offset);
        progress.floor().inspect(|floor| self.store(partition, floor.number));
        Ok(())
    }

    async fn set_aside(
        &self,
        txn: TxnRef,
        record: &OwnedMessage,
        copy: AsideCopy<'_>,
    ) -> Result<(), Error> {
        self.kafka.publish(&txn, copy_for(&self.of.consumer.set_aside_to, record, &copy)).await
    }

    async fn survey(&self) -> Result<u64, BoxError> {
        let partitions = self.group().all();
        self.check_continuity(partitions.clone()).await?;
        self.clear_error().await?;
        let ends =
            self.find(partitions.iter().map(|it| (it.clone(), Offset::End)).collect()).await?;
        let positions = self.client.position()?;
        let waiting = |(it, end): (&Arc<Partition>, Option<i64>)| {
            let position =
                positions.find_partition(&it.topic, it.number).and_then(|it| it.offset().to_raw());
            let unread = end.zip(position.filter(|at| *at >= 0)).map_or(0, |(end, at)| end - at);
            unread.max(0) as u64 + it.progress.lock().in_hand() as u64
        };
        Ok(partitions.iter().zip(ends).map(waiting).sum())
    }

    async fn close(self: Arc<Self>) {
        let _ = timeout(STALL, self.check_continuity(self.group().all())).await;
        let gone = self.group().gone.clone();
        drop(self);
        gone.cancelled().await;
    }
}
