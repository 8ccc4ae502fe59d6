//! One transaction that reaches one database through several nodes.

use std::process::{Child, Command};

use axum::routing::get;
use dtm_core::{Node, Unsynced, current};
use dtm_net::{ClientLayer, Link, ServerLayer};
use dtm_tests::rig::{Database, Store};
use dtm_tests::server::Server;
use dtm_tests::site::{SECRET, Site, own_address};
use dtm_tests::{aborted, assert_says, eventually, node, soon};

use crate::cluster::quick;

const ADD_ONE: &str = "update t set n = n + 1";

/// nginx, with the settings that the manual gives.
struct Nginx {
    process: Child,
    url: String,
    _folder: tempfile::TempDir,
}

impl Nginx {
    async fn start(replicas: [String; 2]) -> Self {
        let (folder, address) = (tempfile::tempdir().unwrap(), own_address());
        let manual = include_str!("../../docs/services.md").split("```nginx").nth(1).unwrap();
        let taught = manual.split("```").next().unwrap();
        let taught =
            taught.replace("10.0.0.1:8080", &replicas[0]).replace("10.0.0.2:8080", &replicas[1]);
        let taught = taught.replace("listen 80;", &format!("listen {address};"));
        let own = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|it| format!("{it}_temp_path {it};"));
        let settings = format!(
            "daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {} {taught} }}",
            own.concat()
        );
        std::fs::write(folder.path().join("nginx.conf"), settings).unwrap();
        let mut nginx = Command::new("nginx");
        nginx.env("PATH", std::env::var("PATH").unwrap() + ":/usr/sbin");
        nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path());
        let nginx = Self {
            process: nginx.spawn().unwrap(),
            url: format!("http://{address}"),
            _folder: folder,
        };
        eventually!(tokio::net::TcpStream::connect(address).await.is_ok());
        nginx
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}

/// Serves a route that adds one, and answers with its own address and the sum.
async fn replica(site: &Site, db: &Database) -> String {
    let store = Store::declare(&site.node, "db", &db.url, 4).await.unwrap();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let add = get(async move || {
        let sum = store.send(&current().unwrap(), &format!("{ADD_ONE} returning n::text")).await;
        format!("{address} {}", sum.unwrap()[0])
    });
    let routes = axum::Router::new().route("/", add).layer(ServerLayer::new(&site.node));
    tokio::spawn(axum::serve(listener, routes).into_future());
    address.to_string()
}

#[tokio::test]
async fn nginx_keeps_each_transaction_on_one_replica() {
    let (db, caller) = (Database::new("postgres").await, Site::new().await);
    db.run("insert into t values (1, 0)").await;
    let sites = [Site::new().await, Site::new().await];
    let nginx = Nginx::start([replica(&sites[0], &db).await, replica(&sites[1], &db).await]).await;
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let layer = ClientLayer::new().hosts([&nginx.url]).unwrap();
    let client = reqwest_middleware::ClientBuilder::new(client).with(layer).build();
    let (mut used, mut sum) = (std::collections::BTreeSet::new(), 0);
    for _ in 0..40 {
        let txn = caller.node.begin().await.unwrap();
        for _ in 0..3 {
            let reply = txn.scope(client.get(&nginx.url).send()).await.unwrap();
            let reply = reply.error_for_status().unwrap().text().await.unwrap();
            let (replica, seen) = reply.split_once(' ').unwrap();
            sum += 1;
            assert_eq!(seen, sum.to_string());
            used.insert(replica.to_owned());
        }
        txn.commit().await.unwrap();
    }
    assert_eq!((used.len(), db.run("select n from t").await), (2, vec![sum.to_string()]));
}

/// With no timeout, only the detector can end these waits.
#[tokio::test]
async fn a_transaction_that_waits_for_itself_through_another_node_aborts_and_says_so() {
    // MariaDB's view of locks goes stale while other tests keep reading it.
    let (mariadb, logs) = (Server::start("mariadb", &[]).await, Database::new("postgres").await);
    for db in [Database::new("postgres").await, Database::on(&mariadb.url).await] {
        db.run("insert into t values (1, 0)").await;
        for clustered in [false, true] {
            let (mut nodes, mut folders) = (Vec::<(Node, Store)>::new(), Vec::new());
            for _ in 0..3 {
                let (folder, mut node) = node().await;
                if clustered {
                    node = quick().open(&logs.url).await.unwrap().node().clone();
                }
                Link::builder().secret(SECRET).listen(&node, "127.0.0.1:0").await.unwrap();
                let store = Store::declare(&node, "db", &db.url, 2).await.unwrap();
                nodes.push((node, store));
                folders.push(folder);
            }
            // The caller and a callee, in either order, and two replicas of one callee.
            for order in [[0, 1], [1, 0], [1, 2]] {
                let txn = nodes[0].0.transaction().no_timeout().begin().await.unwrap();
                for (node, store) in order.map(|at| &nodes[at]) {
                    let branch =
                        node.start_branch::<Unsynced>(txn.add_branch().unwrap()).await.unwrap();
                    let _ = soon(branch.unless_stopped(store.send(&branch, ADD_ONE))).await;
                    dtm_core::internal::layers::abort_reported(&branch).await;
                    branch.leave();
                }
                let reason = aborted(txn.end().await);
                assert_says!(reason, "for itself", "another node", "dtm-transaction");
                assert!(!reason.is_retryable());
            }
            futures::future::join_all(nodes.iter().map(|(node, _)| node.shutdown())).await;
        }
        assert_eq!(db.run("select n from t").await, ["0"]);
    }
}

/// PostgreSQL says of the second waiter for a row only that it waits for the first.
#[tokio::test]
async fn a_wait_for_itself_is_found_behind_another_waiter() {
    let (db, a, b) = (Database::new("postgres").await, Site::new().await, Site::new().await);
    db.run("insert into t values (1, 0)").await;
    let on_a = Store::declare(&a.node, "db", &db.url, 2).await.unwrap();
    let on_b = Store::declare(&b.node, "db", &db.url, 2).await.unwrap();
    let txn = a.node.transaction().no_timeout().begin().await.unwrap();
    on_a.send(&txn, ADD_ONE).await.unwrap();

    let (rival, store) = (b.node.transaction().no_timeout().begin().await.unwrap(), on_b.clone());
    let rival = tokio::spawn(async move {
        store.send(&rival, ADD_ONE).await.unwrap();
        rival.commit().await
    });
    let waiting = "select pid::text from pg_stat_activity \
        where datname = current_database() and wait_event_type = 'Lock'";
    eventually!(!db.run(waiting).await.is_empty());

    let branch = b.node.start_branch::<Unsynced>(txn.add_branch().unwrap()).await.unwrap();
    let _ = soon(branch.unless_stopped(on_b.send(&branch, ADD_ONE))).await;
    dtm_core::internal::layers::abort_reported(&branch).await;
    branch.leave();
    assert_says!(aborted(txn.end().await), "for itself");
    soon(rival).await.unwrap().unwrap();
    assert_eq!(db.run("select n from t").await, ["1"]);
}
