//! Moves money between two stores. Both change, or neither does.

use dtm_core::{FullText, Node, transactional};
use dtm_rm::kv::Kv;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let node = Node::open(folder.path().join("log")).await?;
    let east = Kv::declare(&node, "east", folder.path().join("east.kv")).await?;
    let west = Kv::declare(&node, "west", folder.path().join("west.kv")).await?;
    node.install();

    add(&east, "ada", 100).await?;
    for amount in [70, 50] {
        match transfer(&east, &west, amount).await {
            Ok(()) => println!("committed a transfer of {amount}"),
            Err(error) => println!("aborted a transfer of {amount}: {}", error.full_text()),
        }
        println!(
            "  ada has {}, bob has {}",
            add(&east, "ada", 0).await?,
            add(&west, "bob", 0).await?
        );
    }
    node.shutdown().await;
    Ok(())
}

#[transactional]
async fn transfer(east: &Kv, west: &Kv, amount: i64) -> anyhow::Result<()> {
    add(west, "bob", amount).await?;
    anyhow::ensure!(add(east, "ada", -amount).await? >= 0, "ada would be overdrawn");
    Ok(())
}

#[transactional] // Joins its caller's transaction, or begins one.
async fn add(bank: &Kv, account: &str, amount: i64) -> anyhow::Result<i64> {
    let txn = dtm_core::current()?;
    let stored = bank.get_for_update(&txn, account).await?.unwrap_or(b"0".into());
    let balance = String::from_utf8(stored)?.parse::<i64>()? + amount;
    bank.put(&txn, account, balance.to_string()).await?;
    Ok(balance)
}
