//! How long the node takes to act by itself.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use dtm_cluster::Cluster;
use dtm_core::{Node, Unsynced};
use dtm_net::Link;
use dtm_rm::postgres::Postgres;
use tokio::sync::Barrier;

use crate::compare::reset;
use crate::works::{pool, update, urls};

const ROUNDS: usize = 9;

pub async fn run() -> Result<()> {
    reset().await?;
    let (folder, [a, b]) = (tempfile::tempdir()?, urls()?);
    let node = Node::open(folder.path()).await?;
    cycles("one node", [&node, &node]).await?;
    let members = [Cluster::open(&a).await?, Cluster::open(&a).await?];
    for member in &members {
        Link::builder()
            .secret("a secret for the benchmark")
            .listen(member.node(), "127.0.0.1:0")
            .await?;
    }
    cycles("two services", [members[0].node(), members[1].node()]).await?;

    let mut times = Vec::new();
    for _ in 0..3 {
        // A member whose runtime is dropped goes as silent as one that is killed.
        let (a, b) = (a.clone(), b.clone());
        let dying = std::thread::spawn(move || {
            tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
                let cluster = Cluster::open(a).await?;
                Postgres::declare(cluster.node(), "b", pool(&b, 1)?).await?;
                anyhow::Ok(cluster.node().log_id())
            })
        });
        let log = dying.join().map_err(|_| anyhow::anyhow!("it panicked"))??;
        let start = Instant::now();
        while members[0].node().members().await?.iter().any(|it| it.log == log && !it.retired) {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        times.push(start.elapsed());
    }
    show("a dead member's log is finished", times);
    Ok(())
}

/// Two transactions each take a row in one server, and then want the other's.
async fn cycles(what: &str, nodes: [&Node; 2]) -> Result<()> {
    let (mut stores, mut times, both) = (Vec::new(), Vec::new(), Barrier::new(2));
    for ((node, name), url) in nodes.iter().zip(["a", "b"]).zip(urls()?) {
        stores.push(Postgres::declare(node, name, pool(&url, 2)?).await?);
    }
    let one = async |first: usize| {
        let txn = nodes[first].begin().await?;
        update(&stores[first], &txn, 0).await?;
        let branch = nodes[1 - first].start_branch::<Unsynced>(txn.add_branch()?).await?;
        both.wait().await;
        let start = Instant::now();
        let _ = update(&stores[1 - first], &branch, 0).await;
        branch.leave();
        anyhow::Ok((start.elapsed(), txn.end().await?.is_commit()))
    };
    for _ in 0..ROUNDS {
        let (first, second) = tokio::try_join!(one(0), one(1))?;
        ensure!(first.1 != second.1, "not exactly one has committed");
        times.push(first.0.max(second.0));
    }
    show(&format!("a deadlock over two servers and {what} is broken"), times);
    Ok(())
}

fn show(what: &str, mut times: Vec<Duration>) {
    times.sort();
    println!(
        "{what} in {:.2?}; the longest of {} took {:.2?}",
        times[times.len() / 2],
        times.len(),
        times[times.len() - 1]
    );
}
