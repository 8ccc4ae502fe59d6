//! Stores whose own disk fills up.

use dtm_core::Node;
use dtm_rm::kv::Kv;
use dtm_tests::mock::{Mock, work};
use dtm_tests::small_disk::{fill, on_small_disk};
use dtm_tests::{ms, node_with, soon};

use super::sqlite::with_attached;
use crate::sqlite::send;

fn brief() -> dtm_core::NodeBuilder {
    Node::builder().acknowledgement_timeout(ms(300))
}

#[tokio::test]
async fn a_key_value_store_goes_on_once_there_is_room() {
    on_small_disk(async |disk| {
        let (_folder, node) = node_with(brief()).await;
        let kv = Kv::declare(&node, "kv", disk.join("kv")).await.unwrap();
        let other = Mock::new("other").on(&node).await;
        for (key, alone) in [("one", false), ("two", true)] {
            let (filler, txn) = (fill(&disk), node.begin().await.unwrap());
            kv.put(&txn, key, vec![7; 2 << 20]).await.unwrap();
            if !alone {
                work(&txn, &[&other]).await;
            }
            let watched = txn.clone();
            let _ = txn.end().await;
            assert!(!watched.is_delivered());
            drop(filler);
            soon(watched.delivered()).await.unwrap();
            assert!(watched.outcome().await.unwrap().is_commit());
            let txn = node.begin().await.unwrap();
            assert_eq!(kv.get(&txn, key).await.unwrap().unwrap().len(), 2 << 20);
        }
    })
    .await;
}

#[tokio::test]
async fn a_write_to_an_attached_file_with_no_room_is_never_called_a_commit() {
    on_small_disk(async |disk| {
        let (folder, node) = node_with(brief()).await;
        let db = with_attached(&node, folder.path(), &disk.join("extra"), ["wal"; 2]).await;
        let other = Mock::new("other").on(&node).await;
        for alone in [false, true] {
            let txn = node.begin().await.unwrap();
            send(&db, &txn, "insert into extra.t values (zeroblob(500000))").await.unwrap();
            if !alone {
                work(&txn, &[&other]).await;
            }
            let (_filler, id) = (fill(&disk), txn.id());
            assert!(txn.commit().await.is_err() && !other.has(id));
        }
    })
    .await;
}
