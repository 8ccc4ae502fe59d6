//! An outbox's rate while another session holds a snapshot, so that no deleted row can be cleared.

use std::time::Instant;

use anyhow::Result;
use clap::Args;
use sqlx::{Connection, Executor, PgConnection, query};

use crate::compare::reset;
use crate::contender::Contender;
use crate::measure::{Case, Figures};
use crate::works::urls;

/// As `outbox`, but each update takes any of [`ROWS`] rows. With one row for each client, the old
/// versions of that row would set the rate, and not the outbox.
pub const WORK: &str = "outbox-wide";
pub const ROWS: i32 = 100_000;
const SLICES: u32 = 10;
/// The seconds before the snapshot, and after it.
const FREE: f64 = 4.0;

#[derive(Args)]
pub struct Options {
    /// How long the snapshot is held.
    #[arg(default_value_t = 300, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
    /// The system that runs throughout.
    #[arg(long, default_value = "dtm", value_parser = ["dtm", "dtm-reuse", "by-hand", "limit"])]
    system: String,
}

pub async fn run(Options { seconds, system }: &Options) -> Result<()> {
    reset().await?;
    let mut session = PgConnection::connect(&urls()?[0]).await?;
    let fill = "insert into bench select generate_series(0, $1 - 1), 0 on conflict do nothing";
    query(fill).bind(ROWS).execute(&mut session).await?;
    let mut contender = Contender::start(&Case::new(WORK, 16, system), None)?;
    contender.slice(FREE / 2.0)?;
    let before = contender.slice(FREE)?;
    let show = |when: &str, Figures { per_second, p50_us, p99_us, .. }| {
        let (share, [p50, p99]) =
            (per_second / before.per_second, [p50_us, p99_us].map(|us| us / 1e3));
        println!("| {when} | {per_second:.0} | {share:.2} | {p50:.1} | {p99:.1} |");
    };
    println!("| `{system}` | A second | To before | p50 ms | p99 ms |\n|---|--:|--:|--:|--:|");
    show("Before", before.clone());
    session.execute("begin isolation level repeatable read; select count(*) from bench").await?;
    let start = Instant::now();
    for _ in 0..SLICES {
        let figures = contender.slice(f64::from(*seconds) / f64::from(SLICES))?;
        show(&format!("Held for {} s", start.elapsed().as_secs()), figures);
    }
    session.execute("commit").await?;
    show("Just after", contender.slice(FREE)?);
    Ok(())
}
