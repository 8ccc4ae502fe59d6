//! A broker on three servers.

use std::net::TcpListener;
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Result, ensure};
use async_nats::jetstream::{self, stream};
use futures::TryStreamExt;
use futures::future::join_all;
use lapin::options::QueueDeclareOptions;
use lapin::types::{AMQPValue, FieldTable};
use rdkafka::admin::{NewTopic, TopicReplication};
use rdkafka::consumer::{BaseConsumer, Consumer};

use crate::broker::{self, Place, clients};
use crate::proxy::Proxy;
use crate::server::Server;
use crate::{eventually, ms};

pub const SERVERS: usize = 3;
/// Each server takes its own port and the two above it.
const PORTS_EACH: u16 = 3;

pub struct Replicated {
    /// The administrator's. Kafka's names each server, and the others name the balancer.
    pub url: String,
    pub servers: Vec<Server>,
    /// It leads new connections to the servers that are up.
    pub balancer: Proxy,
    kind: &'static str,
    ports: [u16; SERVERS],
    _epmd: Option<Epmd>,
}

/// Through it RabbitMQ's nodes find each other.
struct Epmd(Child);

impl Replicated {
    pub async fn start(kind: &'static str) -> Self {
        let first = free_ports(SERVERS as u16 * PORTS_EACH);
        let ports = std::array::from_fn(|index| first + index as u16 * PORTS_EACH);
        let (cluster, epmd) = (format!("{:021x}A", fastrand::u64(..)), (first + 2).to_string());
        let _epmd = (kind == "rabbitmq").then(|| Epmd::start(&epmd));
        let start = async |index: usize| {
            let (port, routes) = (ports[index].to_string(), nats_routes(ports, index));
            let files =
                [("port", &*port), ("cluster", &cluster), ("epmd", &epmd), ("extra.conf", &routes)];
            let settings = settings(kind, ports, index);
            Server::with_files(kind, &files, &Vec::from_iter(settings.iter().map(|it| &**it))).await
        };
        let servers = join_all((0..SERVERS).map(start)).await;
        let (balancer, mut url) = Proxy::for_url(&servers[0].url).await;
        if kind == "kafka" {
            let all = Vec::from_iter(servers.iter().map(|it| it.address().to_string()));
            url = url.replace(&balancer.address.to_string(), &all.join(","));
        }
        let replicated = Self { url, servers, balancer, kind, ports, _epmd };
        replicated.rejoin().await;
        replicated
    }

    /// As [`Place::new`], with three copies of each message.
    pub async fn place(&self, words: &[&str]) -> Place {
        let place = Place { url: self.url.clone(), name: format!("app.p{:x}", fastrand::u64(..)) };
        let names = words.iter().map(|word| place.at(word)).collect();
        self.make(&place.name.replace('.', "_"), names).await;
        place
    }

    /// Makes topics, quorum queues, or one stream with these subjects.
    pub async fn make(&self, stream: &str, names: Vec<String>) {
        if self.kind == "nats" {
            let (name, num_replicas) = (stream.into(), SERVERS);
            let config =
                stream::Config { name, subjects: names, num_replicas, ..Default::default() };
            let jetstream = self.jetstream().await.unwrap();
            eventually!(jetstream.create_stream(config.clone()).await.is_ok());
        } else {
            join_all(names.iter().map(|name| self.make_topic_or_queue(name))).await;
        }
        self.rejoin().await;
    }

    /// Shuts one server down cleanly.
    pub async fn stop(&self, index: usize) {
        self.leave_out(index);
        self.servers[index].stop().await;
    }

    pub async fn kill(&self, index: usize) {
        self.leave_out(index);
        self.servers[index].kill().await;
    }

    /// Starts it again, and waits until it has caught up.
    pub async fn restart(&mut self, index: usize) {
        let settings = settings(self.kind, self.ports, index);
        self.servers[index].restart(&Vec::from_iter(settings.iter().map(|it| &**it))).await;
        self.rejoin().await;
    }

    /// Stops and restarts each in turn, as an upgrade does. Each stays away for `time`.
    pub async fn roll(&mut self, time: Duration) {
        for index in 0..SERVERS {
            self.stop(index).await;
            tokio::time::sleep(time).await;
            self.restart(index).await;
        }
    }

    /// For each partition of each Kafka topic: the topic, its replicas, and how many are in sync.
    pub async fn partitions(&self) -> Result<Vec<(String, usize, usize)>> {
        let settings = clients::kafka(&self.url);
        let ask = move || {
            let metadata = settings.create::<BaseConsumer>()?.fetch_metadata(None, ms(5000))?;
            ensure!(metadata.brokers().len() == SERVERS, "a broker is missing");
            let all = metadata.topics().iter().flat_map(|topic| {
                let partitions = topic.partitions().iter();
                partitions.map(|it| (topic.name().into(), it.replicas().len(), it.isr().len()))
            });
            Ok(all.collect())
        };
        tokio::task::spawn_blocking(ask).await?
    }

