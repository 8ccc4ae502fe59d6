//! Correct programs that would notice a snapshot, a setting or a connection of dtm's.

use dtm_core::{Isolation, Node};
use dtm_rm::postgres::Options;
use dtm_tests::mock::{Mock, work};
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Database, Rig, Store, code, decider};
use dtm_tests::server::Server;
use dtm_tests::{aborted, eventually, ms, node_with, soon};

use super::PATHS;

#[tokio::test]
async fn a_table_lock_comes_before_the_snapshot() {
    let rig = Rig::new("postgres").await;
    let insert_once = "insert into t select pg_backend_pid() from t having count(*) = 0";
    for path in PATHS {
        let begin = async || {
            rig.node.transaction().isolation(Isolation::RepeatableRead).begin().await.unwrap()
        };
        let (first, second) = (begin().await, begin().await);
        path.send(&rig.b, &first, "lock table t").await.unwrap();
        path.send(&rig.b, &second, "set local lock_timeout = '1min'").await.unwrap();
        path.send(&rig.b, &first, insert_once).await.unwrap();
        first.commit().await.unwrap();
        path.send(&rig.b, &second, "lock table t").await.unwrap();
        path.send(&rig.b, &second, insert_once).await.unwrap();
        second.commit().await.unwrap();
        assert_eq!(rig.b.db.run("delete from t returning id").await.len(), 1, "{path:?}");
    }
}

#[tokio::test]
async fn the_first_statement_may_set_the_transactions_terms() {
    for rig in [Rig::new("postgres").await, Rig::deciding("postgres").await] {
        for path in PATHS {
            let txn = rig.node.begin().await.unwrap();
            let terms = "set transaction isolation level serializable, read only";
            path.send(&rig.b, &txn, terms).await.unwrap();
            let level = path.send(&rig.b, &txn, "select current_setting('transaction_isolation')");
            assert_eq!(level.await.unwrap(), ["serializable"]);
            rig.a.insert(&txn, 1).await.unwrap();
            txn.commit().await.unwrap();
            assert_eq!(rig.a.db.run("delete from t returning id").await, ["1"]);
        }
    }
}

#[tokio::test]
async fn a_database_that_was_frozen_after_declare_takes_no_write() {
    let rig = Rig::new("postgres").await;
    let name = rig.b.db.name();
    rig.b.db.run(&format!("alter database {name} set default_transaction_read_only = on")).await;
    for path in PATHS {
        let txn = rig.node.transaction().isolation(Isolation::Serializable).begin().await.unwrap();
        let error = path.send(&rig.b, &txn, "insert into t values (1)").await.unwrap_err();
        assert_eq!(dtm_tests::rig::code_in(&error).unwrap(), "25006");
    }
}

#[tokio::test]
async fn a_setting_does_not_outlive_an_abort_that_follows_the_prepare() {
    let rig = Rig::with("postgres", Node::builder(), 1).await;
    let mock = Mock::new("late");
    let late = mock.on(&rig.node).await;
    for path in PATHS {
        let txn = rig.node.begin().await.unwrap();
        path.send(&rig.b, &txn, "set work_mem = '77MB'; insert into t values (1)").await.unwrap();
        work(&txn, &[&late]).await;
        let (_gate, watched, ending) = (mock.hold("prepare"), txn.clone(), tokio::spawn(txn.end()));
        eventually!(
            rig.node.unfinished()[0].participants[0].state == dtm_core::ParticipantState::Prepared
        );
        watched.doom(dtm_core::AbortKind::Aborted);
        aborted(ending.await.unwrap());
        assert_ne!(rig.b.send_plain("show work_mem").await.unwrap(), ["77MB"]);
    }
}

#[tokio::test]
async fn idle_stores_hold_no_connections_and_are_still_recovered() {
    let server = Server::start("postgres", &["max_connections=25"]).await;
    let db = Database::on(&server.url).await;
    let (_folder, node) = node_with(Node::builder().recovery_interval(ms(4_000))).await;
    let declare = async |number: usize| {
        let options = if number == 0 { decider() } else { Options::new() };
        Store::declare_with(&node, &format!("t{number}"), &db.url, 2, options).await.unwrap()
    };
    let _stores = futures::future::join_all((0..120).map(declare)).await;
    let connected = "select pid from pg_stat_activity where usename = 'app'";
    eventually!(db.run(connected).await.is_empty());

    // What a prepare that landed late leaves behind.
    let txn = node.begin().await.unwrap();
    let xid = Mock::new("t120").on(&node).await.join(&txn).await.unwrap().xid().to_string();
    txn.abort().await;
    let orphan = format!(
        "begin; insert into t values (1); prepare transaction '{}'",
        xid.replace("t120", "t7")
    );
    dtm_tests::rig::Client::connect(&db.url).await.send(&orphan).await.unwrap();
    eventually!(db.prepared(node.log_id()).await.is_empty());
    assert!(db.ids().await.is_empty());
}

