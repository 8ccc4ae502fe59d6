//! A load and crash drill: random transfers between accounts in two stores.
//!
//! Start with `cargo run --release --all-features --example bank -- --help`.

mod check;
#[path = "../clients.rs"]
mod clients;
mod drivers;
mod notify;
mod report;
mod run;
mod serve;
mod settle;
mod store;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Parser, Subcommand};
use dtm_cluster::Cluster;
use dtm_core::Node;
use notify::Listener;
use run::Payee;
use serve::{LinkFlags, Remote};
use settle::settle;
use store::{Role, Store};
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;
use tracing_subscriber::prelude::*;

/// `recover` gives its answer within 30 s, start and shutdown included.
const RECOVERY_LIMIT: Duration = Duration::from_secs(22);
const SERVED_AT_ONCE: u32 = 32;
/// In place of a log, and in place of the store that is credited.
const NO_LOG: &str = "none";
const NOWHERE: &str = "nowhere";

/// Random transfers between two stores. A URL is postgres://…, mysql://…, sqlite:PATH or kv:PATH.
#[derive(Parser)]
#[command(name = "bank")]
struct Bank {
    #[command(subcommand)]
    command: Command,
    /// How statements reach a SQL store.
    #[arg(long, global = true, value_enum, default_value = "conn")]
    driver: store::Driver,
    /// Lets a SQL store's connection go straight from one transaction to the next.
    #[arg(long, global = true)]
    reuse_connections: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Makes the tables in both stores, in place of any from before.
    Init {
        #[command(flatten)]
        stores: Stores,
        /// Accounts in each store, each with a balance of 1000.
        #[arg(long, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
        accounts: u32,
    },
    /// Makes random transfers, and then finishes what is unfinished.
    Run {
        #[command(flatten)]
        node: NodeFlags,
        #[command(flatten)]
        stores: Stores,
        #[command(flatten)]
        extras: Extras,
        #[command(flatten)]
        load: run::Load,
    },
    /// Finishes everything that the log issued and empties the outbox, or says within 30 s why it cannot.
    Recover {
        #[command(flatten)]
        node: NodeFlags,
        #[command(flatten)]
        stores: Stores,
        #[command(flatten)]
        extras: Extras,
    },
    /// Verifies that the stores agree.
    Check {
        #[command(flatten)]
        stores: Stores,
    },
    /// Credits one store for `bank run --to http://ADDR`, inside that caller's transactions.
    ///
    /// With DTM_XA_TOKEN set, it serves the XA gateway too.
    Serve {
        #[command(flatten)]
        node: NodeFlags,
        /// The store.
        #[arg(long, value_name = "URL")]
        store: String,
        /// Where to listen for calls.
        #[arg(long, value_name = "ADDR", requires = "link")]
        listen: String,
        /// Another `bank serve` to repeat each credit in.
        #[arg(long, value_name = "URL")]
        forward: Option<String>,
    },
}

#[derive(Args)]
struct NodeFlags {
    /// The folder of the transaction log, a cluster's postgres:// URL, or `none` for a node that
    /// writes to one SQL store and publishes.
    #[arg(long)]
    log: String,
    /// The service's name. Only replicas of the same name relay its messages, or finish its work in a
    /// cluster. With `--log none` the default is `bank`.
    #[arg(long)]
    name: Option<String>,
    /// Serve the admin routes here, with repairs allowed. Their token comes from DTM_ADMIN_TOKEN.
    #[arg(long, value_name = "ADDR")]
    admin: Option<String>,
    #[command(flatten)]
    link: LinkFlags,
}

#[derive(Args)]
struct Stores {
    /// The store that is debited.
    #[arg(long, value_name = "URL")]
    from: String,
    /// The store that is credited. It is `nowhere` for transactions in one store. For `run` and
    /// `recover`, it may be a `bank serve` at http://ADDR.
    #[arg(long, value_name = "URL")]
    to: String,
}

