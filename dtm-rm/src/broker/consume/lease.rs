//! The turn of one loop among its replicas, where the broker would spread a key over all of them.

use std::sync::Arc;
use std::time::Duration;

use dtm_core::BoxError;
use dtm_core::kit::NodeRef;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::inbox::{Inbox, Key};

const TERM: Duration = Duration::from_secs(6);
const RENEWAL: Duration = Duration::from_secs(1);

/// A task renews it, and gives it up when this is dropped.
pub(super) struct Lease {
    /// Until when no other can have it.
    safe_until: Arc<Mutex<Instant>>,
    _held: DropGuard,
}

impl Lease {
    /// `None` if another has it. `lost` is cancelled if it cannot be kept.
    pub async fn take(
        node: &NodeRef,
        inbox: Inbox,
        key: Key,
        lost: CancellationToken,
    ) -> Result<Option<Self>, BoxError> {
        let safe_until = Arc::new(Mutex::new(Instant::now() + TERM));
        let Some(mut held) = inbox.lease(&key, None, TERM).await? else { return Ok(None) };
        let (dropped, delay) = (CancellationToken::new(), node.delay_shutdown());
        let lease = Self { safe_until: safe_until.clone(), _held: dropped.clone().drop_guard() };
        node.spawn(async move {
            while dropped.run_until_cancelled(sleep(RENEWAL)).await.is_some() {
                let (asked, end) = (Instant::now(), *safe_until.lock());
                match timeout_at(end, inbox.lease(&key, Some(held), TERM)).await {
                    Ok(Ok(Some(renewed))) => (held, *safe_until.lock()) = (renewed, asked + TERM),
                    Ok(Err(_)) if asked < end => {}
                    _ => return lost.cancel(),
                }
            }
            let _ = inbox.end_lease(&key, held).await;
            drop(delay);
        });
        Ok(Some(lease))
    }

    /// A process that was paused must ask this, since its task may not have run yet.
    pub fn is_safe(&self) -> bool {
        Instant::now() < *self.safe_until.lock()
    }
}
