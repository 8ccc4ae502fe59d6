//! Messages commit with their rows, and never before them. Each driver runs these.

use dtm_core::{Node, Preparation};
use dtm_rm::postgres::Options;
use dtm_rm::redis::Cache;
use dtm_tests::broker::{self, How};
use dtm_tests::mock::{Act, Mock, work};
use dtm_tests::pooler::Pooler;
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Database, KINDS, Side, Store};
use dtm_tests::{aborted, eventually, ms, node, node_with, server, soon};

use super::{Replica, Shop};
use crate::brokers::numbers;

#[tokio::test(flavor = "multi_thread")]
async fn one_store_and_a_broker_take_one_plain_commit() {
    for kind in KINDS {
        let (shop, (_folder, node)) = (Shop::new(kind, "nats").await, node().await);
        let replica = shop.replica_on(node).await;
        let two_phase = ["PREPARE TRANSACTION '", "XA START", "XA PREPARE '"];
        let two_phase = two_phase.map(|text| replica.to_db.trap(text, Fault::Cut));
        let txn = replica.node.begin().await.unwrap();
        replica.rows.insert(&txn, 1).await.unwrap();
        replica.events.publish(&txn, &shop.place.at("a"), "undone").await.unwrap();
        txn.abort().await;
        soon(shop.count(&replica, "a").await.delivered()).await.unwrap();
        assert_eq!(shop.place.bodies("a").await, ["0"]);
        assert!(!two_phase.iter().any(|trap| trap.is_sprung()), "{kind}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn they_go_through_a_pooler_and_under_a_role_that_lacks_the_table() {
    let shop = Shop::new("postgres", "nats").await;
    let (pooler, role) = (Pooler::before(&shop.db).await, format!("r{:x}", fastrand::u32(..)));
    shop.db
        .run(&format!("create role {role}; grant {role} to app; grant all on t to {role}"))
        .await;
    let (_folder, node) = node().await;
    let other = Mock::new("other").on(&node).await;
    let events = broker::Store::declare(&node, &shop.place.url, How::default()).await.unwrap();
    let prepares = Store::declare(&node, "prepares", &pooler.url, 2).await.unwrap();
    let decides = Store::decider(&node, "decides", &pooler.url).await.unwrap();
    for (number, (rows, is_alone)) in
        [(&prepares, true), (&prepares, false), (&decides, false)].iter().enumerate()
    {
        let txn = node.begin().await.unwrap();
        rows.execute(&txn, &format!("set local role {role}; update t set n = n + 1"))
            .await
            .unwrap();
        events.publish(&txn, &shop.place.at("a"), number.to_string()).await.unwrap();
        if !is_alone {
            work(&txn, &[&other]).await;
        }
        txn.commit().await.unwrap();
    }
    soon(node.outboxes_emptied()).await.unwrap();
    assert_eq!(shop.place.bodies("a").await, numbers(0..3));
}

#[tokio::test(flavor = "multi_thread")]
async fn none_leaves_a_transaction_that_the_application_ended_or_that_failed() {
    for kind in KINDS {
        let shop = Shop::new(kind, "nats").await;
        let replica @ Replica { node, rows, events, .. } = &shop.replica().await;
        for ender in ["rollback", "commit"] {
            let txn = node.begin().await.unwrap();
            let _ = rows.send(&txn, ender).await;
            let _ = events.publish(&txn, &shop.place.at("a"), ender).await;
            assert!(!txn.end().await.unwrap().is_commit(), "{kind} {ender}");
        }
        let txn = node.begin().await.unwrap();
        rows.insert(&txn, 1).await.unwrap();
        events.publish(&txn, &shop.place.at("a"), "cut").await.unwrap();
        let _cut = replica.to_db.trap("dtm_outbox_v1 (queue", Fault::Cut);
        aborted(txn.end().await);
        soon(shop.count(replica, "a").await.delivered()).await.unwrap();
        assert_eq!(shop.place.bodies("a").await, ["0"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn hooks_and_savepoints_count_and_a_lost_reply_loses_nothing() {
    for kind in KINDS {
        let shop = Shop::new(kind, "nats").await;
        let (Replica { node, rows, events, to_db, .. }, to) =
            (&shop.replica().await, shop.place.at("a"));
        let txn = node.begin().await.unwrap();
        let undone: anyhow::Result<()> = txn
            .savepoint(async {
                events.publish(&txn, &to, "undone").await?;
                anyhow::bail!("no")
            })
            .await;
        assert!(undone.is_err());
        rows.insert(&txn, 1).await.unwrap();
        events.publish(&txn, &to, "0").await.unwrap();
        let (late, late_to) = (events.clone(), to.clone());
        txn.before_commit(|txn| async move { Ok(late.publish(&txn, &late_to, "1").await?) })
            .unwrap();
        let (id, mut has_messages) = (txn.id().to_string(), false);
        let lost = to_db.trap_when(Fault::LoseReply, move |is_request, bytes| {
            let text = String::from_utf8_lossy(bytes);
            let is_own = text.contains(&id) || text.contains(&id.replace('-', ""));
            has_messages |= is_own && text.contains("dtm_outbox_v1");
            is_request && has_messages && is_own && text.contains("COMMIT")
        });
        let handle = txn.clone();
        txn.commit().await.unwrap();
        soon(handle.delivered()).await.unwrap();
        assert!(lost.is_sprung());
        assert_eq!(
            (shop.place.bodies("a").await, shop.db.ids().await),
            (numbers(0..2), numbers(0..2))
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn messages_and_a_caches_deletions_wait_for_every_sql_store() {
    for (options, kind) in [(Options::new(), "postgres"), (Options::new().decider(), "mariadb")] {
        let (shop, redis) = (Shop::new("postgres", "nats").await, server::shared("redis"));
        let (_folder, node) = node_with(Node::builder().acknowledgement_timeout(ms(100))).await;
        let carrier = Store::declare_with(&node, "a", &shop.db.url, 4, options).await.unwrap();
        let slow = Side::new(&node, "b", Database::new(kind).await, 4).await;
        let events = broker::Store::declare(&node, &shop.place.url, How::default()).await.unwrap();
        let cache = Cache::declare(&node, "cache", crate::redis::client(&redis)).await.unwrap();
        let key = shop.place.at("cached");
        crate::redis::ask::<()>(&redis, &format!("set {key} old")).await;

        let txn = node.begin().await.unwrap();
        carrier.insert(&txn, 1).await.unwrap();
        slow.insert(&txn, 1).await.unwrap();
        events.publish(&txn, &shop.place.at("a"), "both").await.unwrap();
        cache.invalidate(&txn, &key).await.unwrap();
        let commit = slow
            .proxy
            .trap(if kind == "postgres" { "COMMIT PREPARED" } else { "XA COMMIT" }, Fault::Hold);
        let handle = txn.clone();
        txn.commit().await.unwrap();
        commit.sprung().await;
        eventually!(node.backlogs()[0].held == 1, "{:?}", node.backlogs());

        let other_key = node.begin().await.unwrap();
        carrier.insert(&other_key, 2).await.unwrap();
        events.publish(&other_key, &shop.place.at("b"), "free").await.unwrap();
        other_key.commit().await.unwrap();
        eventually!(shop.place.bodies("b").await == ["free"]);
        assert!(shop.place.bodies("a").await.is_empty());
        assert_eq!(crate::redis::ask::<i64>(&redis, &format!("exists {key}")).await, 1);

        drop(commit);
        soon(handle.delivered()).await.unwrap();
        assert_eq!(shop.place.bodies("a").await, ["both"]);
        assert_eq!(crate::redis::ask::<i64>(&redis, &format!("exists {key}")).await, 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subordinates_messages_follow_the_outcome_through_a_crash() {
    for kind in KINDS {
        let (shop, (folder, node)) = (Shop::new(kind, "nats").await, node().await);
        let replica = shop.replica_on(node).await;
        for (id, name) in [(1, "commits"), (2, "aborts")] {
            let txn = replica.node.import(name).await.unwrap();
            replica.rows.insert(&txn, id).await.unwrap();
            replica.events.publish(&txn, &shop.place.at("a"), name).await.unwrap();
            assert!(matches!(txn.prepare().await, Preparation::Prepared(_)));
        }
        soon(shop.count(&replica, "a").await.delivered()).await.unwrap();
        dtm_core::testing::crash(&replica.node);

        let replica = shop.replica_on(Node::open(folder.path()).await.unwrap()).await;
        drop(replica.node.find_prepared("aborts").unwrap().abort().await.unwrap());
        drop(replica.node.find_prepared("commits").unwrap().commit().await.unwrap());
        eventually!(replica.node.unfinished().is_empty());
        replica.emptied().await;
        assert_eq!(shop.place.bodies("a").await, ["0", "commits"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_veto_elsewhere_undoes_them_and_a_store_that_only_reads_carries_none() {
    let (shop, (_folder, node)) = (Shop::new("postgres", "nats").await, node().await);
    let replica =
        Store::declare_with(&node, "a", &shop.db.url, 2, Options::new().read_only()).await.unwrap();
    let events = broker::Store::declare(&node, &shop.place.url, How::default()).await.unwrap();
    let txn = node.begin().await.unwrap();
    replica.execute(&txn, "select 1").await.unwrap();
    events.publish(&txn, &shop.place.at("a"), "logged").await.unwrap();
    txn.commit().await.unwrap();
    assert_eq!(shop.db.run("select to_regclass('dtm_outbox_v1')").await, ["null"]);

    let (rows, vetoing) =
        (Store::declare(&node, "b", &shop.db.url, 2).await.unwrap(), Mock::new("other"));
    let other = vetoing.on(&node).await;
    vetoing.next("prepare", Act::Veto(dtm_core::AbortKind::Vetoed));
    let txn = node.begin().await.unwrap();
    rows.insert(&txn, 1).await.unwrap();
    events.publish(&txn, &shop.place.at("a"), "vetoed").await.unwrap();
    work(&txn, &[&other]).await;
    aborted(txn.end().await);
    assert_eq!(
        (shop.waiting().await, shop.place.bodies("a").await),
        (0, vec!["logged".to_owned()])
    );
}
