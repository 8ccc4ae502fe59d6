//! Each case of `docs/runbook.md`, on real servers.

use std::fs;

use dtm_core::{Node, TxnId, Unsynced};
use dtm_net::Link;
use dtm_rm::sqlite::Sqlite;
use dtm_tests::mock::{Mock, work};
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Database, Rig, Store, pool};
use dtm_tests::server::Server;
use dtm_tests::site::{SECRET, Site};
use dtm_tests::{assert_says, eventually, ms, node_with};

use crate::{admin, brief, dtm, json, log};

/// A rig whose `b` is MariaDB, and prepares.
async fn preparing() -> Rig {
    let rig = Rig::with("mariadb", brief(), 4).await;
    declare_decider(&rig).await;
    rig
}

/// MariaDB uses XA only where another store may need to decide.
async fn declare_decider(rig: &Rig) {
    let pool = pool(&decider_url(rig), 1);
    sqlx::raw_sql("pragma journal_mode = wal").execute(&pool).await.unwrap();
    Sqlite::declare(&rig.node, "decider", pool).await.unwrap();
}

fn decider_url(rig: &Rig) -> String {
    format!("sqlite:{}/decider.db?mode=rwc", rig.folder.path().display())
}

/// Commits `row` in `a`, while `b` goes down with it prepared.
async fn half_commit(rig: &Rig, row: usize) -> TxnId {
    let txn = rig.node.begin().await.unwrap();
    rig.insert(&txn, row).await.unwrap();
    let (id, trap) = (txn.id(), rig.b.proxy.trap("XA COMMIT", Fault::Hold));
    let ending = tokio::spawn(txn.commit());
    trap.sprung().await;
    rig.b.proxy.set_down(true);
    ending.await.unwrap().unwrap();
    eventually!(rig.a.db.ids().await.contains(&row.to_string()));
    id
}

async fn crashed() -> (Rig, TxnId, String, String) {
    let rig = preparing().await;
    let id = half_commit(&rig, 1).await;
    dtm_core::testing::crash(&rig.node);
    let (log, urls) =
        (log(&rig.folder), format!("{} {} {}", rig.a.db.url, rig.b.db.url, decider_url(&rig)));
    (rig, id, log, urls)
}

async fn restart(rig: &mut Rig) {
    rig.node = brief().open(rig.folder.path()).await.unwrap();
    rig.a.store = Store::declare(&rig.node, "a", &rig.a.db.url, 4).await.unwrap();
    rig.b.store = Store::declare(&rig.node, "b", &rig.b.db.url, 4).await.unwrap();
    declare_decider(rig).await;
}

#[tokio::test]
async fn a_store_is_down() {
    let rig = preparing().await;
    let (id, admin) = (half_commit(&rig, 1).await, admin(&rig.node).await);
    eventually!(!rig.node.health().is_ok());
    assert_says!(dtm(1, format!("status {admin}")).await, "needs attention");
    assert_says!(dtm(0, format!("list {admin}")).await, id, "committed", "reconnect `b`");
    assert!(json(format!("show {id} {admin}")).await["last_error"].is_string());
    eventually!(rig.node.health().problems[0].starts_with("`b` is down"));
    assert_says!(dtm(0, format!("retry {admin}")).await, "0 finished, 1 still unfinished");
    rig.b.proxy.set_down(false);
    dtm(0, format!("retry {admin}")).await;
    assert_eq!(rig.settle().await, ["1"]);
    eventually!(rig.node.health().is_ok());
    dtm(0, format!("status {admin}")).await;
}

#[tokio::test]
async fn a_superior_is_lost_and_a_wrong_guess_is_damage() {
    let (root, (_folder, node), db) =
        (Site::new().await, node_with(brief()).await, Database::new("postgres").await);
    Link::builder().secret(SECRET).listen(&node, "127.0.0.1:0").await.unwrap();
    let (store, admin) =
        (Store::declare(&node, "db", &db.url, 2).await.unwrap(), admin(&node).await);
    let txn = root.node.begin().await.unwrap();
    let branch = node.start_branch::<Unsynced>(txn.add_branch().unwrap()).await.unwrap();
    store.insert(&branch, 1).await.unwrap();
    branch.leave();
    work(&txn, &[&root.store]).await;
    let (id, _vote) = (txn.id(), root.store.hold("prepare"));
    tokio::spawn(txn.end());
    eventually!(node.find(id).unwrap().state == dtm_core::TxnState::Prepared);
    dtm_core::testing::crash(&root.node);

    assert_says!(
        dtm(0, format!("show {id} {admin}")).await,
        "verdict of node",
        root.node.log_id(),
        "dtm resolve"
    );
    assert_says!(
        dtm(0, format!("resolve {id} --commit --yes {admin}")).await,
        "the commit is split"
    );
    eventually!(db.ids().await == ["1"]);
    let _root = root.restart().await;
    eventually!(!node.damage().is_empty());
    assert_says!(
        dtm(1, format!("status {admin}")).await,
        "forced one outcome",
        "operator with the dtm"
    );
    dtm(0, format!("forget {id} --damage --yes {admin}")).await;
    dtm(0, format!("status {admin}")).await;
}

