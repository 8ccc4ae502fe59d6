//! Servers that could split a commit are refused, unless the node accepts that risk.

use dtm_core::testing::TestNode;
use dtm_core::{Node, Risk};
use dtm_rm::postgres::Options;
use dtm_rm::redis::Redis;
use dtm_tests::rig::{Database, Store};
use dtm_tests::server::Server;
use dtm_tests::{assert_says, node, node_with};

const LOSS: Risk<'_> = Risk::LostCommits { store: "db" };

/// `declare` must fail with `cause`, but not where `risk` is accepted for this very store.
async fn is_refused<T>(
    cause: &str,
    risk: Risk<'_>,
    declare: impl AsyncFn(&Node) -> Result<T, dtm_core::Error>,
) {
    let other = Node::builder().accept(Risk::LostCommits { store: "other" });
    let Err(refusal) = declare(&node_with(other).await.1).await else { panic!("{cause}") };
    assert_says!(refusal, cause, &format!(".accept(Risk::{risk:?})"));
    declare(&node_with(Node::builder().accept(risk)).await.1).await.unwrap();
    declare(&TestNode::start().await.unwrap()).await.unwrap();
}

#[tokio::test]
async fn postgres_must_sync_unless_it_is_neon_or_only_read() {
    let mut server = Server::start("postgres", &["fsync=off"]).await;
    let db = Database::on(&server.url).await;
    is_refused("`fsync` is off", LOSS, async |node| Store::declare(node, "db", &db.url, 1).await)
        .await;
    let (_folder, node) = node().await;
    Store::declare_with(&node, "reader", &db.url, 1, Options::new().read_only()).await.unwrap();
    server.stop().await;
    server.restart(&["fsync=off", "synchronous_standby_names=walproposer"]).await;
    Store::declare(&node, "neon", &db.url, 1).await.unwrap();
}

#[tokio::test]
async fn mariadb_must_sync_show_its_sessions_and_undo_writes() {
    let server = Server::start("mariadb", &[]).await;
    let db = Database::on(&server.url).await;
    let declare = async |node: &Node| Store::declare(node, "db", &db.url, 1).await;
    for setting in ["sync_binlog", "innodb_flush_log_at_trx_commit"] {
        db.run(&format!("set global {setting} = 0")).await;
        is_refused(setting, LOSS, declare).await;
        db.run(&format!("set global {setting} = 1")).await;
    }
    db.run("create table old (n int) engine = MyISAM").await;
    is_refused("'old' is MyISAM", Risk::LastingWrites { store: "db" }, declare).await;
    db.run("drop table old; revoke process on *.* from app").await;
    is_refused("grant PROCESS", LOSS, declare).await;
    declare(&Node::new("plain")).await.unwrap();
}

#[tokio::test]
async fn redis_must_keep_what_it_has_acknowledged() {
    for (setting, cause) in
        [("appendonly=no", "appendonly"), ("maxmemory-policy=allkeys-lru", "eviction")]
    {
        let server = Server::start("redis", &[setting]).await;
        let client = redis::Client::open(&*server.url).unwrap();
        let connection = client.get_connection_manager().await.unwrap();
        is_refused(cause, LOSS, async |node| Redis::declare(node, "db", connection.clone()).await)
            .await;
    }
}

#[tokio::test]
async fn sqlite_must_sync_and_does_so_as_it_is_shipped() {
    use sqlx::sqlite::{SqliteConnectOptions, SqliteSynchronous::Normal};
    let (folder, node) = node().await;
    let shipped =
        SqliteConnectOptions::new().filename(folder.path().join("db")).create_if_missing(true);
    let hasty = sqlx::SqlitePool::connect_lazy_with(shipped.synchronous(Normal));
    let declare =
        async |node: &Node| dtm_rm::sqlite::Sqlite::declare(node, "db", hasty.clone()).await;
    is_refused("synchronous = full", LOSS, declare).await;

    let url = format!("sqlite:{}/db", folder.path().display());
    let store = Store::declare(&node, "db", &url, 1).await.unwrap();
    store.send_plain("create table t (id int)").await.unwrap();
    for sql in ["insert into t values (1)", "select id from t"] {
        let txn = node.begin().await.unwrap();
        store.execute(&txn, sql).await.unwrap();
        assert_eq!(store.execute(&txn, "pragma synchronous").await.unwrap(), ["3"]);
        txn.commit().await.unwrap();
        assert_eq!(store.send_plain("pragma synchronous").await.unwrap(), ["2"]);
    }
}

#[tokio::test]
async fn a_mark_in_the_inbox_is_durable_whatever_the_session_says() {
    let (node, db) = (Node::new("shop"), Database::new("postgres").await);
    db.run(&format!(
        "alter database {} set synchronous_commit = off; \
         create function f() returns trigger language plpgsql as $$ begin \
         insert into seen values (current_setting('synchronous_commit')); return null; end $$; \
         create table seen (setting text); \
         create constraint trigger f after insert on t initially deferred for each row execute function f()",
        db.name()
    ))
    .await;
    let store = Store::declare(&node, "db", &db.url, 1).await.unwrap();
    store.inbox("test").create_table().await.unwrap();
    for id in 0..2 {
        let txn = node.begin().await.unwrap();
        store.insert(&txn, id).await.unwrap();
        if id == 1 {
            assert!(store.inbox("test").mark(&txn, "message").await.unwrap());
        }
        txn.commit().await.unwrap();
    }
    assert_eq!(db.run("select setting from seen").await, ["off", "on"]);
}
