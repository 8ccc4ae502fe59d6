//! The statement that a reused PostgreSQL connection keeps prepared for the store.

use std::collections::BTreeSet;

use dtm_core::{Node, Txn};
use dtm_rm::postgres::Options;
use dtm_tests::rig::{Database, Rig};
use dtm_tests::{aborted, assert_says, eventually, soon};

use super::Path;
use super::unnamed::reusing;

const KEPT: &str = "select name from pg_prepared_statements where from_sql";

/// A store in two phases keeps the check after a loan, and a decider its insert.
fn cases() -> [(Options, Path); 2] {
    [(reusing(), Path::Conn), (reusing().decider().create_marker_table(), Path::Executor)]
}

struct Bench {
    rig: Rig,
    path: Path,
    last_id: usize,
}

impl Bench {
    async fn new((options, path): (Options, Path)) -> Self {
        let rig = Rig::on(Database::new("postgres").await, Node::builder(), options).await;
        Self { rig, path, last_id: 0 }
    }

    /// A transaction that has inserted a row in both stores, on a connection that keeps the statement.
    async fn writer(&mut self) -> Txn {
        let Self { rig, path, last_id } = self;
        soon(async {
            loop {
                *last_id += 1;
                let (txn, insert) =
                    (rig.node.begin().await.unwrap(), format!("insert into t values ({last_id})"));
                let kept = path.send(&rig.b, &txn, &format!("{insert}; {KEPT}")).await.unwrap();
                rig.a.execute(&txn, &insert).await.unwrap();
                if !kept.is_empty() {
                    return txn;
                }
                txn.commit().await.unwrap();
            }
        })
        .await
    }

    /// A transaction that has inserted the row 9002, and whose commit is to prepare the statement. All
    /// connections must be in the pool.
    async fn first_to_prepare(&self) -> Txn {
        let insert = async |id: i32| {
            let (txn, insert) =
                (self.rig.node.begin().await.unwrap(), format!("insert into t values ({id})"));
            self.rig.a.execute(&txn, &insert).await.unwrap();
            self.path.send(&self.rig.b, &txn, &insert).await.unwrap();
            txn
        };
        // The first takes a connection from the pool, and the second reuses it.
        insert(9001).await.commit().await.unwrap();
        insert(9002).await
    }

    /// Takes all of the pool's connections, none of which may have the statement, and gives their processes.
    async fn clean_sessions(&self) -> BTreeSet<String> {
        let (mut all, mut sessions) = (Vec::new(), BTreeSet::new());
        for _ in 0..4 {
            let mut connection = soon(self.rig.b.pooled()).await.unwrap();
            assert_eq!(connection.send(KEPT).await.unwrap(), [""; 0]);
            sessions.extend(connection.send("select pg_backend_pid()").await.unwrap());
            all.push(connection);
        }
        sessions
    }

    async fn has_last_row(&self) -> bool {
        self.rig.settle().await.contains(&self.last_id.to_string())
    }
}

#[tokio::test]
async fn it_serves_commits_and_is_gone_before_the_pool_has_the_connection() {
    for case in cases() {
        let mut bench = Bench::new(case).await;
        let txn = bench.writer().await;
        let pid = bench.path.send(&bench.rig.b, &txn, "select pg_backend_pid()").await.unwrap();
        txn.commit().await.unwrap();
        let sessions = bench.clean_sessions().await;
        assert!(sessions.contains(&pid[0]), "the connection was closed, and not cleaned");
        assert!(bench.has_last_row().await);
    }
}

#[tokio::test]
async fn a_failed_transaction_that_was_to_prepare_it_costs_no_connection() {
    for case in cases() {
        let mut bench = Bench::new(case).await;
        bench.writer().await.commit().await.unwrap();
        let sessions = bench.clean_sessions().await;
        let txn = bench.first_to_prepare().await;
        bench.path.send(&bench.rig.b, &txn, "select 1 / 0").await.unwrap_err();
        aborted(txn.end().await);
        assert_eq!(bench.clean_sessions().await, sessions);
    }
}

#[tokio::test]
async fn a_triggers_error_is_not_taken_for_the_state_of_the_transaction() {
    // The server gives these codes outside a transaction, and in a failed one.
    for code in ["25P01", "25P02"] {
        for case in cases() {
            let mut bench = Bench::new(case).await;
            let trigger = format!(
                "create function refuse() returns trigger language plpgsql as \
                 $$ begin raise 'the trigger refuses' using errcode = '{code}'; end $$; \
                 create constraint trigger refuse after insert on t initially deferred \
                 for each row when (new.id = 9002) execute function refuse()"
            );
            bench.rig.b.db.run(&trigger).await;
            bench.writer().await.commit().await.unwrap();
            bench.clean_sessions().await;
            let reason = aborted(bench.first_to_prepare().await.end().await);
            bench.clean_sessions().await;
            assert_eq!(bench.rig.node.damage(), [], "{code}");
            assert_says!(reason, "the trigger refuses");
            assert!(!bench.rig.settle().await.contains(&"9002".into()), "{code}");
        }
    }
}

#[tokio::test]
async fn a_transaction_commits_although_the_application_has_removed_it() {
    for case in cases() {
        let mut bench = Bench::new(case).await;
        let txn = bench.writer().await;
        let name = bench.path.send(&bench.rig.b, &txn, KEPT).await.unwrap().remove(0);
        bench.path.send(&bench.rig.b, &txn, &format!("deallocate {name}")).await.unwrap();
        txn.commit().await.unwrap();
        assert!(bench.has_last_row().await);
    }
}

#[tokio::test]
async fn it_lets_no_failed_transaction_pass() {
    for case in cases() {
        let mut bench = Bench::new(case).await;
        let txn = bench.writer().await;
        bench.path.send(&bench.rig.b, &txn, "select 1 / 0").await.unwrap_err();
        assert_says!(aborted(txn.end().await), "an earlier statement failed");
        assert!(!bench.has_last_row().await);
    }
}

#[tokio::test]
async fn the_check_finds_a_transaction_that_the_application_ended() {
    let mut bench = Bench::new((reusing(), Path::Conn)).await;
    for ending in ["rollback", "commit", "rollback; begin", "commit; begin", "rollback and chain"] {
        let txn = bench.writer().await;
        let (id, write) = (txn.id(), format!("insert into t values (-{})", bench.last_id + 1));
        bench.rig.b.send(&txn, &format!("{ending}; {write}")).await.unwrap();
        assert_says!(aborted(txn.end().await), "its own COMMIT or ROLLBACK");
        assert!(!bench.rig.a.db.ids().await.contains(&bench.last_id.to_string()), "{ending}");
        eventually!(bench.rig.node.damage().iter().any(|it| it.txn == id), "{ending}");
    }
}

#[tokio::test]
async fn a_new_name_a_role_or_a_lax_setting_still_commits() {
    for case in cases() {
        let mut bench = Bench::new(case).await;
        let (role, _) = bench.rig.b.db.new_user().await;
        bench.rig.b.db.run(&format!("grant {role} to app")).await;
        let role = format!("set local role {role}");
        for change in ["reset all", &role, "set local synchronous_commit = off"] {
            let txn = bench.writer().await;
            bench.path.send(&bench.rig.b, &txn, change).await.unwrap();
            txn.commit().await.unwrap();
            assert!(bench.has_last_row().await, "{change}");
        }
    }
}
