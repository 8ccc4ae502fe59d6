//! Reads the stores directly, and compares them with each other and with what callers heard.

use std::collections::BTreeSet;
use std::fmt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use dtm_tests::broker;
use dtm_tests::rig::Database;
use dtm_tests::server::as_user;
use futures::{StreamExt, TryStreamExt};
use redb::{ReadableDatabase, ReadableTable, TableDefinition};

use crate::place::Place;
use crate::plan::{Kind, Purpose};

const OPENING_BALANCE: i64 = 1_000;

/// The transfers by the outcome that their callers heard.
pub struct Heard {
    pub commits: BTreeSet<String>,
    pub aborts: BTreeSet<String>,
    doubts: BTreeSet<String>,
}

/// What one store holds.
#[derive(Default)]
struct Books {
    transfers: Vec<String>,
    /// The sum of the transfers' amounts, and that of the balances. A listener has neither.
    moved: i64,
    total: i64,
}

impl Heard {
    pub fn read(folder: &Path) -> Self {
        let printed = printed(folder);
        let ids = |word| {
            let lines = printed.lines().filter_map(move |line| line.strip_prefix(word));
            lines.filter_map(|rest: &str| rest.get(..36)).map(Into::into).collect()
        };
        Self { commits: ids("commit "), aborts: ids("abort "), doubts: ids("in-doubt ") }
    }

    /// Runs `meanwhile` again and again until there are more commits. False if `limit` came first.
    pub async fn await_more(folder: &Path, limit: Duration, mut meanwhile: impl FnMut()) -> bool {
        let commits = || printed(folder).lines().filter(|line| line.starts_with("commit ")).count();
        let (start, before) = (Instant::now(), commits());
        loop {
            meanwhile();
            tokio::time::sleep(dtm_tests::ms(50)).await;
            let progressed = commits() > before + 8;
            if progressed || start.elapsed() > limit {
                return progressed;
            }
        }
    }
}

impl fmt::Display for Heard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [commits, aborts, doubts] =
            [&self.commits, &self.aborts, &self.doubts].map(BTreeSet::len);
        write!(f, "{commits} committed, {aborts} aborted, {doubts} in doubt")
    }
}

fn printed(folder: &Path) -> String {
    std::fs::read_to_string(folder.join("printed")).unwrap_or_default()
}

pub async fn all(places: &[Place], accounts: usize, heard: &Heard) -> Result<()> {
    let mut first: Option<BTreeSet<String>> = None;
    for place in places.iter().filter(|place| place.plan.purpose != Purpose::Log) {
        let name = format!("{:?} {:?}", place.plan.purpose, place.plan.kind);
        let books = read(place).await.context(name.clone())?;
        let held = BTreeSet::from_iter(books.transfers.iter().cloned());
        let lost: Vec<_> = heard.commits.difference(&held).collect();
        ensure!(lost.is_empty(), "{name} lacks {} heard commits, such as {}", lost.len(), lost[0]);
        let kept: Vec<_> = heard.aborts.intersection(&held).collect();
        ensure!(kept.is_empty(), "{name} has {} heard aborts, such as {}", kept.len(), kept[0]);
        ensure!(held.len() == books.transfers.len(), "{name} has a transfer twice");
        let odd: Vec<_> =
            first.get_or_insert_with(|| held.clone()).symmetric_difference(&held).collect();
        ensure!(
            odd.is_empty(),
            "{name} and the first store differ in {}, such as {}",
            odd.len(),
            odd[0]
        );
        let change = match place.plan.purpose {
            Purpose::From => -books.moved,
            Purpose::To => books.moved,
            _ => continue,
        };
        let expected = accounts as i64 * OPENING_BALANCE + change;
        ensure!(books.total == expected, "{name} holds {} in all, not {expected}", books.total);
    }
    Ok(())
}

async fn read(place: &Place) -> Result<Books> {
    let (url, path) = (&place.url, place.url.split_once(':').unwrap().1);
    let only = |transfers| Ok(Books { transfers, ..Books::default() });
    match place.plan.kind {
        Kind::Postgres | Kind::PostgresPair | Kind::MariaDb => {
            let db = Database { url: url.clone() };
            let prepared = db.prepared("dtm1").await;
            ensure!(prepared.is_empty(), "work is left prepared: {prepared:?}");
            let locking = db.client().await.send("select id from accounts for update nowait").await;
            locking.context("a row is left locked")?;
            let sum = async |of| db.run(&format!("select coalesce(sum{of}")).await[0].parse();
            Ok(Books {
                transfers: db.run("select id from transfers").await,
                moved: sum("(amount), 0) from transfers").await?,
                total: sum("(balance), 0) from accounts").await?,
            })
        }
        Kind::Sqlite => {
            let pool = sqlx::SqlitePool::connect(url).await?;
            let sum = async |sql| sqlx::query_scalar(sql).fetch_one(&pool).await;
            Ok(Books {
                transfers: sqlx::query_scalar("select id from transfers").fetch_all(&pool).await?,
                moved: sum("select sum(amount) from transfers").await?,
                total: sum("select sum(balance) from accounts").await?,
            })
        }
        Kind::Kv => read_kv(path),
        Kind::S3 => unreachable!("its mode has a check of its own"),
        Kind::Nats => {
            let stream = place.jetstream().await.get_stream("transfers").await?;
            let state = stream.cached_info().state.clone();
            let message = |sequence| stream.get_raw_message(sequence);
            let messages = futures::stream::iter(1..=state.last_sequence).map(message).buffered(32);
            only(
                messages
                    .map_ok(|it| String::from_utf8_lossy(&it.payload).into())
                    .try_collect()
                    .await?,
            )
        }
        Kind::Kafka | Kind::RabbitMq => {
            only(broker::bodies(url, broker::read(&as_user(url, "admin"), "transfers").await))
        }
        Kind::Redis => {
            let client = redis::Client::open(as_user(url, "admin"))?;
            let mut connection = client.get_multiplexed_async_connection().await?;
            let mut range = redis::cmd("XRANGE");
            let entries: Vec<(String, [String; 2])> =
                range.arg(&["transfers", "-", "+"]).query_async(&mut connection).await?;
            let held: usize =
                redis::cmd("EXISTS").arg("dtm:v1:marks:held").query_async(&mut connection).await?;
            ensure!(held == 0, "a key is left reserved");
            only(entries.into_iter().map(|(_, [_, id])| id).collect())
        }
        Kind::Files => {
            let spooled = std::fs::read_dir(Path::new(path).join(".dtm/v1/spool"))?.count();
            ensure!(spooled == 0, "work is left in the spool");
            let names =
                std::fs::read_dir(path)?.flatten().map(|it| it.file_name().display().to_string());
            only(names.filter(|name| name != ".dtm").collect())
        }
    }
}

fn read_kv(path: &str) -> Result<Books> {
    let (file, mut books) = (redb::Database::open(path)?, Books::default());
    let data = file.begin_read()?.open_table(TableDefinition::<&[u8], &[u8]>::new("data"))?;
    for pair in data.iter()? {
        let (key, value) = pair?;
        let number: i64 = str::from_utf8(value.value())?.parse()?;
        match str::from_utf8(key.value())?.strip_prefix("transfers/") {
            Some(id) => {
                books.transfers.push(id.into());
                books.moved += number;
            }
            None => books.total += number,
        }
    }
    Ok(books)
}
