//! Loading a switch, its flags, recovery, and the conformance kit.

use dtm_core::{FullText, Node};
use dtm_rm::conformance::check;
use dtm_tests::{assert_says, eventually, node};
use dtm_xa::{Options, Xa};

use crate::library::Library;
use crate::library::Registration::{Dynamic, Static};
use crate::shelf::Shelf;

#[tokio::test]
async fn it_passes_the_conformance_kit_with_each_kind_of_registration() {
    for registration in [Static, Dynamic] {
        let shelf = Shelf::new(registration);
        let checked = check(
            async |node| Ok(shelf.declare(node, "shelf", Options::new()).await?),
            async |store, txn, item| Ok(shelf.put(store, txn, item).await?),
            async |_, _, item| Ok(shelf.committed().iter().filter(|it| **it == item).count()),
        );
        checked.await.unwrap();
    }
}

#[tokio::test]
async fn what_cannot_work_is_refused_by_name_and_the_open_string_is_never_shown() {
    let (library, (_folder, node)) = (Library::get(Static), node().await);
    assert_says!(library.switch("forgetful_switch").unwrap_err(), "forgetful", "`xa_recover`");
    assert_says!(library.switch("strange_switch").unwrap_err(), "strange", "0x100");
    assert_says!(library.switch("absent").unwrap_err(), "absent", "check the library's path");
    for (text, cause) in
        [("secret", "XAER_INVAL"), ("secret\0", "zero byte"), (&"secret".repeat(200), "1024")]
    {
        let switch = library.switch("shelf_switch").unwrap();
        let error = Xa::declare(&node, "shelf", switch, text).await.unwrap_err();
        assert_says!(error, cause);
        assert!(!format!("{} {error:?}", error.full_text()).contains("secret"));
    }
}

#[tokio::test]
async fn a_dynamic_store_hears_only_of_the_branches_that_use_it() {
    let (shelf, (_folder, node)) = (Shelf::new(Dynamic), node().await);
    let store = shelf.declare(&node, "shelf", Options::new()).await.unwrap();
    assert!(!shelf.library.put(1), "a thread with no branch may not register");
    for numbers in [&[][..], &[2, 3]] {
        let txn = node.begin().await.unwrap();
        store.run(&txn, |()| ()).await.unwrap();
        for number in numbers {
            shelf.put(&store, &txn, *number).await.unwrap();
        }
        txn.commit().await.unwrap();
    }
    assert_eq!(["start", "end", "commit"].map(|call| shelf.count_calls(call)), [0, 1, 1]);
    assert_eq!(shelf.committed(), [2, 3]);
}

#[tokio::test]
async fn recovery_reads_every_page_and_touches_only_its_own_logs_work() {
    let (shelf, (folder, node)) = (Shelf::new(Static), node().await);
    let longest = "n".repeat(32);
    let store = shelf.declare(&node, &longest, Options::new().threads(200)).await.unwrap();
    let other = dtm_tests::mock::Mock::new("other").on(&node).await;
    for number in 0..128 {
        let (txn, _never) = (node.begin().await.unwrap(), other.hold("prepare"));
        shelf.put(&store, &txn, number).await.unwrap();
        dtm_tests::mock::work(&txn, &[&other]).await;
        tokio::spawn(txn.end());
    }
    eventually!(shelf.count_listed() == 128);
    dtm_core::testing::crash(&node);
    for number in 0..64 {
        std::fs::write(shelf.folder.join(format!("prepared/7,theirs,{number}")), "").unwrap();
    }

    let node = Node::open(folder.path()).await.unwrap();
    shelf.next("recover", -7);
    assert_says!(shelf.declare(&node, &longest, Options::new()).await.unwrap_err(), "XAER_RMFAIL");
    shelf.declare(&node, &longest, Options::new()).await.unwrap();
    eventually!(shelf.count_listed() == 64);
    let report = node.recover().await.remove(0);
    assert_eq!(report.strangers.len(), 64);
    assert!(
        report.strangers.contains(&"xa:7:746865697273:30".into()) && shelf.committed().is_empty()
    );
}
