//! One run of pulls from a JetStream consumer.
//!
//! The server delivers new messages while earlier ones wait out their `ack_wait`. So a session first
//! calls back all that is unacknowledged, and ends as soon as a message may have been lost on its way.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_nats::header::NATS_MESSAGE_ID;
use async_nats::jetstream::consumer::pull::Batch;
use async_nats::jetstream::consumer::{Config, Info, PullConsumer};
use async_nats::jetstream::message::Acker;
use async_nats::jetstream::{self, AckKind};
use async_nats::{Message, Request, Subject};
use dtm_core::{BoxError, Error, TxnRef};
use futures::{FutureExt, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::aside::copy_headers;
use super::stored::{Stored, pairs};
use super::{Nats, PATIENCE};
use crate::broker::AsideCopy;
use crate::broker::consume::{Arrival, Delivery, Floor, Floors, Intake, Loop, Lost, Source};
use crate::inbox::{Envelope, Order};
use crate::outbox::now;

const BATCH: usize = 64;
/// A pull outlives no lease.
const EXPIRES: Duration = Duration::from_secs(2);
const LOOK: Duration = Duration::from_millis(100);
/// The client gives up a pull that has had no answer for a second longer than this.
const SILENCE: Duration = Duration::from_secs(4);
const CALLED_BACK_AT_ONCE: u64 = 1_024;

pub(super) struct Pulling {
    nats: Nats,
    of: Arc<Loop>,
    source: PullConsumer,
    /// As the session began.
    info: Info,
    connects: u64,
    /// The last session lost its connection, which a message may have caused.
    was_dropped: Arc<AtomicBool>,
    /// By their sequences in the stream.
    in_hand: Mutex<BTreeMap<u64, Arc<Acker>>>,
    /// The pull that is under way.
    batch: tokio::sync::Mutex<Option<Batch>>,
    first_floor: Option<Floor>,
    floors: tokio::sync::Mutex<Floors>,
}

/// What the server says of a message's delivery.
struct Stamp<'a> {
    sequence: u64,
    /// In nanoseconds since 1970.
    time: &'a str,
    is_again: bool,
    acker: Acker,
}

impl Pulling {
    pub async fn open(
        nats: &Nats,
        of: &Arc<Loop>,
        source: &PullConsumer,
        was_dropped: &Arc<AtomicBool>,
    ) -> Result<Self, Lost> {
        let (connects, info) = (connects(nats), source.get_info().await?);
        let series = format!(
            "{} {:?} {:?}",
            info.stream_name,
            filters(&info.config),
            serde_json::to_string(&info.config.deliver_policy)?
        );
        let floors = Floors::read(of, &series).await?;
        Ok(Self {
            nats: nats.clone(),
            of: of.clone(),
            source: source.clone(),
            info,
            connects,
            was_dropped: was_dropped.clone(),
            in_hand: Mutex::default(),
            batch: Default::default(),
            first_floor: floors.get(),
            floors: floors.into(),
        })
    }

    async fn pull(&self, intake: &Intake<Self>) -> Result<Infallible, Lost> {
        let Info { config, num_ack_pending, .. } = &self.info;
        let (order, window) = (&self.of.consumer.order, self.of.window());
        if self.was_dropped.load(Relaxed) {
            self.set_unreadable_aside(intake).await?;
        }
        let most =
            usize::try_from(config.max_batch).ok().filter(|most| *most > 0).unwrap_or(usize::MAX);
        let expires =
            Some(config.max_expires).filter(|it| !it.is_zero()).unwrap_or(EXPIRES).min(EXPIRES);
        if *num_ack_pending > 0 && !matches!(order, Order::Any) {
            // After this long, the server has taken them back by itself.
            let _ = timeout(config.ack_wait.saturating_add(PATIENCE), self.call_back()).await;
            // They come in the order in which they were given back.
            let mut again = Vec::new();
            while let wanted @ 1.. =
                (*num_ack_pending).min(2 * window).saturating_sub(again.len()).min(most)
                && let batch =
                    self.source.fetch().max_messages(wanted).expires(expires).messages().await?
                && let found = batch.try_collect::<Vec<_>>().await?
                && !found.is_empty()
            {
                again.extend(found);
            }
            self.check_connection()?;
            again.sort_by_key(|it| it.info().map(|info| info.stream_sequence).ok());
            again.into_iter().try_for_each(|message| self.take(intake, message))?;
        }
        let (mut last, mut place, silence) = (None, self.batch.lock().await, self.of.problem());
        loop {
            intake.until(|| intake.room(window) > 0).await;
            let (wanted, start) = (intake.room(window).clamp(1, BATCH.min(most)), Instant::now());
            let batch = place.insert(
                self.source.batch().max_messages(wanted).expires(expires).messages().await?,
            );
            while let Some(message) = batch.next().await.transpose()? {
                self.check_connection()?;
                let number = message.info()?.consumer_sequence;
                if order.is_by_key() && last.replace(number).is_some_and(|last| number != last + 1)
                {
                    return Err(
                        "a message has gone to another subscriber, or was lost on its way".into()
                    );
                }
                self.take(intake, message)?;
            }
            match start.elapsed() > expires + SILENCE {
                true => _ = silence.set(unanswered("a pull", "$JS.API.CONSUMER.MSG.NEXT.>")),
                false => silence.clear(),
            }
        }
    }

