//! A network that drops, repeats, delays and partitions.

use std::sync::Arc;
use std::time::Duration;

use dtm_core::BoxError;
use dtm_core::internal::link::{Envelope, Link, LinkReply, Message};
use futures::future::BoxFuture;
use tokio::time::Instant;

use crate::life::Life;
use crate::world::World;

pub struct SimLink {
    pub life: Arc<Life>,
    pub address: String,
}

impl Link for SimLink {
    fn address(&self) -> &str {
        &self.address
    }

    fn send<'a>(
        &'a self,
        to: &'a str,
        mail: Envelope,
    ) -> BoxFuture<'a, Result<LinkReply, BoxError>> {
        Box::pin(async move {
            let (life, world) = (&self.life, &self.life.world);
            life.turn().await?;
            world.note(kind(&mail.message), || format!("{life} sends {:?} to {to}", mail.message));
            // In a task of its own, since a message travels on when its sender stops waiting.
            let post = || tokio::spawn(deliver(world.clone(), life.index, to.into(), mail.clone()));
            if world.fault("repeated messages", |rates| rates.net) {
                post();
            }
            let reply = post().await?;
            if reply.is_none() && world.below(2) == 0 {
                std::future::pending::<()>().await;
            }
            life.turn().await?;
            world.note("replies", || format!("{life} hears {reply:?} from {to}"));
            Ok(reply.ok_or("the connection failed")?)
        })
    }

    fn prove(&self, _: &[u8]) -> Vec<u8> {
        Vec::new()
    }

    fn verify(&self, _: &[u8], _: &[u8]) -> bool {
        true
    }
}

async fn deliver(world: World, from: usize, to: String, mail: Envelope) -> Option<LinkReply> {
    travel(&world, from).await?;
    let (life, endpoint) = world.lock().endpoints.get(&to)?.clone();
    travel(&world, life.index).await?;
    life.turn().await.ok()?;
    let reply = endpoint.receive(mail).await;
    life.turn().await.ok()?;
    travel(&world, life.index).await.map(|()| reply)
}

/// One hop to or from a node.
async fn travel(world: &World, node: usize) -> Option<()> {
    world.latency(|rates| rates.net).await;
    if world.fault("partitions", |rates| rates.net / 8.0) {
        let length = Duration::from_millis(world.below(9_000) as u64);
        world.lock().partitioned[node] = Instant::now() + length;
    }
    let cut = world.lock().partitioned[node] > Instant::now();
    (!cut && !world.fault("lost messages", |rates| rates.net)).then_some(())
}

fn kind(message: &Message) -> &'static str {
    match message {
        Message::Hello => "hello",
        Message::Start { .. } => "start",
        Message::Hold { .. } => "hold",
        Message::Ask { .. } => "ask",
        Message::Prepare { .. } => "prepare",
        Message::Finish { .. } => "finish",
        Message::Sessions { .. } => "sessions",
    }
}
