//! How the servers behave, with no node involved. The stores are built on each of these facts.

use dtm_tests::proxy::{Fault, Proxy};
use dtm_tests::rig::{Client, Database, code};
use dtm_tests::server::{is_oracle, shared};
use dtm_tests::{eventually, waits};

async fn refusal(client: &mut Client, sql: &str) -> String {
    code(&client.send(sql).await.expect_err(sql))
}

fn gid() -> String {
    format!("g{:x}", fastrand::u64(..))
}

#[tokio::test]
async fn postgres_says_ok_to_a_prepare_or_commit_that_does_nothing() {
    let (db, gid) = (Database::new("postgres").await, gid());
    let mut client = db.client().await;
    let prepare = format!("prepare transaction '{gid}'");
    for end in [&prepare, "commit"] {
        refusal(&mut client, "begin; insert into t values (1); select 1 / 0").await;
        assert_eq!(refusal(&mut client, &format!("select 1; {end}")).await, "25P02");
        client.send(end).await.unwrap();
    }
    for own in ["commit", "rollback"] {
        client.send(&format!("begin; select 1; {own}")).await.unwrap();
        client.send(&prepare).await.unwrap();
    }
    assert!(db.ids().await.is_empty() && db.prepared(gid).await.is_empty());
}

#[tokio::test]
async fn postgres_lands_a_waiting_prepare_after_its_client_has_gone() {
    let (db, gid) = (Database::new("postgres").await, gid());
    db.run("alter table t add unique (n) deferrable initially deferred").await;
    let (mut blocker, mut client, mut other) = tokio::join!(db.client(), db.client(), db.client());
    blocker.send("begin; insert into t values (1, 7)").await.unwrap();
    client.send("begin; insert into t values (2, 7)").await.unwrap();
    assert!(waits(client.send(&format!("prepare transaction '{gid}'"))).await);
    drop(client);
    let rollback = format!("rollback prepared '{gid}'");
    assert_eq!(refusal(&mut other, &rollback).await, "42704");
    blocker.send("rollback").await.unwrap();
    eventually!(db.prepared(&gid).await.len() == 1);

    let elsewhere = Database { url: shared("postgres") };
    assert_eq!(elsewhere.prepared(&gid).await.len(), 1, "every database lists it");
    assert_eq!(refusal(&mut elsewhere.client().await, &rollback).await, "0A000");
    eventually!(other.send(&rollback).await.is_ok());
    assert_eq!(refusal(&mut other, &rollback).await, "42704", "finishing twice");
}

#[tokio::test]
async fn postgres_refuses_to_prepare_some_work_and_leaves_nothing() {
    let (db, gid) = (Database::new("postgres").await, gid());
    db.run("alter table t add unique (n) deferrable initially deferred").await;
    let mut client = db.client().await;
    for (work, gid, code) in [
        ("create temporary table x (n int)", gid.clone(), "0A000"),
        ("notify channel", gid.clone(), "0A000"),
        ("insert into t values (1), (2)", gid.clone(), "23505"),
        ("insert into t values (1)", "g".repeat(200), "22023"),
    ] {
        client.send(&format!("begin; {work}")).await.unwrap();
        assert_eq!(refusal(&mut client, &format!("prepare transaction '{gid}'")).await, code);
    }
    assert!(db.prepared(gid).await.is_empty());
}

#[tokio::test]
async fn postgres_tells_whether_it_wrote_and_how_a_commit_ended() {
    let db = Database::new("postgres").await;
    db.run("insert into t values (1)").await;
    let (proxy, url) = Proxy::for_url(&db.url).await;
    let mut client = Client::connect(&url).await;
    let assigned = "select pg_current_xact_id_if_assigned()";
    client.send("begin; select * from t; notify channel").await.unwrap();
    assert_eq!(client.send(assigned).await.unwrap(), ["null"]);
    client.send("select * from t for update").await.unwrap();
    let xact: u64 = client.send(assigned).await.unwrap()[0].parse().unwrap();
    let _trap = proxy.trap("commit", Fault::LoseReply);
    client.send("commit").await.unwrap_err();
    assert_eq!(db.run(&format!("select pg_xact_status('{xact}')")).await, ["committed"]);

    let shipped = "select boot_val from pg_settings where name = 'max_prepared_transactions'";
    assert_eq!(db.run(shipped).await, ["0"]);
    let terminate = "select pg_terminate_backend(pg_backend_pid())";
    assert_eq!(refusal(&mut db.client().await, terminate).await, "57P01");
}

