//! All that a round chooses, drawn from its seed before anything runs.

use std::fmt;
use std::time::Duration;

use clap::ValueEnum;
use dtm_tests::replicated::SERVERS;
use fastrand::Rng;

const FAULTS_PER_ROUND: usize = 25;
/// These are brief, and their servers may be slow to start.
const FAULTS_PER_OUTBOX_ROUND: usize = 50;
const KILLS_PER_CHECKOUT_ROUND: usize = 100;
const REPLICAS: usize = 3;

const POSTGRES_SETTINGS: [&str; 6] = [
    "statement_timeout=2s",
    "lock_timeout=1s",
    "idle_in_transaction_session_timeout=1s",
    "default_transaction_isolation=repeatable read",
    "max_wal_size=32MB",
    "synchronous_commit=off",
];
const MARIADB_SETTINGS: [&str; 6] = [
    "skip-log-bin",
    "binlog-format=ROW",
    "autocommit=0",
    "innodb-rollback-on-timeout",
    "innodb-lock-wait-timeout=1",
    "transaction-isolation=SERIALIZABLE",
];

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Mode {
    TwoPhase,
    /// The store that is debited decides.
    Decider,
    OneStore,
    /// The store that is credited lies behind a second process.
    Services,
    /// Two replicas, with their logs in PostgreSQL.
    Cluster,
    /// Two services in one cluster, whose replicas come and go.
    Deploys,
    /// Three replicas with no log, on one database and one broker.
    Outbox,
    /// No SQL store, so that the messages for its one broker ride in the log.
    Log,
    /// Three replicas of the example `checkout`. It needs SeaweedFS, so it is drawn only when asked for.
    Checkout,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
#[value(rename_all = "lower")]
pub enum Broker {
    Nats,
    Kafka,
    RabbitMq,
}

/// What is settled before a seed draws the rest.
#[derive(Clone, Copy)]
pub struct Given {
    pub mode: Option<Mode>,
    pub broker: Option<Broker>,
    pub replicated: Option<bool>,
    pub has_release: bool,
}

/// One of the two services of [`Mode::Deploys`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Service {
    Caller,
    Callee,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Postgres,
    /// With a synchronous standby.
    PostgresPair,
    MariaDb,
    Sqlite,
    Kv,
    Nats,
    Kafka,
    RabbitMq,
    Redis,
    Files,
    S3,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    From,
    To,
    Notify,
    Log,
}

/// A store, or a cluster's database.
#[derive(Clone, Debug)]
pub struct PlacePlan {
    pub purpose: Purpose,
    pub kind: Kind,
    pub settings: Vec<&'static str>,
    /// A broker on three servers. A blow to its server strikes one of them.
    pub is_replicated: bool,
}

