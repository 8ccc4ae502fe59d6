//! Whose fault a failure is.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use dtm_core::{LoopState, Node, current};
use dtm_rm::inbox::Consumer;
use dtm_tests::broker;
use dtm_tests::rig::{Database, KINDS, Side, Store};
use dtm_tests::server::Server;
use dtm_tests::{assert_says, eventually, ms, soon};

use super::{Running, Shop};

for_each_broker!(nothing_is_fetched_while_the_inbox_is_down);

async fn nothing_is_fetched_while_the_inbox_is_down(kind: &str) {
    let shop = Shop::new(kind).await;
    shop.send(["only"]).await;
    let replica = shop.replica().await;
    replica.db.proxy.set_down(true);
    let _running = replica.run_plainly();
    eventually!(replica.problems().contains("its inbox does not work"));
    assert_eq!(replica.info().state, LoopState::HeldUp);
    match kind {
        "kafka" => assert_eq!(super::kafka::members(&shop), 0),
        "nats" => {
            let stream =
                shop.place.jetstream().await.get_stream(shop.place.stream()).await.unwrap();
            assert_eq!(
                stream.consumer_info("pipeline").await.unwrap().delivered.consumer_sequence,
                0
            );
        }
        _ => assert_eq!(super::particular::ready(&shop).await, 1),
    }
    replica.db.proxy.set_down(false);
    shop.expect(["only"]).await;
    eventually!(replica.node.health().is_ok());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_state_of_another_store_never_counts_against_a_message() {
    for kind in KINDS {
        let (shop, db) = (Shop::new("nats").await, Database::new(kind).await);
        let (replica, runs) = (shop.replica().await, Arc::new(AtomicU32::new(0)));
        let (other, counted) =
            (Side::new(&replica.node, "other", db.clone(), 2).await, runs.clone());
        let store = other.store.clone();
        let consumer = replica.consumer().attempts(1).timeout(ms(1500));
        let _running = replica.run(consumer, move |body| {
            let (store, _) = (store.clone(), counted.fetch_add(1, SeqCst));
            async move {
                let txn = current()?;
                if body == "impatient" && kind == "postgres" {
                    store.execute(&txn, "set local lock_timeout = 20").await?;
                }
                // The first hides the store's error, and the second the store cannot see.
                match &*body {
                    "hidden" => store.execute(&txn, "select n from t").await.map_err(|_| "no")?,
                    _ => store.send(&txn, "select n from t").await?,
                };
                Ok(())
            }
        });
        let lock = if kind == "postgres" { "begin; lock table t" } else { "lock tables t write" };
        let unlock = if kind == "postgres" { "commit" } else { "unlock tables" };
        let (rename, back) =
            ("alter table t rename column n to m", "alter table t rename column m to n");
        let (mut admin, mut done) = (db.client().await, Vec::new());
        for (body, start, end) in [
            ("hidden", rename, back),
            ("lent", rename, back),
            ("impatient", lock, unlock),
            ("locked", lock, unlock),
        ] {
            admin.send(start).await.unwrap();
            runs.store(0, SeqCst);
            shop.send([body]).await;
            eventually!(runs.load(SeqCst) > 2 || replica.info().given_up > 0);
            assert_says!(replica.problems(), "a message waits");
            admin.send(end).await.unwrap();
            done.push(body);
            assert_eq!(replica.info().failures, 0, "{kind} {body}: {:?}", replica.info());
            shop.expect(&done).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_broken_constraint_counts_and_so_does_a_timeout_that_it_meets_by_itself() {
    let shop = Shop::new("nats").await;
    let replica = shop.replica().await;
    let store = replica.db.store.clone();
    shop.send(["insert into t values (null)", "select pg_sleep(9)", "select 1"]).await;
    let _running = replica.run(replica.consumer().attempts(1).timeout(ms(1500)), move |sql| {
        let store = store.clone();
        async move { Ok(store.execute(&current()?, &sql).await.map(drop)?) }
    });
    shop.expect(["select 1"]).await;
    soon(replica.node.outboxes_emptied()).await.unwrap();
    let errors =
        String::from_iter(shop.place.read("failed").await.iter().map(|it| it.header("dtm-error")));
    assert_says!(errors, "integrity", "timed out");
}

#[tokio::test(flavor = "multi_thread")]
async fn by_default_it_outlasts_an_outage_of_a_service_and_of_its_output() {
    let (shop, mut output) = (Shop::new("rabbitmq").await, Server::start("nats", &[]).await);
    let (replica, place) = (shop.replica().await, broker::Place::new(&output.url, &["out"]).await);
    let context = async_nats::jetstream::new(
        broker::clients::nats(&output.url, Default::default()).await.unwrap(),
    );
    let out = dtm_rm::nats::Nats::declare(&replica.node, "output", context).await.unwrap();
    let (to, runs) = (place.at("out"), AtomicU32::new(0));
    output.kill().await;
    shop.send(["only"]).await;
    let _running = replica.run(replica.consumer(), move |body| {
        let (out, to, is_down) = (out.clone(), to.clone(), runs.fetch_add(1, SeqCst) < 6);
        async move {
            if is_down {
                Err("503".into())
            } else {
                Ok(out.publish(&current()?, &to, body).await?)
            }
        }
    });
    shop.expect(["only"]).await;
    output.restart(&[]).await;
    soon(replica.node.outboxes_emptied()).await.unwrap();
    assert_eq!((place.bodies("out").await, replica.info().failures), (vec!["only".to_owned()], 6));
}

#[tokio::test(flavor = "multi_thread")]
async fn failures_are_counted_across_restarts() {
    let shop = Shop::new("rabbitmq").await;
    shop.send(["bad"]).await;
    for given_up in [0, 0, 1] {
        let replica = shop.replica().await;
        let consumer = replica.consumer().attempts(3).backoff(ms(600_000), ms(600_000));
        let _running = replica.run(consumer, async |_| Err("it is bad".into()));
        eventually!((replica.info().failures, replica.info().given_up) == (1, given_up));
        replica.node.shutdown().await;
    }
    assert_eq!(shop.place.bodies("failed").await, ["bad"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_inbox_in_mariadb_or_sqlite_keeps_counts_and_turns() {
    let (folder, shop) = (tempfile::tempdir().unwrap(), Shop::new("rabbitmq").await);
    let sqlite = format!("sqlite:{}/inbox.db?mode=rwc", folder.path().display());
    let pool = dtm_tests::rig::pool::<sqlx::Sqlite>(&sqlite, 1);
    sqlx::raw_sql("pragma journal_mode = wal").execute(&pool).await.unwrap();
    for url in [Database::new("mariadb").await.url, sqlite] {
        shop.send(["bad", "good"]).await;
        let start = async || {
            let (node, place) = (Node::new("shop"), shop.place.clone());
            let broker =
                broker::Store::declare(&node, &place.url, Default::default()).await.unwrap();
            let inbox = Store::declare(&node, "inbox", &url, 4).await.unwrap().inbox("test");
            let consumer = Consumer::new(&node, inbox, &place.at("failed")).concurrency(4);
            let consumer = consumer.attempts(2).backoff(ms(600_000), ms(600_000));
            let running = Running(tokio::spawn(async move {
                let handler = async |body| if body == "bad" { Err("no".into()) } else { Ok(()) };
                broker.consume(&consumer, &place, handler).await.unwrap();
            }));
            eventually!(!node.loops().is_empty());
            (running, node)
        };
        let (_running, first) = start().await;
        eventually!(first.loops()[0].failures == 1, "{:?}", first.loops());
        let (_running, second) = start().await;
        eventually!(second.loops()[0].state == LoopState::Standby, "{:?}", second.loops());
        first.shutdown().await;
        eventually!(second.loops()[0].handled == 1, "{:?}", second.loops());
        assert_eq!((second.loops()[0].failures, second.loops()[0].given_up), (1, 1));
        second.shutdown().await;
        assert_eq!(shop.place.bodies("failed").await, ["bad"]);
    }
}