#[derive(Args)]
struct Extras {
    /// The store that commits last in place of preparing. One that cannot prepare does so anyway.
    #[arg(long, value_parser = ["from", "to"])]
    decider: Option<String>,
    /// Also record each transfer in nats://…, kafka://…, amqp://…, redis://… or files:PATH; each kind
    /// at most once.
    #[arg(long, value_name = "URL")]
    notify: Vec<String>,
}

#[tokio::main]
async fn main() -> ExitCode {
    let Bank { command, driver, reuse_connections } = Bank::parse();
    store::DRIVER.get_or_init(|| driver);
    store::REUSES_CONNECTIONS.get_or_init(|| reuse_connections);
    let levels = tracing_subscriber::filter::Targets::new().with_target("dtm", Level::WARN);
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr);
    tracing_subscriber::registry().with(lines).with(levels).init();
    match command.execute().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("bank: {}", report::one_line(&error));
            ExitCode::FAILURE
        }
    }
}

impl Command {
    async fn execute(self) -> Result<()> {
        match self {
            Self::Init { stores, accounts } => {
                let (_scratch, node, stores) = stores.open_apart(Role::Alone).await?;
                for store in &stores {
                    store.init(&node, accounts).await?;
                }
                println!("made {accounts} accounts in each store");
                node.shutdown().await;
            }
            Self::Run { node: flags, stores, extras, load } => {
                ensure!(
                    flags.log != NO_LOG || stores.to == NOWHERE,
                    "a write to a second store needs a log; give --log a folder, or use --to nowhere"
                );
                let node = flags.open().await?;
                let (from, to) =
                    stores.open(&node, Some(&flags), extras.roles(), load.clients).await?;
                let service = to.service().cloned();
                run::run(&node, from, to, extras.listeners(&node).await?, &load).await?;
                let settled = settle(&node, &[], service.as_ref(), Duration::from_secs(120));
                unless_interrupted(settled).await??;
                node.shutdown().await;
            }
            Self::Recover { node: mut flags, stores, extras } => {
                if stores.to.starts_with("http://") {
                    // The node tells the service where it is now.
                    flags.link.link.get_or_insert("127.0.0.1:0".into());
                }
                let limit = RECOVERY_LIMIT + Duration::from_secs(6);
                let recovered = tokio::time::timeout(limit, recover(&flags, &stores, &extras));
                recovered
                    .await
                    .context("the log or a store does not answer; check that it is up")??
            }
            Self::Check { stores } => {
                let (_scratch, node, stores) = stores.open_apart(Role::Reader).await?;
                check::check(&node, &stores).await?;
                node.shutdown().await;
            }
            Self::Serve { node, store, listen, forward } => {
                let why =
                    "SQLite must decide, which only the caller's node can; serve another store";
                ensure!(!store.starts_with("sqlite:"), why);
                let next = |url: String| Remote::new(&url)?.context("--forward takes http://ADDR");
                let (next, node) = (forward.map(next).transpose()?, node.open().await?);
                let store =
                    Store::open(&node, "to", &store, Role::Participant, SERVED_AT_ONCE).await;
                serve::serve(&node, store.context("--store")?, next, &listen).await?;
            }
        }
        Ok(())
    }
}

impl NodeFlags {
    async fn open(&self) -> Result<Node> {
        let mut settings = Node::builder();
        if let Some(name) = &self.name {
            settings = settings.name(name);
        }
        let node = match self.log.as_str() {
            NO_LOG => Node::new(self.name.as_deref().unwrap_or("bank")),
            url if url.contains("://") => {
                Cluster::builder().node(settings).open(url).await?.node().clone()
            }
            folder => settings.open(folder).await?,
        };
        self.link.start(&node).await?;
        if let Some(address) = &self.admin {
            let token =
                std::env::var("DTM_ADMIN_TOKEN").context("--admin needs DTM_ADMIN_TOKEN")?;
            dtm_net::AdminRoutes::new(node.admin(), &token)?
                .allow_repairs()
                .listen(address)
                .await?;
        }
        Ok(node)
    }
}

