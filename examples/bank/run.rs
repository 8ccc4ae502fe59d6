//! The clients.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use dtm_core::{Node, Outcome};
use tokio::task::JoinSet;

use crate::report::{Ending, Report};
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
    /// Write one line for each outcome, in place of progress and figures.
    #[arg(long)]
    print: bool,
}

struct Bank {
    node: Node,
    stores: [Store; 2],
    accounts: [u32; 2],
    report: Report,
    stop: AtomicBool,
}

pub async fn run(node: &Node, stores: [Store; 2], load: &Load) -> Result<()> {
    let accounts = [stores[0].accounts(node).await?, stores[1].accounts(node).await?];
    let (report, stop) = (Report::new(load.print), AtomicBool::new(false));
    let bank = Arc::new(Bank { node: node.clone(), stores, accounts, report, stop });
    let mut clients = JoinSet::new();
    for _ in 0..load.clients {
        clients.spawn(bank.clone().client());
    }
    let mut result = tokio::select! {
        () = tokio::time::sleep(load.seconds) => Ok(()),
        () = bank.report.show_progress() => Ok(()),
        _ = tokio::signal::ctrl_c() => Ok(()),
        Some(failed) = clients.join_next() => failed?,
    };
    bank.stop.store(true, Relaxed);
    while let Some(client) = clients.join_next().await {
        result = result.and(client?);
    }
    result.and_then(|()| bank.report.show_totals())
}

impl Bank {
    async fn client(self: Arc<Self>) -> Result<()> {
        while !self.stop.load(Relaxed) {
            let start = Instant::now();
            let txn = self.node.transaction().timeout(TIMEOUT).class("transfer").begin().await?;
            let (id, amount) = (txn.id(), fastrand::i64(1..=100));
            // Always in the same order, so that no two transfers deadlock.
            let work = async {
                self.stores[0].post(&txn, fastrand::u32(..self.accounts[0]), -amount).await?;
                self.stores[1].post(&txn, fastrand::u32(..self.accounts[1]), amount).await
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
                Ending::Commit => {}
                Ending::Abort(reason) if reason.kind() == dtm_core::AbortKind::LogFail => {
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
