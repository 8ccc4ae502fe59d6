//! A load and crash drill: random transfers between accounts in two stores.

mod check;
mod report;
mod run;
mod store;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::{Args, Parser};
use dtm_core::Node;
use store::Store;

/// `recover` gives its answer within 30 s, start and shutdown included.
const RECOVERY_LIMIT: Duration = Duration::from_secs(22);

/// Random transfers between two stores. A URL is postgres://…, mysql://… or kv:PATH.
#[derive(Parser)]
#[command(name = "bank")]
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
        /// The folder of the transaction log.
        #[arg(long)]
        log: PathBuf,
        #[command(flatten)]
        stores: Stores,
        #[command(flatten)]
        load: run::Load,
    },
    /// Finishes everything that the log issued, or says within 30 s why it cannot.
    Recover {
        /// The folder of the transaction log.
        #[arg(long)]
        log: PathBuf,
        #[command(flatten)]
        stores: Stores,
    },
    /// Verifies that the stores agree.
    Check {
        #[command(flatten)]
        stores: Stores,
    },
}

#[derive(Args)]
struct Stores {
    /// The store that is debited.
    #[arg(long, value_name = "URL")]
    from: String,
    /// The store that is credited.
    #[arg(long, value_name = "URL")]
    to: String,
}

#[tokio::main]
async fn main() -> ExitCode {
    let command = Command::parse();
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_max_level(tracing::Level::WARN)
        .init();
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
                let (_scratch, node, stores) = stores.open_without_log().await?;
                for store in &stores {
                    store.init(&node, accounts).await?;
                }
                println!("made {accounts} accounts in each store");
                node.shutdown().await;
            }
            Self::Run { log, stores, load } => {
                let node = Node::open(log).await?;
                let stores = stores.open(&node, load.clients).await?;
                run::run(&node, stores, &load).await?;
                settle(&node, Duration::from_secs(120)).await?;
                node.shutdown().await;
            }
            Self::Recover { log, stores } => recover(&log, &stores).await?,
            Self::Check { stores } => {
                let (_scratch, node, stores) = stores.open_without_log().await?;
                check::check(&node, &stores).await?;
                node.shutdown().await;
            }
        }
        Ok(())
    }
}

impl Stores {
    /// One store that is down does not keep the other's recovery waiting.
    async fn open(&self, node: &Node, clients: u32) -> Result<[Store; 2]> {
        if self.from == self.to {
            bail!("--from and --to are the same store; give two databases");
        }
        let (from, to) = tokio::join!(
            Store::open(node, "from", &self.from, clients),
            Store::open(node, "to", &self.to, clients)
        );
        Ok([from.context("--from")?, to.context("--to")?])
    }

    /// For work in one store at a time, which leaves nothing in a log.
    async fn open_without_log(&self) -> Result<(tempfile::TempDir, Node, [Store; 2])> {
        let scratch = tempfile::tempdir()?;
        let node = Node::builder().default_timeout(None).open(scratch.path()).await?;
        let stores = self.open(&node, 1).await?;
        Ok((scratch, node, stores))
    }
}

async fn recover(log: &Path, stores: &Stores) -> Result<()> {
    let start = tokio::time::Instant::now();
    let node = Node::open(log).await?;
    let opening = tokio::time::timeout_at(start + RECOVERY_LIMIT, stores.open(&node, 1));
    let _stores = opening.await.context("a store does not answer; check that it is up")??;
    settle(&node, RECOVERY_LIMIT.saturating_sub(start.elapsed())).await?;
    node.shutdown().await;
    println!("nothing is unfinished");
    Ok(())
}

/// Waits until the log and both stores hold nothing unfinished of this log's.
async fn settle(node: &Node, limit: Duration) -> Result<()> {
    let mut cause = String::from("a store does not answer");
    let wait = async {
        loop {
            // In this order: what a transaction leaves behind as it finishes, the pass then finds.
            let mut causes: Vec<_> =
                node.unfinished().iter().take(3).map(ToString::to_string).collect();
            for report in node.recover().await {
                if let Some(xid) = report.unknown.first() {
                    bail!("the log is an older copy and cannot judge {xid}; resolve it by hand");
                }
                causes.extend(report.error.map(|error| format!("`{}`: {error}", report.manager)));
            }
            if causes.is_empty() {
                return Ok(());
            }
            cause = causes.join("; ");
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    let finished = tokio::time::timeout(limit, wait).await;
    finished
        .map_err(|_| anyhow::anyhow!("work is unfinished: {cause}; run `bank recover` later"))??;
    match node.damage().first() {
        Some(damage) => bail!("transaction {} is damaged: {}", damage.txn, damage.detail),
        None => Ok(()),
    }
}
