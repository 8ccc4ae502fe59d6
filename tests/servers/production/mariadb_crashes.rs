//! MariaDB and MySQL with a binary log, through crashes and closing connections.

use dtm_core::{Node, Xid};
use dtm_rm::mysql::Options;
use dtm_tests::mock::Mock;
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Database, Rig, Store};
use dtm_tests::server::Server;
use dtm_tests::{assert_says, eventually};

use crate::bank::Bank;

#[tokio::test]
async fn a_commit_alone_or_as_the_decider_outlives_the_server() {
    let mut server = Server::start("mariadb", &[]).await;
    for (is_xa, alone) in [(true, true), (false, true), (false, false)] {
        let rig = Rig::on(Database::on(&server.url).await, Node::builder(), Options::new()).await;
        let rig = if is_xa { rig.on_xa().await } else { rig };
        for id in 0..3 {
            let txn = rig.node.begin().await.unwrap();
            rig.b.insert(&txn, id).await.unwrap();
            match alone {
                true => drop(rig.a.db.run(&format!("insert into t values ({id})")).await),
                false => rig.a.insert(&txn, id).await.unwrap(),
            }
            txn.commit().await.unwrap();
        }
        server.kill().await;
        server.restart(&[]).await;
        rig.node.recover().await;
        assert_eq!(rig.settle().await, ["0", "1", "2"]);
    }
}

#[tokio::test]
async fn a_bank_whose_decider_crashes_finishes_and_agrees() {
    let mut server = Server::start("mariadb", &[]).await;
    let mut bank = Bank::init(&Database::on(&server.url).await.url, "postgres").await;
    bank.flags.push("--decider=from".into());
    let running = bank.run(600);
    for _ in 0..3 {
        bank.progress().await;
        server.kill().await;
        server.restart(&[]).await;
    }
    bank.progress().await;
    drop(running);
    bank.verify().await;
}

/// The server frees a closing session's statements after its user lock and before its branch.
#[tokio::test]
async fn a_branch_is_finished_only_once_its_closing_session_has_let_go() {
    let server = Server::start("mariadb", &[]).await;
    let rig = Rig::on(Database::on(&server.url).await, Node::builder(), Options::new())
        .await
        .on_xa()
        .await;
    let Store::MySql(b) = &*rig.b else { unreachable!() };
    let long = vec!["id + 1"; 4_000].join(", ");
    for id in 0..6 {
        let (txn, commits) = (rig.node.begin().await.unwrap(), id % 2 == 0);
        rig.insert(&txn, id).await.unwrap();
        for n in 0..100 {
            let sql = sqlx::AssertSqlSafe(format!("select {n} from t where id in ({long})"));
            sqlx::query(sql).execute(&mut *b.conn(&txn).await.unwrap()).await.unwrap();
        }
        let _cut = match commits {
            true => rig.b.proxy.trap("XA COMMIT", Fault::Cut),
            false => rig.b.proxy.trap("XA PREPARE", Fault::LoseReply),
        };
        assert_eq!(txn.end().await.unwrap().is_commit(), commits);
        assert_eq!(rig.settle().await.contains(&id.to_string()), commits);
        rig.b.db.run("select id from t for update nowait").await;
    }
}

#[tokio::test]
async fn another_server_with_the_same_path_and_database_is_not_the_same_store() {
    let mut server = Server::start("mariadb", &[]).await;
    let options = Options::new();
    let db = Database::named(&server.url, "shop").await;
    let mut rig = Rig::on(db, Node::builder(), options.clone()).await.on_xa().await;
    let _held = rig.commit_owed_to_b(1).await;
    rig.reopen().await;

    server.kill().await;
    let (data, aside) = (server.folder().join("data"), server.folder().join("aside"));
    std::fs::rename(&data, &aside).unwrap();
    server.restart(&[]).await;
    let other = Database::named(&server.url, "shop").await;
    let wrong = Store::declare_with(&rig.node, "b", &other.url, 2, options.clone()).await;
    assert_says!(wrong.err().expect("it was accepted"), "point it back");

    server.kill().await;
    std::fs::remove_dir_all(&data).unwrap();
    std::fs::rename(&aside, &data).unwrap();
    server.restart(&[]).await;
    rig.b.store = Store::declare_with(&rig.node, "b", &rig.b.db.url, 2, options).await.unwrap();
    assert_eq!(rig.settle().await, ["1"]);
}

