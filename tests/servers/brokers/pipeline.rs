//! Two replicas that consume, write and publish are killed again and again, and so is their broker.

use std::process::{Child, Command};

use dtm_rm::kafka::Record;
use dtm_tests::broker::{self, How, Place, Store};
use dtm_tests::rig::Database;
use dtm_tests::server::{Server, as_user};
use dtm_tests::{eventually, ms};
use rdkafka::admin::{NewTopic, TopicReplication};

/// How many more messages there are for each kill.
const FEED: usize = 200;
const KEYS: usize = 20;

for_each_broker!(each_input_has_its_effect_once);

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

/// `DTM_KILLS` sets how often, and the broker then dies every other time too. Without it, the run is short.
async fn each_input_has_its_effect_once(kind: &'static str) {
    let asked = std::env::var("DTM_KILLS").ok().map(|count| count.parse().unwrap());
    let kills = asked.unwrap_or(3);
    let (mut server, db) = (Server::start(kind, &[]).await, Database::new("postgres").await);
    let place = Place::new(&server.url, &["out", "failed"]).await;
    match kind {
        "kafka" => {
            broker::make_topic(
                &place.url,
                NewTopic::new(&place.at("in"), 4, TopicReplication::Fixed(1)),
            )
            .await
        }
        _ => place.add("in").await,
    }
    if kind == "nats" {
        place.make_nats_consumer().await;
    }
    db.run("create table effects (id serial, body text)").await;
    let (_folder, node) = dtm_tests::node().await;
    let feeder = Store::declare(&node, &server.url, How { outbox: Some(100_000), is_lazy: false })
        .await
        .unwrap();
    let start = || {
        let mut command = Command::new(env!("CARGO_BIN_EXE_pipeline"));
        command.args([&db.url, &as_user(&place.url, "app"), &place.name]);
        Running(command.spawn().unwrap())
    };
    // It exits if its broker is not ready at its start, as it may just after a restart.
    let keep_running = |replicas: &mut [Running; 2]| {
        for running in replicas {
            if running.0.try_wait().unwrap().is_some() {
                *running = start();
            }
        }
    };
    let effects =
        async || db.run("select count(*) from effects").await[0].parse::<usize>().unwrap();

    let (body, mut running) = (|number| format!("{} {number}", number % KEYS), [start(), start()]);
    for kill in 0..kills {
        let (txn, before) = (node.begin().await.unwrap(), effects().await);
        for number in kill * FEED..(kill + 1) * FEED {
            let record =
                Record::new(&place.at("in"), body(number)).key((number % KEYS).to_string());
            match &feeder {
                Store::Kafka(kafka, _) => kafka.publish(&txn, record).await.unwrap(),
                other => other.publish(&txn, &place.at("in"), body(number)).await.unwrap(),
            }
        }
        assert!(txn.end_no_wait().await.unwrap().is_commit());
        eventually!(
            (keep_running(&mut running), effects().await > before + 1).1,
            "after {kill} kills"
        );
        tokio::time::sleep(ms(fastrand::u64(..100))).await;
        let kills_broker = kill % 2 == 1;
        if kills_broker {
            server.kill().await;
            tokio::time::sleep(ms(fastrand::u64(..300))).await;
        }
        let _ = running[fastrand::usize(..2)].0.kill();
        if kills_broker {
            server.restart(&[]).await;
        }
    }

    let mut done = 0;
    while done < kills * FEED {
        eventually!((keep_running(&mut running), effects().await > done).1, "it stops at {done}");
        done = effects().await;
    }
    let (mut wanted, mut found) = (Vec::from_iter((0..kills * FEED).map(body)), Vec::new());
    // This leaves the order within each key as it is.
    let key = |body: &String| body.split(' ').next().map(String::from);
    wanted.sort_by_key(key);
    let mut outputs = async || {
        // Reading a queue empties it.
        found.retain(|_| kind == "rabbitmq");
        found.extend(place.read("out").await);
        dtm_tests::broker::bodies(&place.url, found.clone())
    };
    eventually!(outputs().await.len() >= wanted.len());
    tokio::time::sleep(ms(3000)).await;
    for mut seen in [outputs().await, db.run("select body from effects order by id").await] {
        seen.sort_by_key(key);
        assert!(seen == wanted, "{} effects of {} inputs: {seen:?}", seen.len(), wanted.len());
    }
    assert_eq!(place.read("failed").await, []);
    println!(
        "{kind}: {} inputs had their effect once, in order by key, through {kills} kills",
        wanted.len()
    );
}
