//! A cluster whose members come and go.

use dtm_cluster::Cluster;
use dtm_core::testing::crash;
use dtm_core::{Node, TxnState, Unsynced};
use dtm_net::Link;
use dtm_tests::mock::{Mock, work};
use dtm_tests::rig::{Database, Store};
use dtm_tests::site::{SECRET, Site};
use dtm_tests::{cancel_after, eventually, ms};

use crate::cluster::{quick, stuck};

/// A member of the service `name`, with a link at a new address.
async fn member(db: &Database, name: &str) -> (Node, Link) {
    let settings = Node::builder().name(name).acknowledgement_timeout(ms(300));
    let builder = quick().node(settings.recovery_interval(ms(500)));
    let node = builder.open(&db.url).await.unwrap().node().clone();
    let link = Link::builder().secret(SECRET).listen(&node, "127.0.0.1:0").await.unwrap();
    (node, link)
}

/// Leaves `callee` prepared, while its caller still waits for a vote of its own.
async fn stop_after_the_vote(caller: (&Node, &Mock), callee: (&Node, &Mock)) {
    let (txn, own) = (caller.0.begin().await.unwrap(), caller.1.on(caller.0).await);
    work(&txn, &[&own]).await;
    let branch = callee.0.start_branch::<Unsynced>(txn.add_branch().unwrap()).await.unwrap();
    work(&branch, &[&callee.1.on(callee.0).await]).await;
    branch.leave();
    let (id, _vote) = (txn.id(), own.hold("prepare"));
    tokio::spawn(txn.end());
    eventually!(callee.0.find(id).unwrap().state == TxnState::Prepared);
    crash(caller.0);
    crash(callee.0);
}

async fn is_retired(db: &Database, node: &Node) -> bool {
    let sql = format!(
        "select id from dtm_logs where id = '{}' and finished_at is not null",
        node.log_id()
    );
    db.run(&sql).await.len() == 1
}

#[tokio::test]
async fn a_retired_log_answers_a_member_of_another_service() {
    let (db, [orders, stock]) =
        (Database::new("postgres").await, ["orders", "stock"].map(Mock::new));
    let (caller, callee) = (member(&db, "orders").await.0, member(&db, "stock").await.0);
    stop_after_the_vote((&caller, &orders), (&callee, &stock)).await;
    let second = member(&db, "orders").await.0;
    orders.on(&second).await;
    eventually!(is_retired(&db, &caller).await);
    second.shutdown().await;

    let (third, heir) = (member(&db, "orders").await.0, member(&db, "stock").await.0);
    let _stores = (orders.on(&third).await, stock.on(&heir).await);
    eventually!(stock.store().prepared.is_empty());
    assert!(stock.store().committed.is_empty());
}

#[tokio::test]
async fn an_introduction_reaches_the_logs_that_were_taken_over() {
    for by_the_member in [true, false] {
        let (db, below) = (Database::new("postgres").await, Site::new().await);
        let (caller, orders, stock) =
            (member(&db, "orders").await.0, Mock::new("orders"), Mock::new("stock"));
        stop_after_the_vote((&caller, &orders), (&below.node, &stock)).await;
        let (taker, below) = (member(&db, "orders").await, below.restart().await);
        let _stores = (orders.on(&taker.0).await, stock.on(&below.node).await);
        eventually!(is_retired(&db, &caller).await);
        assert_eq!(stock.store().prepared.len(), 1);
        match by_the_member {
            true => taker.1.introduce(below.link.address()).await.unwrap(),
            // The member that it is introduced to does not even have the log.
            false => {
                let other = member(&db, "other").await;
                let id = below.link.introduce(other.1.address()).await.unwrap();
                eventually!(below.node.unfinished().is_empty());
                id
            }
        };
        eventually!(below.node.unfinished().is_empty() && stock.store().prepared.is_empty());
    }
}

