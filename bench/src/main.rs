//! Benchmarks. Build them with `--release`.

mod growth;
mod locks;
mod noop;
mod process;

use clap::Parser;

#[derive(Parser)]
enum Command {
    /// Memory and log size over ten million transactions, with one decision stuck throughout.
    Growth,
    /// The time to open a log with 10,000 and with 100,000 unfinished decisions.
    Open,
    /// An uncontended lock and release, beside up to a million held locks.
    Locks,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Growth => growth::growth().await,
        Command::Open => growth::open().await,
        Command::Locks => locks::run().await,
    }
}
