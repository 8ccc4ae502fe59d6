//! Sells tea: the order goes to PostgreSQL and the count to Berkeley DB, both or neither.
//!
//! Run it with `cargo run -p dtm-xa-example -- FOLDER POSTGRES_URL`. It needs Berkeley DB's headers,
//! which `scripts/need libdb` installs. `scripts/server start postgres DIR` prints such a URL.

use anyhow::{Result, bail};
use dtm_core::{FullText, Node, current, transactional};
use dtm_rm::postgres::Postgres;
use dtm_xa::Xa;
use dtm_xa_example::Table;

#[transactional(retries = 5)]
async fn sell(counts: &Xa<Table>, orders: &Postgres, cups: i64) -> Result<()> {
    counts.run(&current()?, move |table| table.put("sold", table.get("sold")? + cups)).await??;
    sqlx::query("insert into tea_orders values ($1)").bind(cups).execute(orders).await?;
    Ok(())
}

#[transactional]
async fn totals(counts: &Xa<Table>, orders: &Postgres) -> Result<(i64, i64)> {
    let counted = counts.run(&current()?, |table| table.get("sold")).await??;
    let sum = sqlx::query_scalar("select coalesce(sum(cups), 0)::bigint from tea_orders");
    Ok((counted, sum.fetch_one(orders).await?))
}

#[tokio::main]
async fn main() -> Result<()> {
    let [_, folder, url] = &Vec::from_iter(std::env::args())[..] else {
        bail!("give a folder for Berkeley DB and the log, and the URL of a PostgreSQL database");
    };
    let node = Node::open(format!("{folder}/log")).await?;
    node.install();
    let pool = sqlx::PgPool::connect(url).await?;
    let table = "create table if not exists tea_orders (cups bigint check (cups < 10))";
    sqlx::raw_sql(table).execute(&pool).await?;
    let orders = Postgres::declare(&node, "orders", pool).await?;
    let counts = dtm_xa_example::declare(&node, folder).await?;

    for cups in [2, 50, 3] {
        match sell(&counts, &orders, cups).await {
            Ok(()) => println!("sold {cups}"),
            Err(error) => println!("did not sell {cups}: {}", error.full_text()),
        }
    }
    let (counted, ordered) = totals(&counts, &orders).await?;
    println!("Berkeley DB counts {counted}, and PostgreSQL has orders for {ordered}");
    node.shutdown().await;
    Ok(())
}
