//! What commits and aborts leave in the bucket.

use dtm_core::{BoxError, Error, FullText, Isolation};
use dtm_tests::shelf::Shelf;
use dtm_tests::{assert_says, cancel_after, waits};
use futures::{StreamExt, stream};

use super::{Replica, settled, start};

for_each_store!(a_commit_makes_all_changes_and_an_abort_none, savepoints_undo_puts_and_deletions);

const ODD: &str = "d/it's 100% é?&#x+";

async fn a_commit_makes_all_changes_and_an_abort_none(kind: &str) {
    let (_site, shelf, one) = start(kind).await;
    let before = [("old", "1"), ("gone", "1")];
    one.commit(&before).await;
    for commits in [false, true] {
        let (txn, other) = (one.node.begin().await.unwrap(), one.node.begin().await.unwrap());
        for (key, text) in [(ODD, "2"), ("old", "2"), ("twice", "1"), ("twice", ""), ("brief", "1")]
        {
            one.objects.put(&txn, key, text).await.unwrap();
            assert_eq!(one.get(&txn, key).await.unwrap(), text);
        }
        for key in ["gone", "brief", "never"] {
            one.objects.delete(&txn, key).await.unwrap();
            assert_eq!(one.get(&txn, key).await, None);
        }
        assert_eq!(shelf.read(ODD).await.unwrap(), b"2");
        assert_eq!(one.get(&other, ODD).await, None);
        for (key, text) in before {
            assert_eq!(shelf.read(key).await.unwrap(), text.as_bytes());
            assert_eq!(one.get(&other, key).await.unwrap(), text);
        }
        one.db.insert(&txn, 1).await.unwrap();
        if commits {
            txn.commit().await.unwrap();
            one.expect(&shelf, &[(ODD, "2"), ("old", "2"), ("twice", "")]).await;
        } else {
            drop(txn);
            one.expect(&shelf, &before).await;
        }
    }
}

