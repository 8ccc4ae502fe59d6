//! PostgreSQL connections that go straight from one transaction to the next.

use dtm_core::{AbortKind, Node, NodeBuilder, Txn};
use dtm_rm::postgres::Options;
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Database, Rig, Store};
use dtm_tests::{aborted, assert_says, eventually, ms, soon, waits};

use super::{PATHS, Path};

const SESSIONS: &str = "select pid from pg_stat_activity where datname = current_database()";

pub fn reusing() -> Options {
    Options::new().reuse_connections()
}

/// No recovery pass comes by itself, to clear up what an abort has missed.
fn builder() -> NodeBuilder {
    Node::builder().recovery_interval(ms(999_999))
}

async fn rig() -> Rig {
    Rig::on(Database::new("postgres").await, builder(), reusing()).await
}

/// A transaction that has begun in `store` right after another, and has taken no snapshot.
async fn begin_reusing(node: &Node, store: &Store) -> Txn {
    let begin = async || {
        let txn = node.begin().await.unwrap();
        store.execute(&txn, "show application_name").await.unwrap();
        txn
    };
    begin().await.commit().await.unwrap();
    begin().await
}

/// A store in two phases, and a decider, with each way to reach them.
async fn cases() -> Vec<(Rig, Path)> {
    let mut cases = Vec::new();
    for options in [reusing(), reusing().decider().create_marker_table()] {
        for path in PATHS {
            let db = Database::new("postgres").await;
            cases.push((Rig::on(db, builder(), options.clone()).await, path));
        }
    }
    cases
}

/// A transaction that has inserted `id` in both stores, and its session in `b`.
async fn writer(rig: &Rig, id: usize) -> (Txn, String) {
    let txn = begin_reusing(&rig.node, &rig.b).await;
    rig.a.insert(&txn, id).await.unwrap();
    let insert = format!("insert into t values ({id}, {id}) returning pg_backend_pid()");
    let pid = rig.b.execute(&txn, &insert).await.unwrap().remove(0);
    (txn, pid)
}

#[tokio::test]
async fn a_timeout_ends_a_stuck_statement() {
    let rig = rig().await;
    let (txn, pid) = writer(&rig, 1).await;
    let stuck = "select pg_sleep(600)";
    let mut stuck = Box::pin(rig.b.execute(&txn, stuck));
    assert!(waits(&mut stuck).await);
    txn.doom(AbortKind::Timeout);
    eventually!(!rig.b.db.run(SESSIONS).await.contains(&pid));
    stuck.await.unwrap_err();
    assert!(rig.settle().await.is_empty());
}

#[tokio::test]
async fn an_abort_ends_a_session_that_has_changed_its_user() {
    let (db, (_folder, node)) = (Database::new("postgres").await, dtm_tests::node().await);
    let url = dtm_tests::server::as_user(&db.url, "admin");
    let store = Store::declare_with(&node, "db", &url, 1, reusing()).await.unwrap();
    store.send_plain("set session authorization app").await.unwrap();
    let txn = begin_reusing(&node, &store).await;
    let pid = store.execute(&txn, "select pg_backend_pid()").await.unwrap().remove(0);
    assert!(waits(store.execute(&txn, "select pg_sleep(600)")).await);
    txn.abort().await;
    eventually!(!db.run(SESSIONS).await.contains(&pid));
}

#[tokio::test]
async fn a_prepare_that_is_late_cannot_land_after_the_abort() {
    let rig = rig().await;
    let (txn, pid) = writer(&rig, 1).await;
    let (late, watcher) = (rig.b.proxy.trap("PREPARE TRANSACTION", Fault::Hold), txn.clone());
    let ending = tokio::spawn(txn.end());
    late.sprung().await;
    watcher.doom(AbortKind::Timeout);
    aborted(ending.await.unwrap());
    soon(watcher.delivered()).await.unwrap();
    assert!(!rig.b.db.run(SESSIONS).await.contains(&pid));
    drop(late);
    assert!(rig.settle().await.is_empty());
}

