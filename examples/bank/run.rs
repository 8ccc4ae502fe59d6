//! The clients.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use dtm_core::{Node, Outcome};
use tokio::task::JoinSet;

use crate::notify::Listener;
use crate::report::{Ending, Report};
use crate::serve::Remote;
use crate::store::Store;

const TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Args)]
pub struct Load {
    /// Transfers under way at once.
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    pub clients: u32,
    /// How long to keep starting transfers.
    #[arg(long, value_parser = seconds)]
    seconds: Duration,
    /// How many seconds each client rests after a commit.
    #[arg(long, value_parser = seconds)]
    rest: Option<Duration>,
    /// Write one line for each outcome, in place of progress and figures.
    #[arg(long)]
    print: bool,
    /// Stop after this many transfers.
    #[arg(long, default_value_t = i64::MAX, hide_default_value = true)]
    transfers: i64,
}

/// Where the money goes.
pub enum Payee {
    Store(Store),
    Service(Remote),
    Nobody,
}

struct Bank {
    node: Node,
    from: Store,
    to: Payee,
    listeners: Vec<Listener>,
    accounts: [u32; 2],
    report: Report,
    /// Transfers that may still start.
    left: AtomicI64,
}

pub async fn run(
    node: &Node,
    from: Store,
    to: Payee,
    listeners: Vec<Listener>,
    load: &Load,
) -> Result<()> {
    let mut accounts = [from.accounts(node).await?, 0];
    if let Payee::Store(to) = &to {
        accounts[1] = to.accounts(node).await?;
    }
    let (report, left) = (Report::new(load.print), AtomicI64::new(load.transfers.max(0)));
    let bank = Arc::new(Bank { node: node.clone(), from, to, listeners, accounts, report, left });
    let mut clients = JoinSet::new();
    for _ in 0..load.clients {
        clients.spawn(bank.clone().client(load.rest));
    }
    let mut result = tokio::select! {
        () = tokio::time::sleep(load.seconds) => Ok(()),
        () = bank.report.show_progress() => Ok(()),
        () = crate::interrupted() => Ok(()),
        Some(failed) = clients.join_next() => failed?,
    };
    bank.left.store(0, Relaxed);
    while let Some(client) = crate::unless_interrupted(clients.join_next()).await? {
        result = result.and(client?);
    }
    result.and_then(|()| bank.report.show_totals())
}

impl Payee {
    pub fn service(&self) -> Option<&Remote> {
        if let Self::Service(service) = self { Some(service) } else { None }
    }
}

impl Bank {
    async fn client(self: Arc<Self>, rest: Option<Duration>) -> Result<()> {
        while self.left.fetch_sub(1, Relaxed) > 0 {
            let start = Instant::now();
            let txn = self.node.transaction().timeout(TIMEOUT).class("transfer").begin().await?;
            let (id, amount) = (txn.id(), fastrand::i64(1..=100));
            // Always in the same order, so that no two transfers deadlock.
            let work = async {
                let account = fastrand::u32(..self.accounts[0]);
                self.from.post(&txn, account, -amount).await?;
                for listener in &self.listeners {
                    listener.tell(&txn, account, amount).await?;
                }
                match &self.to {
                    Payee::Store(to) => {
                        to.post(&txn, fastrand::u32(..self.accounts[1]), amount).await
                    }
                    Payee::Service(to) => to.post(&txn, amount).await,
                    Payee::Nobody => Ok(()),
                }
            };
            let ending =
                match txn.unless_stopped(work).await.unwrap_or_else(|error| Err(error.into())) {
                    Err(error) => Ending::Abort(txn.abort_with(error).await),
                    Ok(()) => match txn.end().await {
                        Ok(Outcome::Commit) => Ending::Commit,
                        Ok(Outcome::Abort(reason)) => Ending::Abort(reason),
                        Err(_) => Ending::InDoubt,
                    },
                };
            self.report.record(id, &ending, start.elapsed())?;
            match ending {
                Ending::Commit => {
                    if let Some(rest) = rest {
                        tokio::time::sleep(rest).await;
                    }
                }
                // A cluster's log comes back with its database, and a file's does not.
                Ending::Abort(reason) if !self.node.health().alive => {
                    return Err(reason.into());
                }
                _ => tokio::time::sleep(Duration::from_millis(50)).await,
            }
        }
        Ok(())
    }
}

fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| *seconds <= 1e9);
    seconds.and_then(|it| Duration::try_from_secs_f64(it).ok()).ok_or("give 0 to 1000000000".into())
}
