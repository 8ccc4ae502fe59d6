//! A library's own transaction, and the work that is done in other stores while it is open.

use std::sync::Arc;

use anyhow::{Result, ensure};
use diesel_async::SimpleAsyncConnection;
use dtm_core::{Node, TxnRef};
use dtm_rm::postgres::Postgres;
use dtm_tests::broker::{self, How, Place};
use dtm_tests::mock::{Mock, work};
use dtm_tests::rig::{Database, Store, pool};
use dtm_tests::{aborted, assert_says, drivers, node, server, soon};
use parking_lot::Mutex;
use sea_orm::{ConnectionTrait, TransactionTrait};
use tempfile::TempDir;

/// What a transaction uses beside the library's store, whose database is `own`.
struct Beside {
    node: Node,
    own: Database,
    rows: Store,
    db: Database,
    events: broker::Store,
    place: Place,
    hooks: Mutex<Vec<String>>,
    _folder: TempDir,
}

impl Beside {
    async fn new() -> Arc<Self> {
        let ((_folder, node), place) =
            (node().await, Place::new(&server::shared("nats"), &["a"]).await);
        let (own, db) = (Database::new("postgres").await, Database::new("mariadb").await);
        let rows = Store::declare(&node, "rows", &db.url, 2).await.unwrap();
        let events = broker::Store::declare(&node, &place.url, How::default()).await.unwrap();
        Arc::new(Self { node, own, rows, db, events, place, hooks: Mutex::default(), _folder })
    }

    /// It does its work, and then fails if `id` is 2.
    async fn work(self: Arc<Self>, txn: TxnRef, id: usize) -> Result<()> {
        self.rows.insert(&txn, id).await?;
        self.events.publish(&txn, &self.place.at("a"), id.to_string()).await?;
        txn.before_commit(move |_| async move {
            self.hooks.lock().push(id.to_string());
            Ok(())
        })?;
        ensure!(id != 2, "it is skipped");
        Ok(())
    }

    async fn assert_all_have(&self, ids: [&str; 2]) {
        soon(self.node.outboxes_emptied()).await.unwrap();
        let hooks = self.hooks.lock().clone();
        let all = [self.own.ids().await, self.db.ids().await, self.place.bodies("a").await, hooks];
        assert_eq!(all, [ids; 4]);
    }
}

fn insert(id: usize) -> String {
    format!("insert into t values ({id})")
}

#[tokio::test(flavor = "multi_thread")]
async fn sea_orms_transaction_undoes_its_part_in_every_store() {
    let beside = Beside::new().await;
    let own = Postgres::declare(&beside.node, "own", pool(&beside.own.url, 2)).await.unwrap();
    let txn = beside.node.begin().await.unwrap();
    for id in 1..=3 {
        let (rest, on) = (beside.clone().work(txn.clone(), id), own.on(&txn));
        let done = on.transaction(|db| {
            Box::pin(async move {
                db.execute_unprepared(&insert(id)).await?;
                rest.await
            })
        });
        assert_eq!(done.await.is_ok(), id != 2);
    }
    txn.commit().await.unwrap();
    beside.assert_all_have(["1", "3"]).await;

    // What no savepoint can undo is still taken, and aborts the transaction only if it has to be undone.
    let other = Mock::new("other").on(&beside.node).await;
    for fails in [false, true] {
        let txn = beside.node.begin().await.unwrap();
        let (inner, on, other) = (txn.clone(), own.on(&txn), other.clone());
        let done = on.transaction(|_| {
            Box::pin(async move {
                work(&inner, &[&other]).await;
                ensure!(!fails, "it is skipped");
                Ok(())
            })
        });
        assert_eq!(done.await.is_err(), fails);
        assert_eq!(txn.end().await.unwrap().is_commit(), !fails);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn diesels_transaction_undoes_its_part_in_every_store_or_aborts() {
    let beside = Beside::new().await;
    let pool = drivers::diesel_postgres(&beside.own.url, 2);
    let own = dtm_rm::diesel::Postgres::declare(&beside.node, "own", pool).await.unwrap();
    // In a task, since its future must be `Send`.
    let (shared, store) = (beside.clone(), own.clone());
    let three = tokio::spawn(async move {
        let txn = shared.node.begin().await.unwrap();
        let mut conn = store.conn(&txn).await.unwrap();
        for id in 1..=3 {
            let done = conn.transaction(async |conn| {
                conn.batch_execute(&insert(id)).await?;
                shared.clone().work(txn.clone(), id).await
            });
            assert_eq!(done.await.is_ok(), id != 2);
        }
        drop(conn);
        txn.commit().await.unwrap();
    });
    three.await.unwrap();

    let txn = beside.node.begin().await.unwrap();
    let (mut conn, mut held) =
        (own.conn(&txn).await.unwrap(), beside.rows.conn(&txn).await.unwrap());
    let failing =
        conn.transaction(async |_| held.send("insert into t values (4, 0); select x").await);
    failing.await.unwrap_err();
    drop((conn, held));
    assert_says!(aborted(txn.end().await), "a connection that was taken before it");
    beside.assert_all_have(["1", "3"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rollback_by_hand_after_work_elsewhere_aborts() {
    let beside = Beside::new().await;
    let pool = drivers::tokio_postgres(&beside.own.url, 2).build().unwrap();
    let own = dtm_rm::tokio_postgres::Postgres::declare(&beside.node, "own", pool).await.unwrap();
    let other = Mock::new("other").on(&beside.node).await;
    for what in ["message", "hook", "store"] {
        let txn = beside.node.begin().await.unwrap();
        let nested = own.on(&txn).transaction().await.unwrap();
        match what {
            "message" => beside.events.publish(&txn, &beside.place.at("a"), what).await.unwrap(),
            "hook" => txn.after_completion(|_| async {}).unwrap(),
            _ => work(&txn, &[&other]).await,
        }
        drop(nested);
        assert_says!(aborted(txn.end().await), "another store, service or hook");
    }

    // Work after the rollback is not under it, and a savepoint around it undoes all.
    let txn = beside.node.begin().await.unwrap();
    drop(own.on(&txn).transaction().await.unwrap());
    beside.clone().work(txn.clone(), 1).await.unwrap();
    own.on(&txn).batch_execute(&insert(1)).await.unwrap();
    for id in [2, 3] {
        let done = txn.savepoint(async {
            let nested = own.on(&txn).transaction().await?;
            nested.batch_execute(&insert(id)).await?;
            beside.clone().work(txn.clone(), id).await?;
            anyhow::Ok(nested.commit().await?)
        });
        assert_eq!(done.await.is_ok(), id != 2);
    }
    txn.commit().await.unwrap();
    beside.assert_all_have(["1", "3"]).await;
}
