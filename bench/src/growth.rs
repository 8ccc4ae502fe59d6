//! What grows with time, and with unfinished work.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use dtm_core::Node;
use dtm_core::rm::Declared;

use crate::noop::{Kind, Noop, declare, join};
use crate::process::memory;

const CLIENTS: usize = 500;

pub async fn growth() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let node = Node::open(folder.path()).await?;
    let a = declare(&node, "a", Kind::Durable).await?;
    let (stuck, txn) = (declare(&node, "stuck", Kind::Stuck).await?, node.begin().await?);
    join(&txn, &[a.clone(), stuck]).await?;
    ensure!(txn.end_no_wait().await?.is_commit());
    let both = [a, declare(&node, "b", Kind::Durable).await?];
    for million in 1..=10 {
        commit(&node, &both, 1_000_000).await?;
        let log = std::fs::metadata(folder.path().join("dtm.log"))?.len() >> 10;
        let (memory, unfinished) = (memory("VmRSS")?, node.unfinished().len());
        println!(
            "{million:>2} million: memory {memory} KiB, log {log} KiB, {unfinished} unfinished"
        );
    }
    Ok(())
}

pub async fn open() -> Result<()> {
    for count in [10_000, 100_000] {
        let folder = tempfile::tempdir()?;
        let brief = Duration::from_millis(1);
        let node = Node::builder().acknowledgement_timeout(brief).shutdown_grace(brief);
        let node = node.open(folder.path()).await?;
        let a = declare(&node, "a", Kind::Durable).await?;
        commit(&node, &[a, declare(&node, "stuck", Kind::Stuck).await?], count).await?;
        node.shutdown().await;
        let mut times = Vec::new();
        for _ in 0..3 {
            let start = Instant::now();
            let node = Node::open(folder.path()).await?;
            times.push(start.elapsed());
            ensure!(node.unfinished().len() == count);
            node.shutdown().await;
        }
        times.sort();
        println!("{count:>6} unfinished: opens in {:.0?}", times[1]);
    }
    Ok(())
}

async fn commit(node: &Node, managers: &[Declared<Noop>; 2], count: usize) -> Result<()> {
    let clients = (0..CLIENTS).map(|_| {
        let (node, managers) = (node.clone(), managers.clone());
        tokio::spawn(async move {
            for _ in 0..count / CLIENTS {
                let txn = node.begin().await?;
                join(&txn, &managers).await?;
                ensure!(txn.end_no_wait().await?.is_commit());
            }
            Ok(())
        })
    });
    futures::future::try_join_all(clients).await?.into_iter().collect()
}
