//! Draining a backlog, in a new process that does nothing else.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use dtm_core::Node;
use futures::future::try_join_all;
use sqlx::{Connection, Executor, PgConnection, query, query_scalar};

use super::Replica;
use super::broker::Broker;
use crate::compare::reset;
use crate::measure::Case;
use crate::process::memory;
use crate::works::urls;

const CLIENTS: usize = 16;
/// So many transactions are committed. The rest of the backlog are copies of their rows.
const COMMITTED: u32 = 10_000;
const BODY: [u8; 100] = [b'.'; 100];
/// Each copy has transactions of its own, which follow those of the copy before.
const COPY: &str = "insert into dtm_outbox_v1 (queue, lane, txn, created, xact, follows, body) \
    select queue, lane, lpad(to_hex(copy), 8, '0') || substr(txn, 9), created, \
    xact + copy * 1000000::int8, follows, body \
    from dtm_outbox_v1, generate_series(1, $1::int4) as copy order by copy, id limit $2";

#[derive(Args)]
pub struct Options {
    /// The size of each backlog, in messages.
    #[arg(default_values_t = [100_000, 1_000_000])]
    #[arg(value_parser = clap::value_parser!(u32).range(i64::from(COMMITTED)..))]
    messages: Vec<u32>,
    /// Only this work.
    #[arg(long, default_values = ["outbox", "outbox-kafka"], value_parser = ["outbox", "outbox-kafka"])]
    work: Vec<String>,
}

pub async fn run(options: &Options) -> Result<()> {
    println!("| Work | Messages | A second | Peak MiB |\n|---|--:|--:|--:|");
    for work in &options.work {
        for &messages in &options.messages {
            let name = format!("backlog{:x}", fastrand::u64(..));
            let broker = Broker::connect(work, name).await?;
            broker.make().await?;
            fill(work, &broker, messages).await?;
            let mut drain = Command::new(std::env::current_exe()?);
            ensure!(drain.args(["drain", work, &broker.name]).status()?.success(), "it failed");
            let count = broker.count().await?;
            ensure!(count >= messages.into(), "the broker has only {count} messages");
        }
    }
    Ok(())
}

/// The time counts from the first batch's end, so that a small backlog does not pay for the start.
pub async fn drain(work: &str, name: String) -> Result<()> {
    let mut db = PgConnection::connect(&urls()?[0]).await?;
    let count = query_scalar("select count(*) from dtm_outbox_v1");
    let messages: i64 = count.fetch_one(&mut db).await?;
    let mut first_id = async || {
        let first = query_scalar("select min(id) from dtm_outbox_v1").fetch_one(&mut db).await;
        first.map(|id: Option<i64>| id.unwrap_or(i64::MAX))
    };
    let (first, node) = (first_id().await?, Node::new(&name));
    let (case, broker) = (Case::new(work, CLIENTS, "dtm"), Broker::connect(work, name).await?);
    let replica = Replica::start(node, &case, broker).await?;
    let mut sent = 0;
    while sent == 0 {
        tokio::time::sleep(Duration::from_millis(5)).await;
        sent = first_id().await? - first;
    }
    let start = Instant::now();
    replica.node.outboxes_emptied().await?;
    let rate = (messages - sent).max(0) as f64 / start.elapsed().as_secs_f64();
    println!("| `{work}` | {messages} | {rate:.0} | {:.1} |", memory("VmHWM")? as f64 / 1024.0);
    Ok(())
}

/// Nothing is relayed meanwhile, since another replica seems to have the lease.
async fn fill(work: &str, broker: &Broker, messages: u32) -> Result<()> {
    reset().await?;
    let node = Node::builder().shutdown_grace(Duration::from_millis(1)).without_log(&broker.name);
    let replica = &Replica::start(node, &Case::new(work, CLIENTS, "dtm"), broker.clone()).await?;
    let mut db = PgConnection::connect(&urls()?[0]).await?;
    db.execute("update dtm_relays_v1 set holder = 'bench', expires = 9e18").await?;
    let client = |row| async move {
        for _ in 0..COMMITTED as usize / CLIENTS {
            replica.write(row, &BODY).await?;
        }
        anyhow::Ok(())
    };
    try_join_all((0..CLIENTS as i32).map(client)).await?;
    replica.node.shutdown().await;
    let copy =
        query(COPY).bind(i64::from(messages / COMMITTED)).bind(i64::from(messages - COMMITTED));
    copy.execute(&mut db).await?;
    db.execute("update dtm_relays_v1 set expires = 0; checkpoint").await?;
    Ok(())
}
