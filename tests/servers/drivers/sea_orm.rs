//! SeaORM's entities and transactions.

use dtm_core::{AbortKind, AbortReason, Isolation, Node, transactional};
use dtm_rm::sqlite::Sqlite;
use dtm_tests::rig::{Database, decider, pool};
use dtm_tests::{aborted, assert_says, node};
use futures::TryStreamExt;
use sea_orm::entity::prelude::*;
use sea_orm::{
    IsolationLevel, QueryOrder, Set, SqlErr, StreamTrait, TransactionSession, TransactionTrait,
};

#[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
#[sea_orm(table_name = "t")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    id: i32,
    n: i32,
}

#[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}

async fn insert(db: &impl ConnectionTrait, id: i32) -> Result<Model, DbErr> {
    ActiveModel { id: Set(id), n: Set(0) }.insert(db).await
}

async fn ids(db: &(impl ConnectionTrait + StreamTrait)) -> Vec<i32> {
    let rows = Entity::find().order_by_asc(Column::Id).stream(db).await.unwrap();
    rows.map_ok(|row| row.id).try_collect().await.unwrap()
}

async fn entities_join_and_transactions_are_savepoints<C>(node: &Node, db: &C)
where
    C: ConnectionTrait + StreamTrait + TransactionTrait,
{
    #[transactional(node = node)]
    async fn nest(
        node: &Node,
        db: &(impl ConnectionTrait + TransactionTrait),
        keeps: bool,
    ) -> anyhow::Result<()> {
        insert(db, 1).await?;
        db.transaction(|db| Box::pin(insert(db, 2))).await?;
        let twice = db.transaction(|db| {
            Box::pin(async move { insert(db, 3).await.and(insert(db, 3).await) })
        });
        let Err(sea_orm::TransactionError::Transaction(clash)) = twice.await else {
            panic!("no clash")
        };
        assert!(matches!(clash.sql_err(), Some(SqlErr::UniqueConstraintViolation(_))));
        let outer = db.begin().await?;
        let inner = outer.begin().await?;
        insert(&inner, 4).await?;
        inner.commit().await?;
        drop(outer);
        insert(db, 5).await?;
        insert(&db.begin().await?, 6).await?;
        anyhow::ensure!(keeps, "it changed its mind");
        Ok(())
    }
    assert_says!(insert(db, 1).await.unwrap_err(), "no transaction");
    assert_says!(nest(node, db, false).await.unwrap_err(), "changed its mind");
    nest(node, db, true).await.unwrap();

    let txn = node.begin().await.unwrap();
    let open = txn.scope(db.begin()).await.unwrap();
    insert(&open, 7).await.unwrap();
    assert_says!(aborted(txn.end().await), "still open");

    let txn = node.begin().await.unwrap();
    let open = txn.scope(db.begin()).await.unwrap();
    txn.scope(insert(db, 8)).await.unwrap();
    assert_says!(open.rollback().await.unwrap_err(), "other statements");
    aborted(txn.end().await);

    for (kind, is_conflict) in [(AbortKind::Serialization, true), (AbortKind::Timeout, false)] {
        let txn = node.begin().await.unwrap();
        txn.doom(AbortReason::new(kind).with_source("the cause"));
        let error = txn.scope(insert(db, 9)).await.unwrap_err();
        assert_says!(error, "the cause");
        assert_eq!(node.is_conflict(&error), is_conflict);
    }
    let txn = node.begin().await.unwrap();
    assert_eq!(txn.scope(ids(db)).await, [1, 2, 5]);
}

#[tokio::test]
async fn in_postgres() {
    let ((_folder, node), db) = (node().await, Database::new("postgres").await);
    let db = dtm_rm::postgres::Postgres::declare(&node, "db", pool(&db.url, 2)).await.unwrap();
    let txn = node.begin().await.unwrap();
    let stricter = db.on(&txn).begin_with_config(Some(IsolationLevel::Serializable), None).await;
    assert_says!(stricter.unwrap_err(), "more isolation");
    txn.abort().await;
    let txn = node.transaction().isolation(Isolation::ReadUncommitted).begin().await.unwrap();
    db.on(&txn).begin().await.unwrap().commit().await.unwrap();
    txn.commit().await.unwrap();
    entities_join_and_transactions_are_savepoints(&node, &db).await;
}

#[tokio::test]
async fn in_mariadb() {
    let ((_folder, node), db) = (node().await, Database::new("mariadb").await);
    let db = dtm_rm::mysql::MySql::declare(&node, "db", pool(&db.url, 2)).await.unwrap();
    let txn = node.begin().await.unwrap();
    let begin = async |level| db.on(&txn).begin_with_config(Some(level), None).await;
    begin(IsolationLevel::RepeatableRead).await.unwrap().commit().await.unwrap();
    assert_says!(begin(IsolationLevel::Serializable).await.unwrap_err(), "more isolation");
    txn.abort().await;
    entities_join_and_transactions_are_savepoints(&node, &db).await;
}

#[tokio::test]
async fn in_sqlite() {
    let (folder, node) = node().await;
    let pool = crate::sqlite::pool(&folder).await;
    sqlx::raw_sql("alter table t add n int").execute(&pool).await.unwrap();
    let db = Sqlite::declare_with(&node, "db", pool, decider()).await;
    entities_join_and_transactions_are_savepoints(&node, &db.unwrap()).await;
}
