//! The inbox, in each SQL store.

use dtm_core::Node;
use dtm_rm::inbox::Inbox;
use dtm_rm::sqlite::Sqlite;
use dtm_tests::rig::{Database, KINDS, Store, decider};
use dtm_tests::{assert_says, eventually, ms, node, soon, waits};

async fn is_new(node: &Node, inbox: &Inbox, id: impl AsRef<[u8]>) -> bool {
    let txn = node.begin().await.unwrap();
    let is_new = inbox.mark(&txn, id).await.unwrap();
    txn.commit().await.map(|()| is_new).unwrap()
}

async fn marks_once_and_forgets_in_time(node: &Node, inbox: impl Fn(&str) -> Inbox) {
    let (mine, others) = (inbox("mine"), inbox("others"));
    let txn = node.begin().await.unwrap();
    assert_says!(mine.mark(&txn, "a").await.unwrap_err(), "create_table");
    txn.abort().await;
    mine.create_table().await.unwrap();
    others.create_table().await.unwrap();

    let (first, second) = (node.begin().await.unwrap(), node.begin().await.unwrap());
    assert!(mine.mark(&first, "a").await.unwrap() && !mine.mark(&first, "a").await.unwrap());
    let mut repeat = Box::pin(mine.mark(&second, "a"));
    assert!(waits(&mut repeat).await);
    first.abort().await;
    assert!(soon(repeat).await.unwrap(), "the first was aborted");
    second.commit().await.unwrap();
    assert!(!is_new(node, &mine, "a").await && is_new(node, &others, "a").await);
    for id in [&b"A"[..], b"a ", b"", b"'); drop table t; --\0\xff", &[7; 100_000]] {
        assert!(is_new(node, &mine, id).await && !is_new(node, &mine, id).await);
    }

    let brief = inbox("brief").keep_for(ms(1000));
    assert!(is_new(node, &brief, "b").await);
    eventually!(is_new(node, &brief, "b").await);
    assert!(!is_new(node, &mine, "a").await, "only what has expired goes");
}

#[tokio::test]
async fn in_postgres_and_mariadb() {
    for kind in KINDS {
        let ((_folder, node), db) = (node().await, Database::new(kind).await);
        if kind == "mariadb" {
            db.run(&format!("grant index on {}.* to app", db.name())).await;
        }
        let store = Store::declare(&node, "db", &db.url, 4).await.unwrap();
        marks_once_and_forgets_in_time(&node, |name| store.inbox(name)).await;
    }
}

#[tokio::test]
async fn in_sqlite() {
    let (folder, node) = node().await;
    let db = Sqlite::declare_with(&node, "db", crate::sqlite::pool(&folder).await, decider())
        .await
        .unwrap();
    marks_once_and_forgets_in_time(&node, |name| db.inbox(name)).await;
}
