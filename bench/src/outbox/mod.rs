//! One update and one message, counted when a consumer has the message.

pub mod backlog;
mod broker;
mod by_hand;
mod replica;
pub mod snapshot;

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use broker::Broker;
use by_hand::ByHand;
use dtm_core::Node;
use replica::Replica;

use crate::measure::{Case, measure};

/// A message's body is the time since then at which its transaction began.
static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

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
    measure(case, |client, mut lap| {
        let writer = writers[client as usize % writers.len()].clone();
        if !is_far {
            broker.consume_once(&lap);
        }
        async move {
            loop {
                lap.next_counted_elsewhere().await;
                let row = if is_wide { fastrand::i32(0..snapshot::ROWS) } else { client };
                let body = (EPOCH.elapsed().as_nanos() as u64).to_be_bytes();
                let updated = match &writer {
                    Writer::Dtm(replica) => replica.write(row, &body).await?,
                    Writer::ByHand(outbox) => outbox.write(row, &body).await?,
                };
                if is_far {
                    lap.meter().count_elsewhere(updated);
                }
            }
        }
    })
    .await
}

fn start_of(body: &[u8]) -> Result<Instant> {
    let nanos = u64::from_be_bytes(body.try_into().ok().context("a message is not ours")?);
    Ok(*EPOCH + Duration::from_nanos(nanos))
}