impl Extras {
    fn roles(&self) -> [Role; 2] {
        let decides = |name| self.decider.as_deref() == Some(name);
        ["from", "to"].map(|name| if decides(name) { Role::Decider } else { Role::Participant })
    }

    async fn listeners(&self, node: &Node) -> Result<Vec<Listener>> {
        let mut listeners = Vec::new();
        for url in &self.notify {
            listeners.push(Listener::open(node, url).await.context("--notify")?);
        }
        Ok(listeners)
    }
}

impl Stores {
    /// One store that is down does not keep the other's recovery waiting.
    async fn open(
        &self,
        node: &Node,
        flags: Option<&NodeFlags>,
        roles: [Role; 2],
        clients: u32,
    ) -> Result<(Store, Payee)> {
        let decides = |url: &str, role| url.starts_with("sqlite:") || role == Role::Decider;
        let two = flags.is_some() && decides(&self.from, roles[0]) && decides(&self.to, roles[1]);
        ensure!(!two, "--from and --to would both be deciders; make one a store that can prepare");
        ensure!(self.from != self.to, "--from and --to are the same store; give two databases");
        let to = async {
            if self.to == NOWHERE {
                return Ok(Payee::Nobody);
            }
            let Some(service) = Remote::new(&self.to)? else {
                return Store::open(node, "to", &self.to, roles[1], clients)
                    .await
                    .map(Payee::Store);
            };
            ensure!(flags.is_none_or(|it| it.link.link.is_some()), "a service needs --link too");
            Ok(Payee::Service(service))
        };
        let (from, to) = tokio::join!(Store::open(node, "from", &self.from, roles[0], clients), to);
        Ok((from.context("--from")?, to.context("--to")?))
    }

    /// For work in one store at a time, which leaves nothing in a log.
    async fn open_apart(&self, role: Role) -> Result<(tempfile::TempDir, Node, Vec<Store>)> {
        let scratch = tempfile::tempdir()?;
        let node = Node::builder().default_timeout(None).open(scratch.path()).await?;
        let stores = match self.open(&node, None, [role; 2], 1).await? {
            (from, Payee::Store(to)) => vec![from, to],
            (from, Payee::Nobody) => vec![from],
            (_, Payee::Service(_)) => bail!("--to is no store; give a store's URL, or `nowhere`"),
        };
        Ok((scratch, node, stores))
    }
}

async fn recover(flags: &NodeFlags, stores: &Stores, extras: &Extras) -> Result<()> {
    let start = tokio::time::Instant::now();
    let opening = async {
        let node = flags.open().await?;
        let (_, to) = stores.open(&node, Some(flags), extras.roles(), 1).await?;
        extras.listeners(&node).await.map(|_| (node, to))
    };
    let opened = tokio::time::timeout_at(start + RECOVERY_LIMIT, opening).await;
    let (node, to) = opened.context("a store does not answer; check that it is up")??;
    let left = || RECOVERY_LIMIT.saturating_sub(start.elapsed());
    let settled = async {
        let taken = settle::take_over(&node, left()).await?;
        settle(&node, &taken, to.service(), left()).await?;
        for report in node.recovery_reports().iter().filter(|it| !it.other_logs.is_empty()) {
            let (store, log) = (report.manager, report.other_logs[0].log());
            eprintln!("bank: `{store}` has prepared work of log {log}; recover that log too");
        }
        anyhow::Ok(())
    };
    (settled.await, node.shutdown().await).0?;
    println!("nothing is unfinished");
    Ok(())
}

async fn unless_interrupted<T>(work: impl Future<Output = T>) -> Result<T> {
    tokio::select! {
        done = work => Ok(done),
        () = interrupted() => bail!("interrupted with work unfinished; run `bank recover`"),
    }
}

/// Waits for Ctrl-C or SIGTERM.
async fn interrupted() {
    let Ok(mut terminate) = signal(SignalKind::terminate()) else {
        return std::future::pending().await;
    };
    tokio::select! {
        _ = tokio::signal::ctrl_c() => {}
        _ = terminate.recv() => {}
    }
}
