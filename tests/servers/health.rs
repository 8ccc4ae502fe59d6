//! The health, while a real store is down or nothing gets past a lock.

use dtm_core::Node;
use dtm_rm::redis::{Cache, Redis};
use dtm_tests::broker::{self, How};
use dtm_tests::proxy::Proxy;
use dtm_tests::rig::{Database, Side, Store};
use dtm_tests::server::{self, Server};
use dtm_tests::{eventually, ms, node};
use futures::future::join_all;

fn says(node: &Node, start: &str) -> bool {
    node.health().problems.iter().any(|problem| problem.starts_with(start))
}

#[tokio::test]
async fn each_kind_of_store_is_named_while_it_is_down_though_nobody_uses_it() {
    let kinds = ["postgres", "mariadb", "redis", "nats", "rabbitmq"];
    join_all(kinds.map(async |kind| {
        let ((_folder, node), (proxy, url)) = (
            node().await,
            match kind {
                "postgres" | "mariadb" => Proxy::for_url(&Database::new(kind).await.url).await,
                _ => Proxy::for_url(&server::shared(kind)).await,
            },
        );
        let names: &[_] = match kind {
            "postgres" | "mariadb" => {
                Store::declare(&node, "db", &url, 2).await.unwrap();
                &["db"]
            }
            "redis" => {
                let client = redis::Client::open(url).unwrap();
                Redis::declare(&node, "keys", client.get_connection_manager().await.unwrap())
                    .await
                    .unwrap();
                Cache::declare(&node, "cache", client).await.unwrap();
                &["keys", "cache"]
            }
            _ => {
                broker::Store::declare(&node, &url, How::default()).await.unwrap();
                &["broker"]
            }
        };
        proxy.set_down(true);
        for name in names {
            eventually!(says(&node, &format!("`{name}` is down")), "{kind}: {:?}", node.health());
        }
        proxy.set_down(false);
        eventually!(node.health().is_ok(), "{kind}: {:?}", node.health());
    }))
    .await;
}

#[tokio::test]
async fn a_silent_server_is_named_for_each_of_its_many_idle_stores() {
    let (server, (_folder, node)) = (Server::start("postgres", &[]).await, node().await);
    let db = Database::on(&server.url).await;
    for number in 0..20 {
        Store::declare(&node, &format!("t{number}"), &db.url, 2).await.unwrap();
    }
    server.set_paused(true).await;
    eventually!((0..20).all(|number| says(&node, &format!("`t{number}` is down"))));
    server.set_paused(false).await;
    eventually!(node.health().is_ok(), "{:?}", node.health());
}

#[tokio::test]
async fn a_server_that_has_become_read_only_or_has_died_is_named_with_the_cause() {
    let (server, node) = (Server::start("postgres", &[]).await, Node::new("shop"));
    let db = Database::on(&server.url).await;
    Store::declare(&node, "db", &db.url, 2).await.unwrap();
    let is_down = |why| node.health().problems.first().is_some_and(|it| it.contains(why));
    db.run("alter system set default_transaction_read_only = on").await;
    db.run("select pg_reload_conf()::text").await;
    eventually!(is_down("takes no writes"));
    server.kill().await;
    eventually!(is_down("refused"));
}

#[tokio::test]
async fn it_names_the_lock_behind_which_every_transaction_times_out() {
    join_all(["postgres", "mariadb"].map(async |kind| {
        let node = Node::new("shop");
        let side = Side::new(&node, "db", Database::new(kind).await, 4).await;
        let mut stranger = side.db.client().await;
        stranger.send("begin; insert into t values (1, 0)").await.unwrap();
        let attempt = async || {
            let txn = node.transaction().timeout(ms(1_500)).begin().await?;
            side.insert(&txn, 1).await?;
            anyhow::Ok(txn.commit().await?)
        };
        let names_it = |it: &String| it.contains("nothing has committed") && it.contains("in `db`");
        eventually!(attempt().await.is_err() && node.health().problems.iter().any(names_it));
        stranger.send("rollback").await.unwrap();
        eventually!(attempt().await.is_ok());
        eventually!(node.health().is_ok());
    }))
    .await;
}

#[tokio::test]
async fn it_notices_a_database_that_refuses_what_the_application_then_gives_up() {
    let node = Node::new("shop");
    let side = Side::new(&node, "db", Database::new("postgres").await, 4).await;
    side.db.run("alter table t rename to migrated").await;
    let attempt = async || side.execute(&node.begin().await.unwrap(), "delete from t").await;
    eventually!(attempt().await.is_err() && says(&node, "nothing has committed"));
}
