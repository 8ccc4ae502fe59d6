//! Objects and reservations, which a SQL store keeps track of.

mod fixtures;
mod objects;
mod reservations;

use dtm_core::Node;
use dtm_tests::eventually;
use dtm_tests::rig::Store;

async fn replica(url: &str) -> (Node, Store) {
    let node = Node::new("site");
    let db = Store::declare(&node, "db", url, 8).await.unwrap();
    (node, db)
}

/// Waits until nothing is left to finish or to undo.
async fn settled(db: &Store) {
    let left = "select concat('', (select count(*) from dtm_jobs_v1) + (select count(*) from dtm_verdicts_v1))";
    eventually!(
        db.send_plain(left).await.unwrap() == ["0"],
        "{:?}",
        db.send_plain("select error from dtm_jobs_v1").await
    );
}

/// Does what a worker does with the pledges of a process that it takes for dead.
async fn take_over(db: &Store) {
    db.send_plain("update dtm_jobs_v1 set state = 0, claim = 0 where state > 3").await.unwrap();
}
