//! Code that runs with and without a transaction.

use axum::body::Body;
use axum::http::Request;
use dtm_core::{Node, transactional, without_transaction};
use dtm_rm::postgres::Postgres;
use dtm_tests::assert_says;
use dtm_tests::drivers::tokio_postgres;
use dtm_tests::rig::Database;
use sea_orm::{ConnectionTrait, DbErr, TransactionTrait};
use sqlx::{query, query_scalar};
use tower::ServiceExt;

use super::postgres;

async fn insert(db: impl sqlx::PgExecutor<'_>, id: i32) -> anyhow::Result<()> {
    query("insert into t values ($1)").bind(id).execute(db).await?;
    Ok(())
}

#[tokio::test]
async fn a_store_works_as_its_pool_only_where_that_was_asked_for() {
    #[transactional(supports)]
    async fn supports(store: &Postgres, id: i32) -> anyhow::Result<()> {
        insert(store, id).await
    }
    #[transactional(not_supported)]
    async fn apart(store: &Postgres, id: i32) -> anyhow::Result<()> {
        insert(store, id).await
    }
    #[transactional(never)]
    async fn never(store: &Postgres) -> anyhow::Result<Vec<i32>> {
        // The server refuses this in a transaction.
        query("vacuum missing").execute(store).await.unwrap_err();
        Ok(query_scalar("select id from t order by id").fetch_all(store).await?)
    }
    let node = Node::new("shop");
    let (_db, store) = postgres(&node).await;
    assert_says!(insert(&store, 0).await.unwrap_err(), "transaction");
    supports(&store, 1).await.unwrap();
    without_transaction(insert(&store, 2)).await.unwrap();
    insert(store.or_pool(), 3).await.unwrap();
    let txn = node.begin().await.unwrap();
    let work = async {
        tokio::try_join!(supports(&store, 0), insert(store.or_pool(), -1), apart(&store, 4))
    };
    txn.scope(work).await.unwrap();
    txn.abort().await;
    assert_eq!(never(&store).await.unwrap(), [1, 2, 3, 4]);

    let handler = async move || insert(&store, 5).await.is_ok().to_string();
    let routes = axum::Router::new().fallback(handler).layer(dtm_net::ServerLayer::new(&node));
    let response = without_transaction(routes.oneshot(Request::new(Body::empty()))).await.unwrap();
    assert_eq!(axum::body::to_bytes(response.into_body(), 9).await.unwrap(), "false");
}

#[tokio::test]
async fn a_librarys_transaction_on_the_pool_commits_by_itself() {
    let node = Node::new("shop");
    let (db, store) = postgres(&node).await;
    let insert = |id| format!("insert into t values ({id})");
    for (id, commits) in [(1, true), (0, false)] {
        let own = store.or_pool().begin().await.unwrap();
        own.execute_unprepared(&insert(id)).await.unwrap();
        if commits { own.commit().await } else { own.rollback().await }.unwrap();
        let (pool, sql) = (store.or_pool(), insert(id + 10));
        let closure = pool.transaction::<_, (), DbErr>(|own| {
            Box::pin(async move {
                own.execute_unprepared(&sql).await?;
                commits.then_some(()).ok_or(DbErr::RecordNotUpdated)
            })
        });
        assert_eq!(closure.await.is_ok(), commits);
    }
    assert_eq!(db.ids().await, ["1", "11"]);
}

#[tokio::test]
async fn so_does_a_store_on_tokio_postgres() {
    let (node, db) = (Node::new("shop"), Database::new("postgres").await);
    let pool = tokio_postgres(&db.url, 2).build().unwrap();
    let store = dtm_rm::tokio_postgres::Postgres::declare(&node, "db", pool).await.unwrap();
    let sql = "insert into t values ($1)";
    store.execute(sql, &[&0]).await.unwrap_err();
    without_transaction(store.execute(sql, &[&1])).await.unwrap();
    for (id, commits) in [(2, true), (0, false)] {
        let own = store.or_pool().transaction().await.unwrap();
        own.execute(sql, &[&id]).await.unwrap();
        if commits {
            own.commit().await.unwrap();
        }
    }
    assert_eq!(db.ids().await, ["1", "2"]);
}
