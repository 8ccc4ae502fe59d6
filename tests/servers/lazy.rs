//! Starting while a store is down.

use dtm_rm::redis::Redis;
use dtm_tests::proxy::Proxy;
use dtm_tests::rig::{PREPARING, Rig, Store};
use dtm_tests::server::{self, as_user};
use dtm_tests::{assert_says, eventually, node, soon};

#[tokio::test]
async fn a_service_serves_what_does_not_need_the_store_which_is_recovered_before_its_first_use() {
    for kind in PREPARING {
        let mut rig = Rig::new(kind).await;
        let held = rig.commit_owed_to_b(1).await;
        rig.b.proxy.set_down(true);
        rig.reopen().await;
        drop(held);
        rig.b.store = Store::declare_lazy(&rig.node, "b", &rig.b.url).await.unwrap();
        assert_says!(
            Store::declare_lazy(&rig.node, "b", &rig.b.url).await.err().unwrap(),
            "already declared"
        );

        let txn = rig.node.begin().await.unwrap();
        assert_says!(soon(rig.b.send(&txn, "select 1")).await.unwrap_err(), "not been reached");
        assert_says!(txn.commit().await.unwrap_err(), "got no connection");
        let txn = rig.node.begin().await.unwrap();
        let optional = txn.savepoint(rig.b.execute(&txn, "select 1"));
        assert_says!(soon(optional).await.unwrap_err(), "not been reached");
        assert_eq!(rig.a.execute(&txn, "select 7").await.unwrap(), ["7"]);
        txn.commit().await.unwrap();
        assert_says!(rig.node.health().problems[0], "`b`", "not been reached");

        rig.b.proxy.set_down(false);
        let read =
            async || rig.b.execute(&rig.node.begin().await.unwrap(), "select id from t").await;
        let mut first = read().await;
        eventually!(first.is_ok() || (first = read().await, false).1);
        assert_eq!(first.unwrap(), ["1"]);
        assert_eq!(rig.settle().await, ["1"]);
        eventually!(rig.node.health().is_ok());
    }
}

#[tokio::test]
async fn redis_is_reached_later_and_forgetting_it_frees_its_name() {
    let ((_folder, node), key) = (node().await, fastrand::u64(..).to_string());
    let (proxy, url) = Proxy::for_url(&as_user(&server::shared("redis"), "app")).await;
    let declare = async || {
        let connection =
            redis::Client::open(&*url).unwrap().get_connection_manager_lazy(Default::default());
        Redis::declare_lazy(&node, "redis", connection.unwrap()).await.unwrap()
    };
    proxy.set_down(true);
    declare().await.forget();
    assert!(node.health().is_ok());
    let (redis, txn) = (declare().await, node.transaction().no_timeout().begin().await.unwrap());
    assert_says!(soon(redis.increment(&txn, &key, 1)).await.unwrap_err(), "not been reached");
    proxy.set_down(false);
    eventually!(redis.increment(&txn, &key, 1).await.is_ok());
    txn.commit().await.unwrap();
    assert_eq!(crate::redis::ask::<i64>(&server::shared("redis"), &format!("get {key}")).await, 1);
}