/// `process` and `place` count within the round.
#[derive(Clone, Copy, Debug)]
pub enum Blow {
    Kill {
        process: usize,
    },
    Pause {
        process: usize,
    },
    CutLinks,
    KillServer {
        place: usize,
    },
    PauseServer {
        place: usize,
    },
    /// Stops and starts the servers of a replicated broker, one by one.
    RollServers {
        place: usize,
    },
    CutOff {
        place: usize,
    },
    /// Loses the reply to one of the next few requests.
    LoseReply {
        place: usize,
        after: u8,
    },
    /// Loses the standby for a while, and then perhaps the primary for good.
    LoseStandby {
        place: usize,
        fails_over: bool,
    },
    /// Replaces each replica in turn. The old one is told to stop, and killed if it is too slow.
    Deploy {
        service: Service,
        /// The old ones get no time to stop.
        abruptly: bool,
        /// From now on the service runs the current build.
        upgrades: bool,
    },
    Scale {
        service: Service,
        replicas: usize,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub blow: Blow,
    pub lasts: Duration,
    /// Whether the next one comes before the bank has had time to recover.
    pub crowds_the_next: bool,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub mode: Mode,
    pub places: Vec<PlacePlan>,
    pub faults: Vec<Fault>,
    /// The service that starts on the latest release.
    pub outdated: Option<Service>,
}

impl Plan {
    pub fn draw(seed: u64, given: Given) -> Self {
        use Kind::*;
        let rng = &mut Rng::with_seed(seed);
        let mode =
            given.mode.unwrap_or(pick(rng, &Mode::value_variants()[..Mode::Checkout as usize]));
        match mode {
            Mode::Deploys => return Self::draw_deploys(rng, given.has_release),
            Mode::Outbox => return Self::draw_outbox(rng, given),
            Mode::Log => return Self::draw_log(rng, given),
            Mode::Checkout => return Self::draw_checkout(rng),
            _ => {}
        }
        let shared = [Postgres, PostgresPair, MariaDb, MariaDb];
        let any = if mode == Mode::Cluster { &shared[..] } else { &[&shared[..], &[Kv]].concat() };
        let from = match mode {
            Mode::Decider => pick(rng, &[&shared[..], &[Sqlite]].concat()),
            _ => pick(rng, any),
        };
        let mut kinds = vec![(Purpose::From, from)];
        if mode != Mode::OneStore {
            kinds.push((Purpose::To, pick(rng, any)));
            for kind in [Nats, Kafka, RabbitMq, Redis, Files] {
                let fits = kind != Files || mode != Mode::Cluster;
                // Those two are slow to start.
                let odds = if matches!(kind, Kafka | RabbitMq) { 10 } else { 4 };
                if rng.u8(..odds) == 0 && fits {
                    kinds.push((Purpose::Notify, kind));
                }
            }
        }
        if mode == Mode::Cluster {
            kinds.push((Purpose::Log, pick(rng, &[Postgres, PostgresPair])));
        }
        let place = |(purpose, kind)| {
            let mut settings = match kind {
                Postgres | PostgresPair if purpose != Purpose::Log => POSTGRES_SETTINGS.to_vec(),
                MariaDb => MARIADB_SETTINGS.to_vec(),
                _ => Vec::new(),
            };
            settings.retain(|_| rng.u8(..4) == 0);
            // A store that commits alone is only as durable as it is told to be.
            settings.retain(|it| mode != Mode::OneStore || *it != "synchronous_commit=off");
            PlacePlan { settings, ..PlacePlan::new(purpose, kind) }
        };
        let places = kinds.into_iter().map(place).collect();
        Self { mode, places, faults: Vec::new(), outdated: None }.with_faults(rng)
    }

    pub fn deploys(&self) -> usize {
        self.faults.iter().filter(|fault| matches!(fault.blow, Blow::Deploy { .. })).count()
    }

    fn draw_deploys(rng: &mut Rng, has_release: bool) -> Self {
        const SERVICES: [Service; 2] = [Service::Caller, Service::Callee];
        let outdated = (has_release && rng.u8(..3) > 0).then(|| pick(rng, &SERVICES));
        let mut place = |purpose| {
            let kind =
                if purpose != Purpose::Log && rng.bool() { Kind::MariaDb } else { Kind::Postgres };
            PlacePlan::new(purpose, kind)
        };
        let places = vec![place(Purpose::From), place(Purpose::To), place(Purpose::Log)];
        let fault = |step| {
            let service = pick(rng, &SERVICES);
            let upgrades = step >= FAULTS_PER_ROUND * 3 / 4;
            let blow = match rng.u8(..5) {
                0 => Blow::Scale { service, replicas: pick(rng, &[1, 1, 2, 3]) },
                _ => Blow::Deploy { service, abruptly: rng.u8(..4) == 0, upgrades },
            };
            let lasts = Duration::from_millis(rng.u64(20..600));
            Fault { blow, lasts, crowds_the_next: rng.u8(..4) == 0 }
        };
        Self {
            mode: Mode::Deploys,
            places,
            faults: (0..FAULTS_PER_ROUND).map(fault).collect(),
            outdated,
        }
    }