#[tokio::test]
async fn the_log_is_lost() {
    let (rig, id, _, urls) = crashed().await;
    assert_says!(dtm(1, format!("doctor {urls}")).await, id, "another log", "compare the stores");
    dtm(0, format!("resolve {id} --commit --yes --store={}", rig.b.db.url)).await;
    assert_eq!(rig.b.db.ids().await, ["1"]);
}

#[tokio::test]
async fn the_log_is_restored_from_an_older_copy() {
    let mut rig = preparing().await;
    let (file, log) = (rig.folder.path().join("dtm.log"), log(&rig.folder));
    rig.node.shutdown().await;
    let backup = fs::read(&file).unwrap();
    rig.node = brief().open(rig.folder.path()).await.unwrap();
    rig.a.store = Store::declare(&rig.node, "a", &rig.a.url, 4).await.unwrap();
    rig.b.store = Store::declare(&rig.node, "b", &rig.b.url, 4).await.unwrap();
    declare_decider(&rig).await;
    let id = half_commit(&rig, 1).await;
    dtm_core::testing::crash(&rig.node);
    fs::write(&file, backup).unwrap();

    restart(&mut rig).await;
    let admin = admin(&rig.node).await;
    assert_says!(dtm(1, format!("status {admin}")).await, "cannot judge 1");
    assert_says!(
        dtm(1, format!("doctor {log} {}", rig.b.db.url)).await,
        "declared as `b`",
        "older copy"
    );
    dtm(0, format!("resolve {id} --commit --yes {admin}")).await;
    assert_eq!(rig.settle().await, ["1"]);
}

#[tokio::test]
async fn the_log_is_damaged() {
    let (mut rig, id, log, urls) = crashed().await;
    assert_says!(dtm(5, format!("log salvage --yes {log}")).await, "not damaged");
    let file = rig.folder.path().join("dtm.log");
    let mut bytes = fs::read(&file).unwrap();
    for at in 0..bytes.len().min(4096) {
        if bytes[at..].starts_with(&id.to_bytes()) {
            bytes[at] ^= 1;
        }
    }
    fs::write(&file, &bytes).unwrap();
    assert_says!(Node::open(rig.folder.path()).await.unwrap_err(), "dtm log salvage");
    assert_says!(dtm(1, format!("log verify {log}")).await, "damaged at offset");
    let salvage = dtm(0, format!("log salvage --yes {log}")).await;
    let original = salvage.split("original as ").nth(1).unwrap().split(". ").next().unwrap();
    assert!(fs::read(original).unwrap() == bytes);
    dtm(0, format!("log verify {log}")).await;

    assert_says!(
        dtm(1, format!("doctor --finish --yes {log} {urls}")).await,
        id,
        "cannot judge it"
    );
    dtm(0, format!("resolve {id} --commit --yes {log} --store={}", rig.b.db.url)).await;
    restart(&mut rig).await;
    assert_eq!(rig.settle().await, ["1"]);
}

#[tokio::test]
async fn a_salvage_replays_no_staged_work_whose_end_may_be_lost() {
    let ((folder, node), b) = (node_with(brief()).await, Mock::new("b"));
    b.next("prepare", dtm_tests::mock::Act::Stage(b"old".into()));
    let txn = node.begin().await.unwrap();
    work(&txn, &[&Mock::new("a").on(&node).await, &b.on(&node).await]).await;
    let (id, log, file) = (txn.id(), log(&folder), folder.path().join("dtm.log"));
    txn.commit().await.unwrap();
    node.shutdown().await;
    let mut bytes = fs::read(&file).unwrap();
    let end = bytes[..4096].windows(16).rposition(|it| it == id.to_bytes()).unwrap();
    bytes[end] ^= 1;
    fs::write(&file, bytes).unwrap();
    dtm(0, format!("log salvage --yes {log}")).await;

    let (node, calls) = (brief().open(folder.path()).await.unwrap(), b.calls().len());
    b.on(&node).await;
    tokio::time::sleep(ms(100)).await;
    assert_eq!(b.calls().len(), calls);
    let admin = admin(&node).await;
    assert_says!(dtm(0, format!("show {id} {admin}")).await, "salvage may have lost its end");
    dtm(0, format!("forget {id} --yes {admin}")).await;
    eventually!(node.unfinished().is_empty());
}

