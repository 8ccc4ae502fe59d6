//! Notices when a wait for a pooled connection can never end.
//!
//! A transaction keeps its connection while it waits for another, in a second pool or for a
//! transaction nested in it. A set of full pools is stuck if every holder of each waits for one
//! of them. Nothing here runs until a wait has lasted for a while.

use std::collections::BTreeMap;
use std::sync::Arc;

use dtm_core::kit::{Backoff, outer_transactions};
use dtm_core::{TxnId, TxnRef};
use parking_lot::Mutex;

use super::holders::Holders;

/// Between a waiter's looks. The wait that closes a cycle is a new one, and so looks soon.
const PATIENCE: Backoff = Backoff::millis(200, 5_000);

/// The long waits of the whole process, since a cycle may pass through any of its pools. They are by
/// the transaction that is stalled, and then by the pool's address.
static WAITS: Mutex<Waits> = Mutex::new(BTreeMap::new());

type Waits = BTreeMap<(TxnId, usize), Wait>;

struct Wait {
    pool: Arc<Holders>,
    /// Of the transaction's own futures, and of the transactions that are nested in it.
    count: usize,
}

struct Listed<'p> {
    pool: &'p Arc<Holders>,
    /// The waiter, and the transactions that it is nested in.
    stalled: Vec<TxnId>,
}

/// Returns if `txn` has to give up its wait for `pool`. One waiter at a time is chosen.
pub(super) async fn starved(pool: &Arc<Holders>, txn: &TxnRef) {
    tokio::time::sleep(PATIENCE.first).await;
    let mut listed = Listed { pool, stalled: [outer_transactions(txn), &[txn.id()]].concat() };
    for id in &listed.stalled {
        WAITS
            .lock()
            .entry((*id, address(pool)))
            .or_insert(Wait { pool: pool.clone(), count: 0 })
            .count += 1;
    }
    let mut looks = 0_u32;
    while !listed.gives_way() {
        looks = looks.saturating_add(1);
        tokio::time::sleep(PATIENCE.after(looks)).await;
    }
}

impl Listed<'_> {
    /// Its cost is that of the connections, however many wait for them.
    fn gives_way(&mut self) -> bool {
        let mut waits = WAITS.lock();
        let awaited =
            |txn: TxnId| waits.range((txn, 0)..=(txn, usize::MAX)).map(|(_, wait)| &wait.pool);
        let (mut stuck, mut seen) = (vec![(self.pool, self.pool.if_full())], 0);
        while let Some((_, holders)) = stuck.get(seen) {
            for pool in holders.clone().into_iter().flat_map(awaited) {
                if !stuck.iter().any(|(other, _)| Arc::ptr_eq(other, pool)) {
                    stuck.push((pool, pool.if_full()));
                }
            }
            seen += 1;
        }
        let is_among =
            |pool, pools: &[(&Arc<Holders>, _)]| pools.iter().any(|(it, _)| address(it) == pool);
        while let Some(moving) = stuck.iter().position(|(_, holders)| {
            let is_stalled =
                |txn: &TxnId| awaited(*txn).any(|pool| is_among(address(pool), &stuck));
            holders.is_empty() || !holders.iter().all(is_stalled)
        }) {
            stuck.remove(moving);
        }
        // Giving up helps only if it can free a connection that somebody is stuck on.
        let mut holders = stuck.iter().flat_map(|(_, holders)| holders);
        let chosen =
            is_among(address(self.pool), &stuck) && holders.any(|txn| self.stalled.contains(txn));
        if chosen {
            self.withdraw(&mut waits);
        }
        chosen
    }

    fn withdraw(&mut self, waits: &mut Waits) {
        for key in self.stalled.drain(..).map(|id| (id, address(self.pool))) {
            if let Some(wait) = waits.remove(&key).filter(|wait| wait.count > 1) {
                waits.insert(key, Wait { count: wait.count - 1, ..wait });
            }
        }
    }
}

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.withdraw(&mut WAITS.lock());
    }
}

fn address(pool: &Arc<Holders>) -> usize {
    Arc::as_ptr(pool).addr()
}
