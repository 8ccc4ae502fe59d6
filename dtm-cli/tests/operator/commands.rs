//! Listing, ids, exit codes and permissions.

use dtm_cluster::Cluster;
use dtm_lock::Mode;
use dtm_net::AdminRoutes;
use dtm_tests::mock::{Mock, pair, work};
use dtm_tests::rig::Database;
use dtm_tests::{assert_says, eventually, node_with};

use crate::{HOSTILE, TOKEN, admin, brief, dtm, json, log};

#[tokio::test]
async fn a_transaction_is_found_by_any_spelling_and_its_text_stays_text() {
    let (folder, node) = node_with(brief()).await;
    let ((a, b), log, admin) = (pair(&node).await, log(&folder), admin(&node).await);
    assert_eq!(json(format!("list {log}")).await, serde_json::json!([]));
    b.store().down = true;
    let txn = node.transaction().class(HOSTILE).begin().await.unwrap();
    work(&txn, &[&a, &b]).await;
    let id = txn.id().to_string();
    txn.commit().await.unwrap();
    let active = node.begin().await.unwrap();

    // First, since `status` fails once the transaction is old.
    for line in ["status", "list", "list --json", &format!("show {id}"), "log dump"] {
        let text = dtm(0, format!("{line} {log}")).await;
        assert!(!text.contains(['\u{1b}', '\u{9b}', '\u{202e}']), "{text:?}");
    }

    let xid = b.store().prepared.first().unwrap().clone();
    let (global, branch) = xid.split_at(62);
    let (xa, hex) = (
        format!("'{global}','{}',1685351729", &branch[1..]),
        format!("X'{}'", hex::encode(global)),
    );
    for spelling in [&id.to_uppercase(), &id.replace('-', ""), &id[..23], &xid, &xa, &hex] {
        for place in [&log, &admin] {
            assert_eq!(json(format!("show {spelling} {place}")).await["class"], HOSTILE);
        }
    }
    assert_says!(dtm(5, format!("show 0 {admin}")).await, "2 transactions match");
    dtm(4, format!("show ffff {log}")).await;
    for (filter, count) in [
        ("--state=committed", 1),
        ("--participant=b", 1),
        ("--older-than=1h", 0),
        ("--older-than=0s", 2),
    ] {
        assert_eq!(json(format!("list {admin} {filter}")).await.as_array().unwrap().len(), count);
    }
    dtm(0, format!("resolve {} --abort {admin}", active.id())).await;
    assert!(active.check().is_err());
}

#[tokio::test]
async fn repairs_need_permission_an_answer_and_a_log_that_no_node_has() {
    let (folder, node) = node_with(brief()).await;
    let ((a, b), log) = (pair(&node).await, log(&folder));
    b.store().down = true;
    let txn = node.begin().await.unwrap();
    work(&txn, &[&a, &b]).await;
    let forget = format!("forget {}", txn.id());
    txn.commit().await.unwrap();

    let listen = |token| AdminRoutes::new(node.admin(), token).unwrap().listen("127.0.0.1:0");
    let (read_only, other) =
        (listen(TOKEN).await.unwrap(), listen("another-token-altogether").await.unwrap());
    assert_says!(dtm(5, format!("{forget} --yes --admin={read_only}")).await, "read-only");
    assert_says!(dtm(3, format!("list --admin={other}")).await, "refused the token");
    assert_says!(dtm(5, format!("{forget} {}", admin(&node).await)).await, "Risk:", "--yes");
    assert_says!(dtm(5, format!("{forget} --yes {log}")).await, "use --admin");
    assert!(AdminRoutes::new(node.admin(), "short").is_err());
    assert_eq!(node.unfinished().len(), 1);

    node.shutdown().await;
    dtm(0, format!("{forget} --yes {log}")).await;
    assert_says!(
        dtm(0, format!("log dump {log}")).await,
        "operator with the dtm command",
        "deleted"
    );
    assert_eq!(json(format!("list {log}")).await, serde_json::json!([]));

    assert_says!(dtm(3, format!("list {log}/missing")).await, "has no log");
    assert!(!folder.path().join("missing").exists());
    dtm(2, "list").await;
    assert_says!(dtm(0, "--help").await, "Examples:", "Exit codes:");
    assert_says!(dtm(0, "completions bash").await, "complete ", "--older-than");
    let refused = dtm(1, "doctor postgres://user:hunter2@127.0.0.1:99999/db").await;
    assert!(refused.contains("malformed") && !refused.contains("hunter2"));
}

#[tokio::test]
async fn a_clusters_members_work_and_locks_are_shown_and_repaired_by_its_url() {
    let db = Database::new("postgres").await;
    let log = format!("--log={}", db.url);
    assert_says!(dtm(3, format!("list {log}")).await, "no node has used");
    let cluster = Cluster::builder().node(brief()).open(&db.url).await.unwrap();
    let (node, b) = (cluster.node(), Mock::new("b"));
    b.store().down = true;
    let txn = node.begin().await.unwrap();
    work(&txn, &[&Mock::new("a").on(node).await, &b.on(node).await]).await;
    let id = txn.id().to_string();
    txn.commit().await.unwrap();
    let _held = cluster.locks().lock("leader", Mode::EX).await.unwrap();

    assert_eq!(json(format!("list {log}")).await[0]["id"], id);
    assert_eq!(json(format!("members {log}")).await[0]["state"], "alive");
    assert_says!(dtm(0, format!("members {}", admin(node).await)).await, node.log_id());
    let other = Cluster::builder().node(brief()).open(&db.url).await.unwrap();
    let on_other = admin(other.node()).await;
    eventually!(json(format!("status {on_other}")).await["unfinished_elsewhere"] == 1);
    assert_says!(dtm(0, format!("status {on_other}")).await, "0 unfinished here, and 1 on other");
    other.node().shutdown().await;
    assert_says!(dtm(0, format!("locks {log}")).await, "leader", "EX owner");
    assert_says!(dtm(5, format!("forget {id} --yes {log}")).await, "use --admin");
    node.shutdown().await;
    assert_says!(dtm(1, format!("status {log}")).await, "waits for a taker");
    assert_eq!(json(format!("members {log}")).await[0]["unfinished"], 1);
    dtm(0, format!("forget {id} --participant=b --yes {log}")).await;
    assert_eq!(json(format!("list {log}")).await, serde_json::json!([]));
    assert_eq!(json(format!("members {log}")).await.as_array().unwrap().len(), 1);
}
