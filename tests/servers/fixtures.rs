//! What each release has stored must keep opening.
//!
//! `tests/fixtures` has one archive for each release that changed a format. The first test here
//! leaves this release's in Cargo's folder for tests, as `fixture.tar.gz`. Never replace an old one.

use std::fs;
use std::path::Path;
use std::process::Command;

use async_nats::jetstream::stream;
use dtm_core::{Completion, Node, Preparation, TxnState, Unsynced, Xid};
use dtm_lock::Mode;
use dtm_net::Link;
use dtm_rm::sqlite::{Options, Sqlite};
use dtm_rm::{files::Files, kv::Kv, nats::Nats, redis::Redis};
use dtm_tests::mock::{Act, Mock, work};
use dtm_tests::rig::Database;
use dtm_tests::server::Server;
use dtm_tests::site::{SECRET, Site};
use dtm_tests::{assert_says, eventually, ms, soon};
use serde_json::{Value, json};

use crate::cluster::{quick, stuck};
use crate::redis::ask;

const IDENTITY: &str = "dtm:v1:marks:identity";

struct Servers {
    redis: Server,
    nats: Server,
    cluster: Database,
}

struct Stores {
    kv: Kv,
    files: Files,
    redis: Redis,
    nats: Nats,
    sqlite: Sqlite,
}

#[tokio::test]
async fn this_release_opens_what_it_writes() {
    let (folder, archive) = (
        tempfile::tempdir().unwrap(),
        Path::new(env!("CARGO_TARGET_TMPDIR")).join("fixture.tar.gz"),
    );
    write(folder.path()).await;
    tar(&["--owner=0", "--group=0", "--numeric-owner", "-czf"], &archive, folder.path());
    open(&archive).await;
}

