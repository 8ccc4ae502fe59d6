//! The store behind PgBouncer in transaction mode.

use dtm_core::{AbortKind, Node};
use dtm_rm::postgres::Options;
use dtm_tests::pooler::Pooler;
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Client, Database, Rig, Side, Store, decider};
use dtm_tests::{aborted, ms, soon};

use super::PATHS;
use super::reused::reusing;

/// `b` is behind a pooler. Its `db` is not.
async fn rig(options: Options) -> (Pooler, Rig) {
    let db = Database::new("postgres").await;
    let pooler = Pooler::before(&db).await;
    let builder = Node::builder().recovery_interval(ms(300)).call_timeout(ms(2000));
    let rig = Rig::on(Database { url: pooler.url.clone() }, builder, options).await;
    (pooler, Rig { b: Side { db, ..rig.b }, ..rig })
}

#[tokio::test]
async fn nothing_leaks_to_other_clients_through_failed_commits_or_roles() {
    for options in [Options::new(), reusing(), decider()] {
        let (pooler, rig) = rig(options).await;
        let role = format!("r{:x}", fastrand::u32(..));
        rig.b
            .db
            .run(&format!(
                "alter table t add unique (n) initially deferred; create table other (n int); \
             create role {role}; grant {role} to app; grant all on t to {role}"
            ))
            .await;
        let commits = async {
            for id in 0..80 {
                let (txn, path) = (rig.node.begin().await.unwrap(), PATHS[id % 2]);
                rig.a.insert(&txn, id).await.unwrap();
                if id % 8 < 2 {
                    path.send(&rig.b, &txn, &format!("set local role {role}")).await.unwrap();
                }
                let n = id - id % 4;
                path.send(&rig.b, &txn, &format!("insert into t values ({id}, {n})"))
                    .await
                    .unwrap();
                match id % 4 {
                    0 => txn.commit().await.unwrap(),
                    _ => assert_eq!(aborted(txn.end().await).kind(), AbortKind::Integrity),
                }
            }
        };
        let mut other = Client::connect(&pooler.url).await;
        let inserts = async {
            let insert = "insert into other values (1) returning current_user || current_setting('application_name')";
            loop {
                assert_eq!(other.send(insert).await.unwrap(), ["app"]);
            }
        };
        tokio::select! {
            () = commits => {}
            () = inserts => {}
        }
        assert_eq!(rig.settle().await.len(), 20);
    }
}

#[tokio::test]
async fn lost_replies_crashes_and_timeouts_end_as_without_a_pooler() {
    for (options, step) in [(Options::new(), "PREPARE TRANSACTION"), (decider(), "'commit')")] {
        let (_pooler, mut rig) = rig(options.clone()).await;
        for (id, fault) in [Fault::Cut, Fault::LoseReply, Fault::Hold].into_iter().enumerate() {
            let txn = rig.node.begin().await.unwrap();
            for side in [&rig.a, &rig.b] {
                side.execute(&txn, &format!("insert into t values ({id})")).await.unwrap();
            }
            let (trap, ending) = (rig.b.proxy.trap(step, fault), tokio::spawn(txn.end()));
            trap.sprung().await;
            if fault == Fault::Hold {
                rig.reopen().await;
                rig.b.store = Store::declare_with(&rig.node, "b", &rig.b.url, 4, options.clone())
                    .await
                    .unwrap();
                drop(trap);
                tokio::time::sleep(ms(200)).await;
                assert!(!rig.settle().await.contains(&id.to_string()));
            } else {
                let committed = ending.await.unwrap().unwrap().is_commit();
                assert_eq!(rig.settle().await.contains(&id.to_string()), committed);
            }
        }
        let txn = rig.node.transaction().timeout(ms(500)).begin().await.unwrap();
        soon(rig.b.execute(&txn, "lock table t; select pg_sleep(600)")).await.unwrap_err();
        soon(rig.settle()).await;
    }
}

#[tokio::test]
async fn a_commit_is_not_starved_by_those_who_wait_for_its_row() {
    let (_pooler, rig) = rig(Options::new()).await;
    rig.b.db.run("insert into t values (0, 0)").await;
    let add = async |id: usize| {
        let txn = rig.node.transaction().no_timeout().begin().await.unwrap();
        rig.a.insert(&txn, id).await.unwrap();
        PATHS[id % 2].send(&rig.b, &txn, "update t set n = n + 1").await.unwrap();
        tokio::time::sleep(ms(100)).await;
        txn.commit().await.unwrap();
    };
    for round in 0..5 {
        soon(futures::future::join_all((0..4).map(|at| add(round * 4 + at)))).await;
    }
    assert_eq!(rig.b.db.run("select n from t").await, ["20"]);
}
