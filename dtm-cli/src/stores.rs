//! Stores that are given as URLs.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use dtm_core::internal::tools::{Ledger, LoggedParty};
use dtm_core::{FullText, LogId, Name, Node, NodeBuilder, RecoveryReport};
use dtm_net::internal::ids::Failure;
use dtm_rm::postgres::Options;
use dtm_rm::{OwnTables, files::Files, kv::Kv, nats::Nats, redis::Redis};
use dtm_rm::{kafka::Kafka, rabbitmq::RabbitMq};

use crate::databases::{Kind, MARKERS};
use crate::exit::Malformed;
use crate::source::{Taken, any_store};
use crate::{brokers, buckets, typed};

const KINDS: [&str; 12] = [
    "postgres",
    "postgresql",
    "mysql",
    "mariadb",
    "sqlite",
    "kv",
    "files",
    "redis",
    "nats",
    "kafka",
    "amqp",
    "amqps",
];

pub struct Store {
    name: Option<Name>,
    url: String,
    /// Its place among the stores given, from 1.
    place: usize,
}

/// What a store says to a node that has no work in it.
pub struct Probe {
    pub identity: String,
    pub report: RecoveryReport,
}

impl Store {
    pub fn parse_all(texts: &[String]) -> Result<Vec<Self>> {
        let parse = |(place, text): (usize, &String)| {
            let text = typed::trim(text);
            let named =
                text.split_once('=').and_then(|(name, url)| Some((Some(name.parse().ok()?), url)));
            let (name, url) = named.unwrap_or((None, text));
            let store = Self { name, url: typed::trim(url).into(), place };
            let form = "a store is [NAME=]URL, with postgres://, mysql://, sqlite:, kv:, files:, redis://, nats://, kafka://, amqp://, s3:// or file://";
            // Its text may hold a password, so it is named by its place.
            let argument = format!("store {place} of {}", texts.len());
            Ok((KINDS.contains(&store.kind()) || store.is_bucket())
                .then_some(store)
                .ok_or(Malformed { argument, form })?)
        };
        (1..).zip(texts).map(parse).collect()
    }

    /// Declares each store under the name, and in the mode, that the logs know it by. That makes no
    /// table, and relays nothing from an outbox.
    pub async fn declare_all(
        stores: &[Self],
        node: &Node,
        ledgers: &[(LogId, Ledger)],
    ) -> Result<()> {
        // All are named before any is declared, since a store under another's name splits commits.
        let mut named = BTreeMap::new();
        for store in stores.iter().filter(|store| !store.is_bucket()) {
            let identity = store.probe().await?.identity;
            let (name, decider) = store
                .recognize(&identity, ledgers)?
                .unwrap_or((format!("store{}", store.place).parse()?, false));
            if decider {
                store.require_markers().await?;
            }
            if named.insert(name, (store, decider)).is_some() {
                bail!(Failure::Refused(format!(
                    "two of the stores look like `{name}`; give each as NAME=URL"
                )));
            }
        }
        for (name, (store, decider)) in named {
            // A read-only store needs no setting, and can still finish what is prepared.
            let options =
                if decider { Options::new().decider() } else { Options::new().read_only() };
            store.declare(node, name.as_str(), options).await?;
        }
        Ok(())
    }

    /// Its name in the logs, and whether it is a decider there.
    pub fn recognize(
        &self,
        identity: &str,
        ledgers: &[(LogId, Ledger)],
    ) -> Result<Option<(Name, bool)>> {
        let logged = ledgers.iter().flat_map(|(_, ledger)| &ledger.stores).filter(
            |(name, logged)| match self.name {
                Some(given) => given == **name,
                None => !identity.is_empty() && could_be(identity, logged),
            },
        );
        let mut found: BTreeMap<_, _> =
            logged.map(|(name, logged)| (*name, logged.contains(", markers "))).collect();
        let needed = |name: &Name| ledgers.iter().any(|(_, ledger)| mentions(ledger, name));
        if found.keys().any(needed) {
            found.retain(|name, _| needed(name));
        }
        if found.len() > 1 {
            bail!(Failure::Refused(format!(
                "{} could be any of {:?}; give it as NAME=URL",
                self.label(),
                found.keys()
            )));
        }
        Ok(found.into_iter().next().or(self.name.map(|name| (name, false))))
    }