    /// Keeps the server from giving the messages in hand to another, until the connection is lost.
    async fn hold(&self) -> Result<Infallible, Lost> {
        let looks = (self.info.config.ack_wait / 3).div_duration_f64(LOOK) as u32;
        loop {
            for _ in 0..looks.max(1) {
                sleep(LOOK).await;
                self.check_connection()?;
            }
            let held = Vec::from_iter(self.in_hand.lock().values().cloned());
            for acker in held {
                acker.ack_with(AckKind::Progress).await?;
            }
        }
    }

    fn check_connection(&self) -> Result<(), Lost> {
        if connects(&self.nats) == self.connects {
            return Ok(());
        }
        self.was_dropped.store(true, Relaxed);
        Err("its connection was lost".into())
    }

    /// The client drops its connection at a header that it cannot read, and would do so for ever.
    async fn set_unreadable_aside(&self, intake: &Intake<Self>) -> Result<(), Lost> {
        let (Info { stream_name, ack_floor, delivered, .. }, mut count) = (&self.info, 0);
        // Its user may lack the right to look, and must still get over a lost connection.
        self.was_dropped.store(false, Relaxed);
        for filter in filters(&self.info.config).iter().filter(|_| self.info.num_ack_pending > 0) {
            let mut from = ack_floor.stream_sequence + 1;
            while let Some(found) =
                Stored::next(self.nats.context(), stream_name, filter, from).await?
                && found.sequence <= delivered.stream_sequence
            {
                from = found.sequence + 1;
                let Stored { sequence, time, subject, headers, payload, is_readable: false } =
                    found
                else {
                    continue;
                };
                let acker = Acker::new(
                    self.nats.context().clone(),
                    Some(ack_subject(&self.info, sequence)),
                );
                let (subject, payload, headers) = (subject.into(), payload.into(), Some(headers));
                let message = Message {
                    subject,
                    reply: None,
                    payload,
                    headers,
                    status: None,
                    description: None,
                    length: 0,
                };
                let mut arrival = self.arrival(
                    intake,
                    message,
                    Stamp { sequence, time: &time, is_again: true, acker },
                );
                arrival.case.verdict =
                    Some("a header of it is malformed, or is not UTF-8, and is mended here".into());
                intake.give(arrival);
                count += 1;
            }
        }
        intake.until(|| self.in_hand.lock().is_empty()).await;
        if count > 0 { Err(Lost::Finished) } else { Ok(()) }
    }

    /// Gives back each message that may be unacknowledged, whoever has it.
    async fn call_back(&self) {
        let (jetstream, info) = (self.nats.context(), &self.info);
        let (mut from, end) = (info.ack_floor.stream_sequence + 1, info.delivered.stream_sequence);
        while from <= end {
            let last = end.min(from + CALLED_BACK_AT_ONCE);
            for sequence in from..last {
                let _ =
                    jetstream.client().publish(ack_subject(info, sequence), "-NAK".into()).await;
            }
            // The answer comes once the server has done all of those.
            let _ = self.ask(last, "-NAK").await;
            from = last + 1;
            // Most of a stream may be for others.
            if from <= end
                && let [filter] = &filters(&info.config)[..]
                && let Ok(Some(next)) =
                    Stored::next(jetstream, &info.stream_name, filter, from).await
            {
                from = next.sequence;
            }
        }
    }

    /// Sends this kind of acknowledgement for a message, and waits for the answer.
    async fn ask(&self, sequence: u64, kind: &'static str) -> Result<Message, BoxError> {
        let request = Request::new().payload(kind.into()).timeout(Some(PATIENCE));
        let (client, subject) = (self.nats.context().client(), ack_subject(&self.info, sequence));
        Ok(client.send_request(subject, request).await?)
    }

    fn take(&self, intake: &Intake<Self>, message: jetstream::Message) -> Result<(), Lost> {
        let (info, time) = (message.info()?, timestamp(&message).to_owned());
        let (sequence, is_again) = (info.stream_sequence, info.delivered > 1);
        if *message.subject == *self.of.consumer.set_aside_to {
            return Err(Lost::Hopeless(self.of.circle()));
        }
        if !self.in_hand.lock().contains_key(&sequence) {
            let (message, acker) = message.split();
            intake.give(self.arrival(
                intake,
                message,
                Stamp { sequence, time: &time, is_again, acker },
            ));
        }
        Ok(())
    }

