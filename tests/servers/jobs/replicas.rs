//! Jobs among replicas, through a pooler, and in two-phase transactions.

use std::sync::Arc;

use dtm_core::Node;
use dtm_rm::jobs::{Job, Worker};
use dtm_tests::broker::{self, How, Place};
use dtm_tests::pooler::Pooler;
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Database, PREPARING, Rig};
use dtm_tests::{assert_says, eventually, ms, server, soon};
use tokio::sync::{Barrier, Notify};

use super::{Replica, Site};

for_each_store!(a_worker_cannot_commit_a_job_that_another_has_taken);

async fn a_worker_cannot_commit_a_job_that_another_has_taken(kind: &str) {
    let (site, pause) = (Site::new(kind).await, Arc::new(Barrier::new(2)));
    let (first, second, paused) = (site.replica().await, site.replica().await, pause.clone());
    first.enqueue([Job::new(1)]).await;
    first.work(Worker::new().concurrency(1), move |_| {
        let paused = paused.clone();
        async move {
            paused.wait().await;
            paused.wait().await;
            Ok(())
        }
    });
    soon(pause.wait()).await;
    // As another does once this one has been silent for its lease.
    second.db.send_plain("update dtm_jobs_v1 set state = 0, claim = 0").await.unwrap();
    second.work(Worker::new(), async |_| Ok(()));
    second.expect(&[1]).await;
    pause.wait().await;
    eventually!(first.node.loops()[0].last_error.is_some() || first.effects().await.len() > 1);
    assert_eq!(first.effects().await, [1]);
    assert_says!(first.node.loops()[0].last_error.clone().unwrap(), "another worker has taken");
    tokio::join!(first.node.shutdown(), second.node.shutdown());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_replicas_job_starts_again_and_a_live_ones_does_not() {
    let test = async |kind| {
        let (site, started, finish) =
            (Site::new(kind).await, Arc::new(Notify::new()), Arc::new(Notify::new()));
        let (live, dead, heir) = (site.replica().await, site.replica().await, site.replica().await);
        for (replica, body) in [(&live, 1), (&dead, 2)] {
            let (start, finish) = (started.clone(), finish.clone());
            replica.enqueue([Job::new(body).key(body.to_string())]).await;
            replica.work(Worker::new().concurrency(1), move |_| {
                let (start, finish) = (start.clone(), finish.clone());
                async move {
                    tokio::join!(finish.notified(), async { start.notify_one() });
                    Ok(())
                }
            });
            soon(started.notified()).await;
        }
        heir.enqueue([Job::new(3).key("2")]).await;
        dtm_core::testing::crash(&dead.node);
        heir.work(Worker::new(), async |_| Ok(()));
        heir.expect(&[2, 3]).await;
        finish.notify_waiters();
        heir.expect(&[2, 3, 1]).await;
        eventually!(live.node.loops()[0].handled == 1);
        tokio::join!(live.node.shutdown(), heir.node.shutdown());
    };
    tokio::join!(test("postgres"), test("mariadb"), test("sqlite"));
}

#[tokio::test(flavor = "multi_thread")]
async fn one_that_has_seen_five_deaths_has_failed_for_good() {
    let site = Site::new("postgres").await;
    let replica = site.replica().await;
    replica.enqueue([1, 2, 3].map(Job::new)).await;
    replica.db.send_plain("update dtm_jobs_v1 set crashes = 6 - id").await.unwrap();
    let alone = tokio::sync::Mutex::new(());
    let handler = async |_| {
        let _alone = alone.try_lock()?;
        tokio::time::sleep(ms(50)).await;
        anyhow::Ok(())
    };
    let ran =
        replica.jobs.run_due(&Worker::new(), std::time::SystemTime::now(), handler).await.unwrap();
    assert_eq!(
        (ran.done, ran.errors),
        (2, vec!["its process has died 5 times while it ran".to_owned()])
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_claim_whose_answer_is_lost_is_given_back() {
    let site = Site::new("postgres").await;
    let (proxy, url) = dtm_tests::proxy::Proxy::for_url(&site.url).await;
    let replica = Replica::on(Node::new("site"), &url).await;
    replica.enqueue([Job::new(1)]).await;
    let trap = proxy.trap(", claim = ", Fault::LoseReply);
    replica.work(Worker::new(), async |_| Ok(()));
    replica.expect(&[1]).await;
    assert!(trap.is_sprung());
    replica.node.shutdown().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn they_go_through_a_pooler() {
    let pooler = Pooler::before(&Database::new("postgres").await).await;
    let replica = Replica::on(Node::new("site"), &pooler.url).await;
    replica.work(Worker::new(), async |_| Ok(()));
    replica.enqueue((0..20).map(|body| Job::new(body).key("k"))).await;
    replica.expect(&Vec::from_iter(0..20)).await;
    replica.node.shutdown().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_job_waits_for_the_other_store_of_its_transaction_and_commits_in_both() {
    for kind in PREPARING {
        let rig = Rig::new(kind).await;
        let (jobs, txn) =
            (rig.a.jobs::<usize>("both").await.unwrap(), rig.node.begin().await.unwrap());
        rig.insert(&txn, 1).await.unwrap();
        jobs.enqueue(&txn, Job::new(2)).await.unwrap();
        let trap = rig
            .b
            .proxy
            .trap(if kind == "xa" { "XA COMMIT" } else { "COMMIT PREPARED" }, Fault::Hold);
        assert!(txn.end_no_wait().await.unwrap().is_commit());
        let handler = async |job: dtm_rm::jobs::Running<usize>| {
            anyhow::ensure!(rig.b.db.ids().await == ["1"], "it ran too early");
            rig.insert(&dtm_core::current()?, job.body).await
        };
        let watch = async {
            eventually!(rig.node.loops()[0].last_error.is_some());
            assert_says!(
                rig.node.loops()[0].last_error.clone().unwrap(),
                "has not committed in `b`"
            );
            drop(trap);
            eventually!(rig.node.loops()[0].handled == 1);
        };
        let worker = Worker::new();
        tokio::select! {
            ended = jobs.work(&worker, handler) => panic!("{ended:?}"),
            () = watch => {}
        }
        assert_eq!(rig.settle().await, ["1", "2"]);
        assert_eq!(rig.a.db.run("select count(*) from dtm_jobs_v1").await, ["0"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handler_publishes_and_the_store_still_has_connections_of_its_own() {
    let replica = Site::new("postgres").await.replica().await;
    let place = Place::new(&server::shared("nats"), &["a"]).await;
    let events = broker::Store::declare(&replica.node, &place.url, How::default()).await.unwrap();
    let to = place.at("a");
    replica.work(Worker::new(), move |_| {
        let (events, to) = (events.clone(), to.clone());
        async move { Ok(events.publish(&dtm_core::current()?, &to, "sent").await?) }
    });
    replica.enqueue([Job::new(1)]).await;
    eventually!(place.bodies("a").await == ["sent"]);
    // The relay, the worker and its heartbeat each keep a connection by now.
    assert!(replica.is_empty().await);
    replica.node.shutdown().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subordinates_job_exists_only_if_its_root_commits() {
    let (root, sub) = (dtm_tests::site::Site::new().await, dtm_tests::site::Site::new().await);
    let replica = Replica::on(sub.node.clone(), &Site::new("postgres").await.url).await;
    for body in [-1, 1] {
        let txn = root.node.begin().await.unwrap();
        let branch = sub.start::<dtm_core::Unsynced>(&txn).await;
        replica.jobs.enqueue(&branch, Job::new(body).key("k")).await.unwrap();
        branch.leave();
        if body < 0 {
            txn.abort().await;
        } else {
            txn.commit().await.unwrap();
        }
    }
    replica.work(Worker::new(), async |_| Ok(()));
    replica.expect(&[1]).await;
    replica.node.shutdown().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shutdown_closes_the_workers_connections() {
    let db = Database::new("postgres").await;
    let replica = Replica::on(Node::new("site"), &db.url).await;
    replica.work(Worker::new(), async |_| Ok(()));
    replica.enqueue([Job::new(1)]).await;
    replica.expect(&[1]).await;
    replica.node.shutdown().await;
    let open = "select query from pg_stat_activity where datname = current_database() \
        and usename = 'app' and query like '%dtm_clocks_v1%'";
    eventually!(db.run(open).await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn jobs_that_were_taken_ahead_go_back_when_the_worker_is_stuck() {
    let site = Site::new("postgres").await;
    let (first, second) = (site.replica().await, site.replica().await);
    first.enqueue((0..600).map(Job::new)).await;
    let (stuck, worker) = (Notify::new(), Worker::new().concurrency(1));
    let handler = async |job: dtm_rm::jobs::Running<i32>| {
        if job.body == 300 {
            stuck.notify_one();
            std::future::pending::<()>().await;
        }
        anyhow::Ok(())
    };
    let rest = async {
        soon(stuck.notified()).await;
        second.work(Worker::new(), async |_| Ok(()));
        eventually!(second.effects().await.len() == 299);
    };
    tokio::select! {
        ended = first.jobs.work(&worker, handler) => panic!("{ended:?}"),
        () = rest => second.node.shutdown().await,
    }
}
