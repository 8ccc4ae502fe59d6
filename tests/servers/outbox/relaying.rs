//! From the table to each broker, through outages, refusals and the loss of a replica.

use std::time::Duration;

use dtm_core::testing::crash;
use dtm_core::{AbortKind, Node};
use dtm_tests::broker::{self, How};
use dtm_tests::pair::Pair;
use dtm_tests::proxy::Fault;
use dtm_tests::{aborted, assert_says, eventually, ms, node_with, soon, waits};
use futures::future::join_all;

use super::Shop;
use crate::brokers::numbers;

for_each_broker!(
    replicas_keep_a_rows_order_through_lost_connections,
    an_outage_is_only_a_delay_and_a_restart_keeps_the_order,
    a_refused_message_holds_up_only_its_own_key,
    another_replica_finishes_what_a_dead_one_began,
    one_that_was_paused_changes_nothing_when_it_wakes,
);

async fn replicas_keep_a_rows_order_through_lost_connections(kind: &str) {
    let shop = Shop::new("postgres", kind).await;
    let (_folder, with_log) = node_with(Node::builder().name("shop")).await;
    let replicas = [shop.replica().await, shop.replica().await, shop.replica_on(with_log).await];
    let client = async |number: usize| {
        for _ in 0..40 {
            shop.count(&replicas[number % 3], "a").await;
        }
    };
    let cuts = async {
        for replica in replicas.iter().cycle() {
            tokio::time::sleep(ms(fastrand::u64(50..200))).await;
            replica.to_broker.set_down(true);
            tokio::time::sleep(ms(10)).await;
            replica.to_broker.set_down(false);
        }
    };
    tokio::select! {
        _ = join_all((0..6).map(client)) => replicas.iter().for_each(|it| it.to_broker.set_down(false)),
        () = cuts => {}
    }
    replicas[0].emptied().await;
    assert_eq!(shop.place.bodies("a").await, numbers(0..240));
}

async fn an_outage_is_only_a_delay_and_a_restart_keeps_the_order(kind: &str) {
    let shop = Shop::new("mariadb", kind).await;
    let node = Node::builder().shutdown_grace(ms(100)).without_log("shop");
    let first = shop.replica_as(node, How { outbox: None, is_lazy: true }).await;
    // It is on the same queue, which must not count twice.
    let _again =
        dtm_tests::rig::Store::declare(&first.node, "again", &shop.db.url, 1).await.unwrap();
    for _ in 0..48 {
        shop.count(&first, "b").await;
    }
    let last = shop.count(&first, "b").await;
    assert!(first.node.unfinished().is_empty(), "a backlog takes no memory");
    eventually!(first.node.backlogs()[0].messages == 49, "{:?}", first.node.backlogs());
    eventually!(first.node.health().problems.concat().contains("with a backlog of 49"));
    assert!(!last.is_delivered() && waits(last.delivered()).await);
    first.node.shutdown().await;

    let second = shop.replica().await;
    shop.count(&second, "b").await;
    second.emptied().await;
    assert_eq!(shop.place.bodies("b").await, numbers(0..50));
    eventually!(second.node.health().is_ok() && second.node.backlogs()[0].messages == 0);
}

async fn a_refused_message_holds_up_only_its_own_key(kind: &str) {
    let shop = Shop::new("postgres", kind).await;
    let replica = shop.replica().await;
    let held = [shop.count(&replica, "missing").await, shop.count(&replica, "missing").await];
    soon(shop.count(&replica, "a").await.delivered()).await.unwrap();
    shop.count(&replica, "missing").await;
    eventually!(replica.node.backlogs()[0].held == 3, "{:?}", replica.node.backlogs());
    assert_says!(replica.node.health().problems.concat(), &shop.place.at("missing"));
    assert!(!held[0].is_delivered());

    shop.place.add("missing").await;
    shop.count(&replica, "missing").await;
    replica.emptied().await;
    assert_eq!(shop.place.bodies("missing").await, ["0", "1", "3", "4"]);
    eventually!(held[1].is_delivered() && replica.node.health().is_ok());
}

/// It has published a batch, and its rows are still there.
async fn another_replica_finishes_what_a_dead_one_began(kind: &str) {
    let shop = Shop::new("postgres", kind).await;
    let first = shop.replica().await;
    soon(shop.count(&first, "a").await.delivered()).await.unwrap();
    let second = shop.replica().await;
    let delete = first.to_db.trap("DELETE FROM", Fault::Hold);
    shop.count(&first, "a").await;
    delete.sprung().await;
    crash(&first.node);
    first.to_db.set_down(true);

    soon(shop.count(&second, "a").await.delivered()).await.unwrap();
    assert_eq!((shop.place.bodies("a").await, shop.waiting().await), (numbers(0..3), 0));
}

