//! What tracing-opentelemetry exports, and what a test can see of a transaction's messages.

use std::sync::Arc;

use axum::Router;
use axum::routing::post;
use dtm_core::current;
use dtm_net::{ClientLayer, Link, ServerLayer};
use dtm_rm::inbox::Consumer;
use dtm_tests::broker::Store;
use dtm_tests::mock::work;
use dtm_tests::rig::{Database, Side};
use dtm_tests::site::{SECRET, Site};
use dtm_tests::{eventually, soon};
use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{SdkTracerProvider, SpanData, SpanExporter};
use parking_lot::Mutex;
use tracing::Instrument;
use tracing_subscriber::layer::SubscriberExt;

use super::Rig;

for_each_broker!(a_test_sees_the_messages_that_a_transaction_would_publish);

#[derive(Clone, Debug, Default)]
struct Exported(Arc<Mutex<Vec<SpanData>>>);

impl SpanExporter for Exported {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        self.0.lock().extend(batch);
        Ok(())
    }
}

impl Exported {
    fn named(&self, name: &str) -> Vec<SpanData> {
        self.0.lock().iter().filter(|span| span.name == name).cloned().collect()
    }
}

/// It has one thread, so that the subscriber sees both services and the consumer.
#[tokio::test]
async fn one_transaction_is_one_trace_across_a_service_and_a_broker_under_the_requests_span() {
    for kind in ["nats", "kafka", "rabbitmq"] {
        let Rig { node, store, place, .. } = &Rig::new(kind, &["in", "failed"]).await;
        if kind == "nats" {
            place.make_nats_consumer().await;
        }
        let (callee, db) =
            (Site::new().await, Side::new(node, "db", Database::new("postgres").await, 2).await);
        Link::builder().secret(SECRET).listen(node, "127.0.0.1:0").await.unwrap();
        db.inbox("test").create_table().await.unwrap();
        let consumer = Consumer::new(node, db.inbox("test"), &place.at("failed"));
        let mock = callee.store.clone();
        let routes =
            Router::new().route("/", post(async move || work(&current().unwrap(), &[&mock]).await));
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(
            axum::serve(listener, routes.layer(ServerLayer::new(&callee.node))).into_future(),
        );
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        let layer = ClientLayer::new().hosts([&url]).unwrap();
        let client = reqwest_middleware::ClientBuilder::new(client).with(layer).build();

        let exported = Exported::default();
        let provider = SdkTracerProvider::builder().with_simple_exporter(exported.clone()).build();
        let layer = tracing_opentelemetry::layer().with_tracer(provider.tracer("test"));
        let _subscribed =
            tracing::subscriber::set_default(tracing_subscriber::registry().with(layer));
        let request = async {
            let txn = node.begin().await.unwrap();
            txn.scope(client.post(&url).send()).await.unwrap();
            store.publish(&txn, &place.at("in"), "1").await.unwrap();
            txn.commit().await.unwrap();
        };
        request.instrument(tracing::info_span!("request")).await;
        let all_exported = async {
            eventually!(
                exported.named("transaction").len() == 3 && exported.named("request").len() == 1
            )
        };
        tokio::select! {
            ended = soon(store.consume(&consumer, place, async |_| Ok(()))) => panic!("{ended:?}"),
            () = all_exported => {}
        }

        let (request, txns) = (exported.named("request").remove(0), exported.named("transaction"));
        let children = |parent: &SpanData| {
            Vec::from_iter(
                txns.iter().filter(|it| it.parent_span_id == parent.span_context.span_id()),
            )
        };
        let [root] = children(&request)[..] else { panic!("{kind}: {txns:#?}") };
        assert_eq!(children(root).len(), 2, "{kind}: the callee's and the consumer's");
        let calls = exported.named("participant");
        let is_in_trace =
            |it: &SpanData| it.span_context.trace_id() == request.span_context.trace_id();
        assert!(calls.len() >= 6 && txns.iter().chain(&calls).all(is_in_trace), "{kind}");
    }
}

async fn a_test_sees_the_messages_that_a_transaction_would_publish(kind: &str) {
    let Rig { node, store, place, .. } = &Rig::new(kind, &["out"]).await;
    let (txn, to) = (node.begin().await.unwrap(), place.at("out"));
    store.publish(&txn, &to, "kept").await.unwrap();
    let undone = async {
        store.publish(&txn, &to, "undone").await.and(Err::<(), _>(dtm_core::Error::NoNode))
    };
    txn.savepoint(undone).await.unwrap_err();
    let pending = match store {
        Store::Nats(store) => store.pending(&txn).await,
        Store::Kafka(store, _) => store.pending(&txn).await,
        Store::RabbitMq(store) => store.pending(&txn).await,
    };
    let [message] = <[_; 1]>::try_from(pending.unwrap()).unwrap();
    assert_eq!(message.payload, b"kept");
    assert!(message.destination == to || message.key == Some(to.into()));
}