#[tokio::test]
async fn mariadb_lets_others_finish_a_branch_only_once_its_session_has_gone() {
    let db = Database::new("mariadb").await;
    for (work, commits) in [("insert into t (id) values (1)", true), ("select * from t", false)] {
        let (gid, mut first, mut second) = (gid(), db.client().await, db.client().await);
        let sql = format!("xa start '{gid}'; {work}; xa end '{gid}'; xa prepare '{gid}'");
        if is_oracle() {
            // Otherwise it offers a branch to others as soon as that is prepared.
            first.send("set xa_detach_on_prepare = off").await.unwrap();
        }
        first.send(&sql).await.unwrap();
        let commit = format!("xa commit '{gid}'");
        assert_eq!(refusal(&mut second, &commit).await, "1397");
        assert_eq!(db.prepared(&gid).await.len(), 1);
        let session = first.send("select connection_id()").await.unwrap().remove(0);
        drop(first);
        let listed = format!("select id from information_schema.processlist where id = {session}");
        eventually!(db.run(&listed).await.is_empty());
        assert_eq!(db.prepared(&gid).await.len(), 1);
        let refused = second.send(&commit).await.err().map(|error| code(&error));
        // MariaDB has already rolled back a branch that only read. Oracle's MySQL has kept it.
        assert_eq!(refused.as_deref(), (!commits && !is_oracle()).then_some("1402"));
        assert!(db.prepared(&gid).await.is_empty());
    }
    assert_eq!(db.ids().await, ["1"]);
}

#[tokio::test]
async fn mariadb_keeps_a_branch_usable_and_refuses_what_would_end_it() {
    let (db, gid) = (Database::new("mariadb").await, gid());
    db.run("create table old (n int) engine = MyISAM").await;
    let mut client = db.client().await;
    client.send(&format!("xa start '{gid}'; insert into t (id) values (1)")).await.unwrap();
    assert_eq!(refusal(&mut client, "insert into t (id) values (1)").await, "1062");
    assert_eq!(refusal(&mut client, "create table u (n int)").await, "1399");
    assert_eq!(refusal(&mut client, "commit").await, "1399");
    let rest = format!("insert into old values (1); xa end '{gid}'; xa rollback '{gid}'");
    client.send(&rest).await.unwrap();
    assert_eq!(client.send("show warnings").await.unwrap(), ["Warning"]);
    assert!(db.ids().await.is_empty());
    assert_eq!(db.run("select n from old").await, ["1"]);

    let (fits, long) = (format!("{gid:x<64}"), "x".repeat(65));
    client.send(&format!("xa start '{long}'")).await.unwrap_err();
    client.send(&format!("xa start '{gid}', '{long}'")).await.unwrap_err();
    client.send(&format!("xa start '{fits}', '{fits}'")).await.unwrap();
}

#[tokio::test]
async fn mariadb_leaves_a_deadlocks_victim_rollback_only() {
    let db = Database::new("mariadb").await;
    db.run("insert into t (id) values (0), (1)").await;
    let (gids, mut clients) = ([gid(), gid()], [db.client().await, db.client().await]);
    let update = |id: usize| format!("update t set n = 1 where id = {id}");
    for id in [0, 1] {
        clients[id].send(&format!("xa start '{}'; {}", gids[id], update(id))).await.unwrap();
    }
    let ([one, two], sql) = (&mut clients, [update(1), update(0)]);
    let results = <[_; 2]>::from(tokio::join!(one.send(&sql[0]), two.send(&sql[1])));
    let victim = results.iter().position(Result::is_err).unwrap();
    assert_eq!(code(results[victim].as_ref().unwrap_err()), "1213");
    let refused = refusal(&mut clients[victim], &format!("xa end '{}'", gids[victim])).await;
    let is_mariadb_10 = db.run("select version()").await[0].starts_with("10.");
    assert_eq!(refused, if is_mariadb_10 { "1399" } else { "1614" });
    clients[victim].send(&format!("xa rollback '{}'", gids[victim])).await.unwrap();
}
