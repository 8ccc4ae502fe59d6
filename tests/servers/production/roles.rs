//! Applications that take roles, and users that come and go.

use dtm_core::Node;
use dtm_rm::postgres::{Options, Postgres};
use dtm_tests::drivers::Driver;
use dtm_tests::mock::{Mock, work};
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Database, Rig, Store, decider};
use dtm_tests::server::is_oracle;
use dtm_tests::{aborted, assert_says, eventually, ms, node, soon};

/// Makes a role that `member` may take, and that may write to `t` alone. Its name needs quoting.
async fn tenant(db: &Database, member: &str) -> String {
    let role = format!("\"Tenant's {:x}\"", fastrand::u32(..));
    let rights = format!("grant select, insert on t to {role}; grant {role} to {member}");
    db.run(&format!("create role {role}; {rights}")).await;
    role
}

/// Leaves `work` prepared in `db` by the user at `url`, with no decision, and crashes.
async fn orphan(db: &Database, url: &str, work_there: &str) -> (tempfile::TempDir, Node) {
    let ((folder, node), stuck) = (node().await, Mock::new("stuck"));
    let (store, txn) =
        (Store::declare(&node, "db", url, 1).await.unwrap(), node.begin().await.unwrap());
    store.send(&txn, work_there).await.unwrap();
    work(&txn, &[&stuck.on(&node).await]).await;
    let _never = stuck.hold("prepare");
    tokio::spawn(txn.end());
    eventually!(db.prepared(node.log_id()).await.len() == 1);
    dtm_core::testing::crash(&node);
    let node = Node::builder().recovery_interval(ms(200)).open(folder.path()).await.unwrap();
    (folder, node)
}

#[tokio::test]
async fn work_under_another_role_commits_and_leaves_the_session_its_own() {
    for options in [Options::new(), decider()] {
        let rig = Rig::on(Database::new("postgres").await, Node::builder(), options).await;
        let role = tenant(&rig.b.db, "app").await;
        let check = "create function same_role() returns trigger language plpgsql as \
            'begin assert current_user <> session_user; return null; end'; \
            create constraint trigger c after insert on t initially deferred \
            for each row when (new.id >= 0) execute function same_role()";
        rig.b.db.run(check).await;
        // Diesel needs the connection for one more message after the prepare.
        let cut = (Driver::chosen() != Driver::Diesel).then_some(Fault::CutClient);
        for (id, fault) in [None, cut, None].into_iter().enumerate() {
            let txn = rig.node.begin().await.unwrap();
            rig.b.send(&txn, &format!("set local role {role}")).await.unwrap();
            rig.insert(&txn, id).await.unwrap();
            let _trap = fault.map(|fault| rig.b.proxy.trap("PREPARE TRANSACTION", fault));
            txn.commit().await.unwrap();
            eventually!(rig.b.db.ids().await.len() == id + 1, "{:?}", rig.node.unfinished());
            assert_eq!(rig.b.send_plain("select current_user").await.unwrap(), ["app"]);
        }
        assert_eq!(rig.settle().await.len(), 3);
    }
}

#[tokio::test]
async fn a_pool_that_takes_a_role_can_still_end_its_sessions() {
    let (db, (_folder, node)) = (Database::new("postgres").await, node().await);
    let (user, url) = db.new_user().await;
    let role = tenant(&db, &user).await;
    db.run(&format!("alter role {user} set role = {role}")).await;
    let store = Postgres::declare(&node, "db", dtm_tests::rig::pool(&url, 2)).await.unwrap();
    let txn = node.transaction().timeout(ms(500)).begin().await.unwrap();
    let mut conn = store.conn(&txn).await.unwrap();
    soon(sqlx::raw_sql("select pg_sleep(600)").execute(&mut *conn)).await.unwrap_err();
    drop(conn);
    aborted(txn.end().await);
}

#[tokio::test]
async fn the_next_user_finishes_what_the_last_one_left_or_names_the_remedy() {
    let db = Database::new("postgres").await;
    let ((first, first_url), (second, second_url)) = tokio::join!(db.new_user(), db.new_user());
    let role = tenant(&db, &format!("{first}, {second}")).await;

    let shared = format!("set local role {role}; insert into t values (1)");
    let (_folder, node) = orphan(&db, &first_url, &shared).await;
    Store::declare(&node, "db", &second_url, 1).await.unwrap();
    assert!(db.prepared(node.log_id()).await.is_empty());

    let (_folder, node) = orphan(&db, &first_url, "insert into t values (2)").await;
    let store = Store::declare(&node, "db", &second_url, 1).await.unwrap();
    let remedy = format!("GRANT {first} TO {second}");
    assert_says!(node.recovery_reports()[0].error.as_ref().unwrap(), remedy);
    let txn = node.begin().await.unwrap();
    store.insert(&txn, 3).await.unwrap();
    txn.commit().await.unwrap();
    db.run(&remedy).await;
    eventually!(db.prepared(node.log_id()).await.is_empty());
    assert_eq!(db.ids().await, ["3"]);
}

#[tokio::test]
async fn a_mariadb_decider_writes_its_marker_whichever_role_is_taken() {
    let rig = Rig::deciding("mariadb").await;
    let (db, (user, url)) = (&rig.b.db, rig.b.db.new_user().await);
    let (usual, tenant) = (format!("usual_{user}"), format!("tenant_{user}"));
    let default = if is_oracle() { "to" } else { "for" };
    let sql = format!(
        "create role {usual}; create role {tenant}; grant {usual} to {user}; \
         grant {tenant} to {user}; grant select, insert on t to {user}; \
         grant select, insert, update, delete on dtm_markers_v1 to {usual}; \
         set default role {usual} {default} {user}"
    );
    db.run(&sql).await;
    let store = Store::decider(&rig.node, "c", &url).await.unwrap();
    let txn = rig.node.begin().await.unwrap();
    store.send(&txn, &format!("set role {tenant}")).await.unwrap();
    store.insert(&txn, 1).await.and(rig.a.insert(&txn, 1).await).unwrap();
    txn.commit().await.unwrap();
    assert_eq!(rig.settle().await, ["1"]);
}
