//! SQLite with attached files, and with settings of the user's own.

use std::path::Path;

use dtm_core::Node;
use dtm_rm::sqlite::{Options, Sqlite};
use dtm_tests::mock::{Mock, work};
use dtm_tests::{assert_says, node};
use sqlx::sqlite::SqlitePoolOptions;
use sqlx::{AssertSqlSafe, raw_sql};

use crate::sqlite::send;

/// A database in `folder` that has `extra` attached, each with a table `t` and this journal mode.
pub async fn with_attached(node: &Node, folder: &Path, extra: &Path, modes: [&str; 2]) -> Sqlite {
    let setup = format!(
        "attach '{}' as extra; pragma main.journal_mode = {}; pragma extra.journal_mode = {}; \
         create table if not exists main.t (x); create table if not exists extra.t (x)",
        extra.display(),
        modes[0],
        modes[1],
    );
    let pool = SqlitePoolOptions::new().after_connect(move |db, _| {
        let setup = raw_sql(AssertSqlSafe(setup.clone())).execute(db);
        Box::pin(async { setup.await.map(drop) })
    });
    let pool = pool.connect_lazy(&format!("sqlite:{}/main?mode=rwc", folder.display())).unwrap();
    Sqlite::declare_with(node, "db", pool, Options::new().create_marker_table()).await.unwrap()
}

#[tokio::test]
async fn a_write_to_an_attached_file_decides_for_others_only_if_the_files_commit_together() {
    for (modes, together) in [
        (["wal", "wal"], false),
        (["wal", "delete"], false),
        (["delete", "wal"], false),
        (["delete", "delete"], true),
    ] {
        let (folder, node) = node().await;
        let db = with_attached(&node, folder.path(), &folder.path().join("extra"), modes).await;
        let other = Mock::new("other").on(&node).await;
        for (sql, alone, commits) in [
            ("insert into extra.t values (1)", false, together),
            ("insert into extra.t values (2)", true, true),
            ("insert into main.t select * from extra.t", false, true),
        ] {
            let txn = node.begin().await.unwrap();
            if !alone {
                work(&txn, &[&other]).await;
            }
            send(&db, &txn, sql).await.unwrap();
            match txn.commit().await {
                Ok(()) => assert!(commits, "{modes:?}: {sql}"),
                Err(error) if !commits => assert_says!(error, "`extra`", "journal_mode"),
                Err(error) => panic!("{modes:?}: {sql}: {error}"),
            }
        }
        let mode =
            sqlx::query_scalar::<_, String>("pragma extra.journal_mode").fetch_one(db.pool());
        assert_eq!(mode.await.unwrap(), modes[1]);
    }
}

#[tokio::test]
async fn a_pool_that_only_reads_stays_so() {
    let (folder, node) = node().await;
    let file = crate::sqlite::pool(&folder).await.connect_options();
    let options = (*file).clone().pragma("query_only", "on");
    let pool = SqlitePoolOptions::new().max_connections(1).connect_lazy_with(options);
    let db = Sqlite::declare_with(&node, "db", pool, Options::new().read_only()).await.unwrap();
    let txn = node.begin().await.unwrap();
    send(&db, &txn, "select * from t").await.unwrap();
    txn.commit().await.unwrap();
    assert_says!(raw_sql("delete from t").execute(db.pool()).await.unwrap_err(), "readonly");
}

#[tokio::test]
async fn an_immutable_attachment_stops_no_commit() {
    let (folder, node) = node().await;
    let path = folder.path().join("reference");
    let maker =
        sqlx::SqlitePool::connect_lazy(&format!("sqlite:{}?mode=rwc", path.display())).unwrap();
    raw_sql("create table t (x)").execute(&maker).await.unwrap();
    maker.close().await;
    let uri = format!("file:{}?mode=ro&immutable=1", path.display());
    let db = with_attached(&node, folder.path(), uri.as_ref(), ["wal", "delete"]).await;
    let (other, txn) = (Mock::new("other").on(&node).await, node.begin().await.unwrap());
    work(&txn, &[&other]).await;
    send(&db, &txn, "insert into main.t select count(*) from extra.t").await.unwrap();
    txn.commit().await.unwrap();
}