    fn arrival(&self, intake: &Intake<Self>, message: Message, stamp: Stamp<'_>) -> Arrival<Self> {
        let (Loop { consumer, subscriber, .. }, Stamp { sequence, time, is_again, acker }) =
            (&*self.of, stamp);
        let (stream, subject) = (&self.info.stream_name, &*message.subject);
        let headers =
            message.headers.iter().flat_map(pairs).map(|(name, value)| (name, value.as_bytes()));
        let envelope = Envelope {
            route: subject,
            key: None,
            headers: headers.collect(),
            body: &message.payload,
        };
        let id = envelope.header(NATS_MESSAGE_ID.as_ref()).filter(|id| !id.is_empty());
        // The time tells it from a message of an earlier stream of the same name.
        let place = format!("{stream} {sequence} {time}");
        let shared_id =
            id.map_or(place.clone().into(), |id| [stream.as_bytes(), b" id ", id].concat());
        let delivery = Delivery {
            destination: subject,
            scope: stream,
            id,
            place: Some(place),
            shared_id: Some(shared_id),
        };
        let mut case = subscriber.case(&consumer.inbox, &envelope, delivery);
        case.is_suspect |= is_again;
        if let (Some(floor), Ok(nanoseconds)) = (self.first_floor, time.parse::<i64>()) {
            floor.judge(&consumer.inbox, sequence as i64, nanoseconds / 1_000_000, &mut case);
        }
        let lane = intake.lane(&envelope, 0, Some(subject.as_bytes()), &mut case);
        self.in_hand.lock().insert(sequence, acker.into());
        Arrival { message, receipt: sequence, case, lane, stop: intake.stop.clone() }
    }
}

impl Source for Pulling {
    type Message = Message;
    type Receipt = u64;
    const KEEPS_KEYS_TOGETHER: bool = false;

    fn body(message: &Message) -> &[u8] {
        &message.payload
    }

    async fn feed(&self, intake: &Intake<Self>) -> Lost {
        let Err(lost) = tokio::try_join!(self.pull(intake), self.hold());
        lost
    }

    async fn acknowledge(&self, sequence: &u64) -> Result<(), BoxError> {
        let Some(acker) = self.in_hand.lock().remove(sequence) else { return Ok(()) };
        timeout(PATIENCE, acker.ack()).await?
    }

    async fn set_aside(
        &self,
        txn: TxnRef,
        message: &Message,
        copy: AsideCopy<'_>,
    ) -> Result<(), Error> {
        let headers = copy_headers(message, &copy);
        self.nats
            .publish_with_headers(&txn, &self.of.consumer.set_aside_to, &headers, copy.body)
            .await
    }

    async fn survey(&self) -> Result<u64, BoxError> {
        let (time, info) = (now(), self.source.get_info().await?);
        let (mut floors, number) =
            (self.floors.lock().await, info.ack_floor.stream_sequence as i64);
        if number > floors.get().map_or(0, |floor| floor.number) {
            floors.set(Some(Floor { number, time, print: 0 })).await?;
        }
        // What it may not acknowledge comes again. No message has this sequence.
        if info.num_redelivered > 0 {
            let answer = self.ask(i64::MAX as u64, "+WPI").await;
            answer.map_err(|_| unanswered("an acknowledgement", "$JS.ACK.>"))?;
        }
        Ok(info.num_pending + info.num_ack_pending as u64)
    }

    async fn close(self: Arc<Self>) {
        let mut ackers = Vec::from_iter(std::mem::take(&mut *self.in_hand.lock()).into_values());
        if let Some(mut batch) = self.batch.lock().await.take() {
            while let Some(Some(Ok(message))) = batch.next().now_or_never() {
                ackers.push(message.split().1.into());
            }
        }
        let give_back = async {
            // The pull must have ended at the server, or they would come straight back to it.
            self.source.get_info().await?;
            for acker in ackers {
                acker.ack_with(AckKind::Nak(None)).await?;
            }
            // Its answer also shows that the server has had the acknowledgements.
            self.survey().await
        };
        let _ = timeout(PATIENCE, give_back).await;
    }
}

/// The subjects that a consumer reads. Its type has several only with a feature of the client's.
pub(super) fn filters(config: &Config) -> Vec<String> {
    let config = serde_json::to_value(config).unwrap_or_default();
    let several = config["filter_subjects"].as_array().into_iter().flatten();
    let all = several
        .chain([&config["filter_subject"]])
        .filter_map(|it| it.as_str().filter(|it| !it.is_empty()));
    Some(Vec::from_iter(all.map(String::from)))
        .filter(|all| !all.is_empty())
        .unwrap_or(vec![">".into()])
}

fn unanswered(what: &str, subjects: &str) -> String {
    format!("the server does not answer {what}; the user must be able to publish to {subjects}")
}

fn connects(nats: &Nats) -> u64 {
    nats.context().client().statistics().connects.load(Relaxed)
}

/// Where to answer for a message that this client may never have had.
fn ack_subject(info: &Info, sequence: u64) -> Subject {
    let Info { stream_name, name, delivered, .. } = info;
    format!("$JS.ACK.{stream_name}.{name}.1.{sequence}.{}.0.0", delivered.consumer_sequence).into()
}

/// When the message was stored, as its reply subject says. The client's own type for that depends on
/// Cargo features that the application chooses.
fn timestamp(message: &jetstream::Message) -> &str {
    let words: Vec<_> = message.reply.iter().flat_map(|reply| reply.split('.')).collect();
    // The longer form has a domain and an account before the stream.
    words.get(if words.len() > 9 { 9 } else { 7 }).copied().unwrap_or_default()
}
