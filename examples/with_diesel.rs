//! Two orders through Diesel, of which the second is refused and leaves nothing.
//!
//! Run it with `cargo run --features diesel --example with-diesel -- POSTGRES_URL`. For a private
//! server, `scripts/server start postgres DIR` prints such a URL.

use anyhow::{Context, Result, ensure};
use diesel::ExpressionMethods;
use diesel_async::pooled_connection::{AsyncDieselConnectionManager, deadpool::Pool};
use diesel_async::{RunQueryDsl, SimpleAsyncConnection};
use dtm_core::{FullText, Node, current, transactional};
use dtm_rm::diesel::Postgres;
use schema::lines;

mod schema {
    diesel::table! {
        lines (id) {
            id -> Integer,
            item -> Text,
        }
    }
}

#[transactional]
async fn order(shop: &Postgres, item: &str) -> Result<i32> {
    let txn = current()?;
    let mut conn = shop.conn(&txn).await?;
    let insert = diesel::insert_into(lines::table).values(lines::item.eq(item));
    let id = insert.returning(lines::id).get_result(&mut conn).await?;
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
    let shop = Postgres::declare(
        &node,
        "shop",
        Pool::builder(AsyncDieselConnectionManager::new(url)).build()?,
    )
    .await?;
    shop.pool().get().await?.batch_execute(table).await?;
    for item in ["tea", "nails"] {
        println!("{item}: {:?}", order(&shop, item).await.map_err(|error| error.full_text()));
    }
    node.shutdown().await;
    Ok(())
}
