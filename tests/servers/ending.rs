//! Ends that meet a failed sync, a deadline, a cancellation or a failed handler.

use axum::extract::{Path, State};
use axum::http::StatusCode;
use dtm_core::{Node, current, transactional};
use dtm_net::{ServerLayer, TOKEN_HEADER};
use dtm_tests::disk::Memory;
use dtm_tests::rig::{PREPARING, Rig, Store, force_xa};
use dtm_tests::server::Server;
use dtm_tests::{assert_says, eventually, ms};
use futures::StreamExt;

/// Moves the rig's stores to a new node on `disk`.
async fn reopen(rig: &mut Rig, disk: &Memory, pool_size: u32) {
    rig.node.shutdown().await;
    rig.node = disk.open(Node::builder().shutdown_grace(ms(100))).await;
    if rig.is_xa {
        force_xa(&rig.node, &rig.folder).await;
    }
    for (name, side) in [("a", &mut rig.a), ("b", &mut rig.b)] {
        side.store = Store::declare(&rig.node, name, &side.db.url, pool_size).await.unwrap();
    }
}

#[tokio::test]
async fn a_failed_sync_is_in_doubt_and_both_stores_follow_what_the_log_kept() {
    for (kind, kept) in PREPARING.into_iter().flat_map(|kind| [(kind, true), (kind, false)]) {
        let (mut rig, disk) = (Rig::new(kind).await, Memory::default());
        reopen(&mut rig, &disk, 2).await;
        let txn = rig.node.begin().await.unwrap();
        rig.insert(&txn, 1).await.unwrap();
        disk.state().fail_and_keep = Some(kept);
        drop(txn.end().await.unwrap_err());
        rig.node.recover().await;
        assert!(rig.a.db.ids().await.is_empty() && rig.b.db.ids().await.is_empty());
        reopen(&mut rig, &disk, 2).await;
        assert_eq!(rig.settle().await.len(), usize::from(kept), "{kind}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_thousand_ends_at_their_deadline_each_do_as_the_caller_heard() {
    let rig = Rig::with("mariadb", Node::builder(), 12).await;
    let end = async |id: usize| {
        let txn = rig.node.transaction().timeout(ms(100)).begin().await.unwrap();
        let _ = rig.insert(&txn, id).await;
        let early = ms(id as u64 % 40).saturating_sub(ms(4));
        tokio::time::sleep(txn.time_left().unwrap().saturating_sub(early)).await;
        txn.end().await.unwrap().is_commit().then(|| id.to_string())
    };
    let heard: Vec<_> = futures::stream::iter(0..1000).map(end).buffered(12).collect().await;
    assert_eq!(rig.settle().await, Vec::from_iter(heard.into_iter().flatten()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_task_that_is_aborted_among_a_hundred_in_one_sync_stops_none_of_them() {
    let (server, disk) = (Server::start("postgres", &[]).await, Memory::default());
    let mut rig = Rig::new("postgres").await;
    for side in [&mut rig.a, &mut rig.b] {
        side.db = dtm_tests::rig::Database::on(&server.url).await;
    }
    reopen(&mut rig, &disk, 100).await;
    let mut txns = Vec::new();
    for id in 0..100 {
        txns.push(rig.node.begin().await.unwrap());
        rig.insert(&txns[id], id).await.unwrap();
    }
    disk.state().held = true;
    let mut tasks: Vec<_> = txns.into_iter().map(|txn| tokio::spawn(txn.commit())).collect();
    eventually!(rig.a.db.prepared(rig.node.log_id()).await.len() == 200);
    tasks.remove(50).abort();
    disk.state().held = false;
    for task in tasks {
        task.await.unwrap().unwrap();
    }
    assert_eq!(rig.settle().await.len(), 100);
}

#[tokio::test]
async fn a_timeout_and_the_error_that_follows_it_both_reach_the_caller() {
    #[transactional(node = rig.node, timeout = "500ms")]
    async fn late(rig: &Rig) -> anyhow::Result<()> {
        let txn = current()?;
        let _ = (rig.insert(&txn, 1).await, txn.outcome().await);
        anyhow::bail!("out of stock")
    }
    let rig = Rig::new("mariadb").await;
    assert_says!(late(&rig).await.unwrap_err(), "timed out", "out of stock");
    assert!(rig.settle().await.is_empty());
}

#[tokio::test]
async fn the_request_after_a_failed_one_on_the_same_connection_has_no_transaction() {
    async fn handle(State(store): State<Store>, Path(id): Path<usize>) -> StatusCode {
        let Ok(txn) = current() else { return StatusCode::NO_CONTENT };
        store.insert(&txn, id).await.unwrap();
        StatusCode::CONFLICT
    }
    let rig = Rig::new("mariadb").await;
    let routes = axum::Router::new().route("/{id}", axum::routing::get(handle));
    let routes = routes.layer(ServerLayer::new(&rig.node)).with_state(rig.b.store.clone());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/1", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, routes).into_future());

    let (client, txn) = (reqwest::Client::builder().no_proxy(), rig.node.begin().await.unwrap());
    let client = client.build().unwrap();
    rig.a.insert(&txn, 1).await.unwrap();
    let first = client.get(&url).header(TOKEN_HEADER, txn.add_branch().unwrap().to_string());
    assert_eq!(first.send().await.unwrap().status(), StatusCode::CONFLICT);
    assert_eq!(client.get(&url).send().await.unwrap().status(), StatusCode::NO_CONTENT);
    txn.commit().await.unwrap_err();
    assert!(rig.settle().await.is_empty());
}
