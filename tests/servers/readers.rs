//! A store that has only read or locked lets go after the others have committed.

use dtm_core::{Node, NodeBuilder};
use dtm_rm::postgres::Options;
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Database, Rig, Side, Store, decider};
use dtm_tests::{PATIENCE, eventually, ms, soon, waits};

const LOCK: &str = "select id from t where id = 0 for update";

fn patient() -> NodeBuilder {
    Node::builder().acknowledgement_timeout(PATIENCE)
}

/// Takes `lock` in `b`, and requires that `probe` fails there until the write to `a` has committed.
async fn holds(rig: &Rig, lock: &str, probe: &str) {
    let is_free = async || rig.b.db.client().await.send(probe).await.is_ok();
    for is_lent in [false, true] {
        let txn = rig.node.begin().await.unwrap();
        if is_lent { rig.b.send(&txn, lock).await } else { rig.b.execute(&txn, lock).await }
            .unwrap();
        rig.a.insert(&txn, fastrand::usize(1..1 << 30)).await.unwrap();
        let commit = rig.a.proxy.trap("COMMIT PREPARED", Fault::Hold);
        let watch = async {
            commit.sprung().await;
            assert!(!is_free().await, "{lock}, lent: {is_lent}");
            drop(commit);
        };
        tokio::join!(txn.commit(), watch).0.unwrap();
        eventually!(is_free().await);
    }
    assert_eq!(rig.node.damage(), []);
}

#[tokio::test]
async fn a_lock_in_postgres_outlasts_the_other_stores_commit() {
    let advisory = "select 1 / pg_try_advisory_xact_lock(7)::int";
    for options in [Options::new(), decider(), Options::new().read_only()] {
        let db = Database::new("postgres").await;
        db.run("insert into t values (0)").await;
        let rig = Rig::on(db, patient(), options.clone()).await;
        holds(&rig, "select pg_advisory_xact_lock(7)", advisory).await;
        if options != Options::new().read_only() {
            holds(&rig, LOCK, &format!("{LOCK} nowait")).await;
        }
    }
}

#[tokio::test]
async fn a_lock_in_mariadb_outlasts_the_other_stores_commit() {
    for kind in ["mariadb", "xa"] {
        let rig = Rig::with(kind, patient(), 2).await;
        rig.b.db.run("insert into t (id) values (0)").await;
        holds(&rig, LOCK, &format!("{LOCK} nowait")).await;
    }
}

#[tokio::test]
async fn sqlite_and_the_key_value_store_keep_their_locks_too() {
    let rig = Rig::with("postgres", patient(), 2).await;
    let lite = Store::Sqlite(crate::executor::sqlite(&rig.node, &rig.folder).await);
    let kv = dtm_rm::kv::Kv::declare(&rig.node, "kv", rig.folder.path().join("kv")).await.unwrap();
    let (txn, other) = (rig.node.begin().await.unwrap(), rig.node.begin().await.unwrap());
    lite.execute(&txn, "select id from t").await.unwrap();
    kv.get_for_update(&txn, "key").await.unwrap();
    rig.a.insert(&txn, 1).await.unwrap();
    let commit = rig.a.proxy.trap("COMMIT PREPARED", Fault::Hold);
    let watch = async {
        commit.sprung().await;
        assert!(waits(lite.execute(&other, "select id from t")).await);
        assert!(waits(kv.get_for_update(&other, "key")).await);
        drop(commit);
    };
    tokio::join!(txn.commit(), watch).0.unwrap();
    let next = rig.node.begin().await.unwrap();
    other.abort().await;
    soon(lite.execute(&next, "select id from t")).await.unwrap();
    soon(kv.get_for_update(&next, "key")).await.unwrap();
}

#[tokio::test]
async fn a_store_that_is_down_keeps_a_readers_lock_only_for_a_while() {
    let builder = Node::builder().acknowledgement_timeout(ms(300));
    let rig = Rig::with("postgres", builder, 2).await;
    rig.b.db.run("insert into t values (0)").await;
    let txn = rig.node.begin().await.unwrap();
    rig.b.send(&txn, LOCK).await.unwrap();
    rig.a.insert(&txn, 1).await.unwrap();
    let _commit = rig.a.proxy.trap("COMMIT PREPARED", Fault::Hold);
    txn.commit().await.unwrap();
    soon(rig.b.db.run(LOCK)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_in_one_store_guards_a_counter_in_another_with_no_log() {
    let node = Node::new("shop");
    let a = Side::new(&node, "a", Database::new("postgres").await, 4).await;
    let b = Side::new(&node, "b", Database::new("postgres").await, 4).await;
    for side in [&a, &b] {
        side.db.run("insert into t values (0)").await;
    }
    let count = async |_| {
        for _ in 0..25 {
            let txn = node.begin().await.unwrap();
            a.execute(&txn, LOCK).await.unwrap();
            let n = b.execute(&txn, "select n + 1 from t").await.unwrap().remove(0);
            b.execute(&txn, &format!("update t set n = {n}")).await.unwrap();
            txn.commit().await.unwrap();
        }
    };
    futures::future::join_all((0..4).map(count)).await;
    assert_eq!(b.db.run("select n from t").await, ["100"]);
}

#[tokio::test]
async fn a_write_that_leaves_no_lock_is_not_taken_for_a_lock() {
    let rig = Rig::new("postgres").await;
    rig.b.db.run("insert into t values (0)").await;
    let txn = rig.node.begin().await.unwrap();
    let define = "create function f() returns int language sql as 'select 1'";
    rig.b.send(&txn, &format!("{LOCK}; {define}")).await.unwrap();
    rig.a.insert(&txn, 1).await.unwrap();
    let prepare = rig.b.proxy.trap("PREPARE TRANSACTION", Fault::Hold);
    tokio::select! {
        () = prepare.sprung() => {}
        ending = txn.commit() => panic!("it was not prepared: {ending:?}"),
    }
}

#[tokio::test]
async fn a_logical_message_is_not_taken_for_a_lock() {
    let rig = Rig::new("postgres").await;
    rig.b.db.run("insert into t values (0)").await;
    let txn = rig.node.begin().await.unwrap();
    rig.b.execute(&txn, LOCK).await.unwrap();
    rig.b.execute(&txn, "select pg_logical_emit_message(true, 'outbox', 'paid')").await.unwrap();
    rig.a.insert(&txn, 1).await.unwrap();
    let prepare = rig.b.proxy.trap("PREPARE TRANSACTION", Fault::Hold);
    tokio::select! {
        () = prepare.sprung() => {}
        ending = txn.commit() => panic!("it was not prepared: {ending:?}"),
    }
}
