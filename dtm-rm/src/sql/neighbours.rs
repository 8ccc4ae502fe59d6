//! What this process's stores on one server share, since there may be thousands of them.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::SqlResult;

/// How many connections all of one server's idle stores have at once.
const VISITS: usize = 8;
/// For this long, the answer to one store's ping stands for all.
const FRESH: Duration = Duration::from_secs(1);

pub(super) struct Neighbours {
    pub visits: Arc<Semaphore>,
    answered: tokio::sync::Mutex<Option<Instant>>,
}

impl Neighbours {
    pub fn on(address: String) -> Arc<Self> {
        static SERVERS: Mutex<BTreeMap<String, Weak<Neighbours>>> = Mutex::new(BTreeMap::new());
        let mut servers = SERVERS.lock();
        servers.retain(|_, known| known.strong_count() > 0);
        let own = servers.get(&address).and_then(Weak::upgrade).unwrap_or_else(|| {
            Arc::new(Self { visits: Semaphore::new(VISITS).into(), answered: None.into() })
        });
        servers.insert(address, Arc::downgrade(&own));
        own
    }

    /// Whether they are too many to keep a connection each.
    pub fn are_many(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) > VISITS
    }

    /// Runs `ping`, unless another store's has just been answered.
    pub async fn share(&self, ping: impl Future<Output = SqlResult<()>>) -> SqlResult<()> {
        let mut answered = self.answered.lock().await;
        if answered.is_none_or(|at| at.elapsed() > FRESH) {
            ping.await?;
            *answered = Some(Instant::now());
        }
        Ok(())
    }
}
