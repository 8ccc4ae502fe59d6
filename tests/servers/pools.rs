//! Full pools, and connections that have been through a conflict.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use dtm_core::{AbortKind, Isolation, Node, current, transactional};
use dtm_rm::postgres::{Options, Postgres};
use dtm_tests::mock::{Mock, work};
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Database, MODES, PREPARING, Rig};
use dtm_tests::{assert_says, eventually, ms};
use sqlx::Connection;
use sqlx::postgres::PgPoolOptions;
use tokio::sync::Barrier;

#[tokio::test]
async fn nested_transactions_on_a_full_pool_progress_or_name_the_pool() {
    #[transactional(node = rig.node, requires_new)]
    async fn insert(rig: &Rig, id: usize, all: Option<&Barrier>) -> anyhow::Result<()> {
        rig.a.insert(&current()?, id).await?;
        let Some(all) = all else { return Ok(()) };
        all.wait().await;
        Box::pin(insert(rig, id + 10, None)).await
    }
    let (rig, all) = (Rig::new("postgres").await, Barrier::new(4));
    let results = futures::future::join_all((0..4).map(|id| insert(&rig, id, Some(&all)))).await;
    let errors: Vec<_> = results.into_iter().filter_map(Result::err).collect();
    assert_eq!(errors.len(), 1);
    assert_says!(errors[0], "`a`", "all 4 connections of its pool");
}

#[tokio::test]
async fn recovery_gets_a_connection_when_the_pool_waits_for_its_row() {
    for (kind, commit) in PREPARING.into_iter().zip(["COMMIT PREPARED", "XA COMMIT"]) {
        let rig = Rig::with(kind, Node::builder().call_timeout(ms(1500)), 3).await;
        for side in [&rig.a, &rig.b] {
            side.db.run("insert into t (id) values (1)").await;
        }
        let (txn, update) = (rig.node.begin().await.unwrap(), "update t set n = n + 1");
        rig.a.send(&txn, update).await.unwrap();
        rig.b.send(&txn, update).await.unwrap();
        let held = rig.b.proxy.trap(commit, Fault::Hold);
        assert!(txn.end_no_wait().await.unwrap().is_commit());
        held.sprung().await;
        let waiters = (0..6).map(|_| rig.b.send_plain(update));
        futures::future::try_join_all(waiters).await.unwrap();
        assert_eq!(rig.b.db.run("select n from t").await, ["7"]);
        rig.settle().await;
    }
}

#[tokio::test]
async fn a_deadlock_is_retryable_and_leaves_its_connections_usable() {
    for kind in MODES {
        let (rig, both) = (Rig::with(kind, Node::builder(), 2).await, Barrier::new(2));
        for side in [&rig.a, &rig.b] {
            side.db.run("insert into t (id) values (100), (101)").await;
        }
        let cross = async |first: u32| {
            let txn = rig.node.begin().await.unwrap();
            let update = |id| format!("update t set n = 1 where id = {id}");
            rig.b.send(&txn, &update(first)).await.unwrap();
            both.wait().await;
            match rig.b.send(&txn, &update(first ^ 1)).await {
                Ok(_) => txn.commit().await.err().map(|it| it.abort_reason().unwrap().clone()),
                Err(error) => {
                    let drivers_own = error.reallocate_into_boxed_dyn_error_without_backtrace();
                    Some(txn.abort_with(drivers_own).await)
                }
            }
        };
        let (one, two) = tokio::join!(cross(100), cross(101));
        assert!(one.xor(two).unwrap().is_retryable());
        for id in 0..20 {
            let txn = rig.node.begin().await.unwrap();
            rig.insert(&txn, id).await.unwrap();
            txn.commit().await.unwrap();
        }
        assert_eq!(rig.settle().await.len(), 22);
    }
}

#[tokio::test]
async fn the_node_tells_a_drivers_conflict_from_its_other_errors() {
    let rig = Rig::new("postgres").await;
    rig.b.db.run("insert into t values (1, 0)").await;
    for (sql, is_conflict) in [("update t set n = 0", true), ("select 1 / 0", false)] {
        let txn =
            rig.node.transaction().isolation(Isolation::RepeatableRead).begin().await.unwrap();
        rig.b.send(&txn, "select id from t").await.unwrap();
        rig.b.db.run("update t set n = n + 1").await;
        let error = rig.b.send(&txn, sql).await.unwrap_err();
        assert_eq!(rig.node.is_conflict(&*error), is_conflict, "{error:#}");
    }
}

#[tokio::test]
async fn a_serialization_failure_is_retryable_and_a_duplicate_key_is_integrity() {
    let rig = Rig::new("mariadb").await;
    let begin = || rig.node.transaction().isolation(Isolation::Serializable).begin();
    let (one, two) = (begin().await.unwrap(), begin().await.unwrap());
    for txn in [&one, &two] {
        rig.a.send(txn, "select count(*) from t").await.unwrap();
    }
    rig.insert(&one, 1).await.unwrap();
    rig.insert(&two, 2).await.unwrap();
    one.commit().await.unwrap();
    assert!(two.commit().await.unwrap_err().is_retryable());

    for side in [&rig.a, &rig.b] {
        let txn = rig.node.begin().await.unwrap();
        let error = side.insert(&txn, 1).await.unwrap_err();
        assert_eq!(txn.abort_with(error).await.kind(), AbortKind::Integrity);
    }
    assert_eq!(rig.settle().await, ["1"]);
}

