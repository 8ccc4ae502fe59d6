//! Publishing a batch in its order.
//!
//! NATS may lose or refuse one message and store the next, even on one connection. So a message is
//! sent only once those that must be ahead of it are acknowledged: its transaction's earlier ones,
//! and those of its subject whose commit its transaction could have seen. All that may go at once
//! are a *wave*. They are sent in order too, so only a fault can swap two of them.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Duration;

use async_nats::header::NATS_MESSAGE_ID;
use async_nats::jetstream::context::PublishAckFuture;
use async_nats::jetstream::{self, ErrorCode};
use dtm_core::{BoxError, TxnId};
use futures::stream::{self, StreamExt};
use tokio::time::{sleep, timeout};

use super::message::Message;
use super::server::Server;
use crate::broker::answers::ago;
use crate::broker::{self, Batch};

/// A wave is chosen from this many of the messages that are next.
const WINDOW: usize = 512;
/// When an acknowledgement takes this long, it asks whether one can come.
const LATE: Duration = Duration::from_millis(250);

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
    let (mut refused, rights) = (Blocked::default(), server.facts.rights().await);
    while !left.is_empty() {
        let mut next = Vec::from_iter(left.drain(..WINDOW.min(left.len())));
        next.retain(|letter| !refused.holds_up(letter));
        let wave = next_wave(&next);
        for letter in &wave {
            rights.check(&letter.message.subject).unwrap_or_else(|why| letter.refuse(why));
        }
        send_all(server, &wave, batch.patience).await;
        wave.iter().filter(|letter| !letter.is_confirmed()).for_each(|letter| refused.add(letter));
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

/// Answers for each letter. It gives up on the rest when none has been acknowledged for `patience`.
async fn send_all(server: &Server, wave: &[&Letter], patience: Duration) {
    let due = Vec::from_iter((0..wave.len()).filter(|index| !wave[*index].is_answered()));
    // The client limits its unacknowledged messages, so a send may wait for the acks of earlier ones.
    let sent =
        stream::iter(due).then(|index| async move { (index, send(server, wave[index]).await) });
    let answer = |(index, sent): (usize, Result<PublishAckFuture, BoxError>)| async move {
        let answer = tokio::select! {
            biased;
            answer = async { acknowledged(sent?).await } => answer,
            Some(why) = find_no_stream(server, wave[index]) => Err(why),
        };
        match answer {
            Ok(()) => wave[index].confirm(),
            Err(error) => wave[index].refuse(explain(server, wave[index], error)),
        }
    };
    let mut answers = sent.map(answer).buffer_unordered(WINDOW).boxed();
    while let Ok(Some(())) = timeout(patience, answers.next()).await {}
    for letter in wave.iter().filter(|letter| !letter.is_answered()) {
        let why = "it was not acknowledged; check that the user may publish there";
        letter.refuse(explain(server, letter, why.into()));
    }
}

async fn send(server: &Server, letter: &Letter) -> Result<PublishAckFuture, BoxError> {
    let message = &letter.message;
    let mut headers = message.header_map()?;
    if headers.get(NATS_MESSAGE_ID).is_none() {
        headers.insert(NATS_MESSAGE_ID, letter.id());
    }
    let (subject, payload) = (message.subject.clone(), message.payload.clone().into());
    Ok(server.publisher.publish_with_headers(subject, headers, payload).await?)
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

/// If anybody listens to a subject that no stream takes, the server answers with silence. A stream may
/// also be out of sight, behind a mapping, so a letter that was held is waited for.
async fn find_no_stream(server: &Server, letter: &Letter) -> Option<BoxError> {
    (!letter.was_held).then(|| sleep(LATE))?.await;
    let stream = Box::pin(server.facts.stream_for(&letter.message.subject, ago(LATE))).await;
    stream.ok()?.is_none().then(|| "no stream was found for it; create one".into())
}

fn explain(server: &Server, letter: &Letter, error: BoxError) -> String {
    let subject = &letter.message.subject;
    server.facts.doubt(subject);
    let answer = error.source().and_then(|it| it.downcast_ref::<jetstream::Error>());
    if answer.is_some_and(|it| it.error_code() == ErrorCode::INSUFFICIENT_RESOURCES) {
        server.promises.refuse(letter.txn(), subject, &error.to_string());
    }
    format!("cannot publish to {subject:?}: {error}")
}
