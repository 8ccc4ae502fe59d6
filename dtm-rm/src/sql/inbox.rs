//! The tables whose rows expire: that of a store's inboxes, and that of its responses.

use std::sync::Arc;
use std::time::Duration;

use dtm_core::kit::Lazy;
use dtm_core::rm::Declared;
use dtm_core::{BoxError, Error, FullText, TxnRef, async_trait};
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::{Instant, timeout};

use super::schema::{INBOX, OwnTable, RESPONSES};
use super::{Access, Decider, Manager, Row, Running, Spelling, Store};
use crate::Responses;
use crate::inbox::{Inbox, SHARED, Table, Wording};

const PURGE_INTERVAL: Duration = Duration::from_secs(60);
const PURGED_AT_ONCE: usize = 1_000;

/// What a store remembers about one of them.
#[derive(Default)]
pub(crate) struct TableState {
    /// Its full name, since a transaction may change its search path.
    table: OnceCell<String>,
    purged: Mutex<Option<Instant>>,
    /// Held during a purge.
    purging: tokio::sync::Mutex<()>,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Inbox,
    Responses,
}

struct SqlTable<D> {
    store: Lazy<Manager<D>>,
    kind: Kind,
}

pub(crate) fn inbox<D: Decider>(store: &Lazy<Manager<D>>, name: &str) -> Inbox {
    Inbox::new(Arc::new(SqlTable { store: store.clone(), kind: Kind::Inbox }), name)
}

/// A store that was declared lazily gets the table at its first use.
pub(crate) async fn responses<D: Decider>(store: &Lazy<Manager<D>>) -> Result<Responses, Error> {
    let table = SqlTable { store: store.clone(), kind: Kind::Responses };
    if store.now().is_some() {
        table.create().await??;
    }
    Ok(Responses::new(Arc::new(table), store.node().service()))
}

impl Kind {
    fn table(self) -> &'static OwnTable {
        match self {
            Self::Inbox => &INBOX,
            Self::Responses => &RESPONSES,
        }
    }

    fn state(self, store: &Store) -> &TableState {
        match self {
            Self::Inbox => &store.inbox,
            Self::Responses => &store.responses,
        }
    }
}

#[async_trait]
impl<D: Decider> Table for SqlTable<D> {
    fn spelling(&self) -> &'static Spelling {
        D::SPELLING
    }

    async fn create(&self) -> Result<Result<(), Error>, Error> {
        let (dialect, failed) =
            (self.store.wait().await?.dialect(), |it| Error::store(self.store.name(), it));
        let create = async {
            let mut checkout = dialect.store().pools.reserved().await?;
            self.kind.table().find(&mut checkout, D::SPELLING).await?;
            let made = self.kind.table().open(&mut checkout, D::SPELLING).await;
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
        let (declared, name) = (Manager::reach(&self.store, txn).await?, self.store.name());
        let table = txn
            .unless_stopped(table_of(declared, self.kind))
            .await?
            .map_err(|it| Error::store(name, it))?;
        let texts = Running::execute_own(declared, txn, sql(table), |_| true).await?;
        start_purge_if_due(declared, self.kind, keep);
        Ok(texts)
    }

    async fn send(&self, access: Access, sql: Wording<'_>) -> Result<Vec<Row>, BoxError> {
        let (declared, limit) = (self.store.wait().await?, self.store.node().call_timeout());
        let send = async {
            let sql = sql(table_of(declared, self.kind).await?);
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
        let silent = |_| format!("`{}` gave no answer within {limit:?}", self.store.name());
        timeout(limit, in_turn).await.map_err(silent)?
    }
}

async fn table_of<D: Decider>(
    declared: &Declared<Manager<D>>,
    kind: Kind,
) -> Result<&str, BoxError> {
    let store = declared.dialect().store();
    let look_up = async || {
        let mut checkout = store.pools.reserved().await?;
        let found = match kind {
            Kind::Inbox => INBOX.find(&mut checkout, D::SPELLING).await?,
            Kind::Responses => Some(RESPONSES.open(&mut checkout, D::SPELLING).await?),
        };
        checkout.release();
        let missing = || {
            format!(
                "an inbox needs its table, and that must be durable and transactional; call `Inbox::create_table`, or run: {}",
                INBOX.definition(D::SPELLING)
            )
        };
        Ok::<_, BoxError>(found.ok_or_else(missing)?)
    };
    Ok(kind.state(store).table.get_or_try_init(look_up).await?)
}

fn start_purge_if_due<D: Decider>(declared: &Declared<Manager<D>>, kind: Kind, keep: Duration) {
    let mut purged = kind.state(declared.dialect().store()).purged.lock();
    if purged.is_none_or(|at| at.elapsed() >= keep.min(PURGE_INTERVAL)) {
        *purged = Some(Instant::now());
        let declared = declared.clone();
        tokio::spawn(async move {
            if let Err(error) = purge(&declared, kind).await {
                tracing::warn!(store = %declared.name(), error = error.full_text(), "cannot remove expired ids from {}; it needs SELECT and DELETE", kind.table().name);
            }
        });
    }
}

/// It reads first and then deletes by key, so that it locks no gap that an insert may need.
async fn purge<D: Decider>(declared: &Declared<Manager<D>>, kind: Kind) -> Result<(), BoxError> {
    let (dialect, table) = (declared.dialect(), table_of(declared, kind).await?);
    let Ok(_alone) = kind.state(dialect.store()).purging.try_lock() else { return Ok(()) };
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
