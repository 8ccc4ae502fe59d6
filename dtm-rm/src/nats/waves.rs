//! Publishing a batch in its order.
//!
//! NATS may lose or refuse one message and store the next, even on one connection. So a message is
//! sent only once those that must be ahead of it are acknowledged: its transaction's earlier ones,
//! and those of its subject whose commit its transaction could have seen. All that may go at once
//! are a *wave*. They are sent in order too, so only a fault can swap two of them.

use std::collections::{HashMap, VecDeque};
use std::pin::pin;

use async_nats::header::NATS_MESSAGE_ID;
use async_nats::jetstream::context::PublishAckFuture;
use async_nats::jetstream::{self, ErrorCode};
use dtm_core::BoxError;
use futures::stream::{self, FuturesUnordered, StreamExt};

use super::server::Server;
use crate::broker::{Outlet, Parcel, message_id};
use crate::staged::queue::{Answer, Batch, Turn};

/// One message: its transaction's position in the batch, and its own in the transaction.
#[derive(Clone, Copy, PartialEq)]
struct Step {
    turn: usize,
    index: usize,
}

/// What is left of a batch.
struct Plan<'b> {
    turns: &'b [Turn<Parcel<Server>>],
    /// Each transaction's messages. Those of one that was refused are gone.
    by_turn: Vec<VecDeque<usize>>,
    /// Each subject's messages. One that was refused stays, and so stops those behind it.
    by_subject: HashMap<&'b str, VecDeque<Step>>,
}

pub(super) async fn publish(
    server: &Server,
    batch: &Batch<Outlet<Server>>,
) -> Result<(), BoxError> {
    tokio::select! {
        biased;
        lost = server.disconnected() => Err(lost.into()),
        () = publish_waves(server, batch) => Ok(()),
    }
}

async fn publish_waves(server: &Server, batch: &Batch<Outlet<Server>>) {
    let mut plan = Plan::new(&batch.turns);
    for (turn, _) in batch.turns.iter().zip(&plan.by_turn).filter(|(_, left)| left.is_empty()) {
        batch.answer(turn, Answer::Applied);
    }
    loop {
        let wave = plan.next_wave();
        if wave.is_empty() {
            return;
        }
        let (mut acks, mut early) = (FuturesUnordered::new(), Vec::new());
        for step in wave {
            // The client limits its unacknowledged messages, so a send may wait for these acks.
            let mut sending = pin!(send(server, &batch.turns[step.turn], step.index));
            let sent = loop {
                tokio::select! {
                    biased;
                    sent = &mut sending => break sent,
                    Some(ack) = acks.next() => early.push(ack),
                }
            };
            acks.push(async move { (step, async { acknowledged(sent?).await }.await) });
        }
        let mut acks = stream::iter(early).chain(acks);
        while let Some((step, ack)) = acks.next().await {
            let turn = &batch.turns[step.turn];
            match ack {
                Ok(()) if plan.mark_sent(step) => batch.answer(turn, Answer::Applied),
                Ok(()) => {}
                Err(error) => {
                    plan.by_turn[step.turn].clear();
                    batch.answer(turn, Answer::Refused(explain(server, turn, step.index, error)));
                }
            }
        }
    }
}

impl<'b> Plan<'b> {
    fn new(turns: &'b [Turn<Parcel<Server>>]) -> Self {
        let mut plan = Self { turns, by_turn: Vec::new(), by_subject: HashMap::new() };
        for (turn, Turn { job, .. }) in turns.iter().enumerate() {
            plan.by_turn.push(job.work.unsent().map(|(index, _)| index).collect());
            for (index, message) in job.work.unsent() {
                plan.by_subject
                    .entry(&message.subject)
                    .or_default()
                    .push_back(Step { turn, index });
            }
        }
        plan
    }

    fn next_wave(&self) -> Vec<Step> {
        let (mut wave, mut counts) = (Vec::new(), HashMap::<&str, usize>::new());
        for (turn, left) in self.by_turn.iter().enumerate() {
            let Some(step) = left.front().map(|index| Step { turn, index: *index }) else {
                continue;
            };
            let subject = self.subject(step);
            let (line, count) = (&self.by_subject[subject], counts.entry(subject).or_default());
            let places = self.turns[turn].place.zip(self.turns[line[0].turn].place);
            let is_free = *count == 0 || places.is_some_and(|(own, first)| own.is_beside(&first));
            if line.get(*count) == Some(&step) && is_free {
                *count += 1;
                wave.push(step);
            }
        }
        wave
    }

    /// True if it was its transaction's last.
    fn mark_sent(&mut self, step: Step) -> bool {
        self.turns[step.turn].job.work.mark_sent(step.index);
        let subject = self.subject(step);
        if let Some(line) = self.by_subject.get_mut(subject) {
            line.iter().position(|it| *it == step).and_then(|position| line.remove(position));
        }
        self.by_turn[step.turn].pop_front();
        self.by_turn[step.turn].is_empty()
    }

    fn subject(&self, step: Step) -> &'b str {
        &self.turns[step.turn].job.work.messages[step.index].subject
    }
}

async fn send(
    server: &Server,
    turn: &Turn<Parcel<Server>>,
    index: usize,
) -> Result<PublishAckFuture, BoxError> {
    let message = &turn.job.work.messages[index];
    let mut headers = message.header_map()?;
    if headers.get(NATS_MESSAGE_ID).is_none() {
        headers.insert(NATS_MESSAGE_ID, message_id(&turn.job.xid, index));
    }
    let (subject, payload) = (message.subject.clone(), message.payload.clone().into());
    Ok(server.jetstream.publish_with_headers(subject, headers, payload).await?)
}

async fn acknowledged(ack: PublishAckFuture) -> Result<(), BoxError> {
    // A replicated stream notes an id before it stores the message. Some servers keep the note when
    // they then refuse the message, and answer so until it expires.
    if ack.await?.sequence == 0 {
        let why = "the stream knows its id and has not stored it; that lasts for at most its \
                   `duplicate_window`";
        return Err(why.into());
    }
    Ok(())
}

fn explain(server: &Server, turn: &Turn<Parcel<Server>>, index: usize, error: BoxError) -> String {
    let Parcel { messages, hold, .. } = &turn.job.work;
    let subject = &messages[index].subject;
    server.doubt(subject);
    let answer = error.source().and_then(|it| it.downcast_ref::<jetstream::Error>());
    if answer.is_some_and(|it| it.error_code() == ErrorCode::INSUFFICIENT_RESOURCES)
        && let Some(promise) = hold.get(subject)
    {
        promise.refused(&error.to_string());
    }
    format!("cannot publish to {subject:?}: {error}")
}
