//! Sessions that are renamed, lent under savepoints, or given up part way.

use dtm_core::{AbortKind, Node, current, transactional};
use dtm_rm::postgres::Options;
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Database, Rig, Store};
use dtm_tests::{aborted, assert_says, eventually, ms, soon};
use futures::FutureExt;
use sqlx::Connection;

use super::{PATHS, Path};

const RENAME: &str = "set local application_name = 'mine'";
const RENAMING_FUNCTION: &str = "create function rename() returns text language sql \
    as $$select set_config('application_name', 'mine', true)$$";

#[transactional(nested)]
pub async fn undone(store: &Store, path: Path) -> anyhow::Result<()> {
    path.send(store, &current()?, "select 1").await?;
    anyhow::bail!("it is undone")
}

#[tokio::test]
async fn a_transaction_that_the_application_began_again_never_commits() {
    for rig in [Rig::new("postgres").await, Rig::deciding("postgres").await] {
        for first in PATHS {
            let txn = rig.node.begin().await.unwrap();
            rig.a.insert(&txn, 1).await.unwrap();
            first.send(&rig.b, &txn, "insert into t values (1)").await.unwrap();
            rig.b.send(&txn, "rollback; begin").await.unwrap();
            let _ = rig.b.execute(&txn, "select 1").await;
            let _ = rig.b.insert(&txn, 2).await;
            assert_says!(aborted(txn.end().await), "its own COMMIT or ROLLBACK");
        }
        assert!(rig.a.db.ids().await.is_empty() && rig.b.db.ids().await.is_empty());
    }
}

#[tokio::test]
async fn a_commit_is_damage_also_if_a_failure_or_a_timeout_follows() {
    let rig = Rig::new("postgres").await;
    let txn = rig.node.begin().await.unwrap();
    rig.b.send(&txn, "insert into t values (1); commit; begin; select 1 / 0").await.unwrap_err();
    txn.abort().await;
    assert_eq!(rig.node.damage().len(), 1);

    let (Store::Postgres(b), txn) = (&*rig.b, rig.node.begin().await.unwrap()) else {
        unreachable!()
    };
    let mut conn = b.conn(&txn).await.unwrap();
    sqlx::raw_sql("insert into t values (2); commit").execute(&mut *conn).await.unwrap();
    txn.doom(AbortKind::Timeout);
    tokio::time::sleep(ms(300)).await;
    drop(conn);
    eventually!(rig.node.damage().len() == 2);
}

#[tokio::test]
async fn what_a_correct_program_does_is_no_damage() {
    let rig = Rig::new("postgres").await;
    rig.b.db.run("alter table t add unique (n) deferrable").await;
    for path in PATHS {
        let txn = rig.node.begin().await.unwrap();
        rig.a.insert(&txn, 1).await.unwrap();
        let clash = "set constraints all deferred; insert into t values (1), (2)";
        path.send(&rig.b, &txn, clash).await.unwrap();
        assert_eq!(aborted(txn.end().await).kind(), AbortKind::Integrity);
    }
    rig.b.db.run("alter table t drop constraint t_n_key").await;

    let (Store::Postgres(b), txn) = (&*rig.b, rig.node.begin().await.unwrap()) else {
        unreachable!()
    };
    rig.insert(&txn, 1).await.unwrap();
    let mut conn = b.conn(&txn).await.unwrap();
    let held = rig.b.proxy.trap("_sqlx_savepoint", Fault::Hold);
    assert!(conn.begin().now_or_never().is_none());
    drop((conn, held));
    assert_says!(aborted(txn.end().await), "cancelled its `begin`");

    let txn = rig.node.begin().await.unwrap();
    rig.b.execute(&txn, "select 1").await.unwrap();
    txn.scope(undone(&rig.b, Path::Conn)).await.unwrap_err();
    rig.b.execute(&txn, RENAME).await.unwrap();
    rig.insert(&txn, 3).await.unwrap();
    txn.commit().await.unwrap();
    assert_eq!(rig.settle().await, ["3"]);
}

