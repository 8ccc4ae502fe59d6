//! Two orders through tokio-postgres, of which the second is refused and leaves nothing.
//!
//! Run it with `cargo run --features tokio-postgres --example with-tokio-postgres -- POSTGRES_URL`. For a private
//! server, `scripts/server start postgres DIR` prints such a URL.

use anyhow::{Context, Result, ensure};
use deadpool_postgres::tokio_postgres::NoTls;
use deadpool_postgres::{Manager, Pool};
use dtm_core::{FullText, Node, transactional};
use dtm_rm::tokio_postgres::Postgres;

#[transactional]
async fn order(shop: &Postgres, item: &str) -> Result<i32> {
    let id =
        shop.query_one("insert into lines (item) values ($1) returning id", &[&item]).await?.get(0);
    ensure!(item == "tea", "we sell only tea");
    Ok(id)
}

#[tokio::main]
async fn main() -> Result<()> {
    let url = std::env::args().nth(1).context("give the URL of a PostgreSQL database")?;
    let (folder, table) = (
        tempfile::tempdir()?,
        "create table if not exists lines (id serial primary key, item text not null)",
    );
    let node = Node::open(folder.path()).await?;
    node.install();
    let pool = Pool::builder(Manager::new(url.parse()?, NoTls)).build()?;
    pool.get().await?.batch_execute(table).await?;
    let shop = Postgres::declare(&node, "shop", pool).await?;
    for item in ["tea", "nails"] {
        println!("{item}: {:?}", order(&shop, item).await.map_err(|error| error.full_text()));
    }
    node.shutdown().await;
    Ok(())
}
