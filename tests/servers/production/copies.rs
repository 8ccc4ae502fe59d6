//! A promoted replica is the same store, and an older copy is not.

use std::process::Command;

use dtm_core::{Node, TxnState};
use dtm_rm::mysql::Options;
use dtm_tests::eventually;
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Database, Rig, Store};
use dtm_tests::server::{Server, as_user};

/// Stops `from`, gives its data to `to`, and starts both. As a replica does, `to` has an id of its own.
async fn copy(from: &mut Server, to: &mut Server) {
    from.stop().await;
    to.kill().await;
    std::fs::remove_dir_all(to.folder().join("data")).unwrap();
    let copied =
        Command::new("cp").arg("-a").arg(from.folder().join("data")).arg(to.folder()).status();
    assert!(copied.unwrap().success());
    let _ = std::fs::remove_file(to.folder().join("data/auto.cnf"));
    tokio::join!(from.restart(&[]), to.restart(&[]));
}

#[tokio::test]
async fn a_commit_waits_out_an_older_copy_and_finishes_on_a_promoted_one() {
    let (mut primary, mut other) =
        tokio::join!(Server::start("mariadb", &[]), Server::start("mariadb", &[]));
    let db = Database::on(&primary.url).await;
    let mut rig = Rig::on(db, Node::builder(), Options::new()).await.on_xa().await;
    copy(&mut primary, &mut other).await;
    let _held = rig.commit_owed_to_b(1).await;
    eventually!(rig.a.db.ids().await == ["1"]);
    rig.reopen().await;

    rig.b.proxy.point_at(other.address());
    rig.b.store = Store::declare(&rig.node, "b", &rig.b.url, 4).await.unwrap();
    let owed = || format!("{:?}", rig.node.unfinished());
    eventually!(owed().contains("older copy"), "{}", owed());
    assert_eq!(rig.node.unfinished()[0].state, TxnState::Committed);

    rig.reopen().await;
    copy(&mut primary, &mut other).await;
    rig.b.db.url =
        rig.b.db.url.replace(&primary.address().to_string(), &other.address().to_string());
    rig.b.store = Store::declare(&rig.node, "b", &rig.b.url, 4).await.unwrap();
    assert_eq!(rig.settle().await, ["1"]);
    let witnesses = "select id from dtm_markers_v1 where value = 'witness'";
    eventually!(rig.b.db.run(witnesses).await.is_empty());
}

#[tokio::test]
async fn a_user_who_may_write_to_a_replica_commits_no_branch_there() {
    let server = Server::start("mariadb", &[]).await;
    let db = Database { url: as_user(&Database::on(&server.url).await.url, "admin") };
    let mut rig = Rig::on(db, Node::builder(), Options::new()).await.on_xa().await;
    let _held = rig.commit_owed_to_b(1).await;
    rig.reopen().await;

    rig.b.db.run("set global read_only = 1").await;
    rig.b.store = Store::declare(&rig.node, "b", &rig.b.url, 4).await.unwrap();
    let owed = || format!("{:?}", rig.node.unfinished());
    eventually!(owed().contains("may be a replica"), "{}", owed());
    assert!(rig.b.db.ids().await.is_empty());

    rig.b.db.run("set global read_only = 0").await;
    assert_eq!(rig.settle().await, ["1"]);
}

#[tokio::test]
async fn a_commit_that_a_decider_has_made_waits_out_an_older_copy_too() {
    let check = async |kind, commit| {
        let (mut primary, mut other) =
            tokio::join!(Server::start(kind, &[]), Server::start(kind, &[]));
        let mut rig =
            Rig::on(Database::on(&primary.url).await, Node::builder(), Options::new()).await;
        let url = format!("sqlite:{}/lite.db?mode=rwc", rig.folder.path().display());
        let lite = Store::declare(&rig.node, "lite", &url, 1).await.unwrap();
        lite.send_plain("create table t (id int)").await.unwrap();
        copy(&mut primary, &mut other).await;
        let txn = rig.node.begin().await.unwrap();
        lite.insert(&txn, 1).await.unwrap();
        rig.insert(&txn, 1).await.unwrap();
        let trap = rig.b.proxy.trap(commit, Fault::Hold);
        assert!(txn.end_no_wait().await.unwrap().is_commit());
        trap.sprung().await;
        for address in [other.address(), primary.address()] {
            rig.reopen().await;
            rig.b.proxy.point_at(address);
            Store::declare(&rig.node, "lite", &url, 1).await.unwrap();
            rig.b.store = Store::declare(&rig.node, "b", &rig.b.url, 4).await.unwrap();
            rig.node.recover().await;
        }
        assert_eq!(rig.settle().await, ["1"], "{kind}");
    };
    tokio::join!(check("mariadb", "XA COMMIT"), check("postgres", "COMMIT PREPARED"));
}
