//! Another transaction manager, which imports transactions and presumes an abort for any that it
//! has no record of. It drops its record as soon as a node says that the outcome is durable.

use std::time::Duration;

use dtm_core::{Completion, Preparation, Prepared, Txn};

use crate::client::{any_life, body, hear};
use crate::world::World;

/// What the coordinator remembers of a transaction.
#[derive(Clone, Copy, PartialEq)]
pub enum Record {
    Running,
    Committed,
}

pub async fn coordinate(world: World) -> Option<()> {
    let (life, id) = (any_life(&world)?, world.number().to_be_bytes());
    let node = life.node.lock().clone()?;
    let txn = node.import(id).await.ok()?;
    let reference = txn.clone();
    world.note("imported transactions", || format!("{life} imports {}", txn.id()));
    let _ = body(life.clone(), reference.clone(), 0).await;
    if world.below(4) == 0 {
        hear(&life, &reference, txn.commit_one_phase().await).await;
        return Some(());
    }
    world.lock().foreign.insert(id.into(), Record::Running);
    let vote = txn.prepare().await;
    world.latency(|rates| rates.net).await;
    world.lock().foreign.remove(&id[..]);
    match vote {
        Preparation::Prepared(txn) if world.below(5) > 0 => {
            world.lock().foreign.insert(id.into(), Record::Committed);
            world.lock().witness(txn.id(), true, "a foreign coordinator");
            finish(&world, txn).await;
        }
        Preparation::ReadOnly => {}
        _ => world.lock().witness(reference.id(), false, "a foreign coordinator"),
    }
    Some(())
}

/// Scans every node for prepared transactions, for ever.
pub async fn recover(world: World) {
    loop {
        tokio::time::sleep(Duration::from_secs(3)).await;
        let nodes: Vec<_> = world
            .lock()
            .lives
            .iter()
            .flatten()
            .filter_map(|life| life.node.lock().clone())
            .collect();
        for txn in nodes.iter().flat_map(|node| node.prepared()) {
            finish(&world, txn).await;
        }
    }
}

async fn finish(world: &World, txn: Txn<Prepared>) {
    let id = txn.foreign_id().unwrap_or_default().to_vec();
    let record = world.lock().foreign.get(&id).copied();
    match record {
        Some(Record::Running) => {}
        Some(Record::Committed) => {
            if let Ok(Completion::AsTold) = txn.commit().await {
                world.lock().foreign.remove(&id);
            }
        }
        None => drop(txn.abort().await),
    }
}
