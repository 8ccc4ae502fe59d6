//! Backlogs and waits in the status, and the doctor on each broker.

use dtm_tests::broker::{How, Place, Store};
use dtm_tests::mock::Mock;
use dtm_tests::proxy::Proxy;
use dtm_tests::server::{self, as_user};
use dtm_tests::{assert_says, eventually, node};

use crate::{admin, dtm, log};

#[tokio::test]
async fn the_status_shows_a_backlog_which_the_doctor_finishes_for_a_dead_service() {
    for kind in ["nats", "kafka", "rabbitmq"] {
        let (place, (folder, node)) =
            (Place::new(&server::shared(kind), &["a"]).await, node().await);
        let (proxy, down) = Proxy::for_url(&place.url).await;
        proxy.set_down(true);
        let store =
            Store::declare(&node, &down, How { outbox: Some(10), is_lazy: true }).await.unwrap();
        store.send(&node, &place.at("a"), "0").await.unwrap();
        eventually!(node.backlogs()[0].held_up.is_some());
        let status = dtm(1, format!("status {}", admin(&node).await)).await;
        assert_says!(status, "Backlogs", "`broker` is held up, with a backlog of 1");
        node.shutdown().await;

        let url = as_user(&place.url, "app");
        let report = dtm(0, format!("doctor {} --finish --yes broker={url}", log(&folder))).await;
        assert_says!(report, "declared as `broker`");
        assert!(!report.contains("secret"));
        assert_eq!(place.bodies("a").await, ["0"]);
    }
}

#[tokio::test]
async fn the_status_names_the_store_that_an_active_transaction_waits_for() {
    let (_folder, node) = node().await;
    let (store, txn) = (Mock::new("stock").on(&node).await, node.begin().await.unwrap());
    let (_work, line) = (store.join(&txn).await.unwrap(), format!("status {}", admin(&node).await));
    eventually!(dtm(0, &line).await.contains("its operation in `stock`"));
}
