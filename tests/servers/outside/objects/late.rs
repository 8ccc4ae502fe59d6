//! Crashes, and commits, clean-ups and requests that come late.

use dtm_core::{BoxError, FullText, Node};
use dtm_tests::proxy::{Fault, Proxy, Trap};
use dtm_tests::rig::{Database, KINDS, Rig};
use dtm_tests::shelf::Shelf;
use dtm_tests::{assert_says, eventually, server, soon};
use futures::{StreamExt, stream};

use super::super::{settled, take_over};
use super::{Replica, start};

#[tokio::test(flavor = "multi_thread")]
async fn another_replica_cleans_up_after_a_crash() {
    let crash = async |kind| {
        let (site, shelf, one) = start(kind).await;
        one.commit(&[("old", "1")]).await;
        let txn = one.node.begin().await.unwrap();
        one.objects.put(&txn, "new", "2").await.unwrap();
        one.objects.put(&txn, "old", "2").await.unwrap();
        let endless = stream::iter([Ok::<_, BoxError>(vec![0; 9 << 20].into())]).chain(
            stream::poll_fn(|_| {
                dtm_core::testing::crash(&one.node);
                std::task::Poll::Pending
            }),
        );
        assert!(soon(one.objects.put_stream(&txn, "half", endless)).await.is_err());
        assert_eq!(shelf.all().await.len(), 5);
        Replica::on(&site.url, shelf.bucket()).await.expect(&shelf, &[("old", "1")]).await;
    };
    tokio::join!(crash("postgres"), crash("mariadb"), crash("sqlite"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_cannot_commit_after_its_clean_up() {
    for kind in ["postgres", "mariadb", "sqlite"] {
        let (_site, shelf, one) = start(kind).await;
        let txn = one.node.begin().await.unwrap();
        one.objects.put(&txn, "k", "1").await.unwrap();
        take_over(&one.db).await;
        one.expect(&shelf, &[]).await;
        one.commit(&[("k", "2")]).await;
        one.db.insert(&txn, 1).await.unwrap();
        assert!(txn.commit().await.unwrap_err().is_retryable());
        one.node.shutdown().await;
        one.expect(&shelf, &[("k", "2")]).await;
    }
}

/// Has a worker take the pledges while `trap` holds a commit, and sees that it must wait.
async fn take_over_during(trap: Trap, two: &Replica) {
    trap.sprung().await;
    take_over(&two.db).await;
    let failed = async || two.objects.admin().failed(9).await.unwrap();
    eventually!(failed().await.len() == 2);
    assert_says!(failed().await[0].error, "not known yet");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_clean_up_waits_for_a_commit_that_is_on_its_way() {
    for kind in KINDS {
        let (site, shelf, two) = start(kind).await;
        let (proxy, url) = Proxy::for_url(&site.url).await;
        let one = Replica::on(&url, shelf.bucket()).await;
        one.commit(&[("old", "1")]).await;
        let txn = one.node.begin().await.unwrap();
        one.objects.put(&txn, "new", "2").await.unwrap();
        one.objects.put(&txn, "old", "2").await.unwrap();
        // The others' commits are in one message with their statements.
        let trap = proxy.trap_when(Fault::Hold, |is_request, bytes| {
            let text = String::from_utf8_lossy(bytes);
            is_request
                && text.contains("COMMIT")
                && !text.contains("BEGIN")
                && !text.contains("START")
        });
        tokio::join!(txn.commit(), take_over_during(trap, &two)).0.unwrap();
        two.expect(&shelf, &[("new", "2"), ("old", "2")]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_clean_up_waits_for_a_prepared_transaction() {
    let (rig, shelf) = (Rig::new("postgres").await, Shelf::new().await);
    let objects = rig.b.objects("media", shelf.bucket()).await.unwrap();
    let txn = rig.node.begin().await.unwrap();
    rig.insert(&txn, 1).await.unwrap();
    for key in ["a", "b"] {
        objects.put(&txn, key, "1").await.unwrap();
    }
    let trap = rig.b.proxy.trap("COMMIT PREPARED", Fault::Hold);
    let same = Replica { node: Node::clone(&rig.node), db: rig.b.store.clone(), objects };
    tokio::join!(txn.commit(), take_over_during(trap, &same)).0.unwrap();
    same.expect(&shelf, &[("a", "1"), ("b", "1")]).await;
}

async fn behind_a_proxy() -> (Shelf, Proxy, Replica) {
    let (shelf, db) = (Shelf::on(&server::shared("s3")).await, Database::new("postgres").await);
    let (proxy, _) = Proxy::for_url(&server::shared("s3")).await;
    let bucket = shelf.bucket_at(&format!("http://{}", proxy.address));
    (shelf, proxy, Replica::on(&db.url, bucket).await)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "`scripts/test s3` runs it"]
async fn a_deletion_that_got_no_answer_keeps_its_key_from_the_next_object() {
    let (shelf, proxy, one) = behind_a_proxy().await;
    let txn = one.node.begin().await.unwrap();
    one.objects.put(&txn, "k", "1").await.unwrap();
    let trap = proxy.trap("<Key>k</Key>", Fault::Strand);
    txn.abort().await;
    soon(trap.sprung()).await;
    eventually!(shelf.read("k").await.is_none());
    let txn = one.node.begin().await.unwrap();
    assert_says!(
        one.objects.put(&txn, "k", "2").await.unwrap_err().full_text(),
        "may still arrive"
    );
    one.commit(&[("other", "2")]).await;
    trap.deliver().await;
    one.objects.admin().retry_all("objects:media").await.unwrap();
    one.expect(&shelf, &[("other", "2")]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "`scripts/test s3` runs it"]
async fn a_put_that_arrives_late_replaces_nothing_and_leaves_nothing() {
    for (request, size) in
        [("<CompleteMultipartUpload", 8 << 20), ("x-amz-copy-source", 1), ("/.dtm/", 1)]
    {
        let (shelf, proxy, one) = behind_a_proxy().await;
        let (txn, trap) = (one.node.begin().await.unwrap(), proxy.trap(request, Fault::Hold));
        let meanwhile = async {
            soon(trap.sprung()).await;
            take_over(&one.db).await;
            settled(&one.db).await;
            one.commit(&[("k", "2")]).await;
            drop(trap);
        };
        assert!(tokio::join!(one.objects.put(&txn, "k", vec![0; size]), meanwhile).0.is_err());
        txn.commit().await.unwrap();
        one.expect(&shelf, &[("k", "2")]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "`scripts/test s3` runs it"]
async fn a_replacement_outlasts_an_outage_and_keeps_its_type() {
    let (shelf, proxy, one) = behind_a_proxy().await;
    one.commit(&[("k", "1")]).await;
    let (txn, kind) = (one.node.begin().await.unwrap(), object_store::Attribute::ContentType);
    one.objects.with(kind.clone(), "text/csv").put(&txn, "k", "2").await.unwrap();
    proxy.set_down(true);
    txn.commit().await.unwrap();
    eventually!(!one.objects.admin().failed(1).await.unwrap().is_empty());
    assert_says!(
        one.objects.admin().failed(1).await.unwrap()[0].error,
        "cannot replace the object \"k\""
    );
    proxy.set_down(false);
    one.expect(&shelf, &[("k", "2")]).await;
    let object = one.objects.get(&one.node.begin().await.unwrap(), "k").await.unwrap().unwrap();
    assert_eq!(object.attributes.get(&kind).unwrap().as_ref(), "text/csv");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_record_that_is_written_again_and_arrives_late_undoes_no_commit() {
    let (site, shelf, _two) = start("postgres").await;
    let (proxy, url) = Proxy::for_url(&site.url).await;
    let one = Replica::on(&url, shelf.bucket()).await;
    let (txn, note) =
        (one.node.begin().await.unwrap(), proxy.trap("AND arrival < 1", Fault::Strand));
    one.objects.put(&txn, "k", "1").await.unwrap();
    let end = proxy.trap("DELETE FROM public.dtm_jobs_v1", Fault::Hold);
    txn.commit().await.unwrap();
    soon(end.sprung()).await;
    let (db, body) =
        (Database { url: site.url.clone() }, "select convert_from(body, 'utf8') from dtm_jobs_v1");
    note.deliver().await;
    assert_says!(db.run(body).await[0], r#""next":"nothing""#);
    drop(end);
    one.expect(&shelf, &[("k", "1")]).await;
}
