//! PostgreSQL may give a transaction's id to another after a failover. A commit in one store whose
//! reply was lost is known only by that id.

use dtm_core::{Node, TxnRef};
use dtm_rm::postgres::Options;
use dtm_tests::pair::Pair;
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Client, Database, Rig};
use dtm_tests::server::Server;
use dtm_tests::{eventually, ms, soon};

const ID: &str = "select pg_current_xact_id()::text";

async fn rig_on(db: Database, options: Options) -> Rig {
    Rig::on(db, Node::builder().call_timeout(ms(1500)), options).await
}

async fn commit_row(rig: &Rig, id: u32) {
    let txn = rig.node.begin().await.unwrap();
    rig.b.execute(&txn, &format!("insert into t values ({id})")).await.unwrap();
    txn.commit().await.unwrap();
}

/// Promotes the standby and sends new connections there, while `txn` stays on the old primary. It
/// gives a session on the new primary whose open transaction has the id that `txn` has on the old.
async fn fail_over_under(pair: &Pair, rig: &Rig, txn: &TxnRef) -> Client {
    rig.b.execute(txn, "select 1").await.unwrap();
    pair.standby.promote().await;
    let mut old = pair.db.client().await;
    // So that the new primary cannot pass the id before the stranger asks.
    for _ in 0..20 {
        old.send(ID).await.unwrap();
    }
    rig.b.execute(txn, "insert into t values (1)").await.unwrap();
    let id: u64 = rig.b.execute(txn, ID).await.unwrap()[0].parse().unwrap();
    pair.proxy.point_at(pair.standby.address());
    let others = "from pg_stat_activity where usename = 'app' and backend_xid is null";
    eventually!(
        old.send(&format!("select pg_terminate_backend(pid) {others}")).await.unwrap().is_empty()
    );

    let mut stranger = Client::connect(&pair.db.url).await;
    loop {
        let next: u64 = stranger.send(&format!("begin; {ID}")).await.unwrap()[0].parse().unwrap();
        if next >= id {
            assert_eq!(next, id);
            return stranger;
        }
        stranger.send("commit").await.unwrap();
    }
}

#[tokio::test]
async fn a_strangers_commit_under_the_same_id_is_not_taken_for_ours() {
    for has_used_new_primary in [false, true] {
        let pair = Pair::start(&[]).await;
        let rig = rig_on(pair.db.clone(), Options::new()).await;
        let txn = rig.node.begin().await.unwrap();
        fail_over_under(&pair, &rig, &txn).await.send("commit").await.unwrap();
        if has_used_new_primary {
            commit_row(&rig, 2).await;
        }
        let _cut = rig.b.proxy.trap("COMMIT", Fault::Cut);
        soon(txn.end().await.unwrap_err()).await.unwrap_err();
        assert!(!pair.db.ids().await.contains(&"1".into()));
    }
}

#[tokio::test]
async fn a_strangers_session_with_the_same_id_is_not_ended() {
    let pair = Pair::start(&[]).await;
    pair.db.run("alter system reset synchronous_standby_names").await;
    pair.db.run("select pg_reload_conf()").await;
    let rig = rig_on(pair.db.clone(), Options::new().reuse_connections()).await;
    commit_row(&rig, 2).await;
    let txn = rig.node.begin().await.unwrap();
    let mut stranger = fail_over_under(&pair, &rig, &txn).await;
    let _cut = rig.b.proxy.trap("COMMIT", Fault::Cut);
    let doubt = txn.end().await.unwrap_err();
    stranger.send("commit").await.unwrap();
    soon(doubt).await.unwrap_err();
}

#[tokio::test]
async fn a_commit_is_still_known_after_a_clean_restart() {
    let mut server = Server::start("postgres", &[]).await;
    let rig = rig_on(Database::on(&server.url).await, Options::new()).await;
    let txn = rig.node.begin().await.unwrap();
    rig.b.execute(&txn, "insert into t values (1)").await.unwrap();
    let lost = rig.b.proxy.trap_when(Fault::Hold, |is_request, bytes| {
        !is_request && bytes.windows(6).any(|word| word == b"COMMIT")
    });
    let (watcher, _ending) = (txn.clone(), tokio::spawn(txn.end()));
    lost.sprung().await;
    rig.b.proxy.set_down(true);
    server.stop().await;
    server.restart(&[]).await;
    rig.b.proxy.set_down(false);
    assert!(soon(watcher.outcome()).await.unwrap().is_commit());
}

#[tokio::test]
async fn a_revoked_function_stops_no_commit_under_any_role() {
    for (function, is_known) in [
        ("pg_walfile_name", true),
        ("pg_backend_pid", true),
        ("pg_postmaster_start_time", false),
        ("pg_stat_get_bgwriter_stat_reset_time", false),
    ] {
        let db = Database::new("postgres").await;
        let (role, _) = db.new_user().await;
        db.run(&format!(
            "revoke execute on function {function} from public; \
             grant execute on function {function} to app; \
             grant {role} to app; grant insert on t to {role}"
        ))
        .await;
        let rig = rig_on(db, Options::new()).await;
        let txn = rig.node.begin().await.unwrap();
        rig.b.execute(&txn, &format!("set local role {role}")).await.unwrap();
        rig.b.execute(&txn, "insert into t values (1)").await.unwrap();
        let _lost = rig.b.proxy.trap("COMMIT", Fault::LoseReply);
        assert_eq!(txn.end().await.ok().map(|it| it.is_commit()), is_known.then_some(true));
        commit_row(&rig, 2).await;
        assert_eq!(rig.b.db.ids().await, ["1", "2"]);
    }
}
