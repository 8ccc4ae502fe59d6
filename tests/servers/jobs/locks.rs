//! Jobs beside a long transaction that has cancelled one.

use std::time::{Duration, SystemTime};

use dtm_rm::jobs::{Job, Running, Schedule, Worker};
use dtm_tests::rig::KINDS;
use dtm_tests::{ms, soon};
use tokio::sync::Barrier;

use super::Site;

#[tokio::test(flavor = "multi_thread")]
async fn a_cancel_that_removes_nothing_holds_up_nothing() {
    for kind in KINDS {
        let replica = Site::new(kind).await.replica().await;
        replica.enqueue([Job::new(1).unique("running")]).await;
        let (long, step) = (replica.node.begin().await.unwrap(), Barrier::new(2));
        let handler = async |_| {
            step.wait().await;
            step.wait().await;
            anyhow::Ok(())
        };
        let cancel = async {
            step.wait().await;
            for id in ["missing", "running"] {
                assert!(!replica.jobs.cancel(&long, id).await.unwrap());
            }
            replica.enqueue([Job::new(2), Job::new(3).unique("other")]).await;
            step.wait().await;
        };
        let worker = Worker::new();
        let run = replica.jobs.run_due(&worker, SystemTime::now(), handler);
        assert_eq!(soon(async { tokio::join!(run, cancel) }).await.0.unwrap().done, 1);
        assert_eq!(replica.due_in(0).await, [2, 3]);
        long.commit().await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cancel_that_removes_a_job_holds_up_no_enqueue() {
    for kind in KINDS {
        let replica = Site::new(kind).await.replica().await;
        replica.enqueue([Job::new(-1).unique("gone")]).await;
        let long = replica.node.begin().await.unwrap();
        for is_there in [true, false] {
            assert_eq!(replica.jobs.cancel(&long, "gone").await.unwrap(), is_there);
        }
        soon(replica.enqueue((0..9).map(|it| Job::new(it).unique(it.to_string())))).await;
        soon(replica.enqueue([Job::new(9)])).await;
        assert_eq!(replica.due_in(0).await, Vec::from_iter(0..10));
        long.commit().await.unwrap();
    }
}

/// The lock stands for that of another worker's look.
#[tokio::test(flavor = "multi_thread")]
async fn a_job_that_has_come_due_is_not_passed_while_it_is_locked() {
    for kind in KINDS {
        let replica = Site::new(kind).await.replica().await;
        let job = |body| Job::new(body).key("k").after(Duration::from_secs(60));
        replica.enqueue([job(1).unique("first"), job(2), Job::new(0)]).await;
        let long = replica.node.begin().await.unwrap();
        assert!(replica.jobs.cancel(&long, "first").await.unwrap());
        replica.enqueue([job(3).after(ms(0))]).await;
        assert_eq!(replica.due_in(90).await, [0]);
        long.abort().await;
        assert_eq!(replica.due_in(90).await, [1, 2, 3]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn failed_jobs_that_are_retried_keep_their_order() {
    let site = Site::new("postgres").await;
    let replica = site.replica().await;
    replica.enqueue([1, 2].map(|body| Job::new(body).key("k"))).await;
    let (worker, fail) = (Worker::new().attempts(1), async |_: Running<i32>| Err("no"));
    replica.jobs.run_due(&worker, SystemTime::now(), fail).await.unwrap();
    replica.jobs.admin().retry_all("it's\\ é").await.unwrap();
    let long = replica.node.begin().await.unwrap();
    replica.db.send(&long, "select 'x' from dtm_jobs_v1 where id = 1 for update").await.unwrap();
    assert_eq!(replica.due_in(0).await, [0; 0]);
    long.abort().await;
    assert_eq!(replica.due_in(0).await, [1, 2]);
}

/// It would keep the connection that the workers' heartbeats need.
#[tokio::test(flavor = "multi_thread")]
async fn a_schedule_does_not_wait_for_its_last_job() {
    for kind in KINDS {
        let (replica, day) = (Site::new(kind).await.replica().await, 86_400);
        let (daily, job) = (Schedule::every(Duration::from_secs(day)), Job::new(1).unique("u"));
        replica.enqueue([job.clone()]).await;
        replica.jobs.schedule("daily", daily, job).await.unwrap();
        let long = replica.node.begin().await.unwrap();
        assert!(replica.jobs.cancel(&long, "u").await.unwrap());
        assert_eq!(replica.due_in(day).await, [0; 0]);
        long.commit().await.unwrap();
        assert_eq!(replica.due_in(2 * day).await, [1]);
    }
}
