//! What a timeout frees, what it says, and what it leaves alone.

use dtm_core::{AbortKind, Node};
use dtm_rm::postgres::Options;
use dtm_tests::pooler::Pooler;
use dtm_tests::rig::{Client, Database, KINDS, Rig, Store};
use dtm_tests::{PATIENCE, aborted, assert_says, eventually, ms, node_with, soon};

#[tokio::test(flavor = "multi_thread")]
async fn its_reason_names_the_session_that_waited_for_it() {
    let check = async |kind| {
        let rig = Rig::new(kind).await;
        rig.b.db.run("insert into t (id) values (0)").await;
        // The node asks shortly before the deadline, and a busy machine may not answer by then.
        let reason = async || {
            let txn = rig.node.transaction().timeout(ms(3000)).begin().await.unwrap();
            let _ = rig.b.execute(&txn, "update t set n = n + 1").await;
            rig.b.send_plain("update t set n = 5").await.unwrap();
            dtm_core::FullText::full_text(&aborted(txn.end().await))
        };
        eventually!(reason().await.contains("was waiting in `b` for its locks"));
    };
    futures::future::join_all(KINDS.map(check)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn it_frees_the_locks_although_the_pooler_has_no_connection_to_spare() {
    let db = Database::new("postgres").await;
    db.run("insert into t values (0)").await;
    let (pooler, node) = (Pooler::before(&db).await, Node::new("shop"));
    let store = Store::declare(&node, "db", &pooler.url, 1).await.unwrap();
    let mut others = [Client::connect(&pooler.url).await, Client::connect(&pooler.url).await];
    for other in &mut others {
        other.send("begin").await.unwrap();
    }
    for (is_lent, sql) in
        [(false, "select pg_sleep(600)"), (true, "select pg_sleep(600)"), (true, "select 1")]
    {
        let txn = node.transaction().timeout(ms(4000)).begin().await.unwrap();
        store.execute(&txn, "update t set n = 1").await.unwrap();
        let stuck = async {
            if is_lent {
                let mut conn = store.conn(&txn).await.unwrap();
                let _ = conn.send(sql).await;
                std::future::pending::<()>().await;
            }
            let _ = store.execute(&txn, sql).await;
            std::future::pending::<()>().await;
        };
        // The pooler gives up on a waiting client only after two minutes.
        tokio::select! {
            () = stuck => {}
            _ = soon(db.run("update t set n = 2")) => {}
        }
        assert_eq!(aborted(txn.end().await).kind(), AbortKind::Timeout);
    }
}

#[tokio::test]
async fn a_commit_that_is_still_at_work_outlasts_the_call_timeout() {
    let builder = Node::builder().call_timeout(ms(4000)).acknowledgement_timeout(ms(100));
    let ((_folder, node), db) = (node_with(builder).await, Database::new("postgres").await);
    db.run(
        "create function f() returns trigger language plpgsql as $$ begin perform pg_sleep(6); return null; end $$; \
         create constraint trigger f after insert on t initially deferred for each row execute function f()",
    )
    .await;
    let store = Store::declare_with(&node, "db", &db.url, 1, Options::new()).await.unwrap();
    let txn = node.transaction().no_timeout().begin().await.unwrap();
    store.insert(&txn, 1).await.unwrap();
    txn.commit().await.unwrap();
    assert_eq!(db.ids().await, ["1"]);
}

#[tokio::test]
async fn the_health_names_a_store_whose_prepared_work_waits_to_be_declared() {
    let mut rig = Rig::with("postgres", Node::builder().acknowledgement_timeout(PATIENCE), 2).await;
    let _held = rig.commit_owed_to_b(1).await;
    rig.reopen().await;
    let problems = || rig.node.health().problems.concat();
    eventually!(problems().contains("`b` is not declared"));
    assert_says!(problems(), "before a migration");
    let _b = Store::declare(&rig.node, "b", &rig.b.db.url, 1).await.unwrap();
    soon(rig.b.db.run("alter table t add added int")).await;
    eventually!(rig.node.health().is_ok(), "{}", problems());
}
