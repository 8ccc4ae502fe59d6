//! What PostgreSQL cannot prepare, and the settings that the store changes.

use dtm_core::{Isolation, Node};
use dtm_rm::postgres::Postgres;
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Database, Rig, decider};
use dtm_tests::{aborted, assert_says, eventually, node};

/// Gives `b` a foreign table `far`, and gives the database that it lies in.
async fn add_foreign_table(rig: &Rig) -> Database {
    let far = Database::new("postgres").await;
    far.run("alter table t add unique (n) deferrable initially deferred").await;
    let (port, name) = far.url.rsplit(':').next().unwrap().split_once('/').unwrap();
    let sql = format!(
        "create extension postgres_fdw; create server s foreign data wrapper postgres_fdw \
         options (host '127.0.0.1', port '{port}', dbname '{name}'); \
         create user mapping for app server s options (user 'app', password 'app-secret'); \
         create foreign table far (id int, n int) server s options (table_name 't')"
    );
    rig.b.db.run(&sql).await;
    far
}

#[tokio::test]
async fn what_cannot_be_prepared_aborts_and_names_decider_mode() {
    let rig = Rig::new("postgres").await;
    let far = add_foreign_table(&rig).await;
    for work in [
        "insert into far values (1, 7), (2, 7)",
        "insert into t values (1); notify news",
        "create temporary table scratch (n int)",
    ] {
        for is_lent in [false, true] {
            let txn = rig.node.begin().await.unwrap();
            rig.a.insert(&txn, 1).await.unwrap();
            match is_lent {
                true => rig.b.send(&txn, work).await.unwrap(),
                false => rig.b.execute(&txn, work).await.unwrap(),
            };
            assert_says!(aborted(txn.end().await), "`b`", "Options::decider");
        }
    }
    assert!(rig.settle().await.is_empty() && far.ids().await.is_empty());

    let txn = rig.node.begin().await.unwrap();
    rig.a.insert(&txn, 1).await.unwrap();
    rig.b.send(&txn, "select id from far").await.unwrap();
    txn.commit().await.unwrap();
}

#[tokio::test]
async fn a_conflict_after_a_foreign_commit_is_damage_and_is_not_retried() {
    for (is_alone, is_known) in [(true, true), (false, true), (true, false), (false, false)] {
        let rig = Rig::on(Database::new("postgres").await, Node::builder(), decider()).await;
        let far = add_foreign_table(&rig).await;
        if is_known {
            rig.node.recover().await;
        }
        let txn = rig.node.transaction().isolation(Isolation::Serializable).begin().await.unwrap();
        let skew = |id| format!("insert into t select {id}, count(*) from t");
        rig.b.execute(&txn, &format!("insert into far values (1, 7); {}", skew(1))).await.unwrap();
        rig.b.db.run(&format!("begin isolation level serializable; {}; commit", skew(2))).await;
        if !is_alone {
            rig.a.insert(&txn, 1).await.unwrap();
        }
        let ending = txn.end().await;
        assert_eq!(far.ids().await.len(), usize::from(is_alone), "{ending:?}");
        assert_eq!(rig.node.damage().len(), usize::from(is_alone), "{ending:?}");
        // Beside another store the marker meets the conflict, before anything has committed.
        assert!(if is_alone { ending.is_err() } else { aborted(ending).is_retryable() });
        assert_eq!(rig.b.db.ids().await, ["2"]);
    }
}

#[tokio::test]
async fn a_lost_reply_to_a_commit_in_a_foreign_table_is_no_abort() {
    let rig = Rig::new("postgres").await;
    let far = add_foreign_table(&rig).await;
    let txn = rig.node.begin().await.unwrap();
    rig.b.send(&txn, "insert into far values (1, 7)").await.unwrap();
    let _lost = rig.b.proxy.trap("COMMIT", Fault::LoseReply);
    txn.end().await.unwrap_err().await.unwrap_err();
    assert_eq!(far.ids().await, ["1"]);
}

#[tokio::test]
async fn a_commit_that_the_server_refuses_after_a_vote_with_no_write_is_damage() {
    let rig = Rig::new("postgres").await;
    let txn = rig.node.begin().await.unwrap();
    rig.a.insert(&txn, 1).await.unwrap();
    // The server runs a held cursor's query at the commit.
    let failing = "declare c cursor with hold for select 1 / (n - 1) from generate_series(1, 1) n";
    rig.b.send(&txn, &format!("notify news; {failing}")).await.unwrap();
    txn.commit().await.unwrap();
    eventually!(rig.node.unfinished().is_empty());
    assert_says!(rig.node.damage().first().expect("none").detail, "division by zero");
}

#[tokio::test]
async fn a_session_that_was_made_writable_stays_so() {
    let (db, (_folder, node)): (_, (_, Node)) = (Database::new("postgres").await, node().await);
    db.run(&format!("alter database {} set default_transaction_read_only = on", db.name())).await;
    let pool = sqlx::postgres::PgPoolOptions::new().max_connections(1).after_connect(|db, _| {
        let set = sqlx::raw_sql("set default_transaction_read_only = off").execute(db);
        Box::pin(async { set.await.map(drop) })
    });
    let store = Postgres::declare(&node, "db", pool.connect_lazy(&db.url).unwrap()).await.unwrap();
    for commits in [true, false] {
        let txn = node.begin().await.unwrap();
        drop(store.conn(&txn).await.unwrap());
        if commits {
            txn.commit().await.unwrap()
        } else {
            txn.abort().await;
        }
        sqlx::raw_sql("delete from t").execute(store.pool()).await.unwrap();
    }
}
