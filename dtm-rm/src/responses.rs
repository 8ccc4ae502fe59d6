//! The responses to requests that have idempotency keys.
//!
//! A request inserts its key's row with no body, which makes a repeat wait, and fills the body in before
//! its commit.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dtm_core::kit::ResponseStore;
use dtm_core::{Error, TxnRef, async_trait};
use sha2::{Digest, Sha256};

use crate::inbox::Table;
use crate::sql::Spelling;

const DAY: Duration = Duration::from_secs(86_400);
const UNANSWERED: &str = "unanswered";

/// One service's responses in a SQL store, for `dtm_net::IdempotencyLayer`. It is cheap to clone.
#[derive(Clone)]
#[must_use]
pub struct Responses {
    table: Arc<dyn Table>,
    service: Arc<str>,
    keep: Duration,
}

impl Responses {
    /// How long a response is replayed. After that its key counts as new. The default is a day.
    pub fn keep_for(mut self, keep: Duration) -> Self {
        self.keep = keep.clamp(Duration::from_secs(1), 36_500 * DAY);
        self
    }

    pub(crate) fn new(table: Arc<dyn Table>, service: &str) -> Self {
        // Nodes with no name may still be replicas of each other.
        let service = if service.starts_with("log:") { "" } else { service };
        Self { table, service: service.into(), keep: DAY }
    }

    fn id(&self, key: &[u8]) -> String {
        let service = Sha256::digest(self.service.as_bytes());
        hex::encode(Sha256::new().chain_update(service).chain_update(key).finalize())
    }
}

#[async_trait]
impl ResponseStore for Responses {
    async fn claim(&self, txn: &TxnRef, key: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        let Spelling { now, unless_there, body_as_hex, skip_locked, .. } = self.table.spelling();
        let (id, lock) = (self.id(key), skip_locked.trim_end_matches(" SKIP LOCKED"));
        let sql = |table: &str| {
            format!(
                "INSERT INTO {table} VALUES ('{id}', {now}, NULL){unless_there}; \
                 SELECT CASE WHEN body IS NULL OR expires < {now} THEN '{UNANSWERED}' \
                 ELSE {body_as_hex} END FROM {table} WHERE id = '{id}' LIMIT 1{lock}"
            )
        };
        // A second try is for a row that had expired, and was removed between the two statements.
        for _ in 0..2 {
            if let Some(found) = self.table.execute(txn, &sql, self.keep).await?.pop() {
                let damaged = |_| Error::Invalid("a stored response is not in hexadecimal".into());
                return (found != UNANSWERED)
                    .then(|| hex::decode(found).map_err(damaged))
                    .transpose();
            }
        }
        Err(Error::Refused("dtm_responses_v1 hides its rows; remove its row-level security".into()))
    }

    async fn save(&self, txn: &TxnRef, key: &[u8], response: &[u8]) -> Result<(), Error> {
        let Spelling { now, from_hex: [open, close], .. } = self.table.spelling();
        let (id, body, keep) = (self.id(key), hex::encode(response), self.keep.as_secs());
        let sql = |table: &str| {
            format!(
                "UPDATE {table} SET body = {open}{body}{close}, expires = {now} + {keep} WHERE id = '{id}'"
            )
        };
        self.table.execute(txn, &sql, self.keep).await.map(drop)
    }
}

impl fmt::Debug for Responses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Responses").field("keep", &self.keep).finish_non_exhaustive()
    }
}
