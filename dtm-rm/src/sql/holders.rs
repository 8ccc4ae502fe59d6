//! Which transactions hold a pool's connections.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use dtm_core::TxnId;
use hashbrown::HashMap;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Connection;
use super::spares::{Spare, Spares};

const JUST: Duration = Duration::from_secs(1);

pub(super) struct Holders {
    size: usize,
    txns: Mutex<HashMap<TxnId, Fate>>,
    /// How many transactions are asking the pool for a connection.
    askers: AtomicUsize,
    /// When a transaction last gave up a clean connection, for which the server must have answered.
    ended_well: Mutex<Option<Instant>>,
    /// Set if a connection may go straight to the next transaction.
    spares: Option<Arc<Spares>>,
}

/// Counts one transaction as asking the pool.
pub(super) struct Asking<'h>(&'h Holders);

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Reusable,
    /// The server was asked to end the session, and may do so at any time.
    Condemned,
}

/// One transaction's hold on a connection.
pub(super) struct Holding {
    holders: Arc<Holders>,
    txn: TxnId,
    /// When the pool gave the connection, which may have been to an earlier transaction.
    left_pool: Instant,
}

impl Holders {
    pub fn new(size: u32, reuses_connections: bool) -> Self {
        let spares = reuses_connections.then(|| Arc::new(Spares::new()));
        Self {
            size: size as usize,
            txns: Mutex::default(),
            askers: AtomicUsize::new(0),
            ended_well: None.into(),
            spares,
        }
    }

    pub fn take_spare(&self) -> Option<Spare> {
        self.spares.as_ref()?.take()
    }

    pub fn ask(&self) -> Asking<'_> {
        self.askers.fetch_add(1, Relaxed);
        Asking(self)
    }

    pub fn hold(self: &Arc<Self>, txn: TxnId, left_pool: Instant) -> Holding {
        self.txns.lock().insert(txn, Fate::Reusable);
        Holding { holders: self.clone(), txn, left_pool }
    }

    pub fn condemn(&self, txn: TxnId) {
        self.txns.lock().entry(txn).and_modify(|fate| *fate = Fate::Condemned);
    }

    pub fn has_just_ended_well(&self) -> bool {
        self.ended_well.lock().is_some_and(|at| at.elapsed() < JUST)
    }

    pub fn is_empty(&self) -> bool {
        self.txns.lock().is_empty()
    }

    /// The holders if the pool is full, and otherwise none.
    pub fn if_full(&self) -> Vec<TxnId> {
        let holders = self.txns.lock();
        holders.keys().copied().filter(|_| holders.len() >= self.size).collect()
    }
}

impl Holding {
    pub fn is_condemned(&self) -> bool {
        self.holders.txns.lock().get(&self.txn) == Some(&Fate::Condemned)
    }

    /// Gives up a clean connection. It is kept only if the pool has enough for all who ask.
    pub fn pass_on(&self, connection: Box<dyn Connection>) {
        *self.holders.ended_well.lock() = Some(Instant::now());
        match &self.holders.spares {
            Some(spares) => spares.offer(connection, self.left_pool, self.room()),
            None => connection.release(),
        }
    }

    /// How many of the pool's connections none of the other transactions has or asks for.
    fn room(&self) -> usize {
        let Holders { size, txns, askers, .. } = &*self.holders;
        let (other_holders, askers) = (txns.lock().len().saturating_sub(1), askers.load(Relaxed));
        size.saturating_sub(other_holders + askers)
    }
}

impl Drop for Asking<'_> {
    fn drop(&mut self) {
        self.0.askers.fetch_sub(1, Relaxed);
    }
}

impl Drop for Holding {
    fn drop(&mut self) {
        self.holders.txns.lock().remove(&self.txn);
    }
}
