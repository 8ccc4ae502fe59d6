//! Publishing a batch, and keeping each confirm.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use dtm_core::BoxError;
use futures::StreamExt;
use futures::future::poll_immediate;
use futures::stream::FuturesUnordered;
use lapin::options::BasicPublishOptions;
use lapin::types::ShortString;
use lapin::{Confirmation, ErrorKind};
use tokio::time::timeout;

use super::channels::Channels;
use super::message::Staged;
use crate::broker::consume::is_made_by_dtm;
use crate::broker::{Batch, Letter};

/// A message that the broker has answered for.
struct Answered<'b> {
    letter: &'b Letter<Staged>,
    id: ShortString,
    confirmation: Confirmation,
}

/// A queue that is nearly full may reject one message and take the next. So those that were held go
/// singly, until so many have been confirmed since the last refusal. A busy key can then catch up.
const CALM: usize = 1_000;

/// `streak` counts the held messages that have been confirmed since the last refusal.
pub(super) async fn publish(
    channels: &Channels,
    streak: &AtomicUsize,
    batch: &Batch<Staged>,
) -> Result<(), BoxError> {
    let were_held = batch.letters.iter().any(|letter| letter.was_held);
    let published =
        publish_in_turn(channels, batch, were_held && streak.load(Relaxed) < CALM).await;
    for letter in batch.letters.iter().filter(|letter| letter.is_answered()) {
        match letter.is_confirmed() {
            true => drop(streak.fetch_add(were_held.into(), Relaxed)),
            false => streak.store(0, Relaxed),
        }
    }
    published
}

async fn publish_in_turn(
    channels: &Channels,
    batch: &Batch<Staged>,
    is_singly: bool,
) -> Result<(), BoxError> {
    if !is_singly && send(channels, &batch.letters, batch.patience).await?.is_none() {
        return Ok(());
    }
    // When the broker closes the channel, it does not say for which message.
    let mut stopped = HashSet::new();
    for letter in &batch.letters {
        if !letter.is_answered()
            && !stopped.contains(letter.lane())
            && let Some(error) =
                send(channels, std::slice::from_ref(letter), batch.patience).await?
        {
            letter.refuse(format!("cannot publish to {}: {error}", letter.message.route()));
        }
        stopped.extend((!letter.is_confirmed()).then(|| letter.lane()));
    }
    Ok(())
}

/// Sends them on one channel, and answers for those that the broker does. It gives the error with which
/// the broker has closed the channel, if it has.
async fn send(
    channels: &Channels,
    letters: &[Arc<Letter<Staged>>],
    patience: Duration,
) -> Result<Option<lapin::Error>, BoxError> {
    let silent = || {
        channels.abandon();
        format!("it gave no answer within {patience:.0?}")
    };
    let channel = timeout(patience, channels.take()).await.map_err(|_| silent())??;
    let mut confirms = FuturesUnordered::new();
    for letter in letters {
        let (message, own_id) = (&*letter.message, || letter.id().into());
        let properties = message.decode_properties()?;
        let id =
            properties.message_id().clone().filter(|id| !is_made_by_dtm(id.as_str().as_bytes()));
        let id = id.unwrap_or_else(own_id);
        let options = BasicPublishOptions { mandatory: message.needs_queue(), immediate: false };
        let (exchange, key) =
            (message.exchange.as_str().into(), message.routing_key.as_str().into());
        let properties = properties.with_message_id(id.clone());
        // Its first poll queues it, so the order is fixed before the next is made.
        let mut publish =
            Box::pin(channel.basic_publish(exchange, key, options, &message.body, properties));
        let early = poll_immediate(&mut publish).await;
        confirms.push(async move {
            let confirm = match early {
                Some(confirm) => confirm?,
                None => publish.await?,
            };
            Ok(Answered { letter, id, confirmation: confirm.await? })
        });
    }
    let (mut answered, mut failures) = (Vec::new(), Vec::<lapin::Error>::new());
    while !confirms.is_empty() {
        match timeout(patience, confirms.next()).await {
            Ok(Some(Ok(answer))) => answered.push(answer),
            Ok(Some(Err(error))) => failures.push(error),
            // It has what was sent, and reads it when its alarm ends.
            Err(_) if channels.require_unblocked().is_err() => {}
            _ => break,
        }
    }
    let is_silent = !confirms.is_empty();
    drop(confirms);
    settle(answered);
    // lapin has no cause for a publish that comes after the broker has closed the channel.
    let found_it_closed =
        |it: &&lapin::Error| matches!(it.kind(), ErrorKind::InvalidChannelState(..));
    let refusal = failures.iter().find(|error| error.is_amqp_soft_error());
    match refusal.or(failures.iter().find(found_it_closed).filter(|_| channels.is_connected())) {
        Some(refusal) => Ok(Some(refusal.clone())),
        None if is_silent => Err(silent().into()),
        None if failures.is_empty() => {
            channels.give_back(channel);
            Ok(None)
        }
        None => Err(failures.swap_remove(0).into()),
    }
}

fn settle(answered: Vec<Answered<'_>>) {
    let (mut sent, mut returned) = (Vec::new(), HashSet::new());
    for Answered { letter, id, confirmation } in answered {
        sent.push((letter, id, confirmation.is_ack()));
        // lapin gives a returned message with whichever confirm comes next, which may be another's.
        returned.extend(confirmation.take_message().and_then(|it| {
            let id = it.properties.message_id().as_ref()?.to_string();
            Some((id, it.exchange.to_string(), it.routing_key.to_string()))
        }));
    }
    for (letter, id, is_acked) in sent {
        let message = &letter.message;
        let own = || (id.to_string(), message.exchange.clone(), message.routing_key.clone());
        let full = || {
            format!("the broker did not take a message to {}; a queue may be full", message.route())
        };
        if !returned.is_empty() && returned.contains(&own()) {
            letter.refuse(format!("no queue takes a message to {}; bind one", message.route()));
        } else if is_acked {
            letter.confirm();
        } else if message.exchange.is_empty() {
            letter.refuse(full());
        } else {
            letter.refuse_in_part(full());
        }
    }
}
