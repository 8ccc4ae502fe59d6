//! The application: random trees of work and calls, which end in every way that they can.

use std::sync::Arc;
use std::time::Duration;

use dtm_core::{
    Branch, BranchKind, BranchToken, Error, InDoubt, Outcome, Synced, TxnRef, Unsynced,
};
use futures::future::BoxFuture;

use crate::life::Life;
use crate::store::{Kind, Stage, Write};
use crate::world::World;

const DEEPEST: usize = 3;

/// Runs one transaction, from a random node.
pub async fn transact(world: World) -> Option<()> {
    let life = any_life(&world)?;
    let node = life.node.lock().clone()?;
    let timeout = Duration::from_millis([30, 3_000, 60_000, 60_000][world.below(4)]);
    let txn = node.transaction().timeout(timeout).begin().await.ok()?;
    let reference = txn.clone();
    world.note("transactions", || format!("{life} begins {}", txn.id()));
    // An application may well ignore an error, and that must not commit a part of the work.
    let _ = body(life.clone(), reference.clone(), 0).await;
    let slip = || world.fault("dropped handles", |rates| rates.client);
    if slip() {
        drop(txn);
    } else if slip() {
        txn.abort().await;
    } else if slip() {
        let patience = Duration::from_millis(world.below(12) as u64);
        let _ = tokio::time::timeout(patience, txn.end()).await;
    } else if world.below(4) == 0 {
        hear(&life, &reference, txn.end_no_wait().await).await;
    } else {
        hear(&life, &reference, txn.end().await).await;
    }
    Some(())
}

/// Reads or writes in one store.
pub async fn work(life: &Life, txn: &TxnRef, index: usize, writes: bool) -> Option<()> {
    let store = life.stores.lock()[index].clone()?;
    let mut session = store.join(txn).await.ok()?;
    let (xid, mut state) = (*session.xid(), life.world.lock());
    session.tracker = state.stores.tracker.clone();
    if (writes || store.kind() == Kind::Decider) && session.write.is_none() {
        session.write = Some(state.stores.writes.len());
        state.stores.writes.push(Write {
            xid,
            kind: store.kind(),
            stage: Stage::Open,
            life: life.id,
        });
        state.note("writes", || format!("{life} writes {xid}"));
    }
    Some(())
}

/// Tells the oracle what a caller was told.
pub async fn hear(life: &Life, txn: &TxnRef, ending: Result<Outcome, InDoubt>) {
    let outcome = match ending {
        Ok(outcome) => outcome,
        Err(doubt) => {
            life.world.note("doubts", || doubt.to_string());
            let Ok(outcome) = doubt.await else { return };
            outcome
        }
    };
    let kind = if outcome.is_commit() { "commits heard" } else { "aborts heard" };
    life.world.note(kind, || format!("{life} hears {outcome:?}"));
    life.world.lock().witness(txn.id(), outcome.is_commit(), "a caller");
}

pub fn body(life: Arc<Life>, txn: TxnRef, depth: usize) -> BoxFuture<'static, Option<()>> {
    Box::pin(async move {
        let world = &life.world;
        for _ in 0..=world.below(4 - depth) {
            world.latency(|rates| rates.client).await;
            life.turn().await.ok()?;
            match world.below(if depth < DEEPEST { 10 } else { 6 }) {
                0..6 => {
                    let store = [0, 0, 1, 1, 2, 3, 4, 4 + world.below(2)][world.below(8)];
                    work(&life, &txn, store, world.below(5) > 0).await;
                }
                6 => synchronized(world, &txn, depth).await?,
                _ => {
                    let (callee, branch) = start::<Unsynced>(world, &txn).await?;
                    let done = body(callee, branch.clone(), depth + 1).await;
                    if done.is_some() && !world.fault("dropped handles", |rates| rates.client) {
                        branch.leave();
                    }
                }
            }
        }
        Some(())
    })
}

async fn synchronized(world: &World, txn: &TxnRef, depth: usize) -> Option<()> {
    let (life, branch) = start::<Synced>(world, txn).await?;
    let (world, txn) = (world.clone(), branch.clone());
    *world.lock().oracle.working.entry(txn.id()).or_default() += 1;
    tokio::spawn(async move {
        let done = body(life.clone(), txn.clone(), depth + 1).await;
        *world.lock().oracle.working.entry(txn.id()).or_default() -= 1;
        if done.is_some() && !world.fault("dropped handles", |rates| rates.client) {
            hear(&life, &txn, branch.end().await).await;
        }
    });
    Some(())
}

/// Starts a branch on any node, which may be this one or one that has the transaction already.
async fn start<K: BranchKind>(world: &World, txn: &TxnRef) -> Option<(Arc<Life>, Branch<K>)> {
    let (token, life) = (txn.add_branch().ok()?, any_life(world)?);
    let started = start_on(&life, token.clone()).await;
    if started.is_err() {
        let _ = txn.revoke_branch(&token);
    } else if world.fault("repeated tokens", |rates| rates.client)
        && let Some(other) = any_life(world)
        && start_on::<K>(&other, token).await.is_ok()
    {
        world.lock().violate(format!("a token of {} started twice", txn.id()));
    }
    Some((life, started.ok()?))
}

async fn start_on<K: BranchKind>(life: &Life, token: BranchToken) -> Result<Branch<K>, Error> {
    let node = life.node.lock().clone().ok_or(Error::ShutDown)?;
    node.start_branch(token).await
}

pub fn any_life(world: &World) -> Option<Arc<Life>> {
    let count = world.lock().lives.len();
    let index = world.below(count);
    world.lock().lives[index].clone()
}
