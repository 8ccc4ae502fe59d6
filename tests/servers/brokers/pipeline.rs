//! A process that consumes, writes and publishes is killed again and again, and so is its broker.

use std::process::{Child, Command};

use dtm_tests::broker::{How, Place, Store};
use dtm_tests::rig::Database;
use dtm_tests::server::{Server, as_user};
use dtm_tests::{eventually, ms};

use super::numbers;

/// How many more messages there are for each kill.
const FEED: usize = 40;

for_each_broker!(each_input_has_its_effect_once);

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

/// `DTM_KILLS` sets how often, and the broker then dies each time too. Without it, the run is short.
async fn each_input_has_its_effect_once(kind: &'static str) {
    let asked = std::env::var("DTM_KILLS").ok().map(|count| count.parse().unwrap());
    let kills = asked.unwrap_or(7);
    let (mut server, db) = (Server::start(kind, &[]).await, Database::new("postgres").await);
    let (place, log) =
        (Place::new(&server.url, &["in", "out", "failed"]).await, tempfile::tempdir().unwrap());
    if kind == "nats" {
        place.make_nats_consumer().await;
    }
    db.run("create table effects (body text)").await;
    let (_folder, node) = dtm_tests::node().await;
    let feeder = Store::declare(&node, &server.url, How { outbox: Some(100_000), is_lazy: false })
        .await
        .unwrap();
    let start = || {
        let mut command = Command::new(env!("CARGO_BIN_EXE_pipeline"));
        command.arg(log.path()).args([&db.url, &as_user(&place.url, "app"), &place.name]);
        Running(command.spawn().unwrap())
    };
    // It exits if its broker is not ready at its start, as it may just after a restart.
    let keep_running = |running: &mut Running| {
        if running.0.try_wait().unwrap().is_some() {
            *running = start();
        }
    };
    let effects =
        async || db.run("select count(*) from effects").await[0].parse::<usize>().unwrap();

    for kill in 0..kills {
        let txn = node.begin().await.unwrap();
        for body in numbers(kill * FEED..(kill + 1) * FEED) {
            feeder.publish(&txn, &place.at("in"), body).await.unwrap();
        }
        txn.commit().await.unwrap();
        let (before, mut running) = (effects().await, start());
        eventually!(
            (keep_running(&mut running), effects().await > before + 1).1,
            "after {kill} kills"
        );
        tokio::time::sleep(ms(fastrand::u64(..150))).await;
        if asked.is_some() || kill == 4 {
            server.kill().await;
            tokio::time::sleep(ms(fastrand::u64(..300))).await;
            drop(running);
            server.restart(&[]).await;
        }
    }

    let mut running = start();
    let mut done = 0;
    while done < kills * FEED {
        eventually!((keep_running(&mut running), effects().await > done).1, "it stops at {done}");
        done = effects().await;
    }
    let (mut wanted, mut found) = (numbers(0..kills * FEED), Vec::new());
    wanted.sort();
    let mut outputs = async || {
        // Reading a queue empties it.
        found.retain(|_| kind == "rabbitmq");
        found.extend(place.read("out").await);
        dtm_tests::broker::bodies(&place.url, found.clone())
    };
    eventually!(outputs().await.len() >= wanted.len());
    tokio::time::sleep(ms(3000)).await;
    for mut seen in [outputs().await, db.run("select body from effects").await] {
        seen.sort();
        assert!(seen == wanted, "{} effects of {} inputs", seen.len(), wanted.len());
    }
    assert_eq!(place.read("failed").await, []);
    println!("{kind}: {} inputs had their effect once through {kills} kills", wanted.len());
}
