//! Two orders through SeaORM, of which the second is refused and leaves nothing.
//!
//! Run it with `cargo run --features sea-orm --example with-sea-orm -- POSTGRES_URL`. For a private
//! server, `scripts/server start postgres DIR` prints such a URL.

use anyhow::{Context, Result, ensure};
use dtm_core::{FullText, Node, transactional};
use dtm_rm::postgres::Postgres;
use sea_orm::{ActiveModelTrait, ConnectionTrait, Database, Set};

mod line {
    use sea_orm::entity::prelude::*;

    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(table_name = "lines")]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i32,
        pub item: String,
    }

    #[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
    pub enum Relation {}

    impl ActiveModelBehavior for ActiveModel {}
}

#[transactional]
async fn order(shop: &Postgres, item: &str) -> Result<i32> {
    let id =
        line::ActiveModel { item: Set(item.into()), ..Default::default() }.insert(shop).await?.id;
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
    let db = Database::connect(url).await?;
    db.execute_unprepared(table).await?;
    let shop = Postgres::declare(&node, "shop", db.get_postgres_connection_pool().clone()).await?;
    for item in ["tea", "nails"] {
        println!("{item}: {:?}", order(&shop, item).await.map_err(|error| error.full_text()));
    }
    node.shutdown().await;
    Ok(())
}
