//! When a job exists, and when it is due.

use std::time::{Duration, SystemTime};

use dtm_core::{Error, Node};
use dtm_rm::jobs::{Job, Running, Schedule, Worker};
use dtm_tests::assert_says;

use super::{Replica, Site};

const HOUR: Duration = Duration::from_secs(3_600);

for_each_store!(
    a_job_exists_only_if_its_transaction_and_its_savepoint_are_kept,
    a_unique_job_is_there_once_and_can_be_cancelled,
    a_schedule_gives_one_job_for_each_time_among_replicas,
);

async fn a_job_exists_only_if_its_transaction_and_its_savepoint_are_kept(kind: &str) {
    let site = Site::new(kind).await;
    let replica @ Replica { node, jobs, .. } = &site.replica().await;
    let aborted = node.begin().await.unwrap();
    jobs.enqueue(&aborted, Job::new(-1)).await.unwrap();
    aborted.abort().await;

    let txn = node.begin().await.unwrap();
    let kept = [
        Job::new(3).after(2 * HOUR).key("k"),
        Job::new(2).at(SystemTime::now() + HOUR),
        Job::new(1).key("k"),
    ];
    for job in kept.clone() {
        jobs.enqueue(&txn, job).await.unwrap();
    }
    let undone = txn.savepoint(async {
        jobs.enqueue(&txn, Job::new(-2)).await?;
        Err::<(), _>(Error::ShutDown)
    });
    undone.await.unwrap_err();
    assert_eq!(jobs.pending(&txn).await.unwrap(), kept);
    txn.commit().await.unwrap();

    assert_eq!(
        Replica::on(Node::new("another service"), &site.url).await.due_in(9_000).await,
        [0; 0]
    );
    for (seconds, due) in [(0, &[1][..]), (3_500, &[]), (3_700, &[2]), (9_000, &[3])] {
        assert_eq!(replica.due_in(seconds).await, due);
    }
    assert!(replica.is_empty().await);
}

async fn a_unique_job_is_there_once_and_can_be_cancelled(kind: &str) {
    let site = Site::new(kind).await;
    let replica @ Replica { node, jobs, .. } = &site.replica().await;
    let job = |body, id: &str| Job::new(body).unique(id);
    replica.enqueue([job(1, "a'"), job(-1, "a'"), job(-2, "b")]).await;
    tokio::join!(replica.enqueue([job(-3, "a'"), job(2, "c")]), replica.enqueue([job(2, "c")]));

    let aborted = node.begin().await.unwrap();
    assert!(jobs.cancel(&aborted, "a'").await.unwrap());
    aborted.abort().await;
    let txn = node.begin().await.unwrap();
    jobs.enqueue(&txn, job(-4, "d")).await.unwrap();
    for (id, is_there) in [("b", true), ("b", false), ("d", true), ("d", false), ("A'", false)] {
        assert_eq!(jobs.cancel(&txn, id).await.unwrap(), is_there, "{id}");
    }
    jobs.enqueue(&txn, job(3, "b")).await.unwrap();
    txn.commit().await.unwrap();
    assert_eq!(replica.due_in(0).await, [1, 2, 3]);

    // A job can enqueue its own successor.
    replica.enqueue([job(4, "a'")]).await;
    let again =
        async |it: Running<i32>| jobs.enqueue(&dtm_core::current()?, job(it.body + 1, "a'")).await;
    assert_eq!(jobs.run_due(&Worker::new(), SystemTime::now(), again).await.unwrap().done, 1);
    assert_eq!(replica.due_in(0).await, [5]);
}

async fn a_schedule_gives_one_job_for_each_time_among_replicas(kind: &str) {
    let site = Site::new(kind).await;
    let (one, other, year) = (site.replica().await, site.replica().await, 366 * 86_400);
    for replica in [&one, &other] {
        let yearly = Schedule::cron(" 0 9 1 JUL * ", "Pacific/Auckland").unwrap();
        replica.jobs.schedule("yearly", yearly, Job::new(1)).await.unwrap();
    }
    for years in [1, 2, 9] {
        let (first, second) = tokio::join!(one.due_in(years * year), other.due_in(years * year));
        // Each may pass over the job while the other's look has it locked.
        assert_eq!([first, second, one.due_in(years * year).await].concat(), [1]);
    }
    one.jobs.schedule("often", Schedule::every(dtm_tests::ms(50)), Job::new(2)).await.unwrap();
    let _working = other.work(Worker::new(), async |_| Ok(()));
    dtm_tests::eventually!(other.effects().await.starts_with(&[2, 2, 2]));
    other.node.shutdown().await;
}

#[tokio::test]
async fn what_is_beyond_a_limit_is_refused_and_the_transaction_goes_on() {
    let site = Site::new("mariadb").await;
    let Replica { node, db, .. } = site.replica().await;
    assert_says!(db.jobs::<String>(&"n".repeat(256)).await.unwrap_err(), "255 bytes");
    assert_says!(Schedule::cron("61 * * * *", "UTC").unwrap_err(), "not a cron pattern");
    assert_says!(Schedule::cron("0 0 30 2 *", "UTC").unwrap_err(), "no time to come");
    assert_says!(Schedule::cron("@daily", "Berlin").unwrap_err(), "not a time zone");

    let (jobs, txn) =
        (db.jobs::<String>(&"n".repeat(255)).await.unwrap(), node.begin().await.unwrap());
    let body = "é'\\".to_owned() + &"x".repeat((4 << 20) - 7);
    assert_says!(jobs.enqueue(&txn, Job::new(body.clone() + "x")).await.unwrap_err(), "4 MiB");
    assert_says!(
        jobs.enqueue(&txn, Job::new(String::new()).key("k".repeat(1025))).await.unwrap_err(),
        "1 KiB"
    );
    jobs.enqueue(&txn, Job::new(body.clone())).await.unwrap();
    jobs.enqueue(&txn, Job::new(String::new()).after(Duration::MAX)).await.unwrap();
    txn.commit().await.unwrap();
    let compare =
        async |job: Running<String>| if job.body == body { Ok(()) } else { Err("it has changed") };
    assert_eq!(jobs.run_due(&Worker::new(), SystemTime::now(), compare).await.unwrap().done, 1);
}

#[test]
fn the_example_sends_a_welcome_and_a_reminder() {
    let output = std::process::Command::new(env!("CARGO_BIN_EXE_welcome")).output().unwrap();
    let mut lines = Vec::from_iter(str::from_utf8(&output.stdout).unwrap().lines().skip(1));
    lines.sort();
    let ada = "to ada@example.com";
    assert_eq!(
        lines,
        [
            &format!("{ada}: Please confirm your address"),
            &format!("{ada}: Welcome"),
            "to bob@example.com: Welcome"
        ]
    );
}