    /// Asks it who it is and what it has prepared.
    pub async fn probe(&self) -> Result<Probe> {
        self.probe_with(any_store(), Options::new().read_only(), false).await
    }

    /// Declares it for writing, as a service with or without a log would. It makes no table, and one
    /// that is missing is no failure unless it is known as a `decider`.
    pub async fn try_writing(&self, has_log: bool, decider: bool) -> Result<()> {
        if decider {
            self.require_markers().await?;
        }
        let has_markers = self.has_markers().await?;
        // The others have that table in every mode, so it does not say that they never prepare.
        let is_postgres = Kind::of(&self.url) == Some(Kind::Postgres);
        let options =
            if decider && is_postgres { Options::new().decider() } else { Options::new() };
        match self
            .probe_with(Node::builder(), options, has_log && (has_markers || !is_postgres))
            .await
        {
            Err(error) if !has_markers && error.to_string().contains(MARKERS) => Ok(()),
            probed => probed.map(drop),
        }
    }

    /// A bucket has no work of a log. Its changes are jobs in a SQL store.
    pub fn is_bucket(&self) -> bool {
        buckets::KINDS.contains(&self.kind())
    }

    pub async fn check_bucket(&self) -> Result<()> {
        buckets::check(&self.url).await
    }

    /// `None` unless it is a SQL database.
    pub fn own_tables(&self) -> Result<Option<OwnTables>> {
        let tables = Kind::of(&self.url).map(|kind| kind.own_tables(&self.url));
        tables.transpose().with_context(|| self.label())
    }

    /// Those of dtm's own that it lacks, if it is a SQL database.
    pub async fn missing_tables(&self) -> Result<Vec<&'static str>> {
        let Some(tables) = self.own_tables()? else { return Ok(Vec::new()) };
        tables.missing().await.map_err(|error| anyhow!("{}: {}", self.label(), error.full_text()))
    }

    async fn has_markers(&self) -> Result<bool> {
        Ok(!self.missing_tables().await?.contains(&MARKERS))
    }

    async fn require_markers(&self) -> Result<()> {
        ensure!(
            self.has_markers().await?,
            "{}: the log knows it as a decider, and it has no table {MARKERS} that this user can \
             see; check the URL and the user's rights",
            self.label()
        );
        Ok(())
    }

    /// A SQL database gets a node with a log only if it `wants_log`.
    async fn probe_with(
        &self,
        node: NodeBuilder,
        options: Options,
        wants_log: bool,
    ) -> Result<Probe> {
        let Taken { node, .. } = &match wants_log || Kind::of(&self.url).is_none() {
            true => Taken::scratch(node).await?,
            false => Taken::without_log(node),
        };
        let declared = self.declare(node, "store", options).await;
        let (report, ledgers) =
            (node.recovery_reports().pop(), dtm_core::internal::tools::ledgers(node));
        node.shutdown().await;
        declared?;
        let identity =
            ledgers.into_iter().flat_map(|(_, ledger)| ledger.stores.into_values()).next();
        Ok(Probe {
            identity: identity.unwrap_or_default(),
            report: report.context("it gave no report")?,
        })
    }

    /// The URL with no user, password or parameters.
    pub fn label(&self) -> String {
        match self.url.split_once("://") {
            Some((kind, rest)) => {
                // A password may hold any character, and may also be a parameter that holds an `@`.
                let hidden =
                    rest.split_once('?').is_some_and(|(_, parameters)| parameters.contains('@'));
                let place =
                    rest.rsplit('@').next().and_then(|it| it.split('?').next()).filter(|_| !hidden);
                format!("{kind}://{}", place.unwrap_or("…"))
            }
            None => self.url.clone(),
        }
    }

    fn kind(&self) -> &str {
        self.url.split_once(':').map_or("", |(kind, _)| kind)
    }

    async fn declare(&self, node: &Node, name: &str, options: Options) -> Result<()> {
        let (url, path) = (&*self.url, Path::new(&self.url[self.kind().len() + 1..]));
        dtm_rm::relay_nothing(node);
        let (kind, only_reads) = (Kind::of(url), options == Options::new().read_only());
        // SQLite tells who it is only when it is declared for writing.
        let is_sqlite = kind == Some(Kind::Sqlite);
        let is_barred = (is_sqlite || !only_reads) && !self.has_markers().await?;
        let options = if is_sqlite && !is_barred { Options::new() } else { options };
        let declare = async {
            if let Some(kind) = kind {
                return kind.declare(node, name, url, options, is_barred).await;
            }
            match self.kind() {
                "nats" => {
                    let jetstream = async_nats::jetstream::new(brokers::nats(url).await?);
                    drop(Nats::declare(node, name, jetstream).await?);
                }
                "kafka" => {
                    let (settings, mut own) = brokers::kafka(url)?;
                    // Such a store needs no rights of its own, and can still finish any work.
                    if only_reads {
                        own = own.at_least_once();
                    }
                    drop(Kafka::declare_with(node, name, &settings, own).await?);
                }
                "amqp" | "amqps" => drop(RabbitMq::declare(node, name, url).await?),
                "redis" => {
                    let client = redis::Client::open(url).ok().context("its URL is malformed")?;
                    drop(Redis::declare(node, name, client.get_connection_manager().await?).await?);
                }
                "kv" => {
                    ensure!(path.is_file(), "there is no such file");
                    Kv::declare(node, name, path).await?;
                }
                _ => {
                    ensure!(path.join(".dtm").is_dir(), "no file store has used this folder");
                    Files::declare(node, name, path).await?;
                }
            }
            Ok(())
        };
        match declare.await.map_err(anyhow::Error::downcast) {
            Ok(()) => Ok(()),
            Err(Ok(dtm_core::Error::Store { source, .. })) => {
                bail!("{}: {}", self.label(), source.full_text())
            }
            Err(Ok(other)) => bail!("{}: {other}", self.label()),
            Err(Err(other)) => bail!("{}: {other}", self.label()),
        }
    }
}

