//! Publishing a batch in its order.
//!
//! NATS may lose or refuse one message and store the next, even on one connection. So a message is
//! sent only once those that must be ahead of it are acknowledged: its transaction's earlier ones,
//! and those of its subject whose commit its transaction could have seen. All that may go at once
//! are a *wave*. They are sent in order too, so only a fault can swap two of them.

use std::collections::{HashMap, HashSet, VecDeque};
use std::pin::pin;

use async_nats::header::NATS_MESSAGE_ID;
use async_nats::jetstream::context::PublishAckFuture;
use async_nats::jetstream::{self, ErrorCode};
use dtm_core::{BoxError, TxnId};
use futures::stream::{self, FuturesUnordered, StreamExt};

use super::message::Message;
use super::server::Server;
use crate::broker::{self, Batch};

/// A wave is chosen from this many of the messages that are next.
const WINDOW: usize = 512;

type Letter = broker::Letter<Message>;

/// Subjects and transactions that have a message in the way of their later ones.
#[derive(Default)]
struct Blocked<'b> {
    subjects: HashSet<&'b str>,
    txns: HashSet<TxnId>,
}

pub(super) async fn publish(server: &Server, batch: &Batch<Message>) -> Result<(), BoxError> {
    tokio::select! {
        biased;
        lost = server.disconnected() => Err(lost.into()),
        () = publish_waves(server, batch) => Ok(()),
    }
}

async fn publish_waves(server: &Server, batch: &Batch<Message>) {
    let mut left = VecDeque::from_iter(batch.letters.iter().map(|letter| &**letter));
    let mut refused = Blocked::default();
    while !left.is_empty() {
        let mut next = Vec::from_iter(left.drain(..WINDOW.min(left.len())));
        next.retain(|letter| !refused.holds_up(letter));
        for (letter, ack) in send_all(server, next_wave(&next)).await {
            match ack {
                Ok(()) => letter.confirm(),
                Err(error) => {
                    refused.add(letter);
                    letter.refuse(explain(server, letter, error));
                }
            }
        }
        next.iter().rev().filter(|it| !it.is_answered()).for_each(|it| left.push_front(it));
    }
}

fn next_wave<'b>(next: &[&'b Letter]) -> Vec<&'b Letter> {
    let (mut wave, mut blocked) = (Vec::new(), Blocked::default());
    let mut by_subject = HashMap::<_, Vec<&Letter>>::new();
    for &letter in next {
        if blocked.holds_up(letter) {
            continue;
        }
        let others = by_subject.entry(&letter.message.subject).or_default();
        if others.iter().all(|other| letter.is_beside(other)) {
            others.push(letter);
            wave.push(letter);
        } else {
            blocked.add(letter);
        }
        blocked.txns.insert(letter.txn());
    }
    wave
}

impl<'b> Blocked<'b> {
    fn add(&mut self, letter: &'b Letter) {
        self.subjects.insert(&letter.message.subject);
        self.txns.insert(letter.txn());
    }

    /// Whether `letter` must wait. If so, it is in the way of others too.
    fn holds_up(&mut self, letter: &'b Letter) -> bool {
        let waits =
            self.subjects.contains(&*letter.message.subject) || self.txns.contains(&letter.txn());
        waits.then(|| self.add(letter)).is_some()
    }
}

async fn send_all<'b>(
    server: &Server,
    wave: Vec<&'b Letter>,
) -> Vec<(&'b Letter, Result<(), BoxError>)> {
    let (mut acks, mut early) = (FuturesUnordered::new(), Vec::new());
    for letter in wave {
        // The client limits its unacknowledged messages, so a send may wait for these acks.
        let mut sending = pin!(send(server, letter));
        let sent = loop {
            tokio::select! {
                biased;
                sent = &mut sending => break sent,
                Some(ack) = acks.next() => early.push(ack),
            }
        };
        acks.push(async move { (letter, async { acknowledged(sent?).await }.await) });
    }
    stream::iter(early).chain(acks).collect().await
}

async fn send(server: &Server, letter: &Letter) -> Result<PublishAckFuture, BoxError> {
    let message = &letter.message;
    let mut headers = message.header_map()?;
    if headers.get(NATS_MESSAGE_ID).is_none() {
        headers.insert(NATS_MESSAGE_ID, letter.id());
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

fn explain(server: &Server, letter: &Letter, error: BoxError) -> String {
    let subject = &letter.message.subject;
    server.doubt(subject);
    let answer = error.source().and_then(|it| it.downcast_ref::<jetstream::Error>());
    if answer.is_some_and(|it| it.error_code() == ErrorCode::INSUFFICIENT_RESOURCES) {
        server.promises.refuse(letter.txn(), subject, &error.to_string());
    }
    format!("cannot publish to {subject:?}: {error}")
}