    fn draw_outbox(rng: &mut Rng, given: Given) -> Self {
        let broker = PlacePlan::draw_broker(rng, given);
        let (kind, mut settings) = match rng.bool() {
            true => (Kind::Postgres, POSTGRES_SETTINGS.to_vec()),
            false => (Kind::MariaDb, MARIADB_SETTINGS.to_vec()),
        };
        settings.retain(|_| rng.u8(..4) == 0);
        settings.extend((kind == Kind::Postgres).then_some("max_prepared_transactions=0"));
        let places = vec![PlacePlan { settings, ..PlacePlan::new(Purpose::From, kind) }, broker];
        // Kafka and RabbitMQ are slow to start, so each round kills its broker just once for sure.
        let crash = rng.usize(..FAULTS_PER_OUTBOX_ROUND);
        let fault = |step| {
            let (process, place) = (rng.usize(..REPLICAS), rng.usize(..places.len()));
            let blow = match rng.u8(..14) {
                _ if step == crash => Blow::KillServer { place: 1 },
                0..4 => Blow::Kill { process },
                4..7 => Blow::Pause { process },
                7 => {
                    Blow::KillServer { place: if places[1].kind == Kind::Nats { place } else { 0 } }
                }
                8..10 => Blow::PauseServer { place },
                10..12 => Blow::CutOff { place },
                _ => Blow::LoseReply { place, after: rng.u8(..12) },
            };
            // Often for longer than a relay's lease.
            let millis = match (blow, rng.u8(..12)) {
                (Blow::Pause { .. }, 0..6) | (_, 0) => rng.u64(1_500..2_200),
                _ => rng.u64(20..300),
            };
            Fault { blow, lasts: Duration::from_millis(millis), crowds_the_next: rng.u8(..3) == 0 }
        };
        let faults = (0..FAULTS_PER_OUTBOX_ROUND).map(fault).collect();
        Self { mode: Mode::Outbox, places, faults, outdated: None }.with_replicas(rng)
    }

    fn draw_checkout(rng: &mut Rng) -> Self {
        let mut settings = POSTGRES_SETTINGS.to_vec();
        settings.retain(|_| rng.u8(..4) == 0);
        settings.push("max_prepared_transactions=0");
        let places = vec![
            PlacePlan { settings, ..PlacePlan::new(Purpose::From, Kind::Postgres) },
            PlacePlan::new(Purpose::Notify, Kind::Nats),
            PlacePlan::new(Purpose::To, Kind::S3),
        ];
        let mut faults = Vec::new();
        for kill in 0..KILLS_PER_CHECKOUT_ROUND {
            let (process, place) = (rng.usize(..REPLICAS), rng.usize(..places.len()));
            let other = match rng.u8(..12) {
                // For longer than a worker's lease.
                _ if kill % 40 == 20 => Some((Blow::Pause { process }, 20_000)),
                0 if places[place].kind != Kind::S3 => Some((Blow::KillServer { place }, 0)),
                1 => Some((Blow::PauseServer { place }, rng.u64(20..1_500))),
                2 => Some((Blow::CutOff { place }, rng.u64(20..1_500))),
                3 | 4 => Some((Blow::LoseReply { place, after: rng.u8(..12) }, 0)),
                _ => None,
            };
            faults.extend(other.into_iter().chain([(Blow::Kill { process }, 0)]).map(
                |(blow, millis)| Fault {
                    blow,
                    lasts: Duration::from_millis(millis),
                    crowds_the_next: rng.u8(..4) == 0,
                },
            ));
        }
        Self { mode: Mode::Checkout, places, faults, outdated: None }
    }

    fn draw_log(rng: &mut Rng, given: Given) -> Self {
        let [from, to] = [Purpose::From, Purpose::To].map(|it| PlacePlan::new(it, Kind::Kv));
        let places = vec![from, to, PlacePlan::draw_broker(rng, given)];
        Self { mode: Mode::Log, places, faults: Vec::new(), outdated: None }
            .with_faults(rng)
            .with_replicas(rng)
    }

    fn with_faults(mut self, rng: &mut Rng) -> Self {
        for _ in 0..FAULTS_PER_ROUND {
            let fault = self.draw_fault(rng);
            self.faults.push(fault);
        }
        self
    }

