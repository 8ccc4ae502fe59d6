//! When a reused connection returns to its pool. The clock moves only when a test moves it.

use std::sync::mpsc;
use std::time::Duration;

use dtm_core::{Node, Txn};
use dtm_rm::postgres::Postgres;
use dtm_tests::rig::{Database, pool};
use dtm_tests::{ms, soon};
use futures::future::{join_all, poll_immediate};
use sqlx::PgPool;
use tempfile::TempDir;
use tokio::time::{Instant, advance};

use super::unnamed::reusing;

/// How many transactions are open at once.
const CLIENTS: usize = 3;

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
        let pool = pool(&db.url, size as u32);
        let store = Postgres::declare_with(&node, "db", pool.clone(), reusing()).await.unwrap();
        // A paused clock jumps to its next timer whenever the runtime is idle, unless a blocking task runs.
        let (thaw, thawed) = mpsc::channel();
        tokio::task::spawn_blocking(move || thawed.recv_timeout(Duration::from_secs(60)));
        tokio::time::pause();
        Self { node, store, pool, _thaw: thaw, _folder: folder, _db: db }
    }

    /// Only the first transaction on a connection from the pool names its session.
    async fn open(&self) -> Open {
        let txn = self.node.begin().await.unwrap();
        let name = sqlx::query_scalar("show application_name").fetch_one(self.store.on(&txn));
        let name: String = name.await.unwrap();
        Open { txn, is_from_pool: name.contains("dtm1:") }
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
async fn connections_that_are_due_return_one_at_a_time_until_they_are_overdue() {
    let frozen = Frozen::new(CLIENTS).await;
    assert_eq!(frozen.round(ms(0)).await, CLIENTS);
    for (length, returns) in [(240, 0), (20, 1), (90, 0), (20, 1), (2100, CLIENTS)] {
        assert_eq!(frozen.round(ms(length)).await, 0);
        assert_eq!(frozen.round(ms(0)).await, returns, "after {length} ms more");
    }
}

#[tokio::test]
async fn connections_that_are_due_return_together_while_others_keep_the_pool_busy() {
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
    // The last asker is the only one left, and so waits for the next turn.
    for (holder, asker) in holders.into_iter().zip(&mut askers).take(CLIENTS - 1) {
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
