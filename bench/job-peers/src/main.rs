//! Other job queues under the works `jobs` and `jobs-drain`. It answers as `dtm-bench run` does.

mod apalis;
mod graphile;
#[path = "../../src/jobs/load.rs"]
mod load;
#[path = "../../src/measure.rs"]
#[expect(dead_code, reason = "other works use the rest")]
mod measure;
#[path = "../../src/process.rs"]
mod process;

use anyhow::{Result, bail};
use clap::Parser;

const UPDATE: &str = "update bench set n = n + 1 where id = $1";

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    case: measure::Case,
}

#[tokio::main]
async fn main() -> Result<()> {
    let Arguments { case } = Arguments::parse();
    let pool = load::pool(&load::new_database().await?, case.clients)?;
    match &*case.system {
        "apalis" => load::run(&case, &pool, apalis::start(&case, pool.clone()).await?).await,
        "graphile-worker" => load::run(&case, &pool, graphile::start(pool.clone()).await?).await,
        _ => bail!("there is no such system"),
    }
}
