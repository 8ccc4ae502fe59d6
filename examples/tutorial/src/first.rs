use std::env::var;

use anyhow::Result;
use async_nats::jetstream::{self, stream};
use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use dtm_core::{FullText, Node, current, transactional};
use dtm_rm::nats::Nats;
use dtm_rm::postgres::Postgres;
use sqlx::PgPool;

#[derive(Clone)]
struct Shop {
    orders: Postgres,
    events: Nats,
}

#[derive(Debug)]
enum Error {
    Refused(&'static str),
    Internal(anyhow::Error),
}

#[transactional(retries = 3)]
async fn order(State(shop): State<Shop>, Path(cups): Path<i32>) -> Result<String, Error> {
    let insert = sqlx::query_scalar("insert into orders (cups) values ($1) returning id");
    let id: i32 = insert.bind(cups).fetch_one(&shop.orders).await?;
    shop.events.publish(&current()?, "orders.placed", id.to_string()).await?;
    if cups < 1 {
        return Err(Error::Refused("order at least one cup\n"));
    }
    Ok(format!("order {id}\n"))
}

async fn totals(State(shop): State<Shop>) -> Result<String, Error> {
    let count = sqlx::query_as("select count(*), coalesce(sum(cups), 0) from orders");
    let (orders, cups): (i64, i64) = count.fetch_one(shop.orders.pool()).await?;
    let events = shop.events.context().get_stream("ORDERS").await?.cached_info().state.messages;
    Ok(format!("{orders} orders, {events} events, {cups} cups\n"))
}

impl Shop {
    async fn open(node: &Node, pool: PgPool) -> Result<Self> {
        // This comes before any migration, which would wait for the locks of work that a crash has left.
        let orders = Postgres::declare(node, "orders", pool).await?;
        let table = "create table if not exists orders (id serial primary key, cups int not null)";
        sqlx::raw_sql(table).execute(orders.pool()).await?;
        let jetstream = jetstream::new(async_nats::connect(var("NATS_URL")?).await?);
        let (name, subjects) = ("ORDERS".into(), vec!["orders.>".into()]);
        // After a crash, an event may be sent again. The stream drops repeats for this long.
        let duplicate_window = std::time::Duration::from_secs(24 * 3600);
        let config = stream::Config { name, subjects, duplicate_window, ..Default::default() };
        // NATS may refuse once, if another replica or test is making the stream at this moment.
        if jetstream.create_stream(config.clone()).await.is_err() {
            jetstream.create_stream(config).await?;
        }
        Ok(Self { orders, events: Nats::declare(node, "events", jetstream).await? })
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    tracing_subscriber::fmt::init();
    let node = Node::builder().name("shop").open("shop-log").await?;
    node.install();
    let shop = Shop::open(&node, PgPool::connect(&var("DATABASE_URL")?).await?).await?;

    let routes = Router::new().route("/orders/{cups}", post(order)).route("/totals", get(totals));
    let listener = tokio::net::TcpListener::bind(var("SHOP")?).await?;
    Ok(axum::serve(listener, routes.with_state(shop)).await?)
}

impl<E: Into<anyhow::Error>> From<E> for Error {
    fn from(error: E) -> Self {
        Self::Internal(error.into())
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        match self {
            Self::Refused(why) => (StatusCode::UNPROCESSABLE_ENTITY, why).into_response(),
            Self::Internal(error) => {
                eprintln!("{}", error.full_text());
                StatusCode::INTERNAL_SERVER_ERROR.into_response()
            }
        }
    }
}
