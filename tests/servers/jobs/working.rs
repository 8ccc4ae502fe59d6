//! Order, failures and stopping, on one replica.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use dtm_core::{FullText, Isolation, Node, current};
use dtm_rm::Retry;
use dtm_rm::jobs::{Job, Running, Worker};
use dtm_tests::{assert_says, eventually, ms, soon};
use tokio::sync::Barrier;

use super::{Replica, Site};

for_each_store!(
    a_key_keeps_its_order_and_a_failure_holds_up_only_that,
    one_that_has_failed_for_good_is_seen_retried_and_dropped,
    a_missing_table_or_an_unreadable_body_is_no_failure,
    a_shutdown_lets_running_jobs_finish_and_gives_back_the_rest,
);

async fn a_key_keeps_its_order_and_a_failure_holds_up_only_that(kind: &str) {
    let (site, is_fixed) = (Site::new(kind).await, Arc::new(AtomicBool::new(false)));
    let replicas = [site.replica().await, site.replica().await];
    replicas[0].enqueue((0..120).map(|body| Job::new(body).key((body % 3).to_string()))).await;
    for replica in &replicas {
        let is_fixed = is_fixed.clone();
        replica.work(Worker::new().backoff(ms(20), ms(20)).attempts(u32::MAX), move |body| {
            let fails = body == 9 && !is_fixed.load(SeqCst);
            async move { if fails { Err("not yet".into()) } else { Ok(()) } }
        });
    }
    let of_key = async |key| {
        Vec::from_iter(replicas[0].effects().await.into_iter().filter(|it| it % 3 == key))
    };
    eventually!(replicas[0].effects().await.len() >= 83);
    assert_eq!(of_key(0).await, [0, 3, 6]);
    is_fixed.store(true, SeqCst);
    eventually!(replicas[0].is_empty().await);
    for key in 0..3 {
        assert_eq!(of_key(key).await, Vec::from_iter((key..120).step_by(3)));
    }
    tokio::join!(replicas[0].node.shutdown(), replicas[1].node.shutdown());
}

async fn one_that_has_failed_for_good_is_seen_retried_and_dropped(kind: &str) {
    let site = Site::new(kind).await;
    let replica @ Replica { node, db, jobs } = &site.replica().await;
    replica
        .enqueue([1, 2, 3, 4].map(|body| Job::new(body).key(if body < 3 { "a" } else { "b" })))
        .await;
    let (ids, worker) =
        (parking_lot::Mutex::new(Vec::new()), Worker::new().attempts(2).timeout(ms(1500)));
    let handler = async |job: Running<i32>| {
        ids.lock().extend((job.body == 1).then_some(job.id));
        match job.body {
            1 => Err(Retry::after(Duration::from_secs(100), "it's\nbusy"))?,
            2 => db.insert(&current()?, 2).await.and(Err(Retry::never("it is wrong").into())),
            3 => std::future::pending().await,
            _ => panic!("on purpose"),
        }
    };
    let mut counts = Vec::new();
    for seconds in [0, 50, 200, 300, 400] {
        let time = SystemTime::now() + Duration::from_secs(seconds);
        counts.push(jobs.run_due(&worker, time, handler).await.unwrap().errors.len());
    }
    // The first timeout does not count.
    assert_eq!(counts, [2, 1, 4, 1, 0]);
    let (admin, ids) = (node.admin().jobs(), ids.into_inner());
    let failed = admin.failed(10).await.unwrap();
    assert_eq!(ids, [failed[0].id; 2]);
    for (job, why) in failed.iter().zip(["it's busy", "it is wrong", "timed out", "panicked"]) {
        assert_says!(job.error, why);
        assert!(job.next.is_none() && job.queue == "it's\\ é" && job.service == "site");
    }
    assert_eq!(admin.find(failed[1].id).await.unwrap().unwrap().body.unwrap(), "2");
    eventually!(node.health().problems.concat().contains("4 jobs have failed for good"));
    assert_eq!((replica.effects().await, node.loops()[0].given_up), (vec![], 4));

    admin.drop_job(failed[0].id).await.unwrap();
    assert_says!(admin.retry(failed[0].id).await.unwrap_err(), "has gone");
    admin.retry(failed[2].id).await.unwrap();
    assert_eq!(replica.due_in(0).await, [3]);
    admin.retry_all("it's\\ é").await.unwrap();
    assert_eq!(replica.due_in(0).await, [2, 4]);
    eventually!(node.health().is_ok());
}

