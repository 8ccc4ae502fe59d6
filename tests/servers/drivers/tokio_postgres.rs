//! tokio-postgres's statements, its pool's hooks, and the statement that goes behind `BEGIN`.

use deadpool_postgres::tokio_postgres::error::SqlState;
use deadpool_postgres::tokio_postgres::types::Type;
use deadpool_postgres::{GenericClient, Hook, HookError};
use dtm_core::{Node, transactional};
use dtm_rm::postgres::Options;
use dtm_rm::tokio_postgres::Postgres;
use dtm_tests::proxy::{Fault, Proxy};
use dtm_tests::rig::{Database, decider};
use dtm_tests::{aborted, assert_says, drivers, eventually, node};
use futures::StreamExt;

const INSERT: &str = "insert into t values ($1)";

/// A pool of one, whose connections get `setting` from a hook.
fn pool(url: &str, setting: &'static str) -> deadpool_postgres::Pool {
    let hook = Hook::async_fn(move |client, _| {
        Box::pin(async move { client.batch_execute(setting).await.map_err(HookError::Backend) })
    });
    drivers::tokio_postgres(url, 1).post_create(hook).build().unwrap()
}

#[tokio::test]
async fn statements_savepoints_and_a_lent_client_share_the_transaction() {
    #[transactional(node = node)]
    async fn place(node: &Node, db: &Postgres, keeps: bool) -> anyhow::Result<()> {
        let insert = db.prepare_cached(INSERT).await?;
        tokio::try_join!(db.execute(&insert, &[&1]), db.execute(INSERT, &[&2]))?;
        let nested = db.transaction().await?;
        nested.execute(&insert, &[&3]).await?;
        let clash = nested.execute(&insert, &[&1]).await.unwrap_err();
        assert_eq!(clash.code(), Some(&SqlState::UNIQUE_VIOLATION));
        drop(nested);
        GenericClient::execute(&*db.conn(&dtm_core::current()?).await?, INSERT, &[&4]).await?;
        assert_eq!(db.query_one_scalar::<i64, _>("select count(*) from t", &[]).await?, 3);
        assert_eq!(db.query_scalar::<i32, _>("select id from t order by 1", &[]).await?, [1, 2, 4]);
        assert_eq!(db.query_opt_scalar::<i32, _>("select 1 where false", &[]).await?, None);
        let rows = db.query_typed_raw("select id from t where id > $1", [(1, Type::INT4)]).await?;
        assert_eq!(rows.count().await, 2);
        anyhow::ensure!(keeps, "it changed its mind");
        Ok(())
    }
    let ((_folder, node), db) = (node().await, Database::new("postgres").await);
    let store = Postgres::declare(&node, "db", pool(&db.url, "")).await.unwrap();
    assert_says!(store.execute(INSERT, &[&1]).await.unwrap_err(), "no transaction");
    let run = async move {
        assert_says!(place(&node, &store, false).await.unwrap_err(), "changed its mind");
        place(&node, &store, true).await.unwrap();
    };
    tokio::spawn(run).await.unwrap();
    assert_eq!(db.ids().await, ["1", "2", "4"]);
}

#[tokio::test]
async fn the_stores_own_connections_get_what_the_pools_hook_has_set() {
    let ((_folder, node), db) = (node().await, Database::new("postgres").await);
    db.run("create schema mine authorization app").await;
    Postgres::declare_with(&node, "db", pool(&db.url, "set search_path = mine"), decider())
        .await
        .unwrap();
    assert_eq!(db.run("select id from mine.dtm_markers_v1").await, ["identity"]);
}

#[tokio::test]
async fn a_statement_goes_behind_begin_unless_a_timer_could_cancel_that() {
    for (setting, overlaps) in [("", true), ("set statement_timeout = '1min'", false)] {
        let ((_folder, node), db) = (node().await, Database::new("postgres").await);
        let (proxy, url) = Proxy::for_url(&db.url).await;
        let store = Postgres::declare(&node, "db", pool(&url, setting)).await.unwrap();
        let txn = node.begin().await.unwrap();
        let trap = proxy.trap("BEGIN", Fault::Spoil);
        store.on(&txn).batch_execute("insert into t values (1)").await.unwrap_err();
        assert!(trap.is_sprung());
        aborted(txn.end().await);
        eventually!(node.damage().len() == usize::from(overlaps));
        assert_eq!(db.ids().await.len(), usize::from(overlaps));
    }
}

#[tokio::test]
async fn no_transaction_begins_on_a_reused_connection_once_its_pool_is_closed() {
    let ((_folder, node), db) = (node().await, Database::new("postgres").await);
    let (pool, options) = (pool(&db.url, ""), Options::new().reuse_connections());
    let store = Postgres::declare_with(&node, "db", pool.clone(), options).await.unwrap();
    let insert = async |id: i32| {
        let txn = node.begin().await?;
        store.on(&txn).execute(INSERT, &[&id]).await?;
        anyhow::Ok(txn.commit().await?)
    };
    for id in 1..=3 {
        insert(id).await.unwrap();
    }
    pool.close();
    assert_says!(insert(4).await.unwrap_err(), "closed");
    assert_eq!(db.ids().await, ["1", "2", "3"]);
}
