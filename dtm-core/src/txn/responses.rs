//! Where the responses to requests with idempotency keys are kept.

use async_trait::async_trait;

use crate::{Error, TxnRef};

/// Keeps a response with the work of its request. A SQL store's `responses` gives one, and
/// `dtm_net::IdempotencyLayer` takes it.
#[async_trait]
pub trait ResponseStore: Send + Sync + 'static {
    /// What was saved under `key`. With `None`, the key is that of `txn`, which must save or abort.
    /// While another transaction has the key, this waits for that one's outcome.
    async fn claim(&self, txn: &TxnRef, key: &[u8]) -> Result<Option<Vec<u8>>, Error>;

    /// Saves `response` if `txn` commits.
    async fn save(&self, txn: &TxnRef, key: &[u8], response: &[u8]) -> Result<(), Error>;
}
