//! A transaction's isolation, `read_only`, and retries.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use dtm_core::{Isolation, Node, Unsynced, current, transactional};
use dtm_rm::kv::Kv;
use dtm_tests::rig::{Database, MODES, Rig, Store, code_in};
use dtm_tests::site::Site;
use dtm_tests::{aborted, assert_says, node};

use super::{PATHS, sqlite};

#[tokio::test]
async fn a_conflict_is_retried_whatever_the_error_type() {
    /// It is no `std::error::Error`, and keeps nothing of its cause.
    #[derive(Debug)]
    struct Opaque;
    impl From<dtm_core::Error> for Opaque {
        fn from(_: dtm_core::Error) -> Self {
            Self
        }
    }
    #[transactional(node = rig.node, isolation = "serializable", retries = 3)]
    async fn add(rig: &Rig, runs: &AtomicU32, last: &str) -> Result<(), Opaque> {
        let txn = current()?;
        rig.a.execute(&txn, "select n from t").await.map_err(|_| Opaque)?;
        if runs.fetch_add(1, SeqCst) == 0 {
            rig.a.db.run("update t set n = n + 10").await;
        }
        let _ = rig.a.execute(&txn, "update t set n = n + 1").await;
        rig.a.execute(&txn, last).await.map(drop).map_err(|_| Opaque)
    }
    let (rig, runs) = (Rig::new("postgres").await, AtomicU32::new(0));
    rig.a.db.run("insert into t values (1, 0)").await;
    add(&rig, &runs, "select 1").await.unwrap();
    assert_eq!((runs.load(SeqCst), rig.a.db.run("select n from t").await), (2, vec!["11".into()]));
    add(&rig, &runs, "select 1 / 0").await.unwrap_err();
    assert_eq!(runs.load(SeqCst), 3, "an error that is no conflict is not retried");
}

#[tokio::test]
async fn the_level_reaches_every_store_and_node_and_cannot_be_raised_later() {
    #[transactional(node = node, isolation = "repeatable_read")]
    async fn level(node: &Node, store: &Store) -> anyhow::Result<String> {
        Ok(store.execute(&current()?, "show transaction_isolation").await?.remove(0))
    }
    let (db, a, b) = (Database::new("postgres").await, Site::new().await, Site::new().await);
    let store = Store::declare(&b.node, "db", &db.url, 2).await.unwrap();
    assert_eq!(level(&b.node, &store).await.unwrap(), "repeatable read");

    let txn =
        a.node.transaction().isolation(Isolation::Serializable).read_only().begin().await.unwrap();
    let branch = b.node.start_branch::<Unsynced>(txn.add_branch().unwrap()).await.unwrap();
    assert_eq!(branch.scope(level(&b.node, &store)).await.unwrap(), "serializable");
    assert_eq!(store.send(&branch, "show transaction_read_only").await.unwrap(), ["on"]);
    branch.leave();
    txn.commit().await.unwrap();

    let txn = b.node.begin().await.unwrap();
    let refused = txn.scope(level(&b.node, &store)).await.unwrap_err();
    assert_says!(refused, "`level` needs", "repeatable read", "requires_new");
}

#[tokio::test]
async fn mariadb_takes_the_level_for_one_transaction_only() {
    let rig = Rig::with("mariadb", Node::builder(), 1).await;
    for (id, (level, sees)) in
        [(Some(Isolation::ReadCommitted), true), (None, false)].into_iter().enumerate()
    {
        let builder = rig.node.transaction();
        let txn =
            level.into_iter().fold(builder, |it, level| it.isolation(level)).begin().await.unwrap();
        let before = rig.b.execute(&txn, "select id from t").await.unwrap();
        rig.b.db.run(&format!("insert into t (id) values ({id})")).await;
        assert_eq!(rig.b.execute(&txn, "select id from t").await.unwrap() != before, sees);
        txn.commit().await.unwrap();
    }
}

#[tokio::test]
async fn a_read_only_transaction_writes_nowhere() {
    #[transactional(node = rig.node, read_only)]
    async fn send(rig: &Rig, path: super::Path, sql: &str) -> anyhow::Result<Vec<String>> {
        path.send(&rig.b, &current()?, sql).await
    }
    for kind in MODES {
        for rig in [Rig::new(kind).await, Rig::deciding(kind).await] {
            for path in PATHS {
                assert_eq!(send(&rig, path, "select count(*) from t").await.unwrap(), ["0"]);
                let error = send(&rig, path, "insert into t (id) values (1)").await.unwrap_err();
                assert!(matches!(&*code_in(&error).unwrap(), "25006" | "1792"));
            }
            assert!(rig.settle().await.is_empty());
        }
    }

    let (folder, node) = node().await;
    let (lite, kv) = (
        sqlite(&node, &folder).await,
        Kv::declare(&node, "kv", folder.path().join("kv")).await.unwrap(),
    );
    let insert = || sqlx::query("insert into t (id) values (1)");
    let reader = node.transaction().read_only().begin().await.unwrap();
    assert_says!(insert().execute(lite.on(&reader)).await.unwrap_err(), "readonly");
    reader.abort().await;
    let reader = node.transaction().read_only().begin().await.unwrap();
    kv.put(&reader, "key", "value").await.unwrap();
    assert_says!(aborted(reader.end().await), "`kv`", "`read_only`");

    let reader = node.transaction().read_only().begin().await.unwrap();
    sqlx::query("select * from t").execute(lite.on(&reader)).await.unwrap();
    assert_eq!(kv.get(&reader, "key").await.unwrap(), None);
    let writer = node.begin().await.unwrap();
    reader.commit().await.unwrap();
    insert().execute(lite.on(&writer)).await.unwrap();
    writer.commit().await.unwrap();
}
