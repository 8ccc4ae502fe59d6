//! Notices when a wait for a pooled connection can never end.
//!
//! A transaction keeps its connection while it waits for another, in a second pool or for a
//! transaction nested in it. A set of full pools is stuck if every holder of each waits for one
//! of them. Nothing here runs until a wait has lasted [`PATIENCE`].

use std::sync::Arc;
use std::time::Duration;

use dtm_core::{TxnId, TxnRef};
use parking_lot::Mutex;

use super::holders::Holders;

const PATIENCE: Duration = Duration::from_millis(200);

/// The long waits of the whole process, since a cycle may pass through any of its pools.
static WAITS: Mutex<Vec<Arc<Wait>>> = Mutex::new(Vec::new());

struct Wait {
    pool: Arc<Holders>,
    /// The waiter, and the transactions that it is nested in.
    stalled: Vec<TxnId>,
}

struct Listed(Arc<Wait>);

/// Returns if `txn` has to give up its wait for `pool`. One waiter at a time is chosen.
pub(super) async fn starved(pool: &Arc<Holders>, txn: &TxnRef) {
    tokio::time::sleep(PATIENCE).await;
    let stalled = [dtm_core::kit::outer_transactions(txn), &[txn.id()]].concat();
    let listed = Listed(Arc::new(Wait { pool: pool.clone(), stalled }));
    WAITS.lock().push(listed.0.clone());
    while !listed.gives_way() {
        tokio::time::sleep(PATIENCE).await;
    }
}

impl Listed {
    fn gives_way(&self) -> bool {
        let mut waits = WAITS.lock();
        let mut stuck: Vec<_> = waits.iter().collect();
        loop {
            let stalled = stuck.iter().flat_map(|wait| &wait.stalled).copied().collect();
            let before = stuck.len();
            stuck.retain(|wait| wait.pool.is_held_by(&stalled));
            if stuck.len() == before {
                break;
            }
        }
        // Giving up helps only if it can free a connection that somebody is stuck on.
        let holds = |wait: &&Arc<Wait>| self.0.stalled.iter().any(|id| wait.pool.contains(id));
        let chosen = stuck.iter().any(|wait| Arc::ptr_eq(wait, &self.0)) && stuck.iter().any(holds);
        if chosen {
            waits.retain(|wait| !Arc::ptr_eq(wait, &self.0));
        }
        chosen
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        WAITS.lock().retain(|wait| !Arc::ptr_eq(wait, &self.0));
    }
}
