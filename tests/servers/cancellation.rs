//! Dropped futures, panics and timeouts: the work stops, and none of it escapes.

use dtm_core::{AbortKind, Node};
use dtm_tests::rig::{MODES, Rig};
use dtm_tests::{aborted, cancel_after, ms, soon};

#[tokio::test]
async fn dropping_or_panicking_at_any_await_is_all_or_nothing_and_spoils_no_connection() {
    for (kind, panics) in [("mariadb", false), ("mariadb", true), ("xa", false), ("xa", true)] {
        let rig = std::sync::Arc::new(Rig::with(kind, Node::builder(), 1).await);
        for polls in 1.. {
            let (id, shared) = (polls * 4 + usize::from(panics), rig.clone());
            let task = tokio::spawn(async move {
                let mut whole = Box::pin(async {
                    let txn = shared.node.begin().await?;
                    shared.insert(&txn, id).await?;
                    anyhow::Ok(txn.commit().await?)
                });
                let result = cancel_after(polls, &mut whole).await;
                if panics && result.is_none() {
                    std::panic::resume_unwind(Box::new("a scripted panic"));
                }
                result
            });
            let result = task.await.ok().flatten();
            for side in [&rig.a, &rig.b] {
                side.send_plain(&format!("insert into t (id) values ({})", id + 2)).await.unwrap();
            }
            let ids = rig.settle().await;
            assert!(ids.contains(&(id + 2).to_string()), "the next borrower's write is lost");
            if let Some(result) = result {
                result.unwrap();
                assert!(ids.contains(&id.to_string()));
                break;
            }
        }
    }
}

#[tokio::test]
async fn after_a_timeout_the_row_is_free_and_no_guard_can_write() {
    for (kind, sleep) in MODES.into_iter().zip([
        "select pg_sleep(600)",
        "do sleep(600); do 1",
        "do sleep(600); do 1",
    ]) {
        let rig = Rig::new(kind).await;
        for side in [&rig.a, &rig.b] {
            side.db.run("insert into t (id) values (1)").await;
        }
        for sleeps in [false, true] {
            let txn = rig.node.transaction().timeout(ms(1500)).begin().await.unwrap();
            let mut conn = rig.b.conn(&txn).await.unwrap();
            conn.send("update t set n = 1").await.unwrap();
            if sleeps {
                soon(conn.send(sleep)).await.unwrap_err();
            }
            assert_eq!(soon(rig.b.db.run("select n from t for update")).await, ["0"]);
            conn.send("insert into t (id) values (2)").await.unwrap_err();
            drop(conn);
            rig.b.insert(&txn, 3).await.unwrap_err();
            assert_eq!(aborted(txn.end().await).kind(), AbortKind::Timeout);
        }
        assert_eq!(rig.settle().await, ["1"]);
    }
}

#[tokio::test]
async fn an_abort_behind_a_cancelled_statement_frees_the_row() {
    for (kind, sleep) in
        MODES.into_iter().zip(["select pg_sleep(600)", "select sleep(600)", "select sleep(600)"])
    {
        let rig = Rig::new(kind).await;
        let txn = rig.node.begin().await.unwrap();
        rig.insert(&txn, 1).await.unwrap();
        assert!(dtm_tests::waits(rig.b.send(&txn, sleep)).await);
        txn.abort().await;
        let txn = rig.node.begin().await.unwrap();
        rig.insert(&txn, 1).await.unwrap();
        txn.commit().await.unwrap();
        assert_eq!(rig.settle().await, ["1"]);
    }
}
