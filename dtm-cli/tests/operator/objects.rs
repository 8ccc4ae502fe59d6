//! The doctor on object storage, and on the work that a database keeps for it.

use dtm_core::Node;
use dtm_tests::assert_says;
use dtm_tests::rig::{Database, Store};
use dtm_tests::shelf::Shelf;

use crate::{dtm, dtm_with};

#[tokio::test(flavor = "multi_thread")]
async fn the_doctor_checks_a_bucket_and_names_a_change_that_keeps_failing() {
    let (shelf, db, node) =
        (Shelf::new().await, Database::new("postgres").await, Node::new("shop"));
    let endpoint = if let Shelf::S3 { endpoint, .. } = &shelf { endpoint } else { "" };
    let (variables, url) = (Shelf::variables(endpoint), shelf.url());
    assert_says!(dtm_with(0, &["doctor", &url], &variables).await, "It can be listed");
    let missing = dtm_with(1, &["doctor", &format!("{url}x")], &variables).await;
    assert!(missing.contains("Problem") && !missing.contains("secret"), "{missing}");

    let store = Store::declare(&node, "db", &db.url, 2).await.unwrap();
    let (objects, txn) =
        (store.objects("media", shelf.bucket()).await.unwrap(), node.begin().await.unwrap());
    objects.put(&txn, "a", "1").await.unwrap();
    dtm_core::testing::crash(&node);
    db.run("update dtm_jobs_v1 set state = 2, failures = 6, error = 'denied'").await;
    assert_says!(dtm(1, format!("doctor {}", db.url)).await, "\"objects:media\"", "denied");
}
