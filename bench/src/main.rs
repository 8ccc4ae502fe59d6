//! Benchmarks. `scripts/bench` builds them, and starts what they need.

mod bare;
mod compare;
mod consume;
mod contender;
mod far;
mod growth;
mod jobs;
mod kafka;
mod limit;
mod locks;
mod measure;
mod noop;
mod objects;
mod outbox;
mod overload;
mod process;
mod reactions;
mod report;
mod small;
mod works;

use clap::Parser;

#[derive(Parser)]
enum Command {
    /// dtm, its peers and the limit, taking turns.
    Compare(compare::Options),
    /// One system on one kind of work. For each line of input, it runs for that many seconds and
    /// prints the figures as JSON.
    Run(measure::Case),
    /// The time of a volatile transaction and the memory of an idle one, among this many.
    Small { open: usize },
    /// Memory and log size over ten million transactions, with one decision stuck throughout.
    Growth,
    /// The time to open a log with 10,000 and with 100,000 unfinished decisions.
    Open,
    /// An uncontended lock and release, beside up to a million held locks.
    Locks,
    /// The time to break a deadlock across two servers, and to take a dead member's log over.
    Reactions,
    /// The time to serve up to 10,000 requests that have waited for a pool, beside plain sqlx.
    Overload,
    /// The rate and the memory of an upload of 1 GB to the S3 server at this URL, beside the plain client.
    Objects { url: String },
    /// An outbox's rate while another session holds a snapshot.
    Snapshot(outbox::snapshot::Options),
    /// The rate and the memory of a process that drains a backlog of messages.
    Backlog(outbox::backlog::Options),
    /// That process.
    #[command(hide = true)]
    Drain { work: String, name: String },
    /// Enqueues the million jobs of the system `dtm-million`.
    #[command(hide = true)]
    Postpone { url: String },
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Compare(options) => compare::compare(&options).await,
        Command::Run(case) => works::run(&case).await,
        Command::Small { open } => tokio::spawn(small::run(open)).await?,
        Command::Growth => growth::growth().await,
        Command::Open => growth::open().await,
        Command::Locks => locks::run().await,
        Command::Reactions => reactions::run().await,
        Command::Overload => overload::run().await,
        Command::Objects { url } => objects::run(&url).await,
        Command::Snapshot(options) => outbox::snapshot::run(&options).await,
        Command::Backlog(options) => outbox::backlog::run(&options).await,
        Command::Drain { work, name } => outbox::backlog::drain(&work, name).await,
        Command::Postpone { url } => jobs::postpone(&url).await,
    }
}
