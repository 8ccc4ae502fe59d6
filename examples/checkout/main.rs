//! A checkout writes an order, a receipt in object storage, a card hold, an event and a mail, or none.
//!
//! Run it with `cargo run --features servers --example checkout -- POSTGRES_URL NATS_URL FOLDER`. For
//! private servers, `scripts/server start postgres DIR` and `scripts/server start nats DIR` print such URLs.

#[path = "../clients.rs"]
#[allow(dead_code, reason = "it has no use for Kafka")]
mod clients;
mod providers;

use anyhow::{Result, ensure};
use async_nats::jetstream::{self, stream};
use clap::Parser;
use dtm_core::{BoxError, Node, current, transactional};
use dtm_rm::jobs::{Job, Jobs, Running, Worker};
use dtm_rm::objects::{Bucket, Objects};
use dtm_rm::reservations::{Provider, Reservations};
use dtm_rm::{nats::Nats, postgres::Postgres};
use object_store::{aws::AmazonS3Builder, local::LocalFileSystem};

struct Shop {
    db: Postgres,
    receipts: Objects,
    cards: Reservations<Api>,
    events: Nats,
    mail: Jobs<String>,
}

impl Shop {
    #[transactional]
    async fn check_out(&self, order: String, is_in_stock: bool) -> Result<()> {
        let txn = current()?;
        let hold = self.cards.reserve(&txn, order.clone()).await?;
        self.receipts.put(&txn, format!("receipts/{order}"), format!("paid by {hold}")).await?;
        sqlx::query("insert into orders values ($1, $2)")
            .bind(&order)
            .bind(hold)
            .execute(&self.db)
            .await?;
        self.events.publish(&txn, "transfers.paid", order.clone()).await?;
        self.mail.enqueue(&txn, Job::new(order)).await?;
        ensure!(is_in_stock, "it is out of stock");
        Ok(())
    }
}

#[derive(Clone)]
struct Api {
    client: reqwest::Client,
    url: String,
}

impl Provider for Api {
    type Request = String;
    type Hold = String;

    async fn reserve(&self, id: &str, order: &String) -> Result<String, BoxError> {
        self.call("hold", id, order).await
    }

    async fn confirm(&self, _: &str, hold: &String) -> Result<(), BoxError> {
        self.call("capture", hold, "").await.map(drop)
    }

    /// This provider finds a hold by its own id, and also by the idempotency key.
    async fn cancel(&self, id: &str, _: &String, hold: Option<&String>) -> Result<(), BoxError> {
        self.call("void", hold.map_or(id, |hold| hold), "").await.map(drop)
    }
}

impl Api {
    async fn call(&self, verb: &str, key: &str, order: &str) -> Result<String, BoxError> {
        let request = self.client.post(format!("{}/{verb}/{key}", self.url)).body(order.to_owned());
        Ok(request.send().await?.error_for_status()?.text().await?)
    }
}

#[derive(Parser)]
struct Arguments {
    postgres: String,
    nats: String,
    /// A folder, or s3://BUCKET with the usual AWS_ variables.
    bucket: String,
    /// The providers' URL. Without it, stand-ins run in this process.
    #[arg(long)]
    providers: Option<String>,
    /// How many orders each of four customers tries. One in five is out of stock.
    #[arg(long, default_value_t = 5)]
    orders: u64,
}

#[tokio::main]
async fn main() -> Result<()> {
    let Arguments { postgres, nats, bucket, providers, orders } = Arguments::parse();
    tracing_subscriber::fmt()
        .with_max_level(tracing::Level::WARN)
        .with_writer(std::io::stderr)
        .init();
    let url = match providers {
        Some(url) => url,
        None => providers::serve(Default::default()).await?,
    };
    let api = Api { client: reqwest::Client::builder().no_proxy().build()?, url };
    let bucket = match bucket.starts_with("s3://") {
        true => Bucket::new(|retry| {
            AmazonS3Builder::from_env().with_url(&bucket).with_retry(retry).build()
        })?,
        false => Bucket::folder(LocalFileSystem::new_with_prefix(bucket)?),
    };
    let pool = sqlx::PgPool::connect(&postgres).await?;
    sqlx::query("create table if not exists orders (id text primary key, hold text)")
        .execute(&pool)
        .await?;
    let nats = jetstream::new(clients::nats(&nats, Default::default()).await?);
    let (name, subjects) = ("transfers".into(), vec!["transfers.*".into()]);
    nats.get_or_create_stream(stream::Config { name, subjects, ..Default::default() }).await?;

    let node = Node::new("shop");
    node.install();
    let db = Postgres::declare(&node, "db", pool).await?;
    let shop = Shop {
        receipts: db.objects("receipts", bucket).await?,
        cards: db.reservations("cards", api.clone()).await?,
        events: Nats::declare(&node, "events", nats).await?,
        mail: db.jobs("mail").await?,
        db,
    };
    let customer = async || {
        for number in 1..=orders {
            let order = format!("{:036x}", fastrand::u128(..));
            match shop.check_out(order.clone(), number % 5 != 0).await {
                Ok(()) => println!("commit {order}"),
                Err(error) => match error.downcast_ref() {
                    Some(dtm_core::Error::InDoubt(_) | dtm_core::Error::Unknowable(_)) => {
                        println!("in-doubt {order}")
                    }
                    _ => println!("abort {order}: {error:#}"),
                },
            }
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
    };
    let load = async {
        tokio::join!(customer(), customer(), customer(), customer());
        // With no orders, it only works off what other replicas leave.
        if orders > 0 {
            node.shutdown().await;
        }
    };
    let send = async |mail: Running<String>| {
        api.call("mail", &mail.id.to_string(), &mail.body).await.map(drop)
    };
    let worker = Worker::new();
    Ok(tokio::join!(shop.mail.work(&worker, send), load).0?)
}