#[tokio::test]
async fn commits_in_one_store_share_a_reading_of_the_crash_mark() {
    let rig = Rig::new("postgres").await;
    let mut txns = Vec::new();
    for id in 0..4 {
        let txn = rig.node.begin().await.unwrap();
        rig.b.execute(&txn, &format!("insert into t values ({id})")).await.unwrap();
        txns.push(txn);
    }
    let mut readings = 0;
    for txn in txns {
        let reading = rig.b.proxy.trap("stat_reset_time", Fault::Hold);
        let count = async {
            reading.sprung().await;
            readings += 1;
            drop(reading);
            std::future::pending().await
        };
        tokio::select! {
            committed = soon(txn.commit()) => committed.unwrap(),
            () = count => {}
        }
    }
    assert!((1..4).contains(&readings), "{readings} of 4 commits read it");
}

#[tokio::test]
async fn a_running_prepare_is_found_and_ended_although_its_session_has_no_name() {
    let mut rig = Rig::new("postgres").await;
    let txn = rig.node.begin().await.unwrap();
    let xid = Mock::new("c").on(&rig.node).await.join(&txn).await.unwrap().xid().to_string();
    let xid = format!("{}b", xid.strip_suffix('c').unwrap());
    rig.reopen().await;

    // An earlier process has left it running.
    let mut old = dtm_tests::rig::Client::connect(&rig.b.db.url).await;
    old.send("begin").await.unwrap();
    let prepare = format!("/* {xid} */ select pg_sleep(600); prepare transaction '{xid}'");
    let recover = async {
        let running = format!("select pid from pg_stat_activity where query like '/* {xid}%'");
        eventually!(!rig.b.db.run(&running).await.is_empty());
        Store::declare(&rig.node, "b", &rig.b.url, 1).await.unwrap();
    };
    assert_eq!(code(&tokio::join!(soon(old.send(&prepare)), recover).0.unwrap_err()), "57P01");
}

#[tokio::test]
async fn mariadb_still_tells_of_the_statement_before() {
    for kind in ["mariadb", "xa"] {
        let rig = Rig::new(kind).await;
        let txn = rig.node.begin().await.unwrap();
        rig.b.execute(&txn, "insert ignore into t (id) values (1), (1)").await.unwrap();
        assert_eq!(rig.b.execute(&txn, "show warnings").await.unwrap(), ["Warning"], "{kind}");
        txn.commit().await.unwrap();

        let txn = rig.node.begin().await.unwrap();
        rig.b.execute(&txn, "insert into t (id) values (2), (3)").await.unwrap();
        rig.b.execute(&txn, "set @changed = row_count()").await.unwrap();
        assert_eq!(rig.b.execute(&txn, "select @changed").await.unwrap(), ["2"], "{kind}");
        txn.commit().await.unwrap();
    }
}

#[tokio::test]
async fn a_temporary_table_in_memory_is_no_damage() {
    if dtm_tests::server::is_oracle() {
        return;
    }
    let (db, node) = (Database::new("mariadb").await, Node::new("shop"));
    let (user, url) = db.new_user().await;
    db.run(&format!("grant all on {}.* to {user}", db.name())).await;
    let store = Store::declare(&node, "db", &url, 1).await.unwrap();
    let fill = "create or replace temporary table scratch (n int) engine = MEMORY; \
                insert into scratch values (1)";
    let txn = node.begin().await.unwrap();
    store.execute(&txn, fill).await.unwrap();
    txn.abort().await;
    assert_eq!(node.damage(), []);

    db.run("create table old (n int) engine = MyISAM").await;
    let txn = node.begin().await.unwrap();
    store.execute(&txn, &format!("{fill}; insert into old values (1)")).await.unwrap();
    txn.abort().await;
    eventually!(node.damage().len() == 1);
}
