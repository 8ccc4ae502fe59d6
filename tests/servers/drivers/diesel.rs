//! Diesel's queries and transactions.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use diesel::result::Error;
use diesel::{ExpressionMethods, QueryDsl, QueryResult};
use diesel_async::{AnsiTransactionManager, AsyncConnection, RunQueryDsl, TransactionManager};
use dtm_core::{Node, current, transactional};
use dtm_tests::rig::Database;
use dtm_tests::{aborted, assert_says, drivers, eventually, node, waits};

diesel::table! {
    t (id) {
        id -> Integer,
        n -> Integer,
    }
}

macro_rules! transactions_are_savepoints {
    ($name:ident, $kind:expr, $store:ident, $pool:ident, $connection:ident) => {
        #[tokio::test]
        async fn $name() {
            async fn insert(conn: &mut diesel_async::$connection, id: i32) -> QueryResult<usize> {
                diesel::insert_into(t::table).values(t::id.eq(id)).execute(conn).await
            }
            let ((_folder, node), db) = (node().await, Database::new($kind).await);
            let store = dtm_rm::diesel::$store::declare(&node, "db", drivers::$pool(&db.url, 1))
                .await
                .unwrap();
            for commits in [false, true] {
                let txn = node.begin().await.unwrap();
                let mut conn = store.conn(&txn).await.unwrap();
                conn.transaction(async |conn| insert(conn, 1).await).await.unwrap();
                let undone = conn.transaction(async |conn| {
                    insert(conn, 2).await.and(Err::<(), _>(Error::NotFound))
                });
                undone.await.unwrap_err();
                drop(conn);
                assert!(db.ids().await.is_empty());
                if commits {
                    txn.commit().await.unwrap()
                } else {
                    txn.abort().await;
                }
            }

            for (how, why) in
                [("cancelled", "was cancelled"), ("stray commit", "Diesel's own transaction")]
            {
                let txn = node.begin().await.unwrap();
                let mut conn = store.conn(&txn).await.unwrap();
                insert(&mut conn, 3).await.unwrap();
                if how == "cancelled" {
                    assert!(
                        waits(conn.transaction(async |_| {
                            std::future::pending::<QueryResult<()>>().await
                        }))
                        .await
                    );
                } else {
                    AnsiTransactionManager::commit_transaction(&mut *conn).await.unwrap_err();
                }
                drop(conn);
                assert_says!(aborted(txn.end().await), why);
            }
            store
                .pool()
                .get()
                .await
                .unwrap()
                .transaction(async |conn| insert(conn, 4).await)
                .await
                .unwrap();
            assert_eq!(db.ids().await, ["1", "4"]);
        }
    };
}
transactions_are_savepoints!(in_postgres, "postgres", Postgres, diesel_postgres, AsyncPgConnection);
transactions_are_savepoints!(in_mariadb, "mariadb", MySql, diesel_mariadb, AsyncMysqlConnection);

#[tokio::test]
async fn mariadb_never_votes_on_the_reply_to_a_cancelled_statement() {
    use diesel_async::SimpleAsyncConnection;

    let ((_folder, node), db) = (node().await, Database::new("mariadb").await);
    let store = dtm_rm::diesel::MySql::declare(&node, "db", drivers::diesel_mariadb(&db.url, 1))
        .await
        .unwrap();
    let txn = node.begin().await.unwrap();
    let mut conn = store.conn(&txn).await.unwrap();
    assert!(dtm_tests::cancel_after(1, conn.batch_execute("do sleep(0.3)")).await.is_none());
    let _ = conn.batch_execute("insert into t (id) values (1)").await;
    drop(conn);
    aborted(txn.end().await);
    assert!(db.ids().await.is_empty());
}

#[tokio::test]
async fn a_pool_of_test_transactions_is_refused() {
    use diesel_async::pooled_connection::AsyncDieselConnectionManager;
    use diesel_async::pooled_connection::deadpool::{Hook, Pool};

    let ((_folder, node), db) = (dtm_tests::node().await, Database::new("postgres").await);
    let begin = Hook::async_fn(|connection: &mut diesel_async::AsyncPgConnection, _| {
        Box::pin(async {
            diesel_async::AsyncConnection::begin_test_transaction(connection).await.unwrap();
            Ok(())
        })
    });
    let pool = Pool::builder(AsyncDieselConnectionManager::new(&db.url)).post_create(begin);
    let refused = dtm_rm::diesel::Postgres::declare(&node, "db", pool.build().unwrap()).await;
    assert_says!(refused.unwrap_err(), "begin_test_transaction");
}

macro_rules! a_deadlock_is_retried_behind_a_transparent_error {
    ($name:ident, $kind:expr, $store:ident, $pool:ident) => {
        #[tokio::test]
        async fn $name() {
            #[derive(Debug, thiserror::Error)]
            enum Own {
                #[error(transparent)]
                Diesel(#[from] Error),
                #[error(transparent)]
                Dtm(#[from] dtm_core::Error),
            }
            #[transactional(node = node, retries = 5)]
            async fn cross(
                node: &Node,
                db: &dtm_rm::diesel::$store,
                ids: [i32; 2],
                tries: &AtomicU32,
            ) -> Result<(), Own> {
                let txn = current()?;
                let mut conn = db.conn(&txn).await?;
                let add = |id| diesel::update(t::table.find(id)).set(t::n.eq(t::n + 1));
                add(ids[0]).execute(&mut conn).await?;
                tries.fetch_add(1, SeqCst);
                eventually!(tries.load(SeqCst) >= 2);
                add(ids[1]).execute(&mut conn).await?;
                Ok(())
            }
            // The server must choose the victim, and not the node.
            let (folder, db) = (tempfile::tempdir().unwrap(), Database::new($kind).await);
            let node = Node::builder().deadlock_detection(false).open(folder.path()).await.unwrap();
            db.run("insert into t (id, n) values (1, 0), (2, 0)").await;
            let store = dtm_rm::diesel::$store::declare(&node, "db", drivers::$pool(&db.url, 2))
                .await
                .unwrap();
            let tries = AtomicU32::new(0);
            tokio::try_join!(
                cross(&node, &store, [1, 2], &tries),
                cross(&node, &store, [2, 1], &tries)
            )
            .unwrap();
            assert!(tries.load(SeqCst) > 2);
            assert_eq!(db.run("select n from t").await, ["2", "2"]);
        }
    };
}
a_deadlock_is_retried_behind_a_transparent_error!(
    postgres_retries,
    "postgres",
    Postgres,
    diesel_postgres
);
a_deadlock_is_retried_behind_a_transparent_error!(
    mariadb_retries,
    "mariadb",
    MySql,
    diesel_mariadb
);
