//! Failed jobs, and the messages that consumers have set aside.

use std::time::SystemTime;

use dtm_core::Node;
use dtm_rm::inbox::Consumer;
use dtm_rm::jobs::{Job, Jobs, Running, Worker};
use dtm_tests::broker::{How, Place, Store};
use dtm_tests::server::{self, as_user};
use dtm_tests::{assert_says, eventually};

use crate::databases::Db;
use crate::{HOSTILE, admin, dtm, json};

const RAW: [char; 3] = ['\u{1b}', '\u{9b}', '\u{202e}'];

/// A node with three jobs that have failed for good, and their ids.
pub async fn with_failed_jobs(db: &Db) -> (Node, Jobs<String>, Vec<String>) {
    let node = Node::new("shop");
    let (jobs, txn) =
        (db.declare(&node).await.jobs("mail").await.unwrap(), node.begin().await.unwrap());
    for body in [HOSTILE, "2", "3"] {
        jobs.enqueue(&txn, Job::new(body.to_owned())).await.unwrap();
    }
    txn.commit().await.unwrap();
    let fail = async |job: Running<String>| Err(format!("cannot send {}", job.body));
    jobs.run_due(&Worker::new().attempts(1), SystemTime::now(), fail).await.unwrap();
    eventually!(node.loops()[0].failed == 3);
    let ids = jobs.admin().failed(9).await.unwrap().iter().map(|job| job.id.to_string()).collect();
    (node, jobs, ids)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_job_is_seen_retried_and_dropped() {
    for kind in ["postgres", "mariadb", "sqlite"] {
        let db = Db::new(kind).await;
        assert_says!(dtm(0, format!("jobs {}", db.url())).await, "no jobs");
        let (node, jobs, ids) = with_failed_jobs(&db).await;
        let (admin, url) = (admin(&node).await, db.url());
        assert_says!(
            dtm(1, format!("status {admin}")).await,
            "3 jobs have failed",
            "GIVEN UP",
            "mail"
        );
        for place in [&admin, &url] {
            assert_eq!(json(format!("jobs {place}")).await["queues"][0]["failed"], 3);
            assert!(json(format!("jobs show {} {place}", ids[0])).await["body"].is_null());
            let text = dtm(0, format!("jobs {place}")).await
                + &dtm(0, format!("jobs show {} --content {place}", ids[0])).await;
            assert_says!(text, ids[2], "cannot send 2", "Body         \"<img src=x");
            assert!(!text.contains(RAW));
            assert_says!(
                dtm(5, format!("jobs drop {} {place}", ids[0])).await,
                "never runs",
                "--yes"
            );
            assert_says!(dtm(5, format!("jobs show 1';-- {place}")).await, "TRANSACTION:ROW");
        }
        dtm(0, format!("jobs drop {} --yes {admin}", ids[0])).await;
        dtm(4, format!("jobs retry {} {url}", ids[0])).await;
        dtm(0, format!("jobs retry {} {url}", ids[1])).await;
        assert_says!(dtm(0, format!("jobs retry-all mail {admin}")).await, "the 1 failed jobs");
        dtm(4, format!("jobs retry-all mail {url}")).await;
        let ran = jobs.run_due(&Worker::new(), SystemTime::now(), async |_| anyhow::Ok(())).await;
        assert_eq!((ran.unwrap().done, node.admin().repairs().len()), (2, 2));
        node.shutdown().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_message_that_was_set_aside_is_listed_and_replayed() {
    for kind in ["nats", "kafka", "rabbitmq"] {
        let (node, db) = (Node::new("shop"), Db::new("sqlite").await);
        let (place, inbox) = (
            Place::new(&server::shared(kind), &["in", "failed"]).await,
            db.declare(&node).await.inbox("orders"),
        );
        if kind == "nats" {
            place.make_nats_consumer().await;
        }
        let broker = Store::declare(&node, &place.url, How::default()).await.unwrap();
        for body in [HOSTILE, "2", "3"] {
            broker.send(&node, &place.at("in"), body).await.unwrap();
        }
        let consumer = Consumer::new(&node, inbox, &place.at("failed")).attempts(1);
        let handler =
            async |_| if node.loops()[0].given_up < 3 { Err("it is bad".into()) } else { Ok(()) };
        let operate = async {
            let line = format!("set-aside {} {}", as_user(&place.url, "app"), place.at("failed"));
            eventually!(json(&line).await.as_array().unwrap().len() == 3);
            assert_says!(
                dtm(0, format!("status {}", admin(&node).await)).await,
                "orders",
                "running",
                "it is bad"
            );
            let text = dtm(0, &line).await + &dtm(0, format!("{line} --content")).await;
            assert_says!(text, place.at("in"), "it is bad", "<img src=x");
            assert!(!text.contains(RAW) && !text.contains("secret"));
            let id = json(&line).await[1]["id"].as_str().unwrap().to_owned();
            dtm(0, format!("{line} replay {id}")).await;
            dtm(4, format!("{line} replay {id}")).await;
            eventually!(node.loops()[0].handled == 1);
            assert_eq!(json(format!("{line} replay-all")).await["replayed"], 2);
            eventually!(node.loops()[0].handled == 3);
            assert_says!(dtm(0, &line).await, "Nothing is set aside");
            dtm(3, format!("{line}.missing")).await;
            node.shutdown().await;
        };
        tokio::join!(broker.consume(&consumer, &place, handler), operate).0.unwrap();
    }
}
