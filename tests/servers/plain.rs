//! MariaDB and MySQL in a plain transaction, with no XA branch to guard it.

use dtm_core::{AbortKind, Node};
use dtm_tests::broker::{self, How, Place};
use dtm_tests::mock::{Mock, work};
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Database, Rig, Side, Store};
use dtm_tests::server::{self, Server, is_oracle};
use dtm_tests::{aborted, assert_says, eventually, soon};
use sqlx::{AssertSqlSafe, MySqlPool, Row, raw_sql};
use tokio::sync::Barrier;

/// A replica that starts from a dump gets the binary log from the dump's place on.
#[tokio::test]
async fn a_dump_just_before_the_commit_is_followed_by_the_whole_transaction() {
    let server = Server::start("mariadb", &[]).await;
    let (db, (_folder, node)) = (Database::on(&server.url).await, dtm_tests::node().await);
    let (side, admin) =
        (Side::new(&node, "db", db, 1).await, MySqlPool::connect(&server.url).await);
    let admin = admin.unwrap();
    let txn = node.begin().await.unwrap();
    side.insert(&txn, 1).await.unwrap();
    let held = side.proxy.trap("COMMIT", Fault::Hold);
    let ending = tokio::spawn(txn.commit());
    held.sprung().await;
    let log = raw_sql("show binary logs").fetch_all(&admin).await.unwrap().pop().unwrap();
    drop(held);
    ending.await.unwrap().unwrap();

    let (file, place): (String, u64) = (log.get_unchecked(0), log.get_unchecked(1));
    let since = AssertSqlSafe(format!("show binlog events in '{file}' from {place}"));
    let events = raw_sql(since).fetch_all(&admin).await.unwrap();
    let events = String::from_iter(events.iter().map(|event| event.get_unchecked::<&str, _>(5)));
    assert!(!events.contains("XA "), "{events}");
    assert!(events.contains(".t)") || events.contains("insert into t"), "{events}");
}

#[tokio::test]
async fn a_temporary_table_works_and_the_session_is_left_as_it_was() {
    let rig = Rig::with("mariadb", Node::builder(), 1).await;
    rig.b.db.run(&format!("grant create temporary tables on {}.* to app", rig.b.db.name())).await;
    for (id, autocommit) in ["0", "1"].into_iter().enumerate() {
        rig.b.send_plain(&format!("set autocommit = {autocommit}")).await.unwrap();
        for commits in [false, true] {
            let txn = rig.node.begin().await.unwrap();
            let copy = format!(
                "create temporary table scratch (id int); insert into scratch values ({id}); \
                 insert into t (id) select id from scratch; drop temporary table scratch"
            );
            rig.b.execute(&txn, &copy).await.unwrap();
            rig.a.insert(&txn, id).await.unwrap();
            if !commits {
                txn.doom(AbortKind::Aborted);
            }
            assert_eq!(txn.end().await.unwrap().is_commit(), commits);
            assert_eq!(rig.b.send_plain("select @@autocommit").await.unwrap(), [autocommit]);
        }
    }
    assert_eq!(rig.settle().await, ["0", "1"]);
}

#[tokio::test]
async fn the_first_of_two_decides_and_the_second_prepares() {
    let rig = Rig::new("mariadb").await;
    let c = Side::new(&rig.node, "c", Database::new("mariadb").await, 2).await;
    for (id, sides) in [[&rig.b, &c], [&c, &rig.b]].into_iter().enumerate() {
        // Each trap lets its statement pass, in a transaction that is the next to use the store.
        let uses_xa = sides.map(|side| side.proxy.trap("XA START", Fault::Hold));
        let txn = rig.node.begin().await.unwrap();
        soon(sides[0].insert(&txn, id)).await.unwrap();
        let [_never, second] = uses_xa;
        let pass = async move { soon(second.sprung()).await };
        tokio::join!(sides[1].insert(&txn, id), pass).0.unwrap();
        txn.commit().await.unwrap();
    }
    assert_eq!([rig.b.db.ids().await, c.db.ids().await], [["0", "1"]; 2]);
}

