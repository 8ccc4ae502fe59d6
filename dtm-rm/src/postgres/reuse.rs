//! What a store saves where a session goes straight from one transaction to the next.
//!
//! Behind a pooler, a reused connection changes its session. The store would then end the wrong one,
//! and leave its statement on sessions that others get. So it saves nothing unless it is sure.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::kept::Kept;
use super::server::Server;
use super::unnamed::Unnamed;
use super::{decider, voting};
use crate::sql::{Checkout, SqlResult, Store, keep_sessions_apart};

/// How long `declare` waits for a second connection.
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Reuse {
    /// Set if its sessions may go without a name.
    pub unnamed: Option<Arc<Unnamed>>,
    /// A decider's insert, or else the check after a loan.
    pub kept: Kept,
    /// The address that was found to have no pooler.
    address: Option<String>,
    /// The pool has been pointed elsewhere since.
    has_moved: AtomicBool,
}

impl Reuse {
    /// For a store that reuses connections, and whose driver says that it reaches the server directly.
    /// A second test follows, since some poolers pass the driver's.
    pub async fn inspect(store: &Store, server: &Server, checkout: &mut Checkout) -> Option<Self> {
        if !server.history.tells_sessions_apart {
            return None;
        }
        let second = tokio::time::timeout(PATIENCE, store.pools.reserved()).await.ok()?.ok()?;
        Self::inspect_with(store, server, checkout, second).await.ok()?
    }

    /// Call it for each connection that comes from the pool.
    pub fn check_address(&self, store: &Store) {
        if store.pools.driver.address() != self.address {
            self.has_moved.store(true, Relaxed);
        }
    }

    pub fn has_moved(&self) -> bool {
        self.has_moved.load(Relaxed)
    }

    async fn inspect_with(
        store: &Store,
        server: &Server,
        checkout: &mut Checkout,
        mut second: Checkout,
    ) -> SqlResult<Option<Self>> {
        if !keep_sessions_apart([&mut **checkout, &mut *second]).await? {
            second.close();
            return Ok(None);
        }
        let unnamed = Unnamed::inspect(&store.options, server, &mut second).await?;
        second.close();
        let definition = match &store.markers {
            Some(markers) => decider::kept_insert(markers),
            None => voting::kept_check(server),
        };
        Ok(Some(Self {
            unnamed,
            kept: Kept::new(definition),
            address: store.pools.driver.address(),
            has_moved: AtomicBool::new(false),
        }))
    }
}