#[tokio::test]
async fn this_release_opens_what_earlier_ones_wrote() {
    let mut archives =
        Vec::from_iter(fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures")).unwrap());
    archives.retain(|entry| entry.as_ref().unwrap().path().is_file());
    assert!(!archives.is_empty());
    for archive in archives {
        open(&archive.unwrap().path()).await;
    }
}

/// Crashes with every kind of record in the log, and every kind of payload unapplied.
async fn write(folder: &Path) {
    let (servers, root) = (Servers::start().await, Site::new().await);
    let node = Node::builder()
        .log_space(0)
        .acknowledgement_timeout(ms(200))
        .open(folder.join("log"))
        .await
        .unwrap();
    let (stores, mock) = (servers.declare(&node, folder).await, Mock::new("mock").on(&node).await);
    // Only now, since the log would know this server by the stream, and be refused on any other.
    servers.make_stream().await;
    Link::builder().secret(SECRET).listen(&node, "127.0.0.1:0").await.unwrap();
    let txn = node.begin().await.unwrap();
    stores.kv.put(&txn, "old", "kept").await.unwrap();
    work(&txn, &[&mock]).await;
    mock.next("commit", Act::Missing);
    txn.commit().await.unwrap();
    let txn = node.begin().await.unwrap();
    let token = txn.add_branch_for("elsewhere").unwrap();
    node.admin().abort(txn.id()).await.unwrap();

    let txn = node.transaction().class("staged").import("foreign").await.unwrap();
    stores.kv.put(&txn, "new", "staged").await.unwrap();
    stores.files.write(&txn, "a/file", "staged").await.unwrap();
    stores.redis.increment(&txn, "n", 7).await.unwrap();
    stores.nats.publish(&txn, "fixture", "staged").await.unwrap();
    assert!(matches!(txn.prepare().await, Preparation::Prepared(_)));

    let above = root.node.begin().await.unwrap();
    let branch = node.start_branch::<Unsynced>(above.add_branch().unwrap()).await.unwrap();
    work(&branch, &[&mock]).await;
    branch.leave();
    work(&above, &[&root.store]).await;
    let (below, _vote) = (above.id(), root.store.hold("prepare"));
    tokio::spawn(above.end());
    eventually!(node.find(below).unwrap().state == TxnState::Prepared);

    let txn = node.begin().await.unwrap();
    crate::sqlite::send(&stores.sqlite, &txn, "create table decided (x)").await.unwrap();
    work(&txn, &[&mock]).await;
    let (decided, _held) = (txn.id(), mock.hold("commit"));
    assert!(txn.end_no_wait().await.unwrap().is_commit());
    dtm_core::testing::crash(&node);
    stores.sqlite.pool().close().await;

    let (member, mocks) =
        (quick().open(&servers.cluster.url).await.unwrap(), [Mock::new("a"), Mock::new("b")]);
    stuck(member.node(), &mocks).await;
    let _held = member.locks().lock("held", Mode::EX).await.unwrap();
    // In one statement, since the member goes on writing.
    let tables = ["dtm_logs", "dtm_records", "dtm_locks"]
        .map(|table| format!("'{table}', (select json_agg({table})::text from {table})"));
    let rows =
        servers.cluster.run(&format!("select json_build_object({})", tables.join(", "))).await;
    let rows: Value = serde_json::from_str(&rows[0]).unwrap();
    let facts = json!({
        "token": token, "below": below, "decided": decided, "prepared": mock.store().prepared.clone(),
        "redis": ask::<String>(&servers.redis.url, &format!("get {IDENTITY}")).await,
        "schema": include_str!("../../dtm-cluster/src/schema.sql"), "rows": rows,
    });
    fs::write(folder.join("facts.json"), facts.to_string()).unwrap();
}

async fn open(archive: &Path) {
    let (folder, servers) = (tempfile::tempdir().unwrap(), Servers::start().await);
    tar(&["-xzf"], archive, folder.path());
    let facts: Value =
        serde_json::from_slice(&fs::read(folder.path().join("facts.json")).unwrap()).unwrap();
    let (text, mock) = (|value: &Value| value.as_str().unwrap().to_owned(), Mock::new("mock"));
    ask::<()>(&servers.redis.url, &format!("set {IDENTITY} {}", text(&facts["redis"]))).await;
    mock.store().prepared = facts["prepared"].as_array().unwrap().iter().map(text).collect();
    assert!(
        mock.store().prepared.iter().all(|xid| xid.parse::<Xid>().unwrap().to_string() == *xid)
    );

    // With no link, it contacts none of the addresses that the log has.
    let node = Node::open(folder.path().join("log")).await.unwrap();
    mock.on(&node).await;
    servers.make_stream().await;
    let stores = servers.declare(&node, folder.path()).await;
    assert!(mock.has(text(&facts["decided"]).parse().unwrap()));
    assert_eq!((node.damage().len(), node.admin().repairs().len()), (1, 1));
    let below = node.find(text(&facts["below"]).parse().unwrap()).unwrap();
    assert!(below.state == TxnState::Prepared && below.superior.is_some());
    assert_eq!(node.find_prepared("foreign").unwrap().commit().await.unwrap(), Completion::AsTold);
    let txn = node.begin().await.unwrap();
    let pairs = [("new", "staged"), ("old", "kept")].map(|(key, value)| (key.into(), value.into()));
    assert_eq!(stores.kv.scan(&txn, "").await.unwrap(), pairs);
    assert_eq!(fs::read(folder.path().join("files/a/file")).unwrap(), b"staged");
    assert_eq!(ask::<i64>(&servers.redis.url, "get n").await, 7);
    assert_eq!(
        crate::nats::messages(&stores.nats.context().get_stream("fixture").await.unwrap()).await,
        ["staged"]
    );
    // It is refused for its name, which is checked only once its proof has held.
    let refused = Site::new()
        .await
        .node
        .start_branch::<Unsynced>(text(&facts["token"]).parse().unwrap())
        .await;
    assert_says!(refused.unwrap_err(), "for the node `elsewhere`");

    servers.cluster.run(&text(&facts["schema"])).await;
    for (table, rows) in facts["rows"].as_object().unwrap() {
        servers
            .cluster
            .run(&format!(
                "insert into {table} select * from json_populate_recordset(null::{table}, '{}')",
                text(rows)
            ))
            .await;
    }
    let (heir, b) = (quick().open(&servers.cluster.url).await.unwrap(), Mock::new("b"));
    assert_eq!(heir.resources().await.unwrap()[0].holders[0].granted, Some(Mode::EX));
    let _stores = (Mock::new("a").on(heir.node()).await, b.on(heir.node()).await);
    eventually!(b.store().payloads == [b"staged"]);
    drop(soon(heir.locks().lock("held", Mode::EX)).await.unwrap());
}

impl Servers {
    async fn start() -> Self {
        let (redis, nats, cluster) = tokio::join!(
            Server::start("redis", &[]),
            Server::start("nats", &[]),
            Database::new("postgres")
        );
        Self { redis, nats, cluster }
    }

    async fn make_stream(&self) {
        let context = crate::nats::connect(&self.nats.url, "admin").await;
        context.create_stream(stream::Config::from("fixture")).await.unwrap();
    }

    async fn declare(&self, node: &Node, folder: &Path) -> Stores {
        let context = crate::nats::connect(&self.nats.url, "admin").await;
        let pool = dtm_tests::rig::pool(&format!("sqlite:{}/sqlite?mode=rwc", folder.display()), 1);
        Stores {
            kv: Kv::declare(node, "kv", folder.join("kv")).await.unwrap(),
            files: Files::declare(node, "files", folder.join("files")).await.unwrap(),
            redis: Redis::declare(node, "redis", crate::redis::connect(&self.redis.url).await)
                .await
                .unwrap(),
            nats: Nats::declare(node, "nats", context).await.unwrap(),
            sqlite: Sqlite::declare_with(
                node,
                "sqlite",
                pool,
                Options::new().create_marker_table(),
            )
            .await
            .unwrap(),
        }
    }
}

pub fn tar(flags: &[&str], archive: &Path, folder: &Path) {
    assert!(
        Command::new("tar")
            .args(flags)
            .arg(archive)
            .arg("-C")
            .arg(folder)
            .arg(".")
            .status()
            .unwrap()
            .success()
    );
}