#[tokio::test]
async fn a_lone_commit_that_is_lost_or_late_is_told_truly() {
    for (fault, commits) in [(Fault::LoseReply, true), (Fault::Cut, false), (Fault::Hold, false)] {
        let builder = builder().call_timeout(ms(1500));
        let rig = Rig::on(Database::new("postgres").await, builder, reusing()).await;
        let txn = begin_reusing(&rig.node, &rig.b).await;
        rig.b.execute(&txn, "insert into t values (1)").await.unwrap();
        let (trap, watcher) = (rig.b.proxy.trap("COMMIT", fault), txn.clone());
        let _ = txn.end().await;
        assert_eq!(soon(watcher.outcome()).await.unwrap().is_commit(), commits, "{fault:?}");
        assert!(trap.is_sprung());
        drop(trap);
        tokio::time::sleep(ms(300)).await;
        assert_eq!(rig.b.db.ids().await.len(), usize::from(commits), "{fault:?}");
    }
}

#[tokio::test]
async fn after_a_crash_a_prepare_that_still_runs_is_ended() {
    let mut rig = rig().await;
    rig.b.db.run("alter table t add unique (n) initially deferred").await;
    let mut rival = rig.b.db.client().await;
    rival.send("begin; insert into t values (2, 1)").await.unwrap();
    let (txn, pid) = writer(&rig, 1).await;
    let _ending = tokio::spawn(txn.end());
    eventually!(rig.b.db.run(&format!("{SESSIONS} and wait_event_type = 'Lock'")).await == [&*pid]);
    rig.reopen().await;
    rig.b.store = Store::declare(&rig.node, "b", &rig.b.url, 4).await.unwrap();
    assert!(!rig.b.db.run(SESSIONS).await.contains(&pid));
    rival.send("rollback").await.unwrap();
    assert!(rig.settle().await.is_empty());
}

#[tokio::test]
async fn a_deadlock_through_reused_connections_is_broken() {
    let rig = rig().await;
    let mut txns = Vec::new();
    for _ in 0..2 {
        txns.push(begin_reusing(&rig.node, &rig.b).await);
    }
    let insert = "insert into t values (1)";
    rig.a.execute(&txns[0], insert).await.unwrap();
    rig.b.execute(&txns[1], insert).await.unwrap();
    let crossed =
        async { tokio::join!(rig.b.execute(&txns[0], insert), rig.a.execute(&txns[1], insert)) };
    let (first, second) = soon(crossed).await;
    assert!(first.is_ok() != second.is_ok());
    assert_says!(rig.node.deadlocks()[0].cycle, "a cycle of 2 waits");
}

#[tokio::test]
async fn a_key_that_was_put_back_outlasts_a_savepoint() {
    let rig = rig().await;
    for (id, path) in PATHS.into_iter().enumerate() {
        let (txn, _) = writer(&rig, id).await;
        rig.b.execute(&txn, "set local application_name = 'mine'").await.unwrap();
        path.send(&rig.b, &txn, "savepoint s").await.unwrap();
        path.send(&rig.b, &txn, "rollback to s").await.unwrap();
        let name = format!("{SESSIONS} and application_name like 'mine dtm1:%'");
        assert_eq!(rig.b.db.run(&name).await.len(), 1, "{path:?}");
        txn.commit().await.unwrap();
    }
    let (txn, _) = writer(&rig, 2).await;
    txn.scope(super::loans::undone(&rig.b, Path::Conn)).await.unwrap_err();
    assert_says!(rig.b.execute(&txn, "show application_name").await.unwrap()[0], "dtm1:");
    txn.commit().await.unwrap();
    assert_eq!(rig.settle().await, ["0", "1", "2"]);
}

