//! Kafka behind TLS, with a password or a token, on a cluster that keeps topics' settings for itself.

use std::error::Error;
use std::time::{SystemTime, UNIX_EPOCH};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use dtm_core::{Node, current};
use dtm_rm::inbox::Consumer;
use dtm_rm::kafka::{Kafka, Options};
use dtm_tests::broker::{Place, Store};
use dtm_tests::mock::{Mock, work};
use dtm_tests::rig::{self, Database};
use dtm_tests::server::Server;
use dtm_tests::{PATIENCE, assert_says, eventually, node, soon};
use rdkafka::client::OAuthToken;
use rdkafka::consumer::{BaseConsumer, Consumer as _};
use rdkafka::{ClientConfig, ClientContext};

const POLICY: &str = r#"
public class Policy implements org.apache.kafka.server.policy.CreateTopicPolicy {
    public void validate(RequestMetadata topic) {
        var allowed = java.util.Set.of("cleanup.policy");
        if (!topic.topic().startsWith("__") && !allowed.containsAll(topic.configs().keySet())) {
            throw new org.apache.kafka.common.errors.PolicyViolationException("that setting is ours");
        }
    }

    public void configure(java.util.Map<String, ?> settings) {}

    public void close() {}
}"#;

const SETTINGS: [&str; 7] = [
    "create.topic.policy.class.name=Policy",
    "listener.security.protocol.map=CLIENT:SASL_SSL,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT",
    "ssl.keystore.type=PEM",
    "ssl.keystore.location=identity.pem",
    "sasl.enabled.mechanisms=SCRAM-SHA-512,OAUTHBEARER",
    "listener.name.client.scram-sha-512.sasl.jaas.config=\
     org.apache.kafka.common.security.scram.ScramLoginModule required;",
    "listener.name.client.oauthbearer.sasl.jaas.config=\
     org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required \
     unsecuredLoginStringClaim_sub=\"admin\";",
];

/// It makes unsigned tokens for the user `app`, which is all that this broker asks for.
struct Tokens;

impl ClientContext for Tokens {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn generate_oauth_token(&self, _: Option<&str>) -> Result<OAuthToken, Box<dyn Error>> {
        let end = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs() + 3600;
        let parts = [r#"{"alg":"none"}"#.into(), format!(r#"{{"sub":"app","exp":{end}}}"#)];
        let [header, claims] = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part));
        let (token, lifetime_ms) = (format!("{header}.{claims}."), end as i64 * 1000);
        Ok(OAuthToken { token, principal_name: "app".into(), lifetime_ms })
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn kafka_works_behind_tls_with_a_password_or_the_users_own_tokens() {
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let pem = identity.signing_key.serialize_pem() + &identity.cert.pem();
    let files = [("identity.pem", &*pem), ("Policy.java", POLICY)];
    let server = Server::with_files("kafka", &files, &SETTINGS).await;
    // The test itself uses the brokers' own listener, which asks for no login.
    let inside = format!("kafka://127.0.0.1:{}", server.port() + 2);
    let mut by_token = ClientConfig::new();
    by_token.set("bootstrap.servers", server.address().to_string());
    by_token.set("security.protocol", "sasl_ssl").set("ssl.ca.pem", identity.cert.pem());
    let mut by_password = by_token.clone();
    by_token.set("sasl.mechanism", "OAUTHBEARER");
    by_password.set("sasl.mechanism", "SCRAM-SHA-512").set("sasl.username", "app");
    by_password.set("sasl.password", "app-secret");
    // A broker is slow over its first TLS connection.
    let first: BaseConsumer = by_password.create().unwrap();
    tokio::task::block_in_place(|| first.fetch_metadata(None, PATIENCE)).unwrap();

    publish_resume_and_consume(&inside, &by_password, Options::new()).await;

    // With tokens the store cannot make its topic, so it takes the one that is there by now.
    let ((_folder, node), options) = (node().await, Options::new().context(Tokens));
    publish_resume_and_consume(&inside, &by_token, options.clone()).await;
    let refusal = Kafka::declare_with(&node, "k", &by_token, options.prefix("app.")).await;
    assert_says!(refusal.unwrap_err(), "make it with `cleanup.policy=compact`");
}

async fn publish_resume_and_consume(url: &str, settings: &ClientConfig, options: Options) {
    let place = Place::new(url, &["in", "out", "failed"]).await;
    let declare = async |node: &Node| {
        let kafka = soon(Kafka::declare_with(node, "k", settings, options.clone())).await;
        Store::Kafka(kafka.unwrap(), settings.clone())
    };

    // The other store keeps the transaction unfinished, so only its mark says that it is published.
    let ((folder, first), other) = (node().await, Mock::new("other"));
    let (store, txn, gate) =
        (declare(&first).await, first.begin().await.unwrap(), other.hold("commit"));
    store.publish(&txn, &place.at("in"), "0").await.unwrap();
    work(&txn, &[&other.on(&first).await]).await;
    assert!(txn.end_no_wait().await.unwrap().is_commit());
    eventually!(place.bodies("in").await == ["0"]);
    dtm_core::testing::crash(&first);
    gate.open();
    let second = Node::open(folder.path()).await.unwrap();
    let (store, _other) = (declare(&second).await, other.on(&second).await);
    store.send(&second, &place.at("in"), "1").await.unwrap();
    eventually!(second.unfinished().is_empty());
    assert_eq!(place.bodies("in").await, ["0", "1"]);

    // Each replica takes over the outbox from the one before.
    let (db, mut expected) = (Database::new("postgres").await, vec!["0", "1"]);
    for next in ["2", "3"] {
        let replica = Node::new("shop");
        let rows = rig::Store::declare(&replica, "db", &db.url, 4).await.unwrap();
        let (store, inbox) = (declare(&replica).await, rows.inbox("test"));
        inbox.create_table().await.unwrap();
        store.send(&replica, &place.at("in"), next).await.unwrap();
        expected.push(next);
        let consumer = Consumer::new(&replica, inbox, &place.at("failed"));
        let pass_on = async |body| Ok(store.publish(&current()?, &place.at("out"), body).await?);
        let watch = async {
            eventually!(place.bodies("out").await == expected, "{:?}", replica.health());
            replica.shutdown().await;
        };
        soon(async { tokio::join!(store.consume(&consumer, &place, pass_on), watch) })
            .await
            .0
            .unwrap();
    }
}