#[tokio::test]
async fn logs_that_only_greet_give_way_to_one_with_work() {
    let (db, mocks) = (Database::new("postgres").await, ["a", "b"].map(Mock::new));
    let taker = member(&db, "orders").await.0;
    let _stores = (mocks[0].on(&taker).await, mocks[1].on(&taker).await);
    let taken =
        format!("select id from dtm_logs where owner = '{}' and id <> owner", taker.log_id());
    let gone = Site::new().await;
    for number in 0..32 {
        // Of another name until it leaves, so that only the taker takes logs.
        let (node, link) = member(&db, &format!("idle{number}")).await;
        link.introduce(gone.link.address()).await.unwrap();
        node.shutdown().await;
    }
    crash(&gone.node);
    db.run("update dtm_logs set name = 'orders'").await;
    eventually!(db.run(&taken).await.len() == 32);

    let leaving = member(&db, "orders").await.0;
    let id = stuck(&leaving, &mocks).await;
    leaving.shutdown().await;
    eventually!(taker.find(id).is_some());
    eventually!(db.run(&taken).await.len() == 32);
    mocks[1].store().down = false;
    eventually!(mocks[1].has(id));
    taker.shutdown().await;
}

#[tokio::test]
async fn an_expired_log_waits_for_a_member_that_can_remove_its_markers() {
    let (logs, db) = (Database::new("postgres").await, Database::new("postgres").await);
    let join = async |name: &str, retention| {
        let settings = Node::builder().name(name).recovery_interval(ms(600_000));
        quick()
            .node(settings)
            .retention(ms(retention))
            .open(&logs.url)
            .await
            .unwrap()
            .node()
            .clone()
    };
    let first = join("orders", 600_000).await;
    let (decider, txn) =
        (Store::decider(&first, "db", &db.url).await.unwrap(), first.begin().await.unwrap());
    decider.insert(&txn, 1).await.unwrap();
    work(&txn, &[&Mock::new("other").on(&first).await]).await;
    txn.commit().await.unwrap();
    // It is fenced, as a member that crashed is.
    logs.run("update dtm_logs set owner = null, epoch = epoch + 1, fenced = true").await;
    crash(&first);
    let heir = async |retention| {
        let node = join("orders", retention).await;
        Store::decider(&node, "db", &db.url).await.unwrap();
        Mock::new("other").on(&node).await;
        node
    };
    let second = heir(600_000).await;
    eventually!(is_retired(&logs, &first).await);
    second.shutdown().await;
    let markers =
        async || db.run("select id from dtm_markers_v1 where value = 'commit'").await.len();
    assert_eq!(markers().await, 1);

    let _stranger = join("stock", 0).await;
    tokio::time::sleep(ms(2000)).await;
    let _third = heir(0).await;
    eventually!(!is_retired(&logs, &first).await);
    assert_eq!(markers().await, 0);
}

#[tokio::test]
async fn an_opening_that_is_cancelled_at_any_await_leaves_no_log() {
    let db = Database::new("postgres").await;
    Cluster::open(&db.url).await.unwrap().node().shutdown().await;
    for polls in 1.. {
        let opened = cancel_after(polls, Cluster::open(&db.url)).await.is_some();
        if opened {
            break;
        }
    }
    // No member is left to clear a log away.
    let sessions = "select pid::text from pg_stat_activity where datname = current_database() and usename = 'app'";
    eventually!(
        db.run(sessions).await.is_empty() && db.run("select id from dtm_logs").await.is_empty()
    );
}

#[tokio::test]
async fn a_member_that_leaves_while_it_takes_a_log_gives_that_back() {
    use dtm_tests::proxy::Fault;
    let (db, mocks) = (Database::new("postgres").await, ["a", "b"].map(Mock::new));
    let (taker, proxy) = crate::cluster::member(&db).await;
    let _stores = (mocks[0].on(taker.node()).await, mocks[1].on(taker.node()).await);
    let mut taken = false;
    let held = proxy.trap_when(Fault::Hold, move |is_request, bytes| {
        let has = |text: &[u8]| bytes.windows(text.len()).any(|part| part == text);
        taken |= has(b"RETURNING epoch, seq, fenced");
        // The row that says that the log is the taker's.
        taken && !is_request && has(b"UPDATE 1") && has(b"D\0\0\0\x23\0\x03")
    });
    let leaving = quick().open(&db.url).await.unwrap();
    stuck(leaving.node(), &mocks).await;
    leaving.node().shutdown().await;
    held.sprung().await;
    let mut stopping = Box::pin(taker.node().shutdown());
    let stopped = !dtm_tests::waits(&mut stopping).await;
    drop(held);
    if !stopped {
        stopping.await;
    }
    assert_eq!(db.run("select id from dtm_logs where owner is not null").await, [""; 0]);
}