#[tokio::test]
async fn a_commit_through_a_later_loan_is_damage_also_after_a_timeout() {
    let rig = rig().await;
    let txn = begin_reusing(&rig.node, &rig.b).await;
    let mut conn = rig.b.conn(&txn).await.unwrap();
    conn.send("insert into t values (1); commit").await.unwrap();
    txn.doom(AbortKind::Timeout);
    tokio::time::sleep(ms(300)).await;
    drop(conn);
    eventually!(rig.node.damage().len() == 1);
}

#[tokio::test]
async fn a_role_commits_and_an_ignored_failure_does_not() {
    let rig = rig().await;
    let (txn, _) = writer(&rig, 1).await;
    rig.b.execute(&txn, "select 1 / 0").await.unwrap_err();
    assert!(rig.b.conn(&txn).await.is_err());
    assert_says!(aborted(txn.end().await), "division by zero");

    let (role, _) = rig.b.db.new_user().await;
    rig.b.db.run(&format!("grant {role} to app")).await;
    let (txn, _) = writer(&rig, 2).await;
    rig.b.execute(&txn, &format!("set local role {role}")).await.unwrap();
    let refused = rig.b.proxy.trap_when(Fault::Cut, |is_request, bytes| {
        !is_request && bytes.windows(5).any(|code| code == b"42501")
    });
    txn.commit().await.unwrap();
    assert!(!refused.is_sprung());
    assert_eq!(rig.settle().await, ["2"]);
}

#[tokio::test]
async fn no_failed_transaction_passes_or_costs_its_connection() {
    for (rig, path) in cases().await {
        let (txn, pid) = writer(&rig, 1).await;
        path.send(&rig.b, &txn, "select 1 / 0").await.unwrap_err();
        assert_says!(aborted(txn.end().await), "an earlier statement failed");
        assert!(rig.settle().await.is_empty());
        assert!(rig.b.db.run(SESSIONS).await.contains(&pid), "{path:?}");
    }
}

#[tokio::test]
async fn a_functions_error_is_not_taken_for_the_state_of_the_transaction() {
    let refuse = "create function refuse() returns trigger language plpgsql as \
        $$ begin raise 'the trigger refuses' using errcode = '25P0' || abs(new.id % 10); end $$; \
        create constraint trigger late after insert on t initially deferred \
        for each row when (new.id > 0) execute function refuse(); \
        create trigger early after insert on t \
        for each row when (new.id < -10) execute function refuse()";
    for (rig, path) in cases().await {
        rig.b.db.run(refuse).await;
        // The server gives 25P01 outside a transaction, and 25P02 in a failed one.
        for id in [1, 2, -11, -12].into_iter().filter(|id| *id > 0 || path == Path::Executor) {
            let (txn, _) = writer(&rig, 0).await;
            let inserted = path.send(&rig.b, &txn, &format!("insert into t values ({id})")).await;
            assert_eq!(inserted.is_ok(), id > 0);
            assert_says!(aborted(txn.end().await), "the trigger refuses");
            assert!(rig.settle().await.is_empty());
            assert_eq!(rig.node.damage(), [], "{id}");
        }
    }
}

#[tokio::test]
async fn a_new_name_a_role_or_a_lax_setting_still_commits() {
    for (rig, path) in cases().await {
        let (role, _) = rig.b.db.new_user().await;
        let take_role = format!(
            "grant {role} to app; create function take_role() returns text language sql \
             as $$select set_config('role', '{role}', true)$$"
        );
        rig.b.db.run(&take_role).await;
        let changes = ["reset all", "select take_role()", "set local synchronous_commit = off"];
        for (id, change) in changes.into_iter().enumerate() {
            let (txn, _) = writer(&rig, id).await;
            path.send(&rig.b, &txn, "select 1").await.unwrap();
            rig.b.execute(&txn, change).await.unwrap();
            txn.commit().await.unwrap();
        }
        assert_eq!(rig.settle().await, ["0", "1", "2"]);
    }
}
