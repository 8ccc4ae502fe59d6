//! Concurrency by key, and order through stops and several replicas.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use dtm_core::LoopState;
use dtm_rm::inbox::Consumer;
use dtm_tests::{assert_says, eventually, ms, soon};
use tokio::sync::{Barrier, Notify};

use super::Shop;
use crate::brokers::numbers;

for_each_broker!(
    keys_run_at_once_and_one_that_fails_holds_up_only_itself,
    a_shutdown_finishes_what_runs_and_gives_the_rest_back_in_order,
    two_replicas_keep_each_keys_order,
);

fn by_first_byte(consumer: Consumer) -> Consumer {
    consumer
        .concurrency(4)
        .key(|message| message.body[0])
        .backoff(ms(10), ms(50))
        .attempts(u32::MAX)
}

async fn of_key(shop: &Shop, key: char) -> Vec<String> {
    shop.effects().await.iter().filter_map(|it| it.strip_prefix(key)).map(String::from).collect()
}

async fn keys_run_at_once_and_one_that_fails_holds_up_only_itself(kind: &str) {
    let (shop, together) = (Shop::new(kind).await, Arc::new(Barrier::new(3)));
    shop.send((0..30).flat_map(|number| ['a', 'b', 'c'].map(|key| format!("{key}{number}")))).await;
    let first = shop.replica().await;
    let _running = first.run(by_first_byte(first.consumer()), move |body| {
        let together = together.clone();
        async move {
            if &body[1..] == "0" {
                together.wait().await;
            }
            if body == "b5" { Err("not yet".into()) } else { Ok(()) }
        }
    });
    eventually!(shop.effects().await.len() == 65 && first.info().lag >= Some(25));
    assert_eq!(of_key(&shop, 'b').await, numbers(0..5));
    eventually!(first.problems().contains("not yet"));
    assert_says!(first.problems(), "the consumer \"test\"", "has failed");

    // No offset or acknowledgement has passed the one that failed.
    first.node.shutdown().await;
    let second = shop.replica().await;
    let _running = second.run(by_first_byte(second.consumer()), async |_| Ok(()));
    eventually!(shop.effects().await.len() >= 90 && second.info().lag == Some(0));
    for key in ['a', 'b', 'c'] {
        assert_eq!(of_key(&shop, key).await, numbers(0..30));
    }
    eventually!(second.node.health().is_ok() && second.info().handled == 25);
}

async fn a_shutdown_finishes_what_runs_and_gives_the_rest_back_in_order(kind: &str) {
    let (shop, reached) = (Shop::new(kind).await, Arc::new(Notify::new()));
    shop.send(numbers(0..40)).await;
    let (first, reach) = (shop.replica().await, reached.clone());
    let node = dtm_core::kit::NodeRef::of(&first.node);
    let _running = first.run(first.consumer(), move |body| {
        let (reach, node) = (reach.clone(), node.clone());
        async move {
            if body == "3" {
                reach.notify_one();
                node.closing().await;
                tokio::time::sleep(ms(100)).await;
            }
            Ok(())
        }
    });
    soon(reached.notified()).await;
    first.node.shutdown().await;
    assert_eq!(shop.effects().await, numbers(0..4));
    if kind == "kafka" {
        assert_eq!(super::kafka::members(&shop), 0);
    }
    let second = shop.replica().await;
    let _running = second.run_plainly();
    shop.expect(0..40).await;
    assert_eq!(second.info().repeats, 0);
}

async fn two_replicas_keep_each_keys_order(kind: &str) {
    let (shop, is_slow) = (Shop::new(kind).await, Arc::new(AtomicBool::new(true)));
    let (replicas, mut running) = ([shop.replica().await, shop.replica().await], Vec::new());
    for replica in &replicas {
        let is_slow = is_slow.clone();
        running.push(replica.run(by_first_byte(replica.consumer()), move |_| {
            let pause = if is_slow.load(SeqCst) { fastrand::u64(10..40) } else { 0 };
            async move {
                tokio::time::sleep(ms(pause)).await;
                Ok(())
            }
        }));
    }
    shop.send((0..100).flat_map(|number| ['a', 'b'].map(|key| format!("{key}{number}")))).await;
    eventually!(shop.effects().await.len() >= 20);
    let busier = usize::from(replicas[1].info().handled > replicas[0].info().handled);
    if kind != "kafka" {
        eventually!(replicas[1 - busier].info().state == LoopState::Standby);
    }
    running.remove(busier).stop().await;
    is_slow.store(false, SeqCst);
    eventually!(shop.effects().await.len() >= 200);
    assert_eq!(
        [of_key(&shop, 'a').await, of_key(&shop, 'b').await],
        [numbers(0..100), numbers(0..100)]
    );
}
