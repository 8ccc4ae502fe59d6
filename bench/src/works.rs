//! Each kind of work under dtm, through its public API. The log goes in the
//! current folder.

use anyhow::{Context, Result, bail};
use deadpool_postgres::tokio_postgres::NoTls;
use dtm_cluster::Cluster;
use dtm_core::{Node, TxnRef, Unsynced};
use dtm_net::Link;
use dtm_rm::postgres::{Options, Postgres};
use dtm_rm::tokio_postgres;
use sqlx::PgPool;
use sqlx::postgres::PgPoolOptions;

use crate::measure::{Case, measure};
use crate::noop::{Kind, declare, join};
use crate::{bare, consume, jobs, limit, outbox};

pub const UPDATE: &str = "update bench set n = n + 1 where id = $1";

pub fn url(variable: &str) -> Result<String> {
    std::env::var(variable).context("use scripts/bench, which starts the servers")
}

/// Both are the same if no work needs two servers.
pub fn urls() -> Result<[String; 2]> {
    Ok([url("DTM_BENCH_A")?, url("DTM_BENCH_B")?])
}

/// It does not test a connection before each use, as `docs/performance.md` advises.
pub fn pool(url: &str, size: usize) -> Result<PgPool> {
    Ok(PgPoolOptions::new()
        .max_connections(size as u32)
        .test_before_acquire(false)
        .connect_lazy(url)?)
}

pub fn options(case: &Case) -> Options {
    match case.system.starts_with("dtm-reuse") {
        true => Options::new().reuse_connections(),
        false => Options::new(),
    }
}

pub async fn run(case: &Case) -> Result<()> {
    match (&*case.work, &*case.system) {
        (work, _) if work.starts_with("outbox") => outbox::run(case).await,
        ("consume" | "consume-quick", "dtm" | "by-hand") => consume::run(case).await,
        ("jobs" | "jobs-drain", "dtm") | ("jobs", jobs::MILLION) => jobs::run(case).await,
        (_, "limit") => limit::run(case).await,
        ("postgres" | "postgres-far" | "decider" | "one-store", "bare") => bare::run(case).await,
        ("noop", "dtm") => noop(case, Node::open("log").await?).await,
        ("noop-shared-log", "dtm") => {
            noop(case, Cluster::open(&urls()?[0]).await?.node().clone()).await
        }
        (
            "postgres" | "postgres-far" | "decider" | "one-store",
            "dtm" | "dtm-conn" | "dtm-reuse" | "dtm-reuse-conn",
        ) => postgres(case, Node::open("log").await?).await,
        ("postgres" | "postgres-far" | "decider", "dtm-tokio-postgres") => pipelined(case).await,
        ("postgres-shared-log", "dtm") => {
            postgres(case, Cluster::open(&urls()?[0]).await?.node().clone()).await
        }
        ("two-services", "dtm") => services(case).await,
        _ => bail!("there is no such work for that system"),
    }
}

async fn noop(case: &Case, node: Node) -> Result<()> {
    let both =
        [declare(&node, "a", Kind::Durable).await?, declare(&node, "b", Kind::Durable).await?];
    measure(case, |_, mut lap| {
        let (node, both) = (node.clone(), both.clone());
        async move {
            loop {
                lap.next().await;
                let txn = node.begin().await?;
                join(&txn, &both).await?;
                txn.commit().await?;
            }
        }
    })
    .await
}

async fn postgres(case: &Case, node: Node) -> Result<()> {
    let [a, b] = urls()?;
    let options = options(case);
    let first = match &*case.work {
        "decider" => options.clone().decider(),
        _ => options.clone(),
    };
    let mut stores =
        vec![Postgres::declare_with(&node, "a", pool(&a, case.clients)?, first).await?];
    if case.work != "one-store" {
        stores.push(Postgres::declare_with(&node, "b", pool(&b, case.clients)?, options).await?);
    }
    measure(case, |row, mut lap| {
        let (node, stores) = (node.clone(), stores.clone());
        let lends = case.system.ends_with("-conn");
        async move {
            loop {
                lap.next().await;
                let txn = node.begin().await?;
                for store in &stores {
                    if lends {
                        let mut conn = store.conn(&txn).await?;
                        sqlx::query(UPDATE).bind(row).execute(&mut *conn).await?;
                    } else {
                        update(store, &txn, row).await?;
                    }
                }
                txn.commit().await?;
            }
        }
    })
    .await
}

async fn pipelined(case: &Case) -> Result<()> {
    let (node, mut stores) = (Node::open("log").await?, Vec::new());
    for (name, url) in ["a", "b"].into_iter().zip(urls()?) {
        let manager = deadpool_postgres::Manager::new(url.parse()?, NoTls);
        let pool = deadpool_postgres::Pool::builder(manager).max_size(case.clients).build()?;
        let options = match (name, &*case.work) {
            ("a", "decider") => Options::new().decider(),
            _ => Options::new(),
        };
        stores.push(tokio_postgres::Postgres::declare_with(&node, name, pool, options).await?);
    }
    measure(case, |row, mut lap| {
        let (node, stores) = (node.clone(), stores.clone());
        async move {
            loop {
                lap.next().await;
                let txn = node.begin().await?;
                for store in &stores {
                    let client = store.on(&txn);
                    client.execute(&client.prepare_cached(UPDATE).await?, &[&row]).await?;
                }
                txn.commit().await?;
            }
        }
    })
    .await
}

/// Two nodes with real links. The application's own call between them is left out.
async fn services(case: &Case) -> Result<()> {
    let mut services = Vec::new();
    for (name, url) in ["a", "b"].into_iter().zip(urls()?) {
        let node = Node::open(name).await?;
        Link::builder().secret("a secret for the benchmark").listen(&node, "127.0.0.1:0").await?;
        services.push((Postgres::declare(&node, name, pool(&url, case.clients)?).await?, node));
    }
    measure(case, |row, mut lap| {
        let ((a, root), (b, other)) = (services[0].clone(), services[1].clone());
        async move {
            loop {
                lap.next().await;
                let txn = root.begin().await?;
                update(&a, &txn, row).await?;
                let branch =
                    other.start_branch::<Unsynced>(txn.add_branch()?.to_string().parse()?).await?;
                update(&b, &branch, row).await?;
                branch.leave();
                txn.commit().await?;
            }
        }
    })
    .await
}

pub async fn update(store: &Postgres, txn: &TxnRef, row: i32) -> Result<()> {
    sqlx::query(UPDATE).bind(row).execute(store.on(txn)).await?;
    Ok(())
}
