//! An operator, who restarts nodes and repairs transactions. An outcome is forced only once
//! somebody else has it, so no repair may split a commit or be reported as damage.

use dtm_core::Decision;

use crate::client::any_life;
use crate::world::World;

/// Shuts a node down as a deploy would. Its supervisor starts it again.
pub async fn shut_down(world: World) -> Option<()> {
    let life = any_life(&world)?;
    let node = life.node.lock().clone()?;
    node.shutdown().await;
    life.crash();
    Some(())
}

/// Does something about each of one node's unfinished transactions.
pub async fn repair(world: World) -> Option<()> {
    world.pause(8_000).await;
    let life = any_life(&world)?;
    let node = life.node.lock().clone()?;
    for id in node.unfinished().iter().map(|txn| txn.id) {
        let known = world.lock().oracle.committed(id);
        let (kind, result) = match known {
            Some(true) => ("forced commits", node.admin().force(id, Decision::Commit).await),
            Some(false) => ("forced aborts", node.admin().force(id, Decision::Abort).await),
            None => ("operators' aborts", node.admin().abort(id).await),
        };
        if result.is_ok() {
            world.note(kind, || format!("an operator repairs {id} on {life}"));
        }
    }
    node.recover().await;
    Some(())
}