#[tokio::test]
async fn an_ending_through_a_lent_connection_never_commits_and_what_it_kept_is_damage() {
    let rig = Rig::new("mariadb").await;
    for (own, keeps) in [
        ("rollback", false),
        ("rollback and chain", false),
        ("commit", true),
        ("begin", true),
        ("drop table if exists missing", true),
        ("set autocommit = 1", true),
    ] {
        for next in ["commit", "commit alone", "abort"] {
            let txn = rig.node.begin().await.unwrap();
            if next != "commit alone" {
                rig.a.insert(&txn, 1).await.unwrap();
            }
            rig.b.send(&txn, &format!("insert into t (id) values (1); {own}")).await.unwrap();
            if !own.contains("autocommit") {
                rig.b.insert(&txn, 2).await.unwrap();
            }
            let id = txn.id();
            match next {
                "abort" => drop(txn.abort().await),
                _ => assert_says!(aborted(txn.end().await), "`b`", "its own COMMIT"),
            }
            let is_damage = || rig.node.damage().iter().any(|it| it.txn == id);
            eventually!(is_damage() == keeps, "{own}, {next}");
            assert_eq!(rig.b.db.ids().await, &["1"][..usize::from(keeps)], "{own}, {next}");
            rig.b.db.run("delete from t").await;
        }
    }
    assert_eq!(rig.node.damage().len(), 12);
    assert!(rig.a.db.ids().await.is_empty());
}

#[tokio::test]
async fn a_statement_that_would_commit_is_refused_before_it_is_sent_and_no_other() {
    let rig = Rig::with("mariadb", Node::builder(), 1).await;
    let refused = [
        "create table u (id int)",
        "truncate t",
        "begin",
        "start transaction",
        "lock tables t write",
        "set @a = 1, @@session.autocommit := 1",
        "select 1; commit",
        r#"select 'it\'s', "\""; drop table t"#,
        "select 1--1; commit",
        "/*!50000 commit */",
        "analyze table t",
    ];
    for sql in refused {
        let txn = rig.node.begin().await.unwrap();
        rig.insert(&txn, 1).await.unwrap();
        assert_says!(rig.b.execute(&txn, sql).await.unwrap_err(), "was refused");
        aborted(txn.end().await);
    }
    let txn = rig.node.begin().await.unwrap();
    rig.insert(&txn, 2).await.unwrap();
    for sql in [
        r"select 'a\'; commit'",
        "select 1 -- ; commit",
        "set @autocommit = @@autocommit",
        "set sql_mode = 'NO_BACKSLASH_ESCAPES'",
        r"select 'a\', '; commit'",
    ] {
        rig.b.execute(&txn, sql).await.unwrap();
    }
    txn.commit().await.unwrap();
    assert_eq!(rig.settle().await, ["2"]);
}

#[tokio::test]
async fn a_deadlock_that_is_ignored_aborts_and_keeps_no_later_write() {
    for is_lent in [false, true] {
        let (rig, both) = (Rig::new("mariadb").await, Barrier::new(2));
        rig.b.db.run("insert into t (id) values (0), (1)").await;
        let cross = async |own: usize| {
            let txn = rig.node.begin().await.unwrap();
            let send = async |sql: String| match is_lent {
                true => rig.b.send(&txn, &sql).await,
                false => rig.b.execute(&txn, &sql).await,
            };
            send(format!("update t set n = 1 where id = {own}")).await.unwrap();
            both.wait().await;
            let _ = send(format!("update t set n = 1 where id = 1 - {own}")).await;
            send(format!("insert into t (id) values (10 + {own})")).await.unwrap();
            txn.commit().await.err().map(|it| it.abort_reason().unwrap().clone())
        };
        let (one, two) = tokio::join!(cross(0), cross(1));
        assert!(one.xor(two).unwrap().is_retryable());
        assert_eq!((rig.b.db.ids().await.len(), rig.node.damage().len()), (3, 0));
    }
}

