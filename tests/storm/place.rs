//! A running store, and the faults that can strike its server.

use std::path::Path;
use std::time::Duration;

use async_nats::jetstream::{self, stream};
use dtm_tests::broker;
use dtm_tests::pair::Pair;
use dtm_tests::proxy::{Fault, Proxy};
use dtm_tests::replicated::{Replicated, SERVERS};
use dtm_tests::rig::Database;
use dtm_tests::server::{Server, as_user};
use dtm_tests::site::own_address;
use tokio::time::{sleep, timeout};

use crate::plan::{Kind, PlacePlan};

pub struct Place {
    pub plan: PlacePlan,
    /// As `bank` is given it.
    pub url: String,
    servers: Servers,
}

enum Servers {
    None,
    One(Served),
    /// Blows strike them in turn, and `next` is the next to be struck.
    Three {
        broker: Replicated,
        next: usize,
    },
}

struct Served {
    server: Server,
    standby: Option<Server>,
    proxy: Proxy,
}

impl Place {
    pub async fn start(plan: PlacePlan, folder: &Path) -> Self {
        let file = |scheme| format!("{scheme}:{}/{:?}", folder.display(), plan.purpose);
        let kind = match plan.kind {
            Kind::Sqlite => return Self { url: file("sqlite"), plan, servers: Servers::None },
            Kind::Kv => return Self { url: file("kv"), plan, servers: Servers::None },
            Kind::Files => return Self { url: file("files"), plan, servers: Servers::None },
            Kind::PostgresPair => {
                let Pair { primary, standby, proxy, db } = Pair::start(&plan.settings).await;
                let served = Served { server: primary, standby: Some(standby), proxy };
                return Self { plan, url: db.url, servers: Servers::One(served) };
            }
            Kind::Postgres => "postgres",
            Kind::MariaDb => "mariadb",
            Kind::Nats => "nats",
            Kind::Redis => "redis",
            Kind::RabbitMq => "rabbitmq",
            Kind::Kafka => "kafka",
            Kind::S3 => "s3",
        };
        if plan.is_replicated {
            return Self::start_replicated(plan, kind).await;
        } else if plan.kind == Kind::Kafka {
            return Self::start_kafka(plan).await;
        }
        let server = Server::start(kind, &plan.settings).await;
        let direct = match plan.kind {
            Kind::Nats | Kind::Redis | Kind::S3 => as_user(&server.url, "app"),
            Kind::RabbitMq => {
                broker::make(&server.url, "transfers").await;
                as_user(&server.url, "app")
            }
            _ => Database::on(&server.url).await.url,
        };
        let (proxy, url) = Proxy::for_url(&direct).await;
        let place =
            Self { plan, url, servers: Servers::One(Served { server, standby: None, proxy }) };
        if place.plan.kind == Kind::Nats {
            let (name, subjects) = ("transfers".into(), vec!["transfers.*".into()]);
            let config = stream::Config { name, subjects, ..Default::default() };
            place.jetstream().await.create_stream(config).await.unwrap();
        }
        place
    }

    async fn start_replicated(plan: PlacePlan, kind: &'static str) -> Self {
        let broker = Replicated::start(kind).await;
        let name = if plan.kind == Kind::Nats { "transfers.*" } else { "transfers" };
        broker.make("transfers", vec![name.into()]).await;
        Self { plan, url: as_user(&broker.url, "app"), servers: Servers::Three { broker, next: 0 } }
    }

    /// The broker tells its clients the address of its proxy.
    async fn start_kafka(mut plan: PlacePlan) -> Self {
        let proxy = Proxy::to(own_address()).await;
        plan.settings.push(format!("advertise={}", proxy.address).leak());
        let server = Server::start("kafka", &plan.settings).await;
        proxy.point_at(server.address());
        broker::make(&server.url, "transfers").await;
        let url = format!("kafka://app:app-secret@{}", proxy.address);
        Self { plan, url, servers: Servers::One(Served { server, standby: None, proxy }) }
    }

    /// The administrator's URL, which passes no proxy but a balancer. Kafka still leads its clients back.
    pub fn direct_url(&self) -> String {
        let url = as_user(&self.url, "admin");
        let Servers::One(Served { server, proxy, .. }) = &self.servers else { return url };
        url.replace(&proxy.address.to_string(), &server.address().to_string())
    }

    pub async fn jetstream(&self) -> jetstream::Context {
        let admin = async_nats::ConnectOptions::with_user_and_password(
            "admin".into(),
            "admin-secret".into(),
        );
        jetstream::new(admin.connect(&self.url).await.unwrap())
    }

    pub async fn crash(&mut self) {
        match &mut self.servers {
            Servers::One(Served { server, .. }) => {
                server.kill().await;
                server.restart(&self.plan.settings).await;
            }
            Servers::Three { broker, next } => {
                let index = take_turn(next);
                broker.kill(index).await;
                broker.restart(index).await;
            }
            Servers::None => unreachable!(),
        }
    }

    pub async fn roll(&mut self, time: Duration) {
        let Servers::Three { broker, .. } = &mut self.servers else { unreachable!() };
        broker.roll(time).await;
    }

    pub async fn pause(&mut self, time: Duration) {
        let server = match &mut self.servers {
            Servers::One(served) => &served.server,
            Servers::Three { broker, next } => &broker.servers[take_turn(next)],
            Servers::None => unreachable!(),
        };
        server.set_paused(true).await;
        sleep(time).await;
        server.set_paused(false).await;
    }

    pub async fn cut_off(&self, time: Duration) {
        self.proxy().set_down(true);
        sleep(time).await;
        self.proxy().set_down(false);
    }

    pub async fn lose_reply(&self, mut after: u8) {
        let trap = self.proxy().trap_when(Fault::LoseReply, move |is_request, _| {
            after = after.saturating_sub(is_request.into());
            is_request && after == 0
        });
        let _ = timeout(Duration::from_secs(1), trap.sprung()).await;
    }

    pub async fn lose_standby(&mut self, time: Duration, fails_over: bool) {
        let Servers::One(Served { server, standby, proxy }) = &mut self.servers else {
            unreachable!()
        };
        let mut lost = standby.take().unwrap();
        lost.kill().await;
        sleep(time).await;
        if fails_over {
            server.kill().await;
        }
        lost.follow(server, &self.plan.settings).await;
        if fails_over {
            lost.promote().await;
            proxy.point_at(lost.address());
            *server = lost;
        } else {
            *standby = Some(lost);
        }
    }

    fn proxy(&self) -> &Proxy {
        match &self.servers {
            Servers::One(served) => &served.proxy,
            Servers::Three { broker, .. } => &broker.balancer,
            Servers::None => unreachable!(),
        }
    }
}

fn take_turn(next: &mut usize) -> usize {
    std::mem::replace(next, (*next + 1) % SERVERS)
}