#[tokio::test]
async fn reused_connections_skip_the_pool_for_a_moment_and_starve_nobody() {
    static RETURNS: AtomicU32 = AtomicU32::new(0);
    let (db, (_folder, node)) = (Database::new("postgres").await, dtm_tests::node().await);
    let pool = PgPoolOptions::new().max_connections(2).after_release(|_, _| {
        RETURNS.fetch_add(1, SeqCst);
        Box::pin(async { Ok(true) })
    });
    let (pool, options) = (pool.connect_lazy(&db.url).unwrap(), Options::new().reuse_connections());
    let store = Postgres::declare_with(&node, "db", pool.clone(), options).await.unwrap();
    let insert = async |id: i32| {
        let txn = node.begin().await.unwrap();
        sqlx::query("insert into t values ($1)").bind(id).execute(store.on(&txn)).await.unwrap();
        if id % 4 == 0 {
            txn.abort().await;
        } else {
            txn.commit().await.unwrap()
        }
    };
    for id in 0..200 {
        insert(id).await;
    }
    assert!(RETURNS.load(SeqCst) < 200, "every connection went back to the pool");

    futures::future::join_all((200..300).map(insert)).await;
    eventually!(pool.num_idle() == pool.size() as usize);
    assert_eq!(db.ids().await.len(), 225);
}

/// After a loan, sqlx counts a transaction on a connection that goes straight to the next one.
#[tokio::test]
async fn a_reused_connection_nests_rightly_and_returns_to_its_pool_outside_any_transaction() {
    let (db, (_folder, node)) = (Database::new("postgres").await, dtm_tests::node().await);
    let (pool, options) = (dtm_tests::rig::pool(&db.url, 1), Options::new().reuse_connections());
    let store = Postgres::declare_with(&node, "db", pool.clone(), options).await.unwrap();
    let partner = Mock::new("partner").on(&node).await;
    let insert = |id: i32| sqlx::query("insert into t values ($1)").bind(id);
    let (mut rng, mut ids, mut kept) = (fastrand::Rng::with_seed(1), 0.., Vec::new());
    for round in 0..300 {
        let (txn, mut written) = (node.begin().await.unwrap(), Vec::new());
        for id in ids.by_ref().take(rng.usize(1..4)) {
            match rng.u8(..4) {
                0 => _ = insert(id).execute(store.on(&txn)).await.unwrap(),
                1 => _ = insert(id).execute(&mut *store.conn(&txn).await.unwrap()).await.unwrap(),
                way => {
                    let mut conn = store.conn(&txn).await.unwrap();
                    let mut nested = conn.begin().await.unwrap();
                    insert(id).execute(&mut *nested).await.unwrap();
                    if way == 2 {
                        continue;
                    }
                    nested.commit().await.unwrap();
                }
            }
            written.push(id.to_string());
        }
        if rng.u8(..4) > 0 {
            work(&txn, &[&partner]).await;
        }
        if rng.u8(..5) > 0 {
            txn.commit().await.unwrap();
            kept.extend(written);
        } else {
            txn.abort().await;
        }
        if round % 20 == 19 {
            let mut conn = pool.acquire().await.unwrap();
            assert!(!conn.is_in_transaction(), "round {round}");
            let outside = sqlx::raw_sql("savepoint s").execute(&mut *conn).await.unwrap_err();
            assert_eq!(dtm_tests::rig::code(&outside), "25P01");
        }
    }
    assert_eq!(db.ids().await, kept);
    assert_eq!(node.damage(), []);
}

#[tokio::test]
async fn to_ignore_a_full_pool_aborts_unless_that_is_under_a_savepoint() {
    let rig = Rig::new("postgres").await;
    let pool = PgPoolOptions::new().max_connections(1).acquire_timeout(ms(2000));
    let pool = pool.connect(&rig.b.db.url).await.unwrap();
    let full = Postgres::declare(&rig.node, "full", pool.clone()).await.unwrap();
    let _only = pool.acquire().await.unwrap();
    for (id, is_nested) in [(1, false), (2, true)] {
        let txn = rig.node.begin().await.unwrap();
        rig.a.insert(&txn, id).await.unwrap();
        let write = async {
            anyhow::Ok(sqlx::query("insert into t values (1)").execute(full.on(&txn)).await?)
        };
        if is_nested { txn.savepoint(write).await } else { write.await }.unwrap_err();
        assert_eq!(txn.commit().await.is_ok(), is_nested);
    }
    assert_eq!(rig.a.db.ids().await, ["2"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn thousands_that_wait_for_a_pool_are_all_served() {
    let (node, db) = (Node::new("shop"), Database::new("postgres").await);
    let pool = PgPoolOptions::new().max_connections(10).acquire_timeout(dtm_tests::PATIENCE);
    let store = Postgres::declare(&node, "db", pool.connect(&db.url).await.unwrap()).await.unwrap();
    let read = async |node: Node, store: Postgres| {
        let txn = node.begin().await?;
        sqlx::query("select 1").execute(store.on(&txn)).await?;
        anyhow::Ok(txn)
    };
    let first =
        futures::future::try_join_all((0..10).map(|_| read(node.clone(), store.clone()))).await;
    let request = |_| {
        let txn = read(node.clone(), store.clone());
        tokio::spawn(async { anyhow::Ok(txn.await?.commit().await?) })
    };
    let waiting = Vec::from_iter((0..4_000).map(request));
    tokio::time::sleep(ms(1000)).await;
    drop(first.unwrap());
    for request in waiting {
        request.await.unwrap().unwrap();
    }
}