async fn a_missing_table_or_an_unreadable_body_is_no_failure(kind: &str) {
    let site = Site::new(kind).await;
    let replica @ Replica { node, db, .. } = &site.replica().await;
    let (newer, txn) = (db.jobs::<String>("it's\\ é").await.unwrap(), node.begin().await.unwrap());
    newer.enqueue(&txn, Job::new("text".into())).await.unwrap();
    txn.commit().await.unwrap();
    replica.enqueue([Job::new(1)]).await;
    let store = db.clone();
    let working = replica.work(Worker::new().attempts(1), move |_| {
        let store = store.clone();
        async move { Ok(store.execute(&current()?, "select * from later").await.map(drop)?) }
    });
    eventually!(node.health().problems.concat().contains("a job waits"));
    db.send_plain("create table later (id int)").await.unwrap();
    replica.expect(&[1]).await;
    let waiting = node.admin().jobs().failed(9).await.unwrap();
    assert!(waiting.iter().all(|job| !job.error.contains("text")), "an error quotes a body");
    working.abort();
    let read = async |job: Running<String>| {
        if job.body == "text" { Ok(()) } else { Err("it has changed") }
    };
    let later = SystemTime::now() + Duration::from_secs(60);
    eventually!(newer.run_due(&Worker::new(), later, read).await.unwrap().done == 1);
    assert_eq!(node.loops()[0].failures, 0);
}

async fn a_shutdown_lets_running_jobs_finish_and_gives_back_the_rest(kind: &str) {
    let (site, started) = (Site::new(kind).await, Arc::new(Barrier::new(3)));
    let first =
        Replica::on(Node::builder().shutdown_grace(ms(1500)).without_log("site"), &site.url).await;
    first.enqueue([1, 2, 3].map(Job::new)).await;
    let (start, node) = (started.clone(), dtm_core::kit::NodeRef::of(&first.node));
    let working = first.work(Worker::new().concurrency(2).attempts(1), move |body| {
        let (start, node) = (start.clone(), node.clone());
        async move {
            start.wait().await;
            if body == 1 {
                node.closing().await
            } else {
                std::future::pending().await
            }
            Ok(())
        }
    });
    soon(started.wait()).await;
    first.node.shutdown().await;
    soon(working).await.unwrap();
    let second = site.replica().await;
    assert_eq!((second.effects().await, second.due_in(0).await), (vec![1], vec![2, 3]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handler_has_its_jobs_trace_and_holds_no_connection_and_no_conflict() {
    let site = Site::new("postgres").await;
    let (node, parent) =
        (Node::new("site"), "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01");
    let db = dtm_tests::rig::Store::declare(&node, "db", &site.url, 1).await.unwrap();
    let (jobs, txn) = (
        db.jobs("one").await.unwrap(),
        node.transaction().trace_parent(parent).begin().await.unwrap(),
    );
    for body in 0..20 {
        jobs.enqueue(&txn, Job::new(body)).await.unwrap();
    }
    txn.commit().await.unwrap();
    let together = Barrier::new(20);
    let handler = async |job: Running<usize>| {
        together.wait().await;
        anyhow::ensure!(current()?.trace_parent().starts_with(&parent[..35]));
        db.insert(&current()?, job.body).await?;
        // Its snapshot outlasts a heartbeat.
        tokio::time::sleep(ms(if job.body == 0 { 2_500 } else { 0 })).await;
        Ok(())
    };
    let worker = Worker::new().concurrency(20).isolation(Isolation::RepeatableRead);
    let ran = soon(jobs.run_due(&worker, SystemTime::now(), handler))
        .await
        .map_err(|it| it.full_text())
        .unwrap();
    assert_eq!((ran.done, ran.errors), (20, vec![]));
}
