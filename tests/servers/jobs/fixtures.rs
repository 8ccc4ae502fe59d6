//! The tables of jobs must keep opening.
//!
//! The test leaves this release's archive in Cargo's folder for tests, as `jobs.tar.gz`. If the format
//! changes, add that to `tests/fixtures/jobs`. Never replace an old one.

use std::fs;
use std::path::Path;
use std::time::{Duration, SystemTime};

use dtm_core::Node;
use dtm_rm::jobs::{Job, Schedule, Worker};
use dtm_tests::rig::Store;

use super::Replica;
use crate::fixtures::tar;

const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);

async fn replica(folder: &Path) -> Replica {
    Replica::on(Node::new("fixture"), &format!("sqlite:{}/sqlite?mode=rwc", folder.display())).await
}

async fn write(folder: &Path) {
    let replica = replica(folder).await;
    replica.enqueue([Job::new(9)]).await;
    let worker = Worker::new().attempts(1);
    replica.jobs.run_due(&worker, SystemTime::now(), async |_| Err("it failed")).await.unwrap();
    replica
        .enqueue([Job::new(1).key("k"), Job::new(-1).unique("u"), Job::new(4).after(CENTURY)])
        .await;
    replica.jobs.schedule("s", Schedule::every(2 * CENTURY), Job::new(-2)).await.unwrap();
    replica.node.shutdown().await;
    let Store::Sqlite(db) = replica.db else { unreachable!() };
    db.pool().close().await;
}

async fn open(archive: &Path) {
    let folder = tempfile::tempdir().unwrap();
    tar(&["-xzf"], archive, folder.path());
    let replica = replica(folder.path()).await;
    assert!(replica.jobs.admin().failed(9).await.unwrap()[0].error.ends_with("it failed"));
    replica.enqueue([Job::new(2).key("k")]).await;
    let lanes = replica.db.send_plain("select count(distinct lane) from dtm_jobs_v1").await;
    assert_eq!(lanes.unwrap(), ["1"]);
    let txn = replica.node.begin().await.unwrap();
    assert!(replica.jobs.cancel(&txn, "u").await.unwrap());
    txn.commit().await.unwrap();
    replica.jobs.schedule("s", Schedule::every(2 * CENTURY), Job::new(-2)).await.unwrap();
    let clocks = replica.db.send_plain("select count(*) from dtm_clocks_v1").await;
    assert_eq!(clocks.unwrap(), ["1"]);
    assert_eq!(replica.due_in(CENTURY.as_secs() + 9).await, [1, 2, 4]);
}

#[tokio::test(flavor = "multi_thread")]
async fn this_release_opens_what_it_and_earlier_ones_wrote() {
    let (folder, own) =
        (tempfile::tempdir().unwrap(), Path::new(env!("CARGO_TARGET_TMPDIR")).join("jobs.tar.gz"));
    write(folder.path()).await;
    tar(&["--owner=0", "--group=0", "--numeric-owner", "-czf"], &own, folder.path());
    open(&own).await;
    for archive in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/jobs")).unwrap() {
        open(&archive.unwrap().path()).await;
    }
}
