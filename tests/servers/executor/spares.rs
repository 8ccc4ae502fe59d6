//! When a reused connection returns to its pool. The clock moves only when a test moves it.

use std::sync::mpsc;
use std::time::Duration;

use dtm_core::{Node, Txn};
use dtm_rm::postgres::Postgres;
use dtm_tests::rig::Database;
use dtm_tests::{ms, soon};
use futures::future::{join_all, poll_immediate};
use sqlx::postgres::PgPoolOptions;
use sqlx::{Executor, PgPool};
use tempfile::TempDir;
use tokio::time::{Instant, advance};

use super::reused::reusing;

/// How many transactions are open at once.
const CLIENTS: usize = 3;
const FROM_POOL: &str = "set test.from_pool = true";

struct Frozen {
    node: Node,
    store: Postgres,
    pool: PgPool,
    _thaw: mpsc::Sender<()>,
    _folder: TempDir,
    _db: Database,
}

struct Open {
    txn: Txn,
    is_from_pool: bool,
}

impl Frozen {
    async fn new(size: usize) -> Self {
        let (db, (folder, node)) = (Database::new("postgres").await, dtm_tests::node().await);
        let pool = PgPoolOptions::new()
            .max_connections(size as u32)
            .after_connect(|db, _| Box::pin(async { db.execute(FROM_POOL).await.map(drop) }))
            .before_acquire(|db, _| Box::pin(async { db.execute(FROM_POOL).await.map(|_| true) }))
            .connect_lazy(&db.url)
            .unwrap();
        let store = Postgres::declare_with(&node, "db", pool.clone(), reusing()).await.unwrap();
        // A paused clock jumps to its next timer whenever the runtime is idle, unless a blocking task runs.
        let (thaw, thawed) = mpsc::channel();
        tokio::task::spawn_blocking(move || thawed.recv_timeout(Duration::from_secs(60)));
        tokio::time::pause();
        Self { node, store, pool, _thaw: thaw, _folder: folder, _db: db }
    }

    async fn open(&self) -> Open {
        let txn = self.node.begin().await.unwrap();
        let ask = "select current_setting('test.from_pool')::bool, \
            set_config('test.from_pool', 'false', false)";
        let is_from_pool = sqlx::query_scalar(ask).fetch_one(self.store.on(&txn)).await.unwrap();
        Open { txn, is_from_pool }
    }

    async fn open_all(&self) -> Vec<Open> {
        join_all((0..CLIENTS).map(|_| self.open())).await
    }

    /// How many of the clients' connections came from the pool. Their transactions last `length`.
    async fn round(&self, length: Duration) -> usize {
        let all = self.open_all().await;
        let from_pool = all.iter().filter(|open| open.is_from_pool).count();
        advance(length).await;
        commit(all).await;
        from_pool
    }
}

async fn commit(all: Vec<Open>) {
    for open in all {
        open.txn.commit().await.unwrap();
    }
}

#[tokio::test]
async fn connections_in_steady_use_return_when_they_are_due() {
    let frozen = Frozen::new(CLIENTS).await;
    assert_eq!(frozen.round(ms(0)).await, CLIENTS);
    for (length, returns) in [(240, 0), (20, CLIENTS), (240, 0), (20, CLIENTS)] {
        assert_eq!(frozen.round(ms(length)).await, 0);
        assert_eq!(frozen.round(ms(0)).await, returns, "after {length} ms more");
    }
}

#[tokio::test]
async fn connections_that_are_due_serve_those_who_wait_while_others_keep_the_pool_busy() {
    let frozen = Frozen::new(2 * CLIENTS).await;
    let _others =
        join_all((0..CLIENTS).map(|_| async { frozen.pool.acquire().await.unwrap() })).await;
    let holders = frozen.open_all().await;
    advance(ms(260)).await;

    let mut askers: Vec<_> = (0..CLIENTS).map(|_| Box::pin(frozen.open())).collect();
    for asker in &mut askers {
        assert!(poll_immediate(asker).await.is_none());
    }
    let (start, mut served) = (Instant::now(), Vec::new());
    for (holder, asker) in holders.into_iter().zip(&mut askers) {
        holder.txn.commit().await.unwrap();
        served.push(asker.await);
        assert_eq!(start.elapsed(), Duration::ZERO);
    }
}

#[tokio::test]
async fn no_transaction_begins_on_a_spare_once_its_pool_is_closed() {
    let frozen = Frozen::new(CLIENTS).await;
    frozen.round(ms(0)).await;
    let closed = frozen.pool.close();

    let txn = frozen.node.begin().await.unwrap();
    let refused = sqlx::query("select 1").execute(frozen.store.on(&txn)).await;
    assert!(matches!(refused, Err(sqlx::Error::PoolClosed)), "{refused:?}");
    tokio::time::resume();
    soon(closed).await;
}
