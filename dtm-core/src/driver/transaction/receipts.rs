//! Following a transaction's messages through the outboxes that it wrote them to.
//!
//! The node forgets the transaction once its stores have committed. Only its handles keep the
//! receipts, so a backlog takes no memory.

use std::sync::Arc;

use super::{Inner, Transaction};
use crate::driver::Refusal;
use crate::manager::{Outbox, Receipt};
use crate::protocol::{OutcomeKind, Stage};

pub(super) struct Posted {
    /// `None` once it has heard of the outcome.
    outbox: Option<Arc<dyn Outbox>>,
    receipt: Arc<Receipt>,
}

impl Transaction {
    /// Notes that it has written messages to `outbox`.
    pub fn post_to(&self, outbox: Arc<dyn Outbox>) {
        let receipt = Arc::new(Receipt::new(self.id));
        self.inner.lock().posted.push(Posted { outbox: Some(outbox), receipt });
    }

    pub(super) async fn messages_delivered(&self) -> Result<(), Refusal> {
        let receipts = Vec::from_iter(self.inner.lock().posted.iter().map(|it| it.receipt.clone()));
        for receipt in receipts.iter().filter(|receipt| !receipt.is_signed()) {
            self.host.lifecycle().unless_halted(receipt.signed()).await.ok_or(Refusal::ShutDown)?;
        }
        Ok(())
    }
}

impl Inner {
    pub(super) fn are_messages_delivered(&self) -> bool {
        self.posted.iter().all(|posted| posted.receipt.is_signed())
    }

    /// Tells the outboxes, once every party has confirmed the outcome.
    pub(super) fn announce_messages(&mut self) {
        if self.posted.is_empty() || !self.machine.is_delivered() {
            return;
        }
        for Posted { outbox, receipt } in &mut self.posted {
            match outbox.take() {
                _ if self.machine.stage() == Stage::Decided(OutcomeKind::Abort) => receipt.sign(),
                Some(outbox) => outbox.committed(Arc::downgrade(receipt)),
                None => {}
            }
        }
    }
}
