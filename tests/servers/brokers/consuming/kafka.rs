//! What only a Kafka loop meets.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use dtm_core::current;
use dtm_rm::kafka::Record;
use dtm_tests::broker::{self, Place, Store, clients};
use dtm_tests::{PATIENCE, assert_says, eventually, ms, soon};
use rdkafka::admin::{AdminClient, NewTopic, TopicReplication};
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::message::OwnedMessage;
use rdkafka::{Message, Offset, TopicPartitionList};

use super::{Replica, Running, Shop};
use crate::brokers::numbers;

pub(super) fn members(shop: &Shop) -> usize {
    let client: BaseConsumer = clients::kafka(&shop.place.url).create().unwrap();
    let groups = client.fetch_group_list(Some(&shop.place.name), PATIENCE).unwrap();
    groups.groups().iter().map(|group| group.members().len()).sum()
}

/// Reads the place's `words` with more settings.
fn run_with(replica: &Replica, words: &[&str], more: &[(&str, &str)]) -> Running {
    let Store::Kafka(kafka, mut settings) = replica.broker.clone() else { unreachable!() };
    settings.set("group.id", &replica.place.name).set("heartbeat.interval.ms", "200");
    more.iter().for_each(|(name, value)| _ = settings.set(*name, *value));
    let (consumer, db) = (replica.consumer(), replica.db.store.clone());
    let topics = Vec::from_iter(words.iter().map(|word| replica.place.at(word)));
    Running(tokio::spawn(async move {
        let (db, topics) = (&db, Vec::from_iter(topics.iter().map(String::as_str)));
        let handler = |record: OwnedMessage| async move {
            let body = record.payload_view::<str>().unwrap()?;
            db.execute(&current()?, &format!("insert into effects (body) values ('{body}')"))
                .await
                .map(drop)
        };
        kafka.consume(&consumer, &settings, &topics, handler).await.unwrap();
    }))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_topic_that_is_made_again_is_read_from_its_start() {
    let shop = Shop::new("kafka").await;
    let (replica, topic) = (shop.replica().await, shop.place.at("in"));
    let _running = replica.run_plainly();
    shop.send(numbers(0..10)).await;
    shop.expect(0..10).await;
    let admin: AdminClient<_> = clients::kafka(&shop.place.url).create().unwrap();
    admin.delete_topics(&[&topic], &Default::default()).await.unwrap().remove(0).unwrap();
    broker::make(&shop.place.url, &topic).await;
    shop.send(numbers(10..35)).await;
    eventually!(
        shop.effects().await.len() >= 35 && replica.node.health().is_ok(),
        "{:?}",
        replica.info()
    );
    let mut effects = shop.effects().await;
    effects.sort_by_key(|it| it.parse::<u32>().unwrap());
    assert_eq!(effects, numbers(0..35));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rewind_handles_what_was_set_aside_and_a_replay_then_does_not() {
    let (shop, is_fixed) = (Shop::new("kafka").await, Arc::new(AtomicBool::new(false)));
    shop.send(["good", "bad", "last"]).await;
    let start = async || {
        let (replica, is_fixed) = (shop.replica().await, is_fixed.load(SeqCst));
        let handler = move |body| async move {
            if body == "bad" && !is_fixed { Err("no".into()) } else { Ok(()) }
        };
        (replica.run(replica.consumer().attempts(1), handler), replica)
    };
    let (_running, first) = start().await;
    shop.expect(["good", "last"]).await;
    first.node.shutdown().await;

    let client: BaseConsumer =
        clients::kafka(&shop.place.url).set("group.id", &shop.place.name).create().unwrap();
    let mut offsets = TopicPartitionList::new();
    offsets.add_partition_offset(&shop.place.at("in"), 0, Offset::Offset(0)).unwrap();
    client.commit(&offsets, CommitMode::Sync).unwrap();
    is_fixed.store(true, SeqCst);
    let (_running, second) = start().await;
    shop.expect(["good", "last", "bad"]).await;
    assert_eq!(second.broker.replay_all(&shop.place).await, 1);
    eventually!(second.info().repeats == 3);
    assert_eq!(shop.effects().await.len(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_loop_that_is_fenced_recovers() {
    let shop = Shop::new("kafka").await;
    let (first, second, id) =
        (shop.replica().await, shop.replica().await, [("group.instance.id", "same")]);
    let _running = run_with(&first, &["in"], &id);
    shop.send(["1"]).await;
    shop.expect([1]).await;
    let brief = run_with(&second, &["in"], &id);
    eventually!(first.info().last_error.is_some());
    assert_says!(first.info().last_error.unwrap().to_lowercase(), "fenced");
    brief.stop().await;
    second.node.shutdown().await;
    shop.send(["2"]).await;
    shop.expect([1, 2]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_topic_that_it_cannot_decode_is_a_problem_and_holds_up_no_other() {
    let shop = Shop::new("kafka").await;
    let (replica, packed) = (shop.replica().await, shop.place.at("packed"));
    let topic =
        NewTopic::new(&packed, 1, TopicReplication::Fixed(1)).set("compression.type", "zstd");
    broker::make_topic(&shop.place.url, topic).await;
    replica.broker.send(&replica.node, &packed, "packed").await.unwrap();
    let _running = run_with(&replica, &["in", "packed"], &[]);
    eventually!(replica.problems().contains("feature `zstd`"), "{:?}", replica.info());
    shop.send(numbers(0..20)).await;
    shop.expect(0..20).await;
    assert_says!(replica.problems(), "feature `zstd`");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_partition_that_is_stuck_holds_up_no_other_and_loses_nothing() {
    let shop = Shop::new("kafka").await;
    let (replica, wide) = (shop.replica().await, shop.place.at("wide"));
    broker::make_topic(&shop.place.url, NewTopic::new(&wide, 2, TopicReplication::Fixed(1))).await;
    let Store::Kafka(kafka, _) = &shop.feeder.store else { unreachable!() };
    let send = async |partition, bodies: Vec<String>| {
        let txn = shop.feeder.node.begin().await.unwrap();
        for body in bodies {
            kafka.publish(&txn, Record::new(&wide, body).partition(partition)).await.unwrap();
        }
        txn.commit().await.unwrap();
    };
    shop.db.run("alter table effects add constraint held check (body <> '1')").await;
    send(0, numbers(1..200)).await;
    let _running = run_with(&replica, &["wide"], &[]);
    eventually!(replica.info().failures > 0);
    send(1, numbers(0..1)).await;
    shop.expect([0]).await;
    shop.db.run("alter table effects drop constraint held").await;
    shop.expect(0..200).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_can_never_work_is_refused_and_a_missing_topic_is_a_problem() {
    let shop = Shop::new("kafka").await;
    let replica = shop.replica().await;
    let (Store::Kafka(kafka, settings), consumer) = (&replica.broker, replica.consumer()) else {
        unreachable!()
    };
    for (name, value, topic, why) in [
        ("client.id", "a", "app.a", "group.id"),
        ("group.id", "app.a", "a b", "A-Za-z"),
        ("no.such", "secret", "app.a", "no.such"),
    ] {
        let mut settings = settings.clone();
        settings.set("group.id", if name == "client.id" { "" } else { "app.a" }).set(name, value);
        let refusal =
            soon(kafka.consume(&consumer, &settings, &[topic], async |_| anyhow::Ok(()))).await;
        assert_says!(refusal.unwrap_err(), why);
    }
    let _running = run_with(&replica, &["later"], &[("topic.metadata.refresh.interval.ms", "500")]);
    eventually!(replica.problems().contains("each topic exists"));
    shop.place.add("later").await;
    eventually!(replica.node.health().is_ok());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_group_that_starts_at_the_end_keeps_a_first_record_that_is_unfinished() {
    let (shop, latest) = (Shop::new("kafka").await, [("auto.offset.reset", "latest")]);
    shop.db.run("alter table effects add constraint held check (body = '')").await;
    let first = shop.replica().await;
    let _running = run_with(&first, &["in"], &latest);
    eventually!({
        shop.send(["early"]).await;
        first.info().failures > 0
    });
    first.node.shutdown().await;
    shop.db.run("alter table effects drop constraint held").await;
    let second = shop.replica().await;
    let _running = run_with(&second, &["in"], &latest);
    eventually!(!shop.effects().await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn an_error_that_the_client_reports_only_once_stays_a_problem() {
    let shop = Shop::new("kafka").await;
    let stays = async |place: Arc<Place>, more: &[(&str, &str)], why: &str| {
        let replica = Replica { place, ..shop.replica().await };
        let _running = run_with(&replica, &["in"], more);
        eventually!(!replica.node.health().is_ok() && replica.info().last_error.is_some());
        tokio::time::sleep(ms(5000)).await;
        assert_says!(replica.problems(), why);
    };
    let (url, name) = (shop.place.url.clone(), format!("blind.{}", shop.place.name));
    let (blind, group) = (Place { url, name }.with(&["in"]).await, shop.place.at("blind"));
    let (other_group, no_reset) = ([("group.id", &*group)], [("auto.offset.reset", "error")]);
    tokio::join!(
        stays(blind.into(), &other_group, "may read it"),
        stays(shop.place.clone(), &no_reset, "set the group's offsets")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_record_that_once_failed_is_not_handled_again_when_all_is_forgotten() {
    let shop = Shop::new("kafka").await;
    shop.send(["a", "b"]).await;
    let start = async |is_broken: bool| {
        let replica = shop.replica().await;
        let inbox = replica.db.inbox("test").keep_for(ms(1000));
        let consumer = dtm_rm::inbox::Consumer::new(&replica.node, inbox, &shop.place.at("failed"));
        let consumer = consumer.key(|record| record.body[0]).backoff(ms(600_000), ms(600_000));
        let handler = move |_| async move { if is_broken { Err("no".into()) } else { Ok(()) } };
        (replica.run(consumer, handler), replica)
    };
    let (_running, first) = start(true).await;
    eventually!(first.info().failures == 2);
    first.node.shutdown().await;
    let (_running, second) = start(false).await;
    shop.expect(["a", "b"]).await;
    second.node.shutdown().await;

    tokio::time::sleep(ms(1000)).await;
    shop.db.run("delete from dtm_inbox_v1 where expires < extract(epoch from now()) + 60").await;
    shop.db.run("delete from dtm_inbox_v1 where expires > 1e12").await;
    let admin: AdminClient<_> = clients::kafka(&shop.place.url).create().unwrap();
    admin.delete_groups(&[&shop.place.name], &Default::default()).await.unwrap().remove(0).unwrap();
    let (_running, third) = start(false).await;
    eventually!(third.info().handled + third.info().repeats == 2);
    assert_eq!(shop.effects().await, ["a", "b"]);
}
