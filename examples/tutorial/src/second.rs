mod error;
mod kitchen;
mod mail;
#[cfg(test)]
mod tests;

use std::env::var;

use anyhow::Result;
use async_nats::jetstream::{self, stream};
use axum::Router;
use axum::extract::{Path, State};
use axum::routing::{get, post};
use dtm_core::{Node, current, transactional};
use dtm_rm::jobs::{Job, Jobs};
use dtm_rm::nats::Nats;
use dtm_rm::postgres::Postgres;
use error::Error;
use sqlx::PgPool;

#[derive(Clone)]
struct Shop {
    db: Postgres,
    events: Nats,
    mail: Jobs<i32>,
}

#[transactional(retries = 3)]
async fn order(State(shop): State<Shop>, Path(cups): Path<i32>) -> Result<String, Error> {
    let insert = sqlx::query_scalar("insert into orders (cups) values ($1) returning id");
    let id: i32 = insert.bind(cups).fetch_one(&shop.db).await?;
    shop.events.publish_json(&current()?, "orders.placed", &id).await?;
    shop.mail.enqueue(&current()?, Job::new(id)).await?;
    if cups < 1 {
        return Err(Error::Refused("order at least one cup\n"));
    }
    Ok(format!("order {id}\n"))
}

async fn totals(State(shop): State<Shop>) -> Result<String, Error> {
    let sums = "select count(*), coalesce(sum(cups), 0), coalesce(sum(mails), 0), \
                coalesce(sum(brews), 0) from orders";
    let (orders, cups, mails, brews): (i64, i64, i64, i64) =
        sqlx::query_as(sums).fetch_one(shop.db.pool()).await?;
    let events = shop.events.context().get_stream("ORDERS").await?.cached_info().state.messages;
    Ok(format!("{orders} orders, {cups} cups, {events} events, {mails} mails, {brews} brews\n"))
}

impl Shop {
    async fn open(node: &Node, pool: PgPool) -> Result<Self> {
        let db = Postgres::declare(node, "db", pool).await?;
        let table = "create table if not exists orders (id serial primary key, cups int, \
                     mails int default 0, brews int default 0)";
        sqlx::raw_sql(table).execute(db.pool()).await?;

        let jetstream = jetstream::new(async_nats::connect(var("NATS_URL")?).await?);
        let (name, subjects) = ("ORDERS".into(), vec!["orders.>".into()]);
        // After a crash, an event may be sent again. The stream drops repeats for this long.
        let duplicate_window = std::time::Duration::from_secs(24 * 3600);
        let config = stream::Config { name, subjects, duplicate_window, ..Default::default() };
        // NATS may refuse once, if another replica or test is making the stream at this moment.
        if jetstream.create_stream(config.clone()).await.is_err() {
            jetstream.create_stream(config).await?;
        }
        let events = Nats::declare(node, "events", jetstream).await?;
        let mail = db.jobs("mail").await?;
        Ok(Self { db, events, mail })
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    tracing_subscriber::fmt::init();
    let node = Node::new("shop");
    node.install();
    let shop = Shop::open(&node, PgPool::connect(&var("DATABASE_URL")?).await?).await?;

    let routes = Router::new().route("/orders/{cups}", post(order));
    let routes = routes.route("/totals", get(totals)).with_state(shop.clone());
    let listener = tokio::net::TcpListener::bind(var("SHOP")?).await?;
    tokio::select! {
        ended = axum::serve(listener, routes) => Ok(ended?),
        ended = mail::work(&shop) => ended,
        ended = kitchen::work(&node, &shop) => ended,
    }
}