    async fn make_topic_or_queue(&self, name: &str) {
        if self.kind == "kafka" {
            let topic = NewTopic::new(name, 1, TopicReplication::Fixed(SERVERS as i32));
            return broker::make_topic(&self.url, topic.set("min.insync.replicas", "2")).await;
        }
        let durable = QueueDeclareOptions { durable: true, ..Default::default() };
        let mut quorum = FieldTable::default();
        quorum.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
        let (_connection, channel) = broker::channel(&self.url).await;
        channel.queue_declare(name.into(), durable, quorum).await.unwrap();
    }

    fn leave_out(&self, index: usize) {
        let mut others = Vec::from_iter(self.servers.iter().map(Server::address));
        others.remove(index);
        self.balancer.spread_over(others);
    }

    async fn rejoin(&self) {
        self.balancer.spread_over(self.servers.iter().map(Server::address).collect());
        eventually!(self.check_copies().await.is_ok(), "{:?}", self.check_copies().await);
    }

    /// AMQP does not tell, and a quorum queue itself waits for a member that is behind.
    async fn check_copies(&self) -> Result<()> {
        if self.kind == "kafka" {
            for (topic, replicas, in_sync) in self.partitions().await? {
                ensure!(in_sync == replicas, "a replica of {topic} is behind");
            }
        } else if self.kind == "nats" {
            let jetstream = self.jetstream().await?;
            for name in jetstream.stream_names().try_collect::<Vec<_>>().await? {
                let cluster = jetstream.get_stream(&name).await?.cached_info().cluster.clone();
                let current = cluster.iter().flat_map(|it| &it.replicas).filter(|it| it.current);
                ensure!(current.count() == SERVERS - 1, "a replica of {name} is behind");
            }
        }
        Ok(())
    }

    async fn jetstream(&self) -> Result<jetstream::Context> {
        Ok(jetstream::new(clients::nats(&self.url, Default::default()).await?))
    }
}

impl Epmd {
    fn start(port: &str) -> Self {
        let line = ["--pdeathsig", "KILL", "epmd", "-address", "127.0.0.1", "-port", port];
        Self(Command::new("setpriv").args(line).spawn().unwrap())
    }
}

impl Drop for Epmd {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn settings(kind: &str, ports: [u16; SERVERS], index: usize) -> Vec<String> {
    let each = (1..).zip(ports);
    match kind {
        "kafka" => {
            let voters = each.map(|(id, port)| format!("{id}@127.0.0.1:{}", port + 1));
            let voters = format!("controller.quorum.voters={}", Vec::from_iter(voters).join(","));
            // These are as shipped, but for fewer partitions.
            let shipped = [
                "offsets.topic.replication.factor=3",
                "transaction.state.log.replication.factor=3",
                "transaction.state.log.min.isr=2",
                "transaction.state.log.num.partitions=3",
                "broker.session.timeout.ms=9000",
                "broker.heartbeat.interval.ms=2000",
            ];
            [&[format!("node.id={}", index + 1), voters][..], &shipped.map(Into::into)].concat()
        }
        "rabbitmq" => each
            .map(|(id, port)| format!("classic_config.nodes.{id}=rabbit{port}@localhost"))
            .chain(["peer_discovery_backend=classic_config".into()])
            .map(|setting| format!("cluster_formation.{setting}"))
            .collect(),
        _ => Vec::new(),
    }
}

/// Its clients are told of no other server, so that they keep to the balancer.
fn nats_routes(ports: [u16; SERVERS], index: usize) -> String {
    let routes = ports.map(|port| format!("nats://127.0.0.1:{}", port + 1));
    let listen = format!("127.0.0.1:{}", ports[index] + 1);
    let cluster = format!("name: test, listen: {listen:?}, routes: {routes:?}, no_advertise: true");
    format!("server_name: n{index}\ncluster {{ {cluster} }}\n")
}

/// The first of `count` in a row. They lie below those that `scripts/server` and other tests draw.
fn free_ports(count: u16) -> u16 {
    let is_free = |port| TcpListener::bind(("127.0.0.1", port)).is_ok();
    let mut drawn = std::iter::repeat_with(|| fastrand::u16(600..999) * 10);
    drawn.find(|first| (*first..first + count).all(is_free)).unwrap()
}
