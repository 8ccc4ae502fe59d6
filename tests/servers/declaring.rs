//! What `declare` checks, and the stores' options.

use dtm_core::{FullText, Isolation};
use dtm_tests::rig::{Database, Rig, Store};
use dtm_tests::{assert_says, node};

#[tokio::test]
async fn a_missing_right_is_named_and_plain_users_need_no_other() {
    let (_folder, node) = node().await;
    let (pg, maria) = (Database::new("postgres").await, Database::new("mariadb").await);
    let ((pg_user, pg_url), (maria_user, maria_url)) =
        tokio::join!(pg.new_user(), maria.new_user());
    pg.run(&format!("grant insert on t to {pg_user}; revoke select on pg_locks from public")).await;
    let listing = if dtm_tests::server::is_oracle() { ", XA_RECOVER_ADMIN" } else { "" };
    maria
        .run(&format!(
            "grant insert on t to {maria_user}; grant process{listing} on *.* to {maria_user}"
        ))
        .await;
    let refused = Store::declare(&node, "b", &maria_url, 2).await.err().unwrap().full_text();
    maria.run(&refused[refused.find("CREATE TABLE dtm_").unwrap()..]).await;
    maria
        .run(&format!("grant select, insert, update, delete on dtm_markers_v1 to {maria_user}"))
        .await;
    let refused = Store::declare(&node, "a", &pg_url, 2).await.err().unwrap();
    assert_says!(refused, "GRANT SELECT ON pg_locks");
    assert!(!format!("{refused} {refused:?}").contains("secret"));

    pg.run("grant select on pg_locks to public").await;
    let a = Store::declare(&node, "a", &pg_url, 2).await.unwrap();
    let b = Store::declare(&node, "b", &maria_url, 2).await.unwrap();
    let txn = node.begin().await.unwrap();
    a.insert(&txn, 1).await.and(b.insert(&txn, 1).await).unwrap();
    txn.commit().await.unwrap();
    assert_eq!([pg.ids().await, maria.ids().await], [["1"]; 2]);
}

#[tokio::test]
async fn isolation_and_read_only_reach_the_server_and_do_not_stick() {
    let rig = Rig::with("mariadb", dtm_core::Node::builder(), 1).await;
    let mut writer = rig.b.db.client().await;
    writer.send("begin; insert into t (id) values (9)").await.unwrap();
    let builder = rig.node.transaction().isolation(Isolation::ReadUncommitted).read_only();
    let txn = builder.begin().await.unwrap();
    let level = rig.a.send(&txn, "show transaction_isolation").await.unwrap();
    assert_eq!(level, ["read uncommitted"]);
    assert_eq!(rig.b.send(&txn, "select id from t").await.unwrap(), ["9"]);
    assert_says!(rig.b.insert(&txn, 1).await.unwrap_err(), "READ ONLY");
    assert_says!(rig.a.insert(&txn, 1).await.unwrap_err(), "read-only");
    txn.abort().await;
    drop(writer);
    rig.settle().await;
}

#[tokio::test]
async fn a_server_that_is_down_is_named_as_the_cause_and_not_the_pool() {
    let (server, (_folder, node)) =
        (dtm_tests::server::Server::start("postgres", &[]).await, dtm_tests::node().await);
    server.kill().await;
    let pool = sqlx::pool::PoolOptions::new().acquire_timeout(dtm_tests::ms(100));
    let declared =
        dtm_rm::postgres::Postgres::declare(&node, "db", pool.connect_lazy(&server.url).unwrap());
    assert_says!(declared.await.unwrap_err(), "`db`", "refused");
}