/// It has read a row, and has not published that yet.
async fn one_that_was_paused_changes_nothing_when_it_wakes(kind: &str) {
    let shop = Shop::new("postgres", kind).await;
    let first = shop.replica().await;
    soon(shop.count(&first, "a").await.delivered()).await.unwrap();
    let second = shop.replica().await;
    let subject = hex(&shop.place.at("b"));
    let page = first.to_db.trap_when(Fault::Hold, move |is_request, bytes| {
        !is_request && String::from_utf8_lossy(bytes).contains(&subject)
    });
    shop.count(&second, "b").await;
    page.sprung().await;
    soon(shop.count(&second, "b").await.delivered()).await.unwrap();

    drop(page);
    second.node.shutdown().await;
    soon(shop.count(&first, "b").await.delivered()).await.unwrap();
    assert_eq!(shop.place.bodies("b").await, numbers(1..4));
}

/// Both stores have a relay for the one queue, and the two share a producer.
#[tokio::test(flavor = "multi_thread")]
async fn kafka_repeats_nothing_when_two_stores_of_a_node_share_a_database() {
    let shop = Shop::new("postgres", "kafka").await;
    let replica = shop.replica().await;
    soon(shop.count(&replica, "a").await.delivered()).await.unwrap();
    let _again =
        dtm_tests::rig::Store::declare(&replica.node, "again", &shop.db.url, 1).await.unwrap();
    let topic = hex(&shop.place.at("b"));
    let page = replica.to_db.trap_when(Fault::Hold, move |is_request, bytes| {
        !is_request && String::from_utf8_lossy(bytes).contains(&topic)
    });
    shop.count(&replica, "b").await;
    page.sprung().await;
    eventually!(shop.waiting().await == 0);
    drop(page);
    // It waits for the pass that was held up.
    replica.node.shutdown().await;
    assert_eq!(shop.place.bodies("b").await, ["1"]);
}

fn hex(text: &str) -> String {
    text.bytes().map(|byte| format!("{byte:02x}")).collect()
}

