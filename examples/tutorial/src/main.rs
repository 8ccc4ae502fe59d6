use std::env::var;
use std::sync::LazyLock;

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
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};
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

    dtm_net::Link::builder().secret(var("DTM_SECRET")?).listen(&node, var("SHOP_LINK")?).await?;
    let routes = Router::new().route("/orders/{cups}", post(order_and_take));
    let routes = routes.route("/totals", get(totals));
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

#[transactional(retries = 3)]
async fn order_and_take(shop: State<Shop>, Path(cups): Path<i32>) -> Result<String, Error> {
    let receipt = order(shop, Path(cups)).await?;
    take_from_stock(cups).await?;
    Ok(receipt)
}

async fn take_from_stock(cups: i32) -> Result<(), Error> {
    static CLIENT: LazyLock<ClientWithMiddleware> = LazyLock::new(|| {
        let client = reqwest::Client::builder().redirect(dtm_net::redirect_policy()).no_proxy();
        let client = client.build().expect("its settings are valid");
        let layer = dtm_net::ClientLayer::new().hosts(var("STOCK").ok());
        ClientBuilder::new(client).with(layer.expect("STOCK names a host")).build()
    });
    let reply = CLIENT.post(format!("http://{}/take/{cups}", var("STOCK")?)).send().await?;
    if reply.status() == StatusCode::CONFLICT {
        return Err(Error::Refused("we have too few cups\n"));
    }
    reply.error_for_status()?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use dtm_core::AbortKind;
    use dtm_core::testing::TestNode;

    use super::*;

    #[sqlx::test(migrations = false)]
    async fn an_order_is_announced(pool: PgPool) -> Result<()> {
        let node = TestNode::start().await?;
        let shop = Shop::open(&node, pool).await?;
        let test = async {
            order(State(shop.clone()), Path(2)).await.expect("it is taken");
            let events = shop.events.pending(&current()?).await?;
            assert_eq!(events[0].destination, "orders.placed");
            Ok(())
        };
        node.rolled_back(test).await?
    }

    #[sqlx::test(migrations = false)]
    async fn a_failed_commit_leaves_no_order(pool: PgPool) -> Result<()> {
        let node = TestNode::start().await?;
        let shop = Shop::open(&node, pool.clone()).await?;
        node.abort_next_commit(AbortKind::CommFail);
        assert!(order(State(shop), Path(2)).await.is_err());
        assert!(sqlx::query("select from orders").fetch_all(&pool).await?.is_empty());
        Ok(())
    }
}
