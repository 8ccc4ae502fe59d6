//! An order updates a database, invalidates a cache and publishes an event, or does none of it.
//!
//! Run it with `cargo run --features servers --example order -- REDIS_URL NATS_URL`. For private
//! servers, `scripts/server start redis DIR` and `scripts/server start nats DIR` print such URLs.

use anyhow::{Context, Result};
use async_nats::jetstream::{self, stream};
use dtm_core::{FullText, Node, current, transactional};
use dtm_rm::sqlite::Sqlite;
use dtm_rm::{nats::Nats, redis::Cache};

struct Shop {
    db: Sqlite,
    cache: Cache,
    events: Nats,
}

impl Shop {
    #[transactional]
    async fn order(&self, item: &str) -> Result<()> {
        let txn = current()?;
        self.events.publish(&txn, "example.orders", item).await?;
        self.cache.invalidate(&txn, format!("example:stock:{item}")).await?;
        let update = sqlx::query("update stock set n = n - 1 where item = ?").bind(item);
        update.execute(&self.db).await?;
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let url = |place| std::env::args().nth(place).context("usage: order REDIS_URL NATS_URL");
    let redis = redis::Client::open(url(1)?)?;
    let nats = jetstream::new(async_nats::connect(url(2)?).await?);
    let (name, subjects) = ("example".into(), vec!["example.>".into()]);
    let mut stream =
        nats.get_or_create_stream(stream::Config { name, subjects, ..Default::default() }).await?;

    let folder = tempfile::tempdir()?;
    let pool =
        sqlx::SqlitePool::connect(&format!("sqlite:{}/db?mode=rwc", folder.path().display()))
            .await?;
    let schema =
        "create table stock (item text, n int check (n >= 0)); insert into stock values ('tea', 1)";
    sqlx::raw_sql(schema).execute(&pool).await?;

    let node = Node::new("shop");
    node.install();
    let shop = Shop {
        db: Sqlite::declare(&node, "db", pool).await?,
        cache: Cache::declare(&node, "cache", redis).await?,
        events: Nats::declare(&node, "events", nats).await?,
    };
    for _ in 0..2 {
        match shop.order("tea").await {
            Ok(()) => println!("committed an order for the last tea"),
            Err(error) => {
                println!("aborted an order, as there is none left: {}", error.full_text())
            }
        }
        // A commit does not wait for the broker.
        node.outboxes_emptied().await?;
        println!("  events in the stream: {}", stream.info().await?.state.messages);
    }
    node.shutdown().await;
    Ok(())
}
