//! Which markers are written, and how those of nodes with no log go.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use dtm_core::{LogId, Node};
use dtm_rm::mysql::MySql;
use dtm_rm::sqlite::Sqlite;
use dtm_tests::mock::{Mock, work};
use dtm_tests::proxy::{Fault, Proxy};
use dtm_tests::rig::{Database, Store, pool};
use dtm_tests::{assert_says, node};
use sqlx::mysql::MySqlPoolOptions;
use sqlx::{AssertSqlSafe, query_scalar, raw_sql};

use crate::sqlite::send;

fn marker(hours_old: u64, log: &str) -> String {
    let began = SystemTime::now() - Duration::from_secs(hours_old * 3600);
    let ms = began.duration_since(UNIX_EPOCH).unwrap().as_millis();
    format!("dtm1:{ms:012x}{:020}:{log:1<24}:{:016}:db", 7, 0)
}

#[tokio::test]
async fn a_node_with_no_log_removes_those_that_its_kind_left_a_day_ago() {
    let (db, folder) = (Database::new("mariadb").await, tempfile::tempdir().unwrap());
    let (node, file) = (Node::new("shop"), crate::sqlite::pool(&folder).await);
    Store::declare(&node, "db", &db.url, 1).await.unwrap();
    Sqlite::declare(&node, "file", file.clone()).await.unwrap();
    let ids = [marker(25, LogId::WITHOUT_LOG), marker(25, "1"), marker(23, LogId::WITHOUT_LOG)];
    for id in &ids {
        let insert = format!("insert into dtm_markers_v1 values ('{id}', 'commit')");
        db.run(&insert).await;
        raw_sql(AssertSqlSafe(insert)).execute(&file).await.unwrap();
    }
    node.recover().await;
    let left = "select id from dtm_markers_v1 where value = 'commit' order by id";
    assert_eq!(db.run(left).await, ids[1..]);
    assert_eq!(query_scalar::<_, String>(left).fetch_all(&file).await.unwrap(), ids[1..]);
}

#[tokio::test]
async fn such_a_node_trusts_the_absence_of_a_marker_for_twelve_hours() {
    for (hours, told) in [(11, "aborted"), (13, "in doubt")] {
        let (node, db) = (Node::new("shop"), Database::new("mariadb").await);
        let (proxy, url) = Proxy::for_url(&db.url).await;
        let later = MySqlPoolOptions::new().after_connect(move |connection, _| {
            let set = format!("set timestamp = unix_timestamp() + {hours} * 3600");
            Box::pin(async { raw_sql(AssertSqlSafe(set)).execute(connection).await.map(drop) })
        });
        let rows = MySql::declare(&node, "db", later.connect_lazy(&url).unwrap()).await.unwrap();
        let txn = node.begin().await.unwrap();
        raw_sql("insert into t (id) values (1)").execute(rows.on(&txn)).await.unwrap();
        let _cut = proxy.trap("'commit')", Fault::Cut);
        assert_says!(txn.commit().await.unwrap_err(), told);
    }
}

#[tokio::test]
async fn sqlite_writes_none_if_it_only_read_and_loses_no_kind_of_write() {
    for journal in ["delete", "wal"] {
        let (folder, node) = node().await;
        let file = pool(&format!("sqlite:{}/db?mode=rwc", folder.path().display()), 2);
        let setup = format!("pragma journal_mode = {journal}; create table t (id int)");
        raw_sql(AssertSqlSafe(setup)).execute(&file).await.unwrap();
        let db = Sqlite::declare(&node, "db", file.clone()).await.unwrap();
        let other = Mock::new("other").on(&node).await;
        let commit = async |sql: &str, is_alone: bool| {
            let txn = node.begin().await.unwrap();
            if !is_alone {
                work(&txn, &[&other]).await;
            }
            let rows = send(&db, &txn, sql).await.unwrap();
            txn.commit().await.map(|()| rows).unwrap()
        };

        let mut reader = file.begin().await.unwrap();
        raw_sql("select * from t").execute(&mut *reader).await.unwrap();
        for is_alone in [true, false] {
            commit("select * from t", is_alone).await;
        }
        reader.rollback().await.unwrap();
        assert_eq!(commit("select * from dtm_markers_v1", true).await, 1);

        for (write, read) in [
            ("insert into t values (1)", "select * from t"),
            ("create view v as select 1", "select * from v"),
            ("pragma user_version = 7", "select 1 from pragma_user_version where user_version = 7"),
        ] {
            commit(write, false).await;
            assert_eq!(commit(read, true).await, 1, "{journal}: {write}");
        }
        let mode = query_scalar::<_, String>("pragma journal_mode").fetch_one(&file);
        assert_eq!(mode.await.unwrap(), journal);
    }
}

#[tokio::test]
async fn removing_witnesses_does_not_wait_for_a_prepared_branch() {
    let rig = dtm_tests::rig::Rig::new("xa").await;
    for id in 0..40 {
        let txn = rig.node.begin().await.unwrap();
        rig.insert(&txn, id).await.unwrap();
        txn.commit().await.unwrap();
    }
    let held = rig.commit_owed_to_b(40).await;
    for report in rig.node.recover().await {
        assert_eq!(report.error, None);
    }
    let witnesses = "select count(*) from dtm_markers_v1 where value = 'witness'";
    assert_eq!(rig.b.db.run(witnesses).await, ["0"]);
    drop(held);
    assert_eq!(rig.settle().await.len(), 41);
}
