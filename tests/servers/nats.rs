//! Publishing to JetStream.

use async_nats::jetstream::stream::{Config, DiscardPolicy, Stream};
use async_nats::{ConnectOptions, HeaderMap, jetstream};
use dtm_rm::nats::Nats;
use dtm_tests::mock::{Mock, work};
use dtm_tests::{aborted, assert_says, ms, node, node_with, server, soon};

/// Logs in to the server at `url` as `user`.
pub async fn connect(url: &str, user: &str) -> jetstream::Context {
    let options = ConnectOptions::with_user_and_password(user.into(), format!("{user}-secret"));
    jetstream::new(options.connect(url).await.unwrap())
}

/// A new stream on the shared server, with `app`'s connection and the start of its subjects.
pub async fn stream(config: Config) -> (jetstream::Context, Stream, String) {
    stream_on(&server::shared("nats"), config).await
}

pub async fn stream_on(url: &str, config: Config) -> (jetstream::Context, Stream, String) {
    let name = format!("s{:x}", fastrand::u64(..));
    let start = format!("app.{name}");
    let config = Config { name, subjects: vec![format!("{start}.>")], ..config };
    let stream = connect(url, "admin").await.create_stream(config).await.unwrap();
    (connect(url, "app").await, stream, start)
}

pub async fn messages(stream: &Stream) -> Vec<String> {
    let (state, mut all) = (stream.get_info().await.unwrap().state, Vec::new());
    for sequence in state.first_sequence.max(1)..=state.last_sequence {
        let message = stream.get_raw_message(sequence).await.unwrap();
        all.push(String::from_utf8_lossy(&message.payload).into());
    }
    all
}

#[tokio::test]
async fn messages_keep_their_order_and_what_a_stream_would_refuse_aborts() {
    let (_folder, node) = node().await;
    let limits = Config {
        max_message_size: 1000,
        max_messages: 4,
        discard: DiscardPolicy::New,
        ..Config::default()
    };
    let (context, stream, name) = stream(limits).await;
    let (nats, subject) =
        (Nats::declare(&node, "nats", context).await.unwrap(), format!("{name}.a"));
    let (first, second) = (node.begin().await.unwrap(), node.begin().await.unwrap());
    for text in ["1", "2", "3"] {
        nats.publish(&first, &subject, text).await.unwrap();
    }
    assert!(messages(&stream).await.is_empty());
    first.commit().await.unwrap();
    for (subject, bytes) in
        [("a b", 1), ("a.*", 1), ("a..b", 1), ("a\r\nPUB b", 1), ("a", 17 << 20)]
    {
        nats.publish(&second, subject, vec![0; bytes]).await.unwrap_err();
    }
    let mut headers = HeaderMap::new();
    headers.insert("Nats-Expected-Stream", "other");
    nats.publish_with_headers(&second, &subject, &headers, "").await.unwrap_err();
    second.commit().await.unwrap();

    for (subject, bytes, count, why) in [
        ("nowhere", 1, 1, "no stream"),
        (&subject, 999, 1, "limit is 1000"),
        (&subject, 1, 2, "it is full"),
    ] {
        let txn = node.begin().await.unwrap();
        for _ in 0..count {
            nats.publish(&txn, subject, vec![0; bytes]).await.unwrap();
        }
        assert_says!(aborted(txn.end().await), why);
    }
    assert_eq!(messages(&stream).await, ["1", "2", "3"]);
}

#[tokio::test]
async fn a_message_that_cannot_be_published_blocks_only_its_subject_and_is_shown() {
    let (_folder, node) =
        node_with(dtm_core::Node::builder().acknowledgement_timeout(ms(500))).await;
    let ((context, doomed, name), (_, _, other)) =
        (stream(Config::default()).await, stream(Config::default()).await);
    let (nats, gate) = (Nats::declare(&node, "nats", context).await.unwrap(), Mock::new("gate"));
    let (txn, subject) = (node.begin().await.unwrap(), format!("{name}.a"));
    nats.publish(&txn, &subject, "stuck").await.unwrap();
    work(&txn, &[&gate.on(&node).await]).await;
    let (vote, stuck) = (gate.hold("prepare"), txn.clone());
    let ending = tokio::spawn(txn.commit());
    dtm_tests::eventually!(
        node.find(stuck.id()).unwrap().participants[0].state
            == dtm_core::ParticipantState::Prepared
    );
    let admin = connect(&server::shared("nats"), "admin").await;
    admin.delete_stream(&doomed.cached_info().config.name).await.unwrap();
    vote.open();
    ending.await.unwrap().unwrap();
    dtm_tests::eventually!(node.unfinished()[0].to_string().contains(&subject));

    let txn = node.begin().await.unwrap();
    nats.publish(&txn, &subject, "behind").await.unwrap();
    assert_says!(aborted(txn.end().await), "no stream");
    let txn = node.begin().await.unwrap();
    nats.publish(&txn, &format!("{other}.a"), "free").await.unwrap();
    txn.commit().await.unwrap();
    let again = admin.create_stream(doomed.cached_info().config.clone()).await.unwrap();
    soon(stuck.delivered()).await.unwrap();
    assert_eq!(messages(&again).await, ["stuck"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn more_commits_at_once_than_the_client_has_room_for_all_arrive() {
    let ((context, stream, name), (_folder, node)) =
        (stream(Default::default()).await, dtm_tests::node().await);
    let narrow =
        async_nats::jetstream::ContextBuilder::new().max_ack_inflight(4).build(context.client());
    let nats = Nats::declare(&node, "nats", narrow).await.unwrap();
    let commit = async |_| {
        let txn = node.begin().await.unwrap();
        nats.publish(&txn, &format!("{name}.a"), "x").await.unwrap();
        txn.commit().await.unwrap();
    };
    futures::future::join_all((0..100).map(commit)).await;
    dtm_tests::eventually!(node.unfinished().is_empty());
    assert_eq!(messages(&stream).await.len(), 100);
}
