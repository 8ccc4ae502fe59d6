//! A key or a replica that is stuck, and the others that must get past it.

use dtm_tests::eventually;

use super::Shop;

/// Each message fills a batch.
#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_stays_refused_does_not_keep_another_from_its_turn() {
    let shop = Shop::new("postgres", "nats").await;
    let (replica, mut words) = (shop.replica().await, std::collections::HashMap::new());
    for word in ["x", "y"] {
        let txn = replica.node.begin().await.unwrap();
        replica.events.publish(&txn, &shop.place.at(word), vec![b'x'; 66_000]).await.unwrap();
        words.insert(txn.id().to_string(), word);
        txn.commit().await.unwrap();
    }
    // With a few dozen such keys, the first is due again before the last is reached.
    let always_due = "create function due() returns trigger language plpgsql \
        as 'begin new.due = 0; return new; end'; \
        create trigger due before update on dtm_outbox_v1 for each row execute function due(); \
        update dtm_outbox_v1 set due = 0";
    shop.db.run(always_due).await;
    eventually!(replica.node.backlogs()[0].held == 2);
    let last = shop.db.run("select txn from dtm_outbox_v1 order by held desc limit 1").await;
    shop.place.add(words[&last[0]]).await;
    eventually!(shop.waiting().await == 1);
}