async fn savepoints_undo_puts_and_deletions(kind: &str) {
    let (_site, shelf, one) = start(kind).await;
    one.commit(&[("a", "1"), ("b", "1")]).await;
    let txn = one.node.begin().await.unwrap();
    one.objects.put(&txn, "c", "1").await.unwrap();
    let undone = txn.savepoint(async {
        one.objects.delete(&txn, "a").await?;
        for key in ["b", "c", "d", "e"] {
            one.objects.put(&txn, key, "undone").await?;
        }
        Err::<(), _>(Error::NoNode)
    });
    assert!(matches!(undone.await, Err(Error::NoNode)));
    assert_eq!((one.get(&txn, "b").await.unwrap(), one.get(&txn, "d").await), ("1".into(), None));
    txn.savepoint(one.objects.put(&txn, "e", "2")).await.unwrap();
    txn.commit().await.unwrap();
    one.expect(&shelf, &[("a", "1"), ("b", "1"), ("c", "1"), ("e", "2")]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_goes_in_parts_and_one_that_fails_or_is_dropped_changes_nothing() {
    let (_site, shelf, one) = start("postgres").await;
    let data = Vec::from_iter((0..(17 << 20)).map(|at: u32| (at % 251) as u8));
    let pieces =
        || stream::iter(data.chunks(999_999).map(|it| Ok::<_, BoxError>(it.to_vec().into())));
    one.commit(&[("old", "1")]).await;
    let txn = one.node.begin().await.unwrap();
    for key in ["old", "new"] {
        let broken = pieces().chain(stream::iter([Err("the client left".into())]));
        assert_says!(
            one.objects.put_stream(&txn, key, broken).await.unwrap_err().full_text(),
            "the client left"
        );
    }
    let mut polls = 1;
    while cancel_after(polls, one.objects.put(&txn, format!("cut{polls}"), "1")).await.is_none() {
        polls += 1;
    }
    one.objects.delete(&txn, format!("cut{polls}")).await.unwrap();
    one.objects.put_stream(&txn, "large", pieces()).await.unwrap();
    txn.commit().await.unwrap();
    assert!(shelf.read("large").await.unwrap() == data);
    let txn = one.node.begin().await.unwrap();
    one.objects.put(&txn, "large", data[1..].to_vec()).await.unwrap();
    txn.commit().await.unwrap();
    settled(&one.db).await;
    assert!(shelf.read("large").await.unwrap() == data[1..]);
    let txn = one.node.begin().await.unwrap();
    one.objects.delete(&txn, "large").await.unwrap();
    txn.commit().await.unwrap();
    one.expect(&shelf, &[("old", "1")]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn replicas_change_one_key_in_the_order_of_their_commits_also_with_snapshots() {
    for kind in ["postgres", "mariadb"] {
        let (site, shelf, one) = start(kind).await;
        let two = Replica::on(&site.url, shelf.bucket()).await;
        let first =
            one.node.transaction().isolation(Isolation::RepeatableRead).begin().await.unwrap();
        one.db.execute(&first, "select concat('', count(*)) from t").await.unwrap();
        one.objects.put(&first, "k", "0").await.unwrap();
        let second = two.node.begin().await.unwrap();
        assert!(waits(two.objects.delete(&second, "k")).await);
        drop(second);
        first.commit().await.unwrap();

        one.db.send_plain("insert into t values (1, 0)").await.unwrap();
        let count = async |Replica { node, db, objects }: &Replica| {
            for _ in 0..5 {
                let txn = node.begin().await.unwrap();
                db.execute(&txn, "update t set n = n + 1 where id = 1").await.unwrap();
                let read = objects.get(&txn, "k").await.unwrap().unwrap().bytes().await.unwrap();
                let n: u32 = str::from_utf8(&read).unwrap().parse().unwrap();
                objects.put(&txn, "k", (n + 1).to_string()).await.unwrap();
                txn.commit().await.unwrap();
            }
        };
        tokio::join!(count(&one), count(&two), count(&one), count(&two));
        one.expect(&shelf, &[("k", "20")]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_cannot_work_is_refused_at_the_call() {
    let (_site, shelf, one) = start("sqlite").await;
    let txn = one.node.begin().await.unwrap();
    for key in ["", "a//b", "../a", "a\nb", ".dtm/a", "a\u{fffe}", &"k".repeat(1_025)] {
        assert_says!(one.objects.put(&txn, key, "1").await.unwrap_err().full_text(), "key");
    }
    if let Shelf::Folder(_) = shelf {
        assert_says!(
            one.objects.put(&txn, "a#b#0", "1").await.unwrap_err().full_text(),
            "unfinished file"
        );
    }
    one.db.insert(&txn, 1).await.unwrap();
    assert_says!(
        one.objects.put(&txn, "a", "1").await.unwrap_err().full_text(),
        "before the transaction's first use"
    );
    txn.commit().await.unwrap();
    let txn = one.node.transaction().read_only().begin().await.unwrap();
    assert_says!(one.objects.delete(&txn, "a").await.unwrap_err().full_text(), "read-only");
    assert_says!(one.db.objects("media", shelf.bucket()).await.unwrap_err().full_text(), "clone");
    one.expect(&shelf, &[]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_burst_of_tasks_commits() {
    let (_site, shelf, one) = start("mariadb").await;
    let task = |number| {
        let (node, objects, key) = (one.node.clone(), one.objects.clone(), format!("k{number}"));
        async move {
            let txn = node.begin().await?;
            objects
                .put_stream(&txn, &key, stream::iter([Ok::<_, std::io::Error>("1".into())]))
                .await?;
            objects.put(&txn, &key, "2").await?;
            assert!(objects.get(&txn, &key).await?.is_some());
            objects.delete(&txn, &key).await?;
            txn.commit().await
        }
    };
    for result in tokio::task::JoinSet::from_iter((0..40).map(task)).join_all().await {
        result.unwrap();
    }
    one.expect(&shelf, &[]).await;
}
