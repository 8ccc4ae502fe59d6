//! The table behind a store's inboxes.

use std::sync::Arc;
use std::time::Duration;

use dtm_core::kit::Lazy;
use dtm_core::rm::Declared;
use dtm_core::{BoxError, Error, FullText, TxnRef, async_trait};
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::{Instant, timeout};

use super::schema::INBOX;
use super::{Access, Decider, Manager, Row, Running, Spelling};
use crate::inbox::{Inbox, SHARED, Table, Wording};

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
    fn spelling(&self) -> &'static Spelling {
        D::SPELLING
    }

    async fn create(&self) -> Result<Result<(), Error>, Error> {
        let (dialect, failed) =
            (self.0.wait().await?.dialect(), |it| Error::store(self.0.name(), it));
        let create = async {
            let mut checkout = dialect.store().pools.reserved().await?;
            INBOX.find(&mut checkout, D::SPELLING).await?;
            let made = INBOX.open(&mut checkout, D::SPELLING).await;
            Ok(made.map(|_| checkout.release()))
        };
        Ok(dialect.in_turn(None, create).await.map_err(failed)?.map_err(failed))
    }

    async fn execute(
        &self,
        txn: &TxnRef,
        sql: Wording<'_>,
        keep: Duration,
    ) -> Result<Vec<String>, Error> {
        let (declared, name) = (Manager::reach(&self.0, txn).await?, self.0.name());
        let table =
            txn.unless_stopped(table_of(declared)).await?.map_err(|it| Error::store(name, it))?;
        let texts = Running::execute_own(declared, txn, sql(table), |_| true).await?;
        start_purge_if_due(declared, keep);
        Ok(texts)
    }

    async fn send(&self, access: Access, sql: Wording<'_>) -> Result<Vec<Row>, BoxError> {
        let (declared, limit) = (self.0.wait().await?, self.0.node().call_timeout());
        let send = async {
            let sql = sql(table_of(declared).await?);
            let mut checkout = declared.dialect().store().pools.reserved().await?;
            let rows = checkout.send(sql).await?;
            checkout.release();
            Ok(rows)
        };
        let in_turn = async {
            if access == Access::Write {
                declared.dialect().in_turn(None, send).await
            } else {
                send.await
            }
        };
        let silent = |_| format!("`{}` gave no answer within {limit:?}", self.0.name());
        timeout(limit, in_turn).await.map_err(silent)?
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
    let (own, shared) =
        (format!("expires < {now}"), format!("expires BETWEEN {SHARED} AND {SHARED} + {now}"));
    loop {
        let mut checkout = dialect.store().pools.reserved().await?;
        let select = |range| format!("SELECT id FROM {table} WHERE {range} LIMIT {PURGED_AT_ONCE}");
        let mut ids = checkout.texts(format!("{}; {}", select(&own), select(&shared))).await?;
        checkout.release();
        ids.retain(|id| id.bytes().all(|byte| byte.is_ascii_hexdigit()));
        if ids.is_empty() {
            return Ok(());
        }
        let (delete, list) = (delete_from(table), ids.join("', '"));
        let sql = format!(
            "{begin_lazily}; {delete} WHERE id IN ('{list}') AND ({own} OR {shared}); COMMIT"
        );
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
