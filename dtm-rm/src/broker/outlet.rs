//! A broker as the log's queue sees it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dtm_core::{BoxError, Xid};
use postcard::ser_flavors::Size;

use super::batch::Origin;
use super::pace::Load;
use super::reach::Reach;
use super::{Batch, Broker, Letter, Source};
use crate::outbox::Objection;
use crate::staged::queue::{self, Answer, Job, Sink, Turn};

/// A runner that waits for the broker gives up after this long, in case its node has stopped.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

pub(super) struct Outlet<B> {
    pub reach: Arc<Reach<B>>,
}

/// One transaction's messages.
pub(super) struct Parcel<B: Broker> {
    items: Vec<Item<B::Message>>,
    was_refused: AtomicBool,
    _hold: B::Hold,
}

struct Item<M> {
    message: Arc<M>,
    /// The broker has confirmed it, so a later attempt leaves it out.
    is_sent: AtomicBool,
}

impl<B: Broker> Parcel<B> {
    pub fn job(xid: Xid, messages: Vec<B::Message>, bytes: usize, hold: B::Hold) -> Job<Self> {
        let lanes = messages.iter().map(|message| B::lane(message).into()).collect();
        let item = |message| Item { message: Arc::new(message), is_sent: false.into() };
        let items = messages.into_iter().map(item).collect();
        Job::new(xid, lanes, bytes, Self { items, was_refused: false.into(), _hold: hold })
    }
}

impl<B: Broker> Sink for Outlet<B> {
    type Work = Parcel<B>;

    const BATCH: usize = B::BATCH;
    const RUNNERS: usize = B::RUNNERS;

    async fn ready(&self) {
        self.reach.wait_until_up(LONGEST_WAIT).await;
    }

    fn outage(&self) -> Option<String> {
        self.reach.outage()
    }

    async fn apply(&self, jobs: &queue::Batch<Self>) -> Result<(), BoxError> {
        if !self.reach.is_up() {
            return Ok(());
        }
        // What is beyond the window gets no answer, and so comes again.
        let (room, mut load, mut by_turn) = (self.reach.pace.room(), Load::default(), Vec::new());
        for turn in &jobs.turns {
            if load.bytes >= room {
                break;
            }
            let fits = |letter: &Arc<Letter<_>>| {
                let fits = B::TAKES_WHOLE_UNITS || load.bytes < room;
                let size = || postcard::serialize_with_flavor(&*letter.message, Size::default());
                fits.then(|| load.add(size().unwrap_or_default())).is_some()
            };
            by_turn.push(Vec::from_iter(unsent(turn).take_while(fits)));
        }
        let permits = jobs.turns.iter().filter_map(|turn| turn.permit.clone()).collect();
        let mut batch = Batch::new(Source::Log(jobs.log), by_turn.concat(), permits);
        let published = self.reach.publish(&mut batch, load).await;
        for (turn, letters) in jobs.turns.iter().zip(&by_turn) {
            answer(turn, letters).into_iter().for_each(|answer| jobs.answer(turn, answer));
        }
        published
    }
}

fn unsent<B: Broker>(turn: &Turn<Parcel<B>>) -> impl Iterator<Item = Arc<Letter<B::Message>>> {
    let items = turn.job.work.items.iter().enumerate();
    let letter = move |(index, item): (usize, &Item<B::Message>)| {
        Arc::new(Letter {
            message: item.message.clone(),
            is_repeat: turn.is_repeat,
            was_held: turn.job.work.was_refused.load(Relaxed),
            origin: Origin::Log { xid: turn.job.xid, index, place: turn.place },
            lane: B::lane(&item.message),
            answer: OnceLock::new(),
        })
    };
    items.filter(|(_, item)| !item.is_sent.load(Relaxed)).map(letter)
}

/// Keeps the confirms, and says what the letters' answers mean for their job.
fn answer<B: Broker>(
    turn: &Turn<Parcel<B>>,
    letters: &[Arc<Letter<B::Message>>],
) -> Option<Answer> {
    let (Parcel { items, was_refused, .. }, mut objection) = (&turn.job.work, None::<Objection>);
    for letter in letters {
        match (letter.answer.get(), &letter.origin) {
            (Some(Ok(())), Origin::Log { index, .. }) => items[*index].is_sent.store(true, Relaxed),
            (Some(Err(own)), _) => {
                objection.get_or_insert_with(|| own.clone()).is_partial |= own.is_partial;
            }
            _ => {}
        }
    }
    was_refused.store(objection.is_some(), Relaxed);
    match objection {
        Some(Objection { why, is_partial: true }) => {
            Some(Answer::Deferred { why, backoff: Objection::SPARING })
        }
        Some(Objection { why, .. }) => Some(Answer::Refused(why)),
        None => items.iter().all(|item| item.is_sent.load(Relaxed)).then_some(Answer::Applied),
    }
}
