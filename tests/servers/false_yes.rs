//! A store must never seem to commit work that it has dropped.

use dtm_core::{AbortKind, AbortReason, Isolation, Node, current, transactional};
use dtm_rm::postgres::Options;
use dtm_tests::rig::{Database, Rig, Store, code_in};
use dtm_tests::{aborted, assert_says, eventually, soon};
use sqlx::Connection;

#[tokio::test]
async fn an_ignored_error_aborts_and_names_the_store() {
    let rig = Rig::new("postgres").await;
    for alone in [false, true] {
        let txn = rig.node.begin().await.unwrap();
        if !alone {
            rig.a.insert(&txn, 1).await.unwrap();
        }
        rig.b.insert(&txn, 1).await.unwrap();
        rig.b.send(&txn, "select 1 / 0").await.unwrap_err();
        assert_says!(aborted(txn.end().await), "`b`", "an earlier statement failed");
    }
    assert!(rig.settle().await.is_empty());
}

const ENDINGS: [&str; 4] = ["rollback", "commit", "commit and chain", "rollback; begin"];

#[tokio::test]
async fn xa_refuses_the_applications_own_commit_or_rollback() {
    let rig = Rig::new("xa").await;
    for (id, own) in ENDINGS.iter().enumerate() {
        let txn = rig.node.begin().await.unwrap();
        rig.insert(&txn, id).await.unwrap();
        rig.b.send(&txn, own).await.unwrap_err();
        rig.insert(&txn, id + 10).await.unwrap();
        txn.commit().await.unwrap();
    }
    assert_eq!(rig.settle().await.len(), 8);
}

#[tokio::test]
async fn an_ending_through_a_lent_connection_is_found_by_whatever_comes_next() {
    for rig in [Rig::new("postgres").await, Rig::deciding("postgres").await] {
        for own in ENDINGS {
            for next in ["conn", "executor", "commit", "commit alone", "abort"] {
                let txn = rig.node.begin().await.unwrap();
                if next != "commit alone" {
                    rig.a.insert(&txn, 1).await.unwrap();
                }
                rig.b.send(&txn, &format!("insert into t values (1); {own}")).await.unwrap();
                match next {
                    // A write in a transaction that the application has begun is rolled back.
                    "conn" => drop(rig.b.insert(&txn, 2).await),
                    "executor" => drop(rig.b.execute(&txn, "insert into t values (2)").await),
                    "abort" => txn.doom(
                        AbortReason::new(AbortKind::Aborted).with_source("after its own COMMIT"),
                    ),
                    _ => {}
                }
                let id = txn.id();
                assert_says!(aborted(txn.end().await), "its own COMMIT");
                eventually!(rig.node.damage().iter().any(|it| it.txn == id), "{own}, {next}");
                let left = rig.b.db.run("delete from t returning id").await;
                assert_eq!(left, &["1"][..usize::from(own.starts_with("commit"))]);
            }
        }
        assert!(rig.a.db.ids().await.is_empty());
    }
}

#[tokio::test]
async fn a_commit_through_a_lent_connection_fails_wherever_the_guard_takes_no_snapshot() {
    let rig = Rig::new("postgres").await;
    let after_a_statement = rig.node.begin().await.unwrap();
    rig.b.execute(&after_a_statement, "select 1").await.unwrap();
    let at_a_named_level = rig.node.transaction().isolation(Isolation::ReadCommitted).begin();
    for txn in [after_a_statement, at_a_named_level.await.unwrap()] {
        let refused = rig.b.send(&txn, "insert into t values (1); commit").await.unwrap_err();
        assert_says!(refused, "COMMIT is not allowed here");
        aborted(txn.end().await);
    }
    assert!(rig.b.db.ids().await.is_empty());
}

#[tokio::test]
async fn a_deferred_constraint_is_an_integrity_abort_that_names_it() {
    #[transactional(node = rig.node, retries = 2)]
    async fn clash(rig: &Rig, stores: &[&Store]) -> anyhow::Result<()> {
        for store in stores {
            store.send(&current()?, "insert into t values (1), (2)").await?;
        }
        Ok(())
    }
    let rig = Rig::new("postgres").await;
    rig.b.db.run("alter table t add constraint one_n unique (n) initially deferred").await;
    for stores in [&[&*rig.a, &*rig.b][..], &[&rig.b]] {
        let error = clash(&rig, stores).await.unwrap_err();
        let reason = error.downcast_ref::<dtm_core::Error>().unwrap().abort_reason().unwrap();
        assert_eq!((reason.kind(), reason.participant()), (AbortKind::Integrity, Some("b")));
        assert_says!(reason, "one_n");
        assert_eq!(code_in(&error).unwrap(), "23505", "the driver's error is among the causes");
    }
    assert!(rig.settle().await.is_empty());
}

