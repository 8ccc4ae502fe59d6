//! The embedded key-value store.

use dtm_core::{AbortKind, Error, Node, current, transactional};
use dtm_rm::kv::Kv;
use dtm_tests::disk::Memory;
use dtm_tests::mock::{Mock, work};
use dtm_tests::{assert_says, cancel_after, eventually, ms, node, soon, waits};
use tempfile::TempDir;

async fn store() -> (TempDir, Node, Kv) {
    let (folder, node) = node().await;
    let kv = Kv::declare(&node, "kv", folder.path().join("kv")).await.unwrap();
    (folder, node, kv)
}

#[transactional(node = node)]
async fn read(node: &Node, kv: &Kv, key: &str) -> anyhow::Result<Option<String>> {
    Ok(kv.get(&current()?, key).await?.map(String::from_utf8).transpose()?)
}

#[tokio::test]
async fn a_transaction_sees_its_own_writes_and_others_see_only_commits() {
    let (_folder, node, kv) = store().await;
    let txn = node.begin().await.unwrap();
    for key in [&b"a/1"[..], b"a/2", b"b", b"", b"\xff\xff"] {
        kv.put(&txn, key, "old").await.unwrap();
    }
    txn.commit().await.unwrap();

    let txn = node.begin().await.unwrap();
    kv.delete(&txn, "a/1").await.unwrap();
    kv.put(&txn, "a/3", "new").await.unwrap();
    let pairs = [("a/2".into(), "old".into()), ("a/3".into(), "new".into())];
    assert_eq!(kv.scan(&txn, "a/").await.unwrap(), pairs);
    assert_eq!(kv.range(&txn, "a".., 1).await.unwrap(), pairs[..1]);
    assert_eq!(kv.range(&txn, "b".."a", 9).await.unwrap(), []);
    assert_eq!(kv.scan(&txn, b"\xff").await.unwrap().len(), 1);
    assert!(waits(read(&node, &kv, "a/1")).await);
    txn.abort().await;
    assert_eq!(read(&node, &kv, "a/1").await.unwrap().as_deref(), Some("old"));
}

#[tokio::test]
async fn a_scan_shuts_out_phantoms_and_write_skew_loses_one_transaction() {
    let (_folder, node, kv) = store().await;
    let (one, two) = (node.begin().await.unwrap(), node.begin().await.unwrap());
    for txn in [&one, &two] {
        kv.scan(txn, "").await.unwrap();
    }
    let (first, second) = tokio::join!(kv.put(&one, "x", ""), kv.put(&two, "y", ""));
    first.unwrap();
    let reason = second.unwrap_err().abort_reason().cloned().unwrap();
    assert!(reason.kind() == AbortKind::Serialization && reason.is_retryable());
    one.commit().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_increments_lose_no_update() {
    #[transactional(node = node, retries = 100)]
    async fn increment(node: Node, kv: Kv) -> anyhow::Result<()> {
        let count: u32 = read(&node, &kv, "n").await?.map_or(Ok(0), |text| text.parse())?;
        tokio::task::yield_now().await;
        Ok(kv.put(&current()?, "n", (count + 1).to_string()).await?)
    }
    let (_folder, node, kv) = store().await;
    for task in Vec::from_iter((0..40).map(|_| tokio::spawn(increment(node.clone(), kv.clone())))) {
        task.await.unwrap().unwrap();
    }
    assert_eq!(read(&node, &kv, "n").await.unwrap().as_deref(), Some("40"));
}

#[tokio::test]
async fn a_timeout_frees_the_keys_and_limits_are_stated() {
    let (folder, node, kv) = store().await;
    let txn = node.transaction().timeout(ms(1000)).begin().await.unwrap();
    kv.put(&txn, "key", "value").await.unwrap();
    assert_says!(kv.get(&txn, vec![0; 4097]).await.unwrap_err(), "limit of 4096");
    let large = kv.put(&txn, "large", vec![0; Kv::MAX_WRITE_BYTES]).await;
    assert!(matches!(large, Err(Error::Limit(_))));
    assert_eq!(soon(read(&node, &kv, "key")).await.unwrap(), None);
    assert!(kv.put(&txn, "key", "late").await.is_err());

    let again = Kv::declare(&node, "again", folder.path().join("kv")).await;
    assert_says!(again.unwrap_err(), "stop whatever has it open");
    std::fs::write(folder.path().join("text"), "some text").unwrap();
    assert_says!(Kv::declare(&node, "text", folder.path().join("text")).await.unwrap_err(), "text");
    assert_eq!(std::fs::read(folder.path().join("text")).unwrap(), b"some text");
}

#[tokio::test]
async fn a_replayed_payload_never_overwrites_a_later_commit() {
    let (folder, disk, stuck) = (tempfile::tempdir().unwrap(), Memory::default(), Mock::new("m"));
    let path = folder.path().join("kv");
    let node = disk.open(Node::builder()).await;
    let kv = Kv::declare(&node, "kv", &path).await.unwrap();
    let _never = stuck.hold("commit");
    let txn = node.begin().await.unwrap();
    kv.put(&txn, "key", "first").await.unwrap();
    work(&txn, &[&stuck.on(&node).await]).await;
    assert!(txn.end_no_wait().await.unwrap().is_commit());
    let crashed = Memory::default();
    crashed.state().file = disk.state().file.clone();
    let txn = node.begin().await.unwrap();
    kv.put(&txn, "key", "second").await.unwrap();
    txn.commit().await.unwrap();
    node.recover().await;
    dtm_core::testing::crash(&node);
    drop((node, kv));

    let node = crashed.open(Node::builder()).await;
    let mut kv;
    eventually!({
        kv = Kv::declare(&node, "kv", &path).await.ok();
        kv.is_some()
    });
    assert_eq!(read(&node, &kv.unwrap(), "key").await.unwrap().as_deref(), Some("second"));
}

#[tokio::test]
async fn cancelling_at_any_await_commits_all_or_nothing() {
    let (folder, node, east) = store().await;
    let west = Kv::declare(&node, "west", folder.path().join("west")).await.unwrap();
    for polls in 1.. {
        let key = polls.to_string();
        let transfer = async {
            let txn = node.begin().await?;
            east.put(&txn, &key, "").await?;
            west.scan(&txn, "").await?;
            west.put(&txn, &key, "").await?;
            txn.commit().await
        };
        let result = cancel_after(polls, transfer).await;
        let found = read(&node, &east, &key).await.unwrap();
        assert_eq!(found, read(&node, &west, &key).await.unwrap());
        if let Some(result) = result {
            return assert!(result.is_ok() && found.is_some());
        }
    }
}
