//! One update and one message, counted when a consumer has the message.

pub mod backlog;
mod broker;
mod by_hand;
mod replica;
pub mod snapshot;

use std::time::Instant;

use anyhow::{Context, Result};
use broker::Broker;
use by_hand::ByHand;
use dtm_core::Node;
use replica::Replica;

use crate::measure::{Case, METER, keep_running, measure, stamp, time_of};

#[derive(Clone)]
enum Writer {
    Dtm(Box<Replica>),
    ByHand(ByHand),
}

pub async fn run(case: &Case) -> Result<()> {
    let broker = Broker::open(&case.work).await?;
    let mut writers = Vec::new();
    if case.system.starts_with("dtm") {
        let replicas = if case.system == "dtm-3-replicas" { 3 } else { 1 };
        for _ in 0..replicas {
            // The systems share a database, so each is a service of its own.
            let node = Node::new(&broker.name);
            let own = Broker::connect(&case.work, broker.name.clone()).await?;
            writers.push(Writer::Dtm(Replica::start(node, case, own).await?.into()));
        }
    } else {
        writers.push(Writer::ByHand(ByHand::start(case, broker.clone()).await?));
    }
    let (is_far, is_wide) = (case.work == "outbox-far", case.work == snapshot::WORK);
    if !is_far {
        keep_running("the consumer", broker.consume());
    }
    measure(case, |client, mut lap| {
        let writer = writers[client as usize % writers.len()].clone();
        async move {
            loop {
                lap.next_counted_elsewhere().await;
                let row = if is_wide { fastrand::i32(0..snapshot::ROWS) } else { client };
                let body = stamp().to_be_bytes();
                let updated = match &writer {
                    Writer::Dtm(replica) => replica.write(row, &body).await?,
                    Writer::ByHand(outbox) => outbox.write(row, &body).await?,
                };
                if is_far {
                    METER.count_elsewhere(updated);
                }
            }
        }
    })
    .await
}

fn start_of(body: &[u8]) -> Result<Instant> {
    Ok(time_of(u64::from_be_bytes(body.try_into().ok().context("a message is not ours")?)))
}
