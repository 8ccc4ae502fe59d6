//! A broker as the log's queue sees it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dtm_core::{BoxError, Xid};

use super::batch::Origin;
use super::reach::Reach;
use super::{Batch, Broker, Letter, Source};
use crate::staged::queue::{self, Answer, Job, Sink, Turn};

/// A runner that waits for the broker gives up after this long, in case its node has stopped.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

pub(super) struct Outlet<B> {
    pub reach: Arc<Reach<B>>,
}

/// One transaction's messages.
pub(super) struct Parcel<B: Broker> {
    items: Vec<Item<B::Message>>,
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
        Job::new(
            xid,
            lanes,
            bytes,
            Self { items: messages.into_iter().map(item).collect(), _hold: hold },
        )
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
        if self.outage().is_some() {
            return Ok(());
        }
        let by_turn: Vec<_> = jobs.turns.iter().map(unsent).collect();
        let permits = jobs.turns.iter().filter_map(|turn| turn.permit.clone()).collect();
        let (source, mark) = (Source::Log(jobs.log), Arc::default());
        let batch = Batch { source, letters: by_turn.concat(), permits, mark };
        let published = self.reach.watching(self.reach.broker.publish(&batch)).await;
        for (turn, letters) in jobs.turns.iter().zip(&by_turn) {
            answer(turn, letters).into_iter().for_each(|answer| jobs.answer(turn, answer));
        }
        published
    }
}

fn unsent<B: Broker>(turn: &Turn<Parcel<B>>) -> Vec<Arc<Letter<B::Message>>> {
    let items = turn.job.work.items.iter().enumerate();
    let letter = |(index, item): (usize, &Item<B::Message>)| {
        Arc::new(Letter {
            message: item.message.clone(),
            is_repeat: turn.is_repeat,
            origin: Origin::Log { xid: turn.job.xid, index },
            lane: B::lane(&item.message),
            place: turn.place,
            answer: OnceLock::new(),
        })
    };
    items.filter(|(_, item)| !item.is_sent.load(Relaxed)).map(letter).collect()
}

/// Keeps the confirms, and says what the letters' answers mean for their job.
fn answer<B: Broker>(
    turn: &Turn<Parcel<B>>,
    letters: &[Arc<Letter<B::Message>>],
) -> Option<Answer> {
    let mut refusal = None;
    for letter in letters {
        match (letter.answer.get(), &letter.origin) {
            (Some(Ok(())), Origin::Log { index, .. }) => {
                turn.job.work.items[*index].is_sent.store(true, Relaxed);
            }
            (Some(Err(why)), _) => refusal = refusal.or(Some(why)),
            _ => {}
        }
    }
    match refusal {
        Some(why) => Some(Answer::Refused(why.clone())),
        None => letters.iter().all(|letter| letter.is_answered()).then_some(Answer::Applied),
    }
}
