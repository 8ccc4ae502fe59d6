//! SQLite as a decider.

use dtm_core::rm::Declared;
use dtm_core::{AbortKind, Node, TxnRef};
use dtm_rm::sqlite::{Options, Sqlite};
use dtm_tests::mock::{Mock, work};
use dtm_tests::{aborted, assert_says, ms, node, soon};
use sqlx::{AssertSqlSafe, Connection, Row, SqlitePool, raw_sql};
use tempfile::TempDir;

pub async fn pool(folder: &TempDir) -> SqlitePool {
    let pool = dtm_tests::rig::pool(&format!("sqlite:{}/db?mode=rwc", folder.path().display()), 1);
    let schema = "pragma journal_mode = wal; create table if not exists t (id int primary key, \
        parent int references t deferrable initially deferred)";
    raw_sql(schema).execute(&pool).await.unwrap();
    pool
}

pub async fn send(db: &Sqlite, txn: &TxnRef, sql: &str) -> anyhow::Result<usize> {
    let mut conn = db.conn(txn).await?;
    Ok(raw_sql(AssertSqlSafe(sql.to_owned())).fetch_all(&mut *conn).await?.len())
}

async fn setup() -> (TempDir, Node, Sqlite, Declared<Mock>) {
    let ((folder, node), options) = (node().await, Options::new().create_marker_table());
    let db = Sqlite::declare_with(&node, "db", pool(&folder).await, options).await.unwrap();
    let other = Mock::new("other").on(&node).await;
    (folder, node, db, other)
}

async fn ids(db: &Sqlite) -> Vec<i64> {
    let rows = raw_sql("select id from t order by id").fetch_all(db.pool()).await.unwrap();
    rows.iter().map(|row| row.get(0)).collect()
}

#[tokio::test]
async fn after_a_rollback_of_its_own_no_statement_runs_outside_the_transaction() {
    let (_folder, node, db, other) = setup().await;
    for ender in ["insert or rollback into t values (1, null)", "rollback", "commit"] {
        let txn = node.begin().await.unwrap();
        work(&txn, &[&other]).await;
        send(&db, &txn, "insert into t values (1, null)").await.unwrap();
        let _ = send(&db, &txn, ender).await;
        for later in ["insert into t values (2, null)", "select * from t", "create table u (x)"] {
            assert!(send(&db, &txn, later).await.is_err(), "{later} ran after {ender}");
        }
        let _ = send(&db, &txn, "begin").await;
        let id = txn.id();
        assert_says!(aborted(txn.end().await), "SQLite rolled it back");
        assert!(ids(&db).await.is_empty() && !other.has(id));
    }
    raw_sql("insert into t values (7, null)").execute(db.pool()).await.unwrap();
    assert_eq!(ids(&db).await, [7]);
}

#[tokio::test]
async fn a_deferred_constraint_aborts_and_savepoints_undo_their_part() {
    let (_folder, node, db, other) = setup().await;
    let txn = node.begin().await.unwrap();
    work(&txn, &[&other]).await;
    send(&db, &txn, "insert into t values (1, 9)").await.unwrap();
    assert_eq!(aborted(txn.end().await).kind(), AbortKind::Integrity);

    let txn = node.begin().await.unwrap();
    let twice = "insert into t values (2, null); insert into t values (2, null)";
    txn.savepoint(send(&db, &txn, twice)).await.unwrap_err();
    let mut conn = db.conn(&txn).await.unwrap();
    let mut inner = conn.begin().await.unwrap();
    raw_sql("insert into t values (3, null)").execute(&mut *inner).await.unwrap();
    inner.commit().await.unwrap();
    drop(conn);
    txn.commit().await.unwrap();
    assert_eq!(ids(&db).await, [3]);
}

#[tokio::test]
async fn a_timeout_stops_an_endless_statement_and_a_reader_needs_no_turn() {
    let (folder, node, db, _) = setup().await;
    let reader =
        Sqlite::declare_with(&node, "reader", pool(&folder).await, Options::new().read_only());
    let reader = reader.await.unwrap();
    let txn = node.transaction().timeout(ms(500)).begin().await.unwrap();
    let endless = "insert into t values (1, null); \
        with recursive n(x) as (select 1 union all select x + 1 from n) select count(*) from n";
    soon(send(&db, &txn, endless)).await.unwrap_err();
    assert_eq!(aborted(txn.end().await).kind(), AbortKind::Timeout);

    let (writing, reading) = (node.begin().await.unwrap(), node.begin().await.unwrap());
    send(&db, &writing, "insert into t values (2, null)").await.unwrap();
    assert_eq!(send(&reader, &reading, "select * from t").await.unwrap(), 0);
    assert_says!(send(&reader, &reading, "delete from t").await.unwrap_err(), "readonly");
    reading.commit().await.and(writing.commit().await).unwrap();
    raw_sql("insert into t values (3, null)").execute(reader.pool()).await.unwrap();
    assert_eq!(ids(&db).await, [2, 3]);
}

#[tokio::test]
async fn a_write_that_a_virtual_table_still_buffers_is_committed() {
    let (_folder, node, db, other) = setup().await;
    let index = "create virtual table words using fts5 (text, content = '', columnsize = 0)";
    raw_sql(index).execute(db.pool()).await.unwrap();
    for id in [1, 2] {
        let txn = node.begin().await.unwrap();
        send(&db, &txn, &format!("insert into words (rowid, text) values ({id}, 'a')"))
            .await
            .unwrap();
        if id == 2 {
            work(&txn, &[&other]).await;
        }
        txn.commit().await.unwrap();
        let found = raw_sql("select rowid from words ('a')").fetch_all(db.pool()).await.unwrap();
        assert_eq!(found.len(), id);
    }
}