#[tokio::test]
async fn a_node_is_moved_and_retired() {
    let (rig, id, old, urls) = crashed().await;
    let moved = tempfile::tempdir().unwrap();
    dtm(0, format!("log move {} {old}", moved.path().display())).await;
    assert_says!(Node::open(rig.folder.path()).await.unwrap_err(), "was moved to");
    let log = log(&moved);
    assert_says!(
        dtm(1, format!("doctor {log} {urls}")).await,
        id.to_string().replace('-', ""),
        "this log",
        "it is committed"
    );
    dtm(5, format!("doctor --finish {log} {urls}")).await;
    dtm(0, format!("doctor --finish --yes {log} {urls}")).await;
    assert_eq!(rig.b.db.ids().await, ["1"]);
    dtm(0, format!("status {log}")).await;
}

#[tokio::test]
async fn the_doctor_names_bad_settings_and_asks_a_decider() {
    let server = Server::start("postgres", &["max_prepared_transactions=0", "fsync=off"]).await;
    assert_says!(dtm(1, format!("doctor {}", server.url)).await, "fsync");

    let risk = dtm_core::Risk::LostCommits { store: "decider" };
    let (folder, node) = node_with(brief().accept(risk)).await;
    let (decider, other) = (Database::on(&server.url).await, Database::new("postgres").await);
    let other = dtm_tests::rig::Side::new(&node, "other", other, 2).await;
    let txn = node.begin().await.unwrap();
    Store::decider(&node, "decider", &decider.url).await.unwrap().insert(&txn, 1).await.unwrap();
    other.insert(&txn, 1).await.unwrap();
    let trap = other.proxy.trap("COMMIT PREPARED", Fault::Hold);
    assert!(txn.end_no_wait().await.unwrap().is_commit());
    dtm_core::testing::crash(&node);
    trap.sprung().await;
    other.proxy.set_down(true);
    let both = format!("{} {} {}", log(&folder), other.db.url, decider.url);
    assert_says!(dtm(1, format!("doctor {}", log(&folder))).await, "`other` may have work");
    assert_says!(dtm(1, format!("status {}", log(&folder))).await, "has not been recovered");
    dtm(5, format!("doctor --finish --yes {both} {}", other.db.url)).await;
    dtm(4, format!("resolve ffff --abort --yes {} --store={}", log(&folder), other.db.url)).await;
    assert_says!(dtm(1, format!("doctor {both}")).await, "it is in doubt", "fsync");
    dtm(1, format!("doctor --finish --yes {both}")).await;
    assert_eq!(other.db.ids().await, ["1"]);
}

#[tokio::test]
async fn a_decider_is_gone_for_good() {
    let mut rig = Rig::deciding("postgres").await;
    let txn = rig.node.begin().await.unwrap();
    rig.insert(&txn, 1).await.unwrap();
    let trap = rig.b.proxy.trap("dtm_markers_v1", Fault::Hold);
    tokio::spawn(txn.end());
    trap.sprung().await;
    dtm_core::testing::crash(&rig.node);
    rig.b.proxy.set_down(true);

    rig.node = brief().open(rig.folder.path()).await.unwrap();
    Store::declare(&rig.node, "a", &rig.a.db.url, 4).await.unwrap();
    let (admin, id) = (admin(&rig.node).await, rig.node.log_id());
    assert_says!(dtm(1, format!("status {admin}")).await, "forget --store");
    assert_eq!(rig.a.db.prepared(id).await.len(), 1);
    dtm(0, format!("resolve {} --abort --yes {admin}", rig.node.unfinished()[0].id)).await;
    dtm(0, format!("forget --store b --yes {admin}")).await;
    eventually!(rig.a.db.prepared(id).await.is_empty());
    assert!(rig.a.db.ids().await.is_empty());
}
