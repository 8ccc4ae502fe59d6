//! What is each driver's own. `scripts/test drivers` runs the shared tests over them.

mod diesel;
mod savepoints;
mod sea_orm;
mod tokio_postgres;

use dtm_rm::postgres::Options;
use dtm_tests::drivers::Driver;
use dtm_tests::rig::{Database, PREPARING, Rig, Store};

#[tokio::test]
async fn a_store_changes_its_driver_with_work_in_doubt() {
    for kind in PREPARING {
        let (mut rig, mut ids) = (Rig::new(kind).await, Vec::new());
        for (id, driver) in
            [Driver::Diesel, Driver::TokioPostgres, Driver::Sqlx].into_iter().enumerate()
        {
            let held = rig.commit_owed_to_b(id).await;
            rig.b.proxy.set_down(true);
            rig.reopen().await;
            drop(held);
            rig.b.proxy.set_down(false);
            let declared = Store::declare_on(driver, &rig.node, "b", &rig.b.url, 4, Options::new());
            rig.b.store = declared.await.unwrap();
            ids.push(id.to_string());
            assert_eq!(rig.settle().await, ids);
        }
    }
}

#[tokio::test]
async fn a_prepare_from_the_cache_does_not_hide_an_earlier_conflict() {
    use sqlx::{Executor, SqlStr};

    const CONFLICT: &str = "do $$ begin raise serialization_failure; end $$";
    let ((_folder, node), db) = (dtm_tests::node().await, Database::new("postgres").await);
    let pool = dtm_tests::rig::pool(&db.url, 1);
    let sqlx = dtm_rm::postgres::Postgres::declare(&node, "a", pool).await.unwrap();
    let txn = node.begin().await.unwrap();
    sqlx.on(&txn).prepare(SqlStr::from_static("select 1")).await.unwrap();
    sqlx.on(&txn).execute(CONFLICT).await.unwrap_err();
    sqlx.on(&txn).prepare(SqlStr::from_static("select 1")).await.unwrap();
    assert!(dtm_tests::aborted(txn.end().await).is_retryable());

    let pool = dtm_tests::drivers::tokio_postgres(&db.url, 1).build().unwrap();
    let pipelined = dtm_rm::tokio_postgres::Postgres::declare(&node, "b", pool).await.unwrap();
    let txn = node.begin().await.unwrap();
    pipelined.on(&txn).prepare_cached("select 1").await.unwrap();
    pipelined.on(&txn).batch_execute(CONFLICT).await.unwrap_err();
    pipelined.on(&txn).prepare_cached("select 1").await.unwrap();
    assert!(dtm_tests::aborted(txn.end().await).is_retryable());
}

#[tokio::test]
async fn a_reused_connection_has_nothing_left_of_an_aborted_loan() {
    for driver in [Driver::Diesel, Driver::TokioPostgres, Driver::Sqlx] {
        let ((_folder, node), db) = (dtm_tests::node().await, Database::new("postgres").await);
        let options = Options::new().reuse_connections();
        let store = Store::declare_on(driver, &node, "db", &db.url, 1, options).await.unwrap();
        for _ in 0..10 {
            let builder = node.transaction().isolation(dtm_core::Isolation::Serializable);
            let txn = builder.begin().await.unwrap();
            let level = store.send(&txn, "show transaction_isolation").await;
            assert_eq!(level.unwrap(), ["serializable"], "{driver:?}");
            txn.abort().await;
        }
    }
}
