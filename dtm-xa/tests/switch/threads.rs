//! The pool of threads, and closures and calls that are stuck, cancelled or panic.

use std::sync::mpsc;

use dtm_core::{AbortKind, Node};
use dtm_tests::{aborted, assert_says, cancel_after, eventually, ms, node, node_with, soon, waits};
use dtm_xa::{Options, Xa};

use crate::library::Registration::Static;
use crate::shelf::Shelf;

#[tokio::test]
async fn a_branch_keeps_one_thread_and_waits_for_it_when_all_are_taken() {
    let (shelf, (_folder, node)) = (Shelf::new(Static), node().await);
    let (switch, folder) =
        (shelf.library.switch("shelf_switch").unwrap(), shelf.folder.to_str().unwrap());
    let set_up = |_| Ok(std::rc::Rc::new(std::thread::current().id()));
    let store = Xa::declare_with(&node, "shelf", switch, folder, Options::new().threads(1), set_up);
    let store = store.await.unwrap();
    let (first, second) = (node.begin().await.unwrap(), node.begin().await.unwrap());
    let thread = store.run(&first, |made_on| **made_on).await.unwrap();
    assert_eq!(store.run(&first, |_| std::thread::current().id()).await.unwrap(), thread);
    assert_ne!(thread, std::thread::current().id());

    let mut waiting = Box::pin(store.run(&second, |made_on| **made_on));
    assert!(waits(&mut waiting).await);
    first.commit().await.unwrap();
    assert_eq!(soon(waiting).await.unwrap(), thread);
    second.abort().await;
    store.forget();
    eventually!(shelf.count_calls("close") == shelf.count_calls("open"));
}

#[tokio::test]
async fn a_timeout_frees_the_caller_of_a_stuck_closure_and_its_work_is_undone_when_it_returns() {
    let (_folder, node) = node_with(Node::builder().acknowledgement_timeout(ms(50))).await;
    let shelf = Shelf::new(Static);
    let (store, library) =
        (shelf.declare(&node, "shelf", Options::new()).await.unwrap(), shelf.library);
    let (txn, (release, stuck)) =
        (node.transaction().timeout(ms(1000)).begin().await.unwrap(), mpsc::channel());
    let error = soon(store.run(&txn, move |()| library.put(1) && stuck.recv().is_ok())).await;
    assert_eq!(error.unwrap_err().abort_reason().unwrap().kind(), AbortKind::Timeout);
    aborted(txn.end().await);
    assert_eq!((node.unfinished().len(), shelf.count_calls("rollback")), (1, 0));
    release.send(()).unwrap();
    eventually!(node.unfinished().is_empty());
    assert!(shelf.count_calls("rollback") == 1 && shelf.committed().is_empty());
}

#[tokio::test]
async fn a_stuck_commit_is_sent_once_and_is_delivered_when_it_returns() {
    let (shelf, (_folder, node)) =
        (Shelf::new(Static), node_with(Node::builder().call_timeout(ms(500))).await);
    let (store, txn) =
        (shelf.declare(&node, "shelf", Options::new()).await.unwrap(), node.begin().await.unwrap());
    shelf.put(&store, &txn, 1).await.unwrap();
    let (stall, watcher) = (shelf.stall("commit"), txn.clone());
    txn.commit().await.unwrap();
    assert!(!watcher.is_delivered());
    drop(stall);
    soon(watcher.delivered()).await.unwrap();
    assert_eq!((shelf.count_calls("commit"), shelf.committed()), (1, vec![1]));
}

#[tokio::test]
async fn a_closure_that_panics_or_whose_call_is_dropped_aborts() {
    let (shelf, (_folder, node)) = (Shelf::new(Static), node().await);
    let (store, library) =
        (shelf.declare(&node, "shelf", Options::new()).await.unwrap(), shelf.library);
    let txn = node.begin().await.unwrap();
    let panicked = store.run(&txn, move |()| assert!(!library.put(1), "half done")).await;
    assert_says!(panicked.unwrap_err(), "panicked", "half done");
    aborted(txn.end().await);

    let (txn, (release, stuck)) = (node.begin().await.unwrap(), mpsc::channel::<()>());
    assert!(
        cancel_after(1, store.run(&txn, move |()| library.put(2) && stuck.recv().is_ok()))
            .await
            .is_none()
    );
    drop(release);
    shelf.put(&store, &txn, 3).await.unwrap();
    assert_says!(aborted(txn.end().await), "cancelled");
    assert!(shelf.committed().is_empty());
}

#[tokio::test]
async fn a_set_up_that_waits_holds_up_no_other_threads_reopening() {
    let (shelf, (_folder, node)) = (Shelf::new(Static), node().await);
    let (switch, folder) =
        (shelf.library.switch("shelf_switch").unwrap(), shelf.folder.to_str().unwrap());
    let (tickets, gate) = mpsc::channel();
    let gate = std::sync::Mutex::new(gate);
    let set_up = move |_| Ok(gate.lock().unwrap().recv()?);
    let options = Options::new();
    let store: Xa =
        Xa::declare_with(&node, "shelf", switch, folder, options, set_up).await.unwrap();
    let (first, second) = (node.begin().await.unwrap(), node.begin().await.unwrap());
    tickets.send(()).unwrap();
    shelf.put(&store, &first, 1).await.unwrap();
    let mut waiting = Box::pin(store.run(&second, |()| ()));
    assert!(waits(&mut waiting).await);
    shelf.next("commit", -7);
    first.commit().await.unwrap();
    eventually!(shelf.committed() == [1]);
    tickets.send(()).unwrap();
    soon(waiting).await.unwrap();
}