#[tokio::test]
async fn a_reader_writes_no_marker_and_a_write_inside_a_function_is_not_taken_for_a_read() {
    let rig = Rig::new("mariadb").await;
    let define = format!(
        "create function put(id int) returns int deterministic \
         begin insert into t values (id, 0); return 1; end; grant execute on {}.* to app",
        rig.b.db.name()
    );
    rig.b.db.run(&define).await;
    for (id, is_lent) in [false, true].into_iter().enumerate() {
        for (sql, writes) in
            [("select n from t group by n".into(), false), (format!("select put({id})"), true)]
        {
            let txn = rig.node.begin().await.unwrap();
            let marker = format!(
                "select 1 from dtm_markers_v1 where id like 'dtm1:{}%'",
                txn.id().to_string().replace('-', "")
            );
            rig.a.send(&txn, "insert into t values (9); delete from t").await.unwrap();
            match is_lent {
                true => rig.b.send(&txn, &sql).await.unwrap(),
                false => rig.b.execute(&txn, &sql).await.unwrap(),
            };
            // While this lasts, recovery leaves the marker.
            let held = rig.a.proxy.trap("COMMIT PREPARED", Fault::Hold);
            let ending = tokio::spawn(txn.commit());
            held.sprung().await;
            assert_eq!(rig.b.db.run(&marker).await.len(), usize::from(writes), "{sql}");
            drop(held);
            ending.await.unwrap().unwrap();
        }
    }
    assert_eq!(rig.b.db.ids().await, ["0", "1"]);
}

/// Recovery asks the store, as a decider, about the very id that its own branch has.
#[tokio::test]
async fn a_branch_with_no_decision_is_not_committed_by_the_question_about_it() {
    let (mut rig, stuck) = (Rig::new("xa").await, Mock::volatile("stuck"));
    let txn = rig.node.begin().await.unwrap();
    rig.insert(&txn, 1).await.unwrap();
    work(&txn, &[&stuck.on(&rig.node).await]).await;
    let _never = stuck.hold("prepare");
    tokio::spawn(txn.end());
    for side in [&rig.a, &rig.b] {
        eventually!(side.db.prepared(rig.node.log_id()).await.len() == 1);
    }
    rig.reopen().await;
    rig.b.store = Store::declare(&rig.node, "b", &rig.b.url, 2).await.unwrap();
    assert!(rig.settle().await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn messages_go_under_a_role_that_lacks_the_table_and_never_by_autocommit() {
    let (db, place) =
        (Database::new("mariadb").await, Place::new(&server::shared("nats"), &["a"]).await);
    let (node, (user, url)) = (Node::new("shop"), db.new_user().await);
    let (usual, tenant) = (format!("usual_{user}"), format!("tenant_{user}"));
    let (name, default) = (db.name(), if is_oracle() { "to" } else { "for" });
    db.run(&format!(
        "create role {usual}; create role {tenant}; grant {usual} to {user}; grant {tenant} to {user}; \
         grant select, insert on t to {user}; grant all on {name}.* to {usual}; \
         set default role {usual} {default} {user}"
    ))
    .await;
    let rows = Store::declare(&node, "db", &url, 1).await.unwrap();
    let events = broker::Store::declare(&node, &place.url, How::default()).await.unwrap();
    for (sql, commits) in
        [("set autocommit = 1".into(), false), (format!("set role {tenant}"), true)]
    {
        let txn = node.begin().await.unwrap();
        rows.send(&txn, &sql).await.unwrap();
        events.publish(&txn, &place.at("a"), commits.to_string()).await.unwrap();
        assert_eq!(txn.end().await.unwrap().is_commit(), commits);
    }
    soon(node.outboxes_emptied()).await.unwrap();
    assert_eq!(place.bodies("a").await, ["true"]);
    assert_says!(rows.send_plain("select current_role()").await.unwrap()[0], tenant);
}