#[tokio::test]
async fn work_from_before_the_store_had_an_id_in_a_table_is_still_its_own() {
    for has_table in [false, true] {
        let (db, (folder, node)) = (Database::new("mariadb").await, dtm_tests::node().await);
        if has_table {
            Store::declare(&Node::new("maker"), "b", &db.url, 1).await.unwrap();
        }
        // A store that only reads gives the identity that version 0.1 gave.
        Store::declare_with(&node, "b", &db.url, 1, Options::new().read_only()).await.unwrap();
        // After a crash in a run with a decider, the log waits for that same store.
        dtm_tests::rig::force_xa(&node, &folder).await;
        let _unfinished = node.begin().await.unwrap();
        dtm_core::testing::crash(&node);
        let node = Node::open(folder.path()).await.unwrap();
        let other = Store::declare(&node, "b", &Database::new("mariadb").await.url, 1).await;
        assert_says!(other.err().unwrap(), "point it back");
        Store::declare(&node, "b", &db.url, 1).await.unwrap();
    }
}

/// MySQL hides prepared branches from a user without `XA_RECOVER_ADMIN`.
#[tokio::test]
async fn a_decider_with_only_its_tables_finishes_a_branch_that_was_left_prepared() {
    let mut rig = Rig::deciding("mariadb").await;
    let (user, url) = rig.b.db.new_user().await;
    let rights = format!("select, insert, update, delete on {}.*", rig.b.db.name());
    rig.b.db.run(&format!("grant {rights} to {user}")).await;
    let (txn, log) = (rig.node.begin().await.unwrap(), rig.node.log_id());
    let own = Mock::new("own").on(&rig.node).await.join(&txn).await.unwrap().xid().to_string();
    let xid: Xid = own.replace(":own", ":b").parse().unwrap();
    let (global, branch) = xid.xa_parts();
    let id = format!("'{global}','{branch}',1685351729");
    txn.abort().await;
    rig.reopen().await;
    Mock::new("own").on(&rig.node).await;
    let work = format!("insert into dtm_markers_v1 values ('{xid}', 'commit')");
    rig.b.db.run(&format!("xa start {id}; {work}; xa end {id}; xa prepare {id}")).await;

    rig.b.store = Store::decider(&rig.node, "b", &url).await.unwrap();
    eventually!(rig.b.db.prepared(log).await.is_empty());
    rig.settle().await;
}

#[tokio::test]
async fn a_commit_that_reaches_a_lagging_replica_waits_for_the_primary() {
    let mut server = Server::start("mariadb", &[]).await;
    let builder = Node::builder().acknowledgement_timeout(dtm_tests::ms(500));
    let rig = Rig::on(Database::on(&server.url).await, builder, Options::new()).await.on_xa().await;
    let [data, primary, replica] =
        ["data", "primary", "replica"].map(|it| server.folder().join(it));
    server.kill().await;
    let copied = std::process::Command::new("cp").arg("-a").arg(&data).arg(&replica).status();
    assert!(copied.unwrap().success());
    server.restart(&[]).await;
    let held = rig.commit_owed_to_b(1).await;
    server.kill().await;
    drop(held);

    std::fs::rename(&data, &primary).and_then(|()| std::fs::rename(&replica, &data)).unwrap();
    server.restart(&["read-only=1"]).await;
    let waits = || rig.node.unfinished().pop().expect("the decision was dropped").to_string();
    eventually!(waits().contains("may be a replica"));
    server.kill().await;
    std::fs::rename(&data, &replica).and_then(|()| std::fs::rename(&primary, &data)).unwrap();
    server.restart(&[]).await;
    assert_eq!(rig.settle().await, ["1"]);
}
