//! A long backlog in a cluster's log. `DTM_BACKLOG` gives its megabytes.

use dtm_cluster::Cluster;
use dtm_core::Node;
use dtm_tests::broker::{How, Place, Store};
use dtm_tests::proxy::Proxy;
use dtm_tests::rig::Database;
use dtm_tests::{eventually, ms, server};

#[tokio::test(flavor = "multi_thread")]
async fn it_is_kept_in_small_rows_and_taken_over_however_long_that_takes() {
    let megabytes = std::env::var("DTM_BACKLOG").map_or(24, |it| it.parse::<u32>().unwrap());
    let (db, place) =
        (Database::new("postgres").await, Place::new(&server::shared("nats"), &["a"]).await);
    let ((to_broker, broker), (to_db, slow_db)) =
        (Proxy::for_url(&place.url).await, Proxy::for_url(&db.url).await);
    let member = async |db: &str, how| {
        let cluster = Cluster::builder().node(Node::builder().name("shop")).lease(ms(4000));
        let cluster = cluster.open(db).await.unwrap();
        (Store::declare(cluster.node(), &broker, how).await.unwrap(), cluster)
    };
    let (store, first) = member(&db.url, How { outbox: Some(10_000), is_lazy: false }).await;
    to_broker.set_down(true);
    for number in 0..megabytes {
        store
            .send(first.node(), &place.at("a"), format!("{number:04}").repeat(250_000))
            .await
            .unwrap();
    }
    dtm_core::testing::crash(first.node());

    // A read then takes longer than a lease.
    to_db.slow_to(megabytes * 200_000);
    to_broker.set_down(false);
    let (_store, second) = member(&slow_db, How::default()).await;
    let sql = "select coalesce(max(length(body)), 0) from dtm_records";
    let is_left = async || {
        assert!(db.run(sql).await[0].parse::<u32>().unwrap() < 6 << 20);
        let members = second.node().members().await.unwrap();
        members.iter().any(|it| it.log == first.node().log_id() && !it.retired)
    };
    while is_left().await {
        let before = second.node().backlogs();
        eventually!(second.node().backlogs()[0].messages != before[0].messages || !is_left().await);
    }
    let starts = place.bodies("a").await.into_iter().map(|body| body[..4].parse::<u32>().unwrap());
    assert!(starts.eq(0..megabytes));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_snapshot_of_several_rows_keeps_its_order() {
    let (db, place) =
        (Database::new("postgres").await, Place::new(&server::shared("nats"), &["a", "b"]).await);
    let node = Node::builder().name("shop").shutdown_grace(ms(100));
    let first = Cluster::builder().node(node.clone()).open(&db.url).await.unwrap();
    let (proxy, url) = Proxy::for_url(&place.url).await;
    let stuck = Store::declare(first.node(), &url, How { outbox: Some(100), is_lazy: false })
        .await
        .unwrap();
    let context = crate::nats::connect(&place.url, "app").await;
    let flowing = dtm_rm::nats::Nats::declare(first.node(), "flowing", context.clone()).await;
    let flowing = Store::Nats(flowing.unwrap());
    proxy.set_down(true);
    let bodies = Vec::from_iter((0..10).map(|number| number.to_string().repeat(1_000_000)));
    for body in &bodies {
        stuck.send(first.node(), &place.at("a"), body).await.unwrap();
    }
    while db.run("select min(seq) from dtm_records").await == ["1"] {
        flowing.send(first.node(), &place.at("b"), &bodies[0]).await.unwrap();
    }
    assert_eq!(db.run("select max(length(body)) / 1000000 from dtm_records").await, ["5"]);
    first.node().shutdown().await;

    let second = Cluster::builder().node(node).open(&db.url).await.unwrap();
    let _stuck = Store::declare(second.node(), &place.url, How::default()).await.unwrap();
    let _flowing = dtm_rm::nats::Nats::declare(second.node(), "flowing", context).await.unwrap();
    eventually!(place.bodies("a").await == bodies);
}
