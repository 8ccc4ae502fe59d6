//! The table behind a store's inboxes.

use std::sync::Arc;
use std::time::Duration;

use dtm_core::kit::Lazy;
use dtm_core::rm::Declared;
use dtm_core::{BoxError, Error, FullText, TxnRef, async_trait};
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::Instant;

use super::schema::INBOX;
use super::{Decider, Manager, Running, Spelling};
use crate::inbox::{Inbox, Table};

const TABLE: &str = INBOX.name;
const PURGE_INTERVAL: Duration = Duration::from_secs(60);
const PURGED_AT_ONCE: usize = 1_000;

/// What a store remembers about the table.
#[derive(Default)]
pub(crate) struct InboxState {
    /// Its full name, since a transaction may change its search path.
    table: OnceCell<String>,
    purged: Mutex<Option<Instant>>,
    /// Held during a purge.
    purging: tokio::sync::Mutex<()>,
}

struct SqlTable<D>(Lazy<Manager<D>>);

pub(crate) fn inbox<D: Decider>(store: &Lazy<Manager<D>>, name: &str) -> Inbox {
    Inbox::new(Arc::new(SqlTable(store.clone())), name)
}

#[async_trait]
impl<D: Decider> Table for SqlTable<D> {
    async fn create(&self) -> Result<(), Error> {
        let dialect = self.0.wait().await?.dialect();
        let create = async {
            let mut checkout = dialect.store().pools.reserved().await?;
            INBOX.open(&mut checkout, D::SPELLING).await?;
            checkout.release();
            Ok(())
        };
        dialect.in_turn(None, create).await.map_err(|error| Error::store(self.0.name(), error))
    }

    async fn insert(&self, txn: &TxnRef, key: &str, keep: Duration) -> Result<bool, Error> {
        let (declared, name) = (self.0.get(txn).await?, self.0.name());
        let table =
            txn.unless_stopped(table_of(declared)).await?.map_err(|it| Error::store(name, it))?;
        // The margin is for the fractions that both the clock and `keep` lose.
        let expires = format!("{} + {}", D::SPELLING.now, keep.as_secs() + 2);
        let sql = (D::SPELLING.insert_new)(table, &format!("'{key}', {expires}"));
        let mut running = Running::admit(declared, txn, &sql, None).await?;
        let is_new = match txn.unless_stopped(running.connection().send(sql)).await? {
            Ok(rows) => rows.last().is_some_and(|row| row.bytes(0).is_ok_and(|it| it == b"1")),
            Err(error) => {
                let error = BoxError::from(error);
                running.failed(&*error);
                return Err(Error::store(name, error));
            }
        };
        running.succeeded(is_new);
        start_purge_if_due(declared, keep);
        Ok(is_new)
    }
}

async fn table_of<D: Decider>(declared: &Declared<Manager<D>>) -> Result<&str, BoxError> {
    let store = declared.dialect().store();
    let look_up = async || {
        let mut checkout = store.pools.reserved().await?;
        let found = INBOX.find(&mut checkout, D::SPELLING).await?;
        checkout.release();
        let missing = || {
            format!(
                "an inbox needs its table, and that must be durable and transactional; call `Inbox::create_table`, or run: {}",
                INBOX.definition(D::SPELLING)
            )
        };
        Ok::<_, BoxError>(found.ok_or_else(missing)?)
    };
    Ok(store.inbox.table.get_or_try_init(look_up).await?)
}

fn start_purge_if_due<D: Decider>(declared: &Declared<Manager<D>>, keep: Duration) {
    let mut purged = declared.dialect().store().inbox.purged.lock();
    if purged.is_none_or(|at| at.elapsed() >= keep.min(PURGE_INTERVAL)) {
        *purged = Some(Instant::now());
        let declared = declared.clone();
        tokio::spawn(async move {
            if let Err(error) = purge(&declared).await {
                tracing::warn!(store = %declared.name(), error = error.full_text(), "cannot remove expired ids from {TABLE}; it needs SELECT and DELETE");
            }
        });
    }
}

/// It reads first and then deletes by key, so that it locks no gap that an insert may need.
async fn purge<D: Decider>(declared: &Declared<Manager<D>>) -> Result<(), BoxError> {
    let (dialect, table) = (declared.dialect(), table_of(declared).await?);
    let Ok(_alone) = dialect.store().inbox.purging.try_lock() else { return Ok(()) };
    let Spelling { now, begin_lazily, delete_from, .. } = D::SPELLING;
    loop {
        let mut checkout = dialect.store().pools.reserved().await?;
        let expired =
            format!("SELECT id FROM {table} WHERE expires < {now} LIMIT {PURGED_AT_ONCE}");
        let mut ids = checkout.texts(expired).await?;
        checkout.release();
        ids.retain(|id| id.bytes().all(|byte| byte.is_ascii_hexdigit()));
        if ids.is_empty() {
            return Ok(());
        }
        let (delete, list) = (delete_from(table), ids.join("', '"));
        let sql =
            format!("{begin_lazily}; {delete} WHERE id IN ('{list}') AND expires < {now}; COMMIT");
        let remove = async {
            let mut checkout = dialect.store().pools.reserved().await?;
            checkout.send(sql).await?;
            checkout.release();
            Ok(())
        };
        dialect.in_turn(None, remove).await?;
        if ids.len() < PURGED_AT_ONCE {
            return Ok(());
        }
    }
}
