//! Metrics, spans and the health check.

use dtm_core::{AbortKind, Node, Unsynced};
use dtm_tests::disk::Memory;
use dtm_tests::lines::Lines;
use dtm_tests::mock::{Act, pair, work};
use dtm_tests::site::Site;
use dtm_tests::{assert_says, eventually, ms, node_with};
use metrics_util::debugging::{DebugValue, DebuggingRecorder};

#[tokio::test]
async fn outcomes_phases_and_unfinished_work_are_measured_and_a_store_that_stays_down_warns_once() {
    let (recorder, lines) = (DebuggingRecorder::new(), Lines::default());
    let _guards = (metrics::set_default_local_recorder(&recorder), lines.collect());
    let (_folder, node) = node_with(Node::builder().acknowledgement_timeout(ms(50))).await;
    let (a, b) = pair(&node).await;
    b.next("prepare", Act::Veto(AbortKind::Integrity));
    for down in [false, false, true, true] {
        b.store().down = down;
        let txn = node.begin().await.unwrap();
        work(&txn, &[&a, &b]).await;
        let _ = txn.end().await;
    }
    assert!(lines.with("WARN").is_empty() && node.health().is_ok());
    eventually!(!lines.with("WARN").is_empty());
    tokio::time::sleep(ms(5500)).await;
    assert_eq!(lines.with("WARN").len(), 1);
    assert_says!(node.health().problems[0], "2 stuck", "the store is down");
    assert_eq!((node.counts().commits, node.counts().aborts), (3, 1));

    let all = recorder.snapshotter().snapshot().into_vec();
    let find = |name: &str, label: &str| {
        let labelled =
            |key: &metrics::Key| label.is_empty() || key.labels().any(|it| it.value() == label);
        &all.iter().find(|(key, ..)| key.key().name() == name && labelled(key.key())).expect(name).3
    };
    assert_eq!(*find("dtm_outcomes_total", "commit"), DebugValue::Counter(3));
    assert_eq!(*find("dtm_outcomes_total", "integrity"), DebugValue::Counter(1));
    assert_eq!(*find("dtm_unfinished", ""), DebugValue::Gauge(2.0.into()));
    assert!(
        matches!(find("dtm_oldest_unfinished_seconds", ""), DebugValue::Gauge(age) if age.0 > 9.0)
    );
    assert!(
        matches!(find("dtm_phase_seconds", "vote"), DebugValue::Histogram(times) if times.len() == 4)
    );
}

#[tokio::test]
async fn spans_on_two_nodes_share_a_trace() {
    let lines = Lines::default();
    let _guard = lines.collect();
    let (a, b, trace) = (Site::new().await, Site::new().await, "4bf92f3577b34da6a3ce929d0e0e4736");
    let txn = a
        .node
        .transaction()
        .trace_parent(&format!("00-{trace}-00f067aa0ba902b7-01"))
        .begin()
        .await
        .unwrap();
    b.start::<Unsynced>(&txn).await.leave();
    txn.commit().await.unwrap();
    let spans = lines.with(trace);
    assert_eq!(spans.iter().filter(|line| !line.contains("participant")).count(), 2, "{spans:#?}");
    assert_says!(spans.concat(), "name=store call=Prepare", "name=node:", "Finish(Commit)");
}

#[tokio::test]
async fn a_failed_log_fails_the_health_check_which_needs_no_token() {
    let disk = Memory::default();
    let node = disk.open(Node::builder()).await;
    let routes = dtm_net::AdminRoutes::new(node.admin(), "a-token-for-the-tests").unwrap();
    let base = format!("http://{}/dtm/admin/v1", routes.listen("127.0.0.1:0").await.unwrap());
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let status = async |path| client.get(format!("{base}/{path}")).send().await.unwrap().status();
    assert_eq!((status("health").await.as_u16(), status("status").await.as_u16()), (200, 401));
    let ((a, b), txn) = (pair(&node).await, node.begin().await.unwrap());
    work(&txn, &[&a, &b]).await;
    disk.state().fail_and_keep = Some(false);
    txn.end().await.unwrap_err();
    assert_eq!(status("health").await, 503);
}

#[tokio::test]
async fn a_node_that_has_warned_of_stuck_work_says_when_that_has_cleared() {
    let lines = Lines::default();
    let _guard = lines.collect();
    let (_folder, node) = dtm_tests::node().await;
    let ((a, b), txn) = (pair(&node).await, node.begin().await.unwrap());
    work(&txn, &[&a, &b]).await;
    b.store().down = true;
    txn.commit().await.unwrap();
    dtm_tests::eventually!(!lines.with("needs attention").is_empty());
    assert!(lines.with("has cleared").is_empty());
    b.store().down = false;
    dtm_tests::eventually!(lines.with("has cleared").len() == 1);
}
