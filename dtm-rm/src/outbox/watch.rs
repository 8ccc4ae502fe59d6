//! What a node learns of a queue, whichever replica relays it.

use std::sync::{Arc, Weak};
use std::time::Duration;

use dtm_core::kit::{Backoff, Outbox, OutboxRepairs, Receipt};
use dtm_core::{Backlog, BoxError, async_trait};
use tokio::time::{Instant, sleep};

use super::relay::Wakers;
use super::repairs::Repairs;
use super::{Relay, now};

const WAITING: Backoff = Backoff::millis(5, 200);
const ASKED_AT_ONCE: usize = 1_000;
const SURVEY: Duration = Duration::from_secs(1);
/// A shutdown waits for a message that is refused only if it is younger than this, in milliseconds.
const RECENT: i64 = 2_000;

#[async_trait]
impl Outbox for Relay {
    fn committed(&self, receipt: Weak<Receipt>) {
        self.state.lock().receipts.push(receipt);
        let Wakers { lease, flow, receipts } = &self.wakers;
        [lease, flow, receipts].into_iter().for_each(|waker| waker.notify_one());
    }

    fn id(&self) -> Option<u128> {
        self.table.get().map(|table| table.id.0.as_u128())
    }

    fn backlog(&self) -> Backlog {
        let state = self.state.lock();
        let mut backlog = state.backlog.clone();
        backlog.held_up = state.failure.clone().or(backlog.held_up);
        backlog
    }

    async fn emptied(&self) {
        self.await_rows(0).await;
    }

    async fn drain(&self) {
        if self.carrier.is_declared() {
            self.await_rows(now() - RECENT).await;
        }
    }

    async fn close(&self) {
        self.resign().await;
    }

    fn repairs(self: Arc<Self>) -> Arc<dyn OutboxRepairs> {
        Arc::new(Repairs::Relay(self))
    }
}

impl Relay {
    /// Most transactions' handles are dropped right after the commit, and cost no question.
    pub(super) async fn sign_receipts(&self) {
        let mut looks = 0_u32;
        loop {
            let mut open = std::mem::take(&mut self.state.lock().receipts);
            if open.is_empty() {
                looks = 0;
                self.wakers.receipts.notified().await;
                continue;
            }
            looks = looks.saturating_add(1);
            sleep(WAITING.after(looks)).await;
            let wanted = Vec::from_iter(open.drain(..).filter_map(|receipt| receipt.upgrade()));
            for receipts in wanted.chunks(ASKED_AT_ONCE) {
                let txns = Vec::from_iter(receipts.iter().map(|receipt| receipt.txn()));
                let unsent = async { self.table().await?.unsent(&txns).await }.await;
                for receipt in receipts {
                    match unsent.as_ref().is_ok_and(|unsent| !unsent.contains(&receipt.txn())) {
                        true => receipt.sign(),
                        false => open.push(Arc::downgrade(receipt)),
                    }
                }
            }
            if open.is_empty() {
                looks = 0;
            }
            self.state.lock().receipts.append(&mut open);
        }
    }

    /// Keeps the backlog current. Counting takes at most a tenth of the time.
    pub(super) async fn survey(&self) {
        loop {
            let (start, store) = (Instant::now(), self.sender.name());
            let is_empty = self.state.lock().is_empty;
            let backlog = match is_empty {
                true => Ok(Backlog::empty(store)),
                false => async { self.table().await?.backlog(store).await }.await,
            };
            let is_counted = backlog.map(|backlog| self.state.lock().backlog = backlog).is_ok();
            sleep(if is_counted { SURVEY.max(start.elapsed() * 10) } else { SURVEY }).await;
        }
    }

    /// Waits for the rows that are there now, but for those that are held and were made before `since`.
    async fn await_rows(&self, since: i64) {
        let (mut last, mut looks) = (None, 0_u32);
        loop {
            let start = Instant::now();
            let is_left = async {
                let table = self.table().await?;
                let last = match last {
                    Some(last) => last,
                    None => *last.insert(table.last_id().await?),
                };
                Ok::<_, BoxError>(last > 0 && table.has_up_to(last, since).await?)
            };
            if matches!(is_left.await, Ok(false)) {
                return;
            }
            looks = looks.saturating_add(1);
            sleep(WAITING.after(looks).max(start.elapsed())).await;
        }
    }
}