/// Whether a store that gives `identity` when it only reads may be the one that a log knows.
///
/// A decider adds its marker table's id. MariaDB gives that id in any mode, once it has the table.
fn could_be(identity: &str, logged: &str) -> bool {
    if let Some(kind) =
        ["NATS JetStream", "RabbitMQ", "Kafka"].iter().find(|it| identity.starts_with(*it))
    {
        let (own, logged_traits) = (traits(identity), traits(logged));
        let is_shared = own.is_empty()
            || logged_traits.is_empty()
            || own.iter().any(|it| logged_traits.contains(it));
        return logged.starts_with(kind) && is_shared;
    }
    match identity.rsplit_once(", id ") {
        // A promoted replica is another server, with the same database and id.
        Some((server, id)) => {
            let database = server.rfind(", database ").map_or("", |at| &server[at..]);
            let ends_in = |word| logged.ends_with(&format!("{database}, {word} {id}"));
            logged == server || ends_in("id") || ends_in("markers")
        }
        None => logged == identity || logged.starts_with(&format!("{identity}, markers ")),
    }
}

/// What a broker's identity has beside its kind and its address.
fn traits(identity: &str) -> Vec<&str> {
    let parted = identity.split_once(" with ").or(identity.split_once(" cluster "));
    parted.into_iter().flat_map(|(_, traits)| traits.split(',')).collect()
}

/// Whether a log may still have work under a name, unlike one that the store once had.
fn mentions(ledger: &Ledger, name: &Name) -> bool {
    let is_it = |party: &LoggedParty| match party {
        LoggedParty::Participant { manager, .. } | LoggedParty::Decider(manager) => manager == name,
        LoggedParty::Node(_) => false,
    };
    ledger.rosters.values().any(|it| it.stores.contains(name) || it.deciders.contains(name))
        || ledger.entries().iter().flat_map(|entry| &entry.parties).any(is_it)
}