    /// Fits the faults to a replicated broker, if there is one.
    fn with_replicas(mut self, rng: &mut Rng) -> Self {
        let Some(place) = self.places.iter().position(|it| it.is_replicated) else { return self };
        for Fault { blow, .. } in &mut self.faults {
            // Kafka's clients pass no balancer.
            if let Blow::CutOff { place: at } | Blow::LoseReply { place: at, .. } = *blow
                && at == place
                && self.places[place].kind == Kind::Kafka
            {
                *blow = Blow::PauseServer { place };
            }
        }
        for blow in [Blow::KillServer { place }, Blow::RollServers { place }] {
            let step = rng.usize(..self.faults.len());
            self.faults[step].blow = blow;
        }
        self
    }

    pub fn processes(&self) -> usize {
        match self.mode {
            Mode::Outbox | Mode::Checkout => REPLICAS,
            Mode::Services | Mode::Cluster => 2,
            _ => 1,
        }
    }

    /// Order is promised only for one account's transfers, so where it is checked there are few.
    pub fn accounts(&self) -> usize {
        if self.mode == Mode::Outbox { 100 } else { 1_000 }
    }

    fn draw_fault(&self, rng: &mut Rng) -> Fault {
        let process = rng.usize(..self.processes());
        let mut blows =
            vec![Blow::Kill { process }, Blow::Kill { process }, Blow::Pause { process }];
        if self.mode == Mode::Services {
            blows.push(Blow::CutLinks);
        }
        let place = rng.usize(..self.places.len());
        let kind = self.places[place].kind;
        if !matches!(kind, Kind::Sqlite | Kind::Kv | Kind::Files) {
            let (kill, lose) =
                (Blow::KillServer { place }, Blow::LoseReply { place, after: rng.u8(..40) });
            blows.extend([
                kill,
                kill,
                lose,
                lose,
                Blow::PauseServer { place },
                Blow::CutOff { place },
            ]);
        }
        let failed_over = |fault: &Fault| matches!(fault.blow, Blow::LoseStandby { place: at, fails_over: true } if at == place);
        if kind == Kind::PostgresPair && !self.faults.iter().any(failed_over) {
            blows.extend([true, false].map(|fails_over| Blow::LoseStandby { place, fails_over }));
        }
        let blow = pick(rng, &blows);
        // Now and then for longer than a timeout, or than a cluster's lease.
        let millis = match (blow, rng.u8(..40)) {
            (Blow::Pause { .. }, 0..4) if self.mode == Mode::Cluster => 9_500,
            (Blow::LoseStandby { .. }, 0..20) | (_, 0..3) => 2_500,
            _ => rng.u64(20..400),
        };
        Fault { blow, lasts: Duration::from_millis(millis), crowds_the_next: rng.u8(..4) == 0 }
    }
}

impl PlacePlan {
    fn new(purpose: Purpose, kind: Kind) -> Self {
        Self { purpose, kind, settings: Vec::new(), is_replicated: false }
    }

    fn draw_broker(rng: &mut Rng, Given { broker, replicated, .. }: Given) -> Self {
        let kind = match broker.unwrap_or(pick(rng, Broker::value_variants())) {
            Broker::Nats => Kind::Nats,
            Broker::Kafka => Kind::Kafka,
            Broker::RabbitMq => Kind::RabbitMq,
        };
        let is_replicated = replicated.unwrap_or(rng.u8(..4) == 0);
        Self { is_replicated, ..Self::new(Purpose::Notify, kind) }
    }
}

fn pick<T: Copy>(rng: &mut Rng, among: &[T]) -> T {
    among[rng.usize(..among.len())]
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().unwrap().get_name())
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.mode)?;
        for PlacePlan { purpose, kind, settings, is_replicated } in &self.places {
            write!(f, ", {} {kind:?}", format!("{purpose:?}").to_lowercase())?;
            if *is_replicated {
                write!(f, " on {SERVERS} servers")?;
            }
            settings.iter().try_for_each(|setting| write!(f, " [{setting}]"))?;
        }
        self.outdated.iter().try_for_each(|it| write!(f, ", {it:?} on the latest release"))
    }
}
