//! An idle service lets its database sleep.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use dtm_core::Node;
use dtm_rm::jobs::{Job, Running, Worker};
use dtm_tests::broker::{self, How, Place};
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Database, Side, Store};
use dtm_tests::{eventually, ms, server, soon};

#[tokio::test(flavor = "multi_thread")]
async fn it_sends_nothing_until_it_is_used_or_a_job_is_due() {
    let node =
        Node::builder().sleep_when_idle(ms(300)).recovery_interval(ms(500)).without_log("shop");
    let db = Side::new(&node, "db", Database::new("postgres").await, 2).await;
    let place = Place::new(&server::shared("nats"), &["in"]).await;
    let events = broker::Store::declare(&node, &place.url, How::default()).await.unwrap();
    let (jobs, (ran, mut runs)) =
        (db.jobs::<u32>("mail").await.unwrap(), tokio::sync::mpsc::unbounded_channel());
    let worker = jobs.clone();
    let _worker = tokio::spawn(async move {
        worker
            .work(&Worker::new(), |job: Running<u32>| std::future::ready(ran.send(job.body)))
            .await
    });
    let requests = Arc::new(AtomicUsize::new(0));
    let counter = requests.clone();
    let _never =
        db.proxy.trap_when(Fault::Hold, move |_, _| counter.fetch_add(1, SeqCst) == usize::MAX);
    // Nothing polls less often than every two seconds.
    let is_silent = async || {
        let before = requests.load(SeqCst);
        tokio::time::sleep(ms(2_500)).await;
        requests.load(SeqCst) == before
    };
    eventually!(is_silent().await);

    let txn = node.begin().await.unwrap();
    jobs.enqueue(&txn, Job::new(1)).await.unwrap();
    jobs.enqueue(&txn, Job::new(2).after(ms(9_000))).await.unwrap();
    jobs.enqueue(&txn, Job::new(3).after(ms(86_400_000))).await.unwrap();
    db.insert(&txn, 1).await.unwrap();
    events.publish(&txn, &place.at("in"), "placed").await.unwrap();
    txn.commit().await.unwrap();
    assert_eq!([soon(runs.recv()).await, soon(runs.recv()).await], [Some(1), Some(2)]);
    eventually!(place.bodies("in").await == ["placed"]);
    eventually!(is_silent().await);
    eventually!(node.health().is_ok(), "{:?}", node.health());
    let own =
        "select pid from pg_stat_activity where datname = current_database() and usename = 'app'";
    let Store::Postgres(store) = &db.store else { unreachable!() };
    eventually!(db.db.run(own).await.len() <= store.pool().size() as usize);
    soon(node.shutdown()).await;
}