/// The database forgets one batch while the next is on its way, and the relay never sees it fail.
#[tokio::test(flavor = "multi_thread")]
async fn kafka_repeats_nothing_when_the_database_loses_a_delete() {
    let shop = Shop::new("postgres", "kafka").await;
    let replica = shop.replica().await;
    soon(shop.count(&replica, "a").await.delivered()).await.unwrap();
    let keep =
        "create table rows as table dtm_outbox_v1; create table relays as table dtm_relays_v1";
    let restore = "insert into dtm_outbox_v1 overriding system value table rows; \
        update dtm_relays_v1 set mark = (select mark from relays)";
    for meanwhile in [keep, restore] {
        let delete = replica.to_db.trap("DELETE FROM", Fault::Hold);
        let txn = shop.count(&replica, "a").await;
        delete.sprung().await;
        shop.db.run(meanwhile).await;
        drop(delete);
        soon(txn.delivered()).await.unwrap();
    }
    replica.emptied().await;
    assert_eq!(shop.place.bodies("a").await, numbers(0..3));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_held_row_waits_for_an_earlier_one_that_is_not_held_yet() {
    let shop = Shop::new("postgres", "nats").await;
    let first = shop.replica_as(Node::new("shop"), How { outbox: None, is_lazy: true }).await;
    for _ in 0..2 {
        shop.count(&first, "a").await;
    }
    crash(&first.node);
    shop.db.run("update dtm_outbox_v1 set held = lane where id = 2").await;
    // This keeps the flow from moving the first row to the second one's shelf.
    let mut lock = shop.db.client().await;
    lock.send("begin; select 1 from dtm_outbox_v1 where id = 1 for update").await.unwrap();
    let second = shop.replica().await;
    let blocked = "select 1 from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'";
    eventually!(!shop.db.run(blocked).await.is_empty());
    drop(lock);
    second.emptied().await;
    assert_eq!(shop.place.bodies("a").await, numbers(0..2));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shutdown_drains_what_was_committed() {
    let shop = Shop::new("postgres", "nats").await;
    let node = Node::builder().shutdown_grace(Duration::from_secs(90)).without_log("shop");
    let replica = shop.replica_on(node).await;
    let publish = replica.to_broker.trap("HPUB", Fault::Hold);
    shop.count(&replica, "a").await;
    publish.sprung().await;
    shop.count(&replica, "a").await;
    let mut shutdown = Box::pin(replica.node.shutdown());
    assert!(waits(&mut shutdown).await);
    drop(publish);
    shutdown.await;
    assert_eq!((shop.place.bodies("a").await, shop.waiting().await), (numbers(0..2), 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn services_that_share_a_database_take_only_their_own_rows() {
    let shop = Shop::new("postgres", "nats").await;
    let (ours, theirs) = (shop.replica().await, shop.replica_on(Node::new("it's théirs")).await);
    theirs.to_broker.set_down(true);
    shop.count(&theirs, "a").await;
    crash(&theirs.node);
    shop.count(&ours, "b").await;
    ours.emptied().await;
    assert_eq!((shop.place.bodies("a").await.len(), shop.waiting().await), (0, 1));
    shop.replica_on(Node::new("it's théirs")).await.emptied().await;
    assert_eq!(shop.place.bodies("a").await, ["0"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_service_starts_and_commits_while_its_broker_is_down() {
    let shop = Shop::new("postgres", "rabbitmq").await;
    let (node, (proxy, url)) =
        (Node::new("shop"), dtm_tests::proxy::Proxy::for_url(&shop.place.url).await);
    proxy.set_down(true);
    let events =
        broker::Store::declare(&node, &url, How { outbox: None, is_lazy: true }).await.unwrap();
    let _rows = dtm_tests::rig::Store::declare_lazy(&node, "db", &shop.db.url).await.unwrap();
    // With no log, even a transaction that uses no SQL store has one carry its message.
    eventually!(events.send(&node, &shop.place.at("a"), "early").await.is_ok());
    proxy.set_down(false);
    soon(node.outboxes_emptied()).await.unwrap();
    assert_eq!(shop.place.bodies("a").await, ["early"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_message_over_a_known_limit_aborts_and_large_ones_below_it_arrive() {
    for (db, kind) in [("postgres", "nats"), ("mariadb", "kafka")] {
        let shop = Shop::new(db, kind).await;
        let super::Replica { node, rows, events, .. } = &shop.replica().await;
        let txn = node.begin().await.unwrap();
        rows.insert(&txn, 1).await.unwrap();
        events.publish(&txn, &shop.place.at("a"), vec![b'x'; 2 << 20]).await.unwrap();
        let reason = aborted(txn.end().await);
        assert_eq!((reason.kind(), reason.participant()), (AbortKind::Vetoed, Some("broker")));

        let bodies = Vec::from_iter((0..12).map(|it| format!("{it}{}", "'\\".repeat(it * 40_000))));
        let txn = node.begin().await.unwrap();
        for body in &bodies {
            events.publish(&txn, &shop.place.at("a"), body).await.unwrap();
        }
        txn.commit().await.unwrap();
        soon(node.outboxes_emptied()).await.unwrap();
        assert!(shop.place.bodies("a").await == bodies);
        assert_eq!(shop.db.ids().await, ["0"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_leaves_for_a_commit_that_a_failover_can_still_undo() {
    let pair = Pair::start(&[]).await;
    let shop = Shop::on(pair.db.clone(), "nats").await;
    let replica = shop.replica().await;
    soon(shop.count(&replica, "a").await.delivered()).await.unwrap();
    // The relay's own writes wait for no standby, so it goes on.
    pair.standby.kill().await;
    let txn = replica.node.begin().await.unwrap();
    replica.rows.insert(&txn, 1).await.unwrap();
    replica.events.publish(&txn, &shop.place.at("a"), "unsafe").await.unwrap();
    let _ending = tokio::spawn(txn.end());
    let waiting = "from pg_stat_activity where wait_event = 'SyncRep' and query like";
    let cancel = format!("select pg_cancel_backend(pid) {waiting} 'INSERT%'");
    eventually!(shop.db.run(&cancel).await == ["t"]);
    eventually!(shop.db.ids().await.len() == 2);
    let confirming = format!("select 1 {waiting} '%SET mark = mark%'");
    eventually!(!shop.db.run(&confirming).await.is_empty() || shop.waiting().await == 0);
    assert_eq!(shop.place.bodies("a").await, ["0"]);
}

/// NATS gets messages of one subject together only if neither transaction follows the other.
#[tokio::test(flavor = "multi_thread")]
async fn a_row_says_which_commits_its_transaction_could_have_seen() {
    // Nothing else uses its ids.
    let server = dtm_tests::server::Server::start("postgres", &[]).await;
    let shop = Shop::on(dtm_tests::rig::Database::on(&server.url).await, "nats").await;
    let super::Replica { node, rows, events, .. } =
        &shop.replica_as(Node::new("shop"), How { outbox: None, is_lazy: true }).await;
    let mut open = Vec::new();
    for id in 1..=3 {
        let txn = node.begin().await.unwrap();
        rows.insert(&txn, id).await.unwrap();
        events.publish(&txn, &shop.place.at("a"), "").await.unwrap();
        open.push(txn);
    }
    for index in [2, 1, 0] {
        open.remove(index).commit().await.unwrap();
    }
    let pairs = "select own.id || ' follows ' || other.id from dtm_outbox_v1 own, dtm_outbox_v1 other \
        where own.id <> other.id and own.follows >> (other.xact - own.xact + 31)::int & 1 = 1 order by 1";
    assert_eq!(shop.db.run(pairs).await, ["2 follows 1", "3 follows 1", "3 follows 2"]);
}