#[tokio::test]
async fn the_drivers_own_transaction_is_a_savepoint() {
    let rig = Rig::new("mariadb").await;
    let (Store::Postgres(a), Store::MySql(b)) = (&*rig.a, &*rig.b) else { unreachable!() };
    macro_rules! nest {
        ($store:expr, $txn:expr) => {{
            let mut conn = $store.conn($txn).await.unwrap();
            let mut kept = conn.begin().await.unwrap();
            sqlx::query("insert into t (id) values (1)").execute(&mut *kept).await.unwrap();
            kept.commit().await.unwrap();
            let mut dropped = conn.begin().await.unwrap();
            sqlx::query("insert into t (id) values (2)").execute(&mut *dropped).await.unwrap();
        }};
    }
    for commit in [false, true] {
        let txn = rig.node.begin().await.unwrap();
        nest!(a, &txn);
        nest!(b, &txn);
        if commit {
            txn.commit().await.unwrap()
        } else {
            txn.abort().await;
        }
        assert_eq!(rig.settle().await, &["1"][..usize::from(commit)]);
    }
}

#[tokio::test]
async fn work_that_cannot_be_prepared_aborts_and_a_write_that_stays_is_damage() {
    let rig = Rig::new("mariadb").await;
    let txn = rig.node.begin().await.unwrap();
    rig.insert(&txn, 1).await.unwrap();
    rig.a.send(&txn, "notify channel").await.unwrap();
    assert_says!(aborted(txn.end().await), "`a`", "NOTIFY");
    assert!(rig.settle().await.is_empty());

    for rig in [rig, Rig::new("xa").await] {
        rig.b.db.run("create table old (n int) engine = MyISAM").await;
        let txn = rig.node.begin().await.unwrap();
        rig.b.send(&txn, "insert into old values (1)").await.unwrap();
        txn.abort().await;
        assert_says!(rig.node.damage()[0].detail, "not InnoDB");
    }
}

#[tokio::test]
async fn a_write_after_the_applications_ending_is_damage() {
    let options = Options::new().reuse_connections();
    let rig = Rig::on(Database::new("postgres").await, Node::builder(), options).await;
    for (id, own) in ENDINGS.iter().chain(&["commit; begin", "rollback and chain"]).enumerate() {
        let txn = rig.node.begin().await.unwrap();
        rig.insert(&txn, id).await.unwrap();
        rig.b.send(&txn, &format!("{own}; insert into t values ({id} + 10)")).await.unwrap();
        let id = txn.id();
        assert_says!(aborted(txn.end().await), "its own COMMIT or ROLLBACK");
        eventually!(rig.node.damage().iter().any(|it| it.txn == id), "{own}");
    }
    assert!(rig.a.db.ids().await.is_empty());
}

#[tokio::test]
async fn a_lent_transaction_that_lost_its_name_aborts_and_is_damage_only_if_it_may_have_ended() {
    const RENAME: &str = "set application_name = 'mine'";
    for rig in [Rig::new("postgres").await, Rig::deciding("postgres").await] {
        for (sql, why, is_damage) in [
            (RENAME.into(), "changed `application_name`", false),
            ("reset all".into(), "RESET ALL", true),
            (format!("{RENAME}; commit"), "its own COMMIT", true),
            (format!("commit; begin; {RENAME}"), "its own COMMIT", true),
        ] {
            for next in ["conn", "commit", "commit alone"] {
                let txn = rig.node.begin().await.unwrap();
                if next != "commit alone" {
                    rig.a.insert(&txn, 1).await.unwrap();
                }
                rig.b.send(&txn, &format!("insert into t values (1); {sql}")).await.unwrap();
                if next == "conn" {
                    assert_says!(rig.b.insert(&txn, 2).await.unwrap_err(), why);
                }
                let id = txn.id();
                assert_says!(aborted(txn.end().await), "`b`", why);
                let is_recorded = || rig.node.damage().iter().any(|it| it.txn == id);
                eventually!(is_recorded() == is_damage, "{sql}, {next}");
                let left = rig.b.db.run("delete from t returning id").await;
                assert_eq!(left, &["1"][..usize::from(sql.contains("commit"))]);
            }
        }
        assert_eq!(rig.node.damage().len(), 9);
        assert!(rig.a.db.ids().await.is_empty());
    }
}

#[tokio::test]
async fn a_notification_with_no_write_follows_the_commit() {
    let rig = Rig::new("postgres").await;
    let mut listener = sqlx::postgres::PgListener::connect(&rig.b.db.url).await.unwrap();
    listener.listen("news").await.unwrap();
    let txn = rig.node.begin().await.unwrap();
    rig.a.insert(&txn, 1).await.unwrap();
    rig.b.send(&txn, "notify news").await.unwrap();
    txn.commit().await.unwrap();
    soon(listener.recv()).await.unwrap();
}
