//! What a transaction costs when it does next to nothing.

use std::time::Instant;

use anyhow::Result;
use dtm_core::Node;

use crate::noop::{Kind, declare, join};
use crate::process::memory;

const ROUNDS: u32 = 300_000;

pub async fn run(open: usize) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let node = Node::open(folder.path()).await?;
    let (volatile, mut idle) =
        ([declare(&node, "a", Kind::Volatile).await?], Vec::with_capacity(open));
    let before = memory("VmRSS")?;
    for _ in 0..open {
        let txn = node.begin().await?;
        join(&txn, &volatile).await?;
        idle.push(txn);
    }
    let bytes = (memory("VmRSS")? - before) * 1024 / open.max(1) as u64;
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    let mut times = Vec::new();
    for _ in 0..5 {
        let start = Instant::now();
        for _ in 0..ROUNDS {
            let txn = node.begin().await?;
            join(&txn, &volatile).await?;
            txn.commit().await?;
        }
        times.push(start.elapsed() / ROUNDS);
    }
    times.sort();
    println!("{open:>7} open: {bytes} bytes each; a volatile transaction takes {:.2?}", times[2]);
    Ok(())
}