#[tokio::test]
async fn a_decider_that_was_renamed_unseen_aborts_and_its_late_commit_cannot_land() {
    let rig = Rig::deciding("postgres").await;
    rig.b.db.run(RENAMING_FUNCTION).await;
    for is_late in [false, true] {
        let txn = rig.node.begin().await.unwrap();
        rig.a.insert(&txn, 1).await.unwrap();
        rig.b.execute(&txn, "select rename(); insert into t values (1)").await.unwrap();
        if !is_late {
            assert_says!(aborted(txn.end().await), "`b`", "a function changed application_name");
            continue;
        }
        let late = rig.b.proxy.trap("'commit')", Fault::Hold);
        let ending = tokio::spawn(txn.end());
        late.sprung().await;
        let _ = ending.await.unwrap();
        eventually!(rig.node.unfinished().is_empty());
        eventually!(rig.b.db.run("select id from dtm_markers_v1").await == ["identity"]);
        drop(late);
        tokio::time::sleep(ms(300)).await;
    }
    assert!(rig.settle().await.is_empty());
}

#[tokio::test]
async fn the_late_commit_of_a_lone_writer_that_was_renamed_unseen_cannot_land() {
    for options in [Options::new(), Options::new().reuse_connections()] {
        let builder = Node::builder().call_timeout(ms(1500));
        let rig = Rig::on(Database::new("postgres").await, builder, options).await;
        rig.b.db.run(RENAMING_FUNCTION).await;
        // Right after another commit, the connection is reused.
        let first = rig.node.begin().await.unwrap();
        rig.b.execute(&first, "insert into t values (1)").await.unwrap();
        first.commit().await.unwrap();
        let txn = rig.node.begin().await.unwrap();
        rig.b.execute(&txn, "insert into t select 2 from rename()").await.unwrap();
        let (late, watcher) = (rig.b.proxy.trap("COMMIT", Fault::Hold), txn.clone());
        let _ = txn.end().await;
        assert!(!soon(watcher.outcome()).await.unwrap().is_commit());
        assert!(late.is_sprung());
        drop(late);
        tokio::time::sleep(ms(300)).await;
        assert_eq!(rig.b.db.ids().await, ["1"]);
    }
}

#[tokio::test]
async fn an_abort_finds_a_session_that_was_renamed_by_a_parameter_or_around_a_savepoint() {
    let rig = Rig::new("postgres").await;
    let Store::Postgres(b) = &*rig.b else { unreachable!() };
    let txn = rig.node.begin().await.unwrap();
    let rename = sqlx::query("select set_config($1, 'mine', true)").bind("application_name");
    rename.execute(b.on(&txn)).await.unwrap();
    txn.scope(undone(&rig.b, Path::Executor)).await.unwrap_err();
    let named = "select application_name from pg_stat_activity \
        where datname = current_database() and state = 'idle in transaction'";
    assert_says!(rig.b.db.run(named).await[0], "mine dtm1:");
}

#[tokio::test]
async fn a_read_only_transaction_that_was_made_writable_aborts() {
    for rig in [Rig::new("postgres").await, Rig::deciding("postgres").await] {
        for path in PATHS {
            let txn = rig.node.transaction().read_only().begin().await.unwrap();
            path.send(&rig.b, &txn, "set transaction read write; insert into t values (1)")
                .await
                .unwrap();
            assert_says!(aborted(txn.end().await), "made it writable");
        }
        assert!(rig.settle().await.is_empty());
    }
}

#[tokio::test]
async fn a_decider_behind_a_cancelled_statement_keeps_its_deadline() {
    let rig = Rig::deciding("postgres").await;
    let txn = rig.node.transaction().timeout(ms(2000)).begin().await.unwrap();
    rig.a.insert(&txn, 1).await.unwrap();
    rig.b.execute(&txn, "insert into t values (1)").await.unwrap();
    tokio::time::timeout(ms(100), rig.b.execute(&txn, "select pg_sleep(600)")).await.unwrap_err();
    assert_eq!(aborted(soon(txn.end()).await).kind(), AbortKind::Timeout);
}
