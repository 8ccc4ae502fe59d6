//! Statements, streams and their turns.

use dtm_core::{AbortKind, Error, Node, current, transactional};
use dtm_rm::mysql::MySql;
use dtm_rm::postgres::Postgres;
use dtm_tests::rig::{Rig, Store};
use dtm_tests::{aborted, assert_says, eventually, ms, soon};
use futures::TryStreamExt;
use sqlx::{Connection, Executor, SqlSafeStr, Statement, query, query_scalar};

use super::sqlite;

fn both(rig: &Rig) -> (&Postgres, &MySql) {
    let (Store::Postgres(a), Store::MySql(b)) = (&*rig.a, &*rig.b) else { unreachable!() };
    (a, b)
}

#[tokio::test]
async fn three_kinds_of_store_commit_together_or_not_at_all() {
    #[transactional(node = rig.node)]
    async fn place(rig: &Rig, lite: &dtm_rm::sqlite::Sqlite, id: i32) -> anyhow::Result<()> {
        let (orders, stock) = both(rig);
        query("insert into t values ($1)").bind(id).execute(orders).await?;
        query("insert into t (id) values (?)").bind(id).execute(stock).await?;
        query("insert into t (id) values (?)").bind(id).execute(lite).await?;
        let next = sqlx::query!("select $1::int4 + 1 as next", id).fetch_one(orders).await?.next;
        anyhow::ensure!(next == Some(2), "only the first is kept");
        Ok(())
    }
    let rig = Rig::new("mariadb").await;
    let lite = sqlite(&rig.node, &rig.folder).await;
    let (rig, lite) = tokio::spawn(async move {
        place(&rig, &lite, 1).await.unwrap();
        assert_says!(place(&rig, &lite, 2).await.unwrap_err(), "only the first");
        (rig, lite)
    })
    .await
    .unwrap();
    assert_eq!(rig.settle().await, ["1"]);
    let kept: Vec<i32> = query_scalar("select id from t").fetch_all(lite.pool()).await.unwrap();
    assert_eq!(kept, [1]);
}

#[tokio::test]
async fn a_statement_belongs_to_the_transaction_in_which_its_future_runs() {
    let rig = Rig::new("mariadb").await;
    let (a, (maker, runner)) = (both(&rig).0, tokio::join!(rig.node.begin(), rig.node.begin()));
    let (maker, runner) = (maker.unwrap(), runner.unwrap());
    let error = query("insert into t values (1)").execute(a).await.unwrap_err();
    let source = std::error::Error::source(&error).and_then(|it| it.downcast_ref());
    assert!(matches!(source, Some(Error::NoTransaction)), "{error}");

    let [made] = maker.scope(async { [a.execute("insert into t values (2)")] }).await;
    runner.scope(made).await.unwrap();
    runner.scope(query("insert into t values (3)").execute(a.on(&maker))).await.unwrap();
    maker.abort().await;
    runner.commit().await.unwrap();
    assert_eq!(rig.a.db.ids().await, ["2"]);
}

#[tokio::test]
async fn the_executor_and_a_lent_connection_mix_in_one_transaction() {
    for rig in [Rig::new("postgres").await, Rig::deciding("postgres").await] {
        let Store::Postgres(b) = &*rig.b else { unreachable!() };
        for commits in [false, true] {
            let txn = rig.node.begin().await.unwrap();
            rig.a.execute(&txn, "insert into t values (1), (2), (3)").await.unwrap();
            let insert =
                b.on(&txn).prepare("insert into t values ($1)".into_sql_str()).await.unwrap();
            insert.query().bind(1).execute(b.on(&txn)).await.unwrap();
            let mut conn = b.conn(&txn).await.unwrap();
            let mut savepoint = conn.begin().await.unwrap();
            insert.query().bind(2).execute(&mut *savepoint).await.unwrap();
            savepoint.commit().await.unwrap();
            drop(conn);
            insert.query().bind(3).execute(b.on(&txn)).await.unwrap();
            if commits {
                txn.commit().await.unwrap()
            } else {
                txn.abort().await;
            }
            assert_eq!(rig.settle().await.len(), if commits { 3 } else { 0 });
        }
    }
}

#[tokio::test]
async fn futures_take_turns_for_however_long_a_statement_runs() {
    let rig = Rig::with("mariadb", Node::builder().guard_timeout(ms(200)), 1).await;
    let (a, txn) = (both(&rig).0, rig.node.begin().await.unwrap());
    let slow = query("select pg_sleep(1)").execute(a.on(&txn));
    let read_slowly =
        query("select generate_series(1, 30)").fetch(a.on(&txn)).try_for_each(async |_| {
            tokio::time::sleep(ms(25)).await;
            Ok(())
        });
    let inserts = (0..5).map(|id| query("insert into t values ($1)").bind(id).execute(a.on(&txn)));
    tokio::try_join!(slow, read_slowly, futures::future::try_join_all(inserts)).unwrap();
    txn.commit().await.unwrap();
    assert_eq!(rig.a.db.ids().await.len(), 5);
}

#[tokio::test]
async fn an_ignored_error_is_the_aborts_reason() {
    for rig in [Rig::new("postgres").await, Rig::deciding("postgres").await] {
        for alone in [false, true] {
            let txn = rig.node.begin().await.unwrap();
            if !alone {
                rig.a.insert(&txn, 1).await.unwrap();
            }
            for sql in ["insert into t values (1)", "insert into t values (1)", "select 1"] {
                let _ = rig.b.execute(&txn, sql).await;
            }
            let reason = aborted(txn.end().await);
            assert_eq!((reason.kind(), reason.participant()), (AbortKind::Integrity, Some("b")));
            assert_says!(reason, "duplicate key");
        }
        assert!(rig.settle().await.is_empty());
    }
}

#[tokio::test]
async fn a_timeout_frees_the_locks_also_of_a_session_that_was_renamed() {
    let rig = Rig::new("postgres").await;
    rig.b.db.run("insert into t values (1)").await;
    for first in ["select 1", "set local application_name = 'mine'", "reset all"] {
        for path in super::PATHS {
            let txn = rig.node.begin().await.unwrap();
            rig.b.execute(&txn, first).await.unwrap();
            let stuck = path.send(&rig.b, &txn, "update t set n = 1; select pg_sleep(600)");
            let abort = async {
                let sleeping = "select pid from pg_stat_activity \
                    where datname = current_database() and wait_event = 'PgSleep'";
                eventually!(!rig.b.db.run(sleeping).await.is_empty());
                txn.doom(AbortKind::Timeout);
                soon(rig.b.db.run("update t set n = 2")).await;
            };
            tokio::join!(soon(stuck), abort).0.unwrap_err();
        }
    }
}

#[tokio::test]
async fn a_failure_under_a_savepoint_undoes_only_that() {
    #[transactional(nested)]
    async fn insert(store: &Store, ids: &str) -> anyhow::Result<()> {
        store.execute(&current()?, &format!("insert into t (id) values {ids}")).await.map(drop)
    }
    let rig = Rig::new("mariadb").await;
    let txn = rig.node.begin().await.unwrap();
    for store in [&*rig.a, &*rig.b] {
        txn.scope(insert(store, "(1)")).await.unwrap();
        txn.scope(insert(store, "(2), (1)")).await.unwrap_err();
        txn.scope(insert(store, "(3)")).await.unwrap();
    }
    txn.commit().await.unwrap();
    assert_eq!(rig.settle().await, ["1", "3"]);
}
