//! The tests against real servers. Run them with `scripts/test`.

/// Makes a test for each broker of a function that takes its kind.
macro_rules! for_each_broker {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[tokio::test(flavor = "multi_thread")]
            async fn nats() {
                super::$name("nats").await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn kafka() {
                super::$name("kafka").await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn rabbitmq() {
                super::$name("rabbitmq").await;
            }
        }
    )*};
}

/// Makes a test for each kind of store of a function that takes that.
macro_rules! for_each_store {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[tokio::test(flavor = "multi_thread")]
            async fn postgres() {
                super::$name("postgres").await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn mariadb() {
                super::$name("mariadb").await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn sqlite() {
                super::$name("sqlite").await;
            }
        }
    )*};
}

mod adopting;
mod bank;
mod brokers;
mod cancellation;
mod cluster;
mod cluster_backlog;
mod cluster_drill;
mod cluster_locks;
mod conformance;
mod deadlock;
mod deciders;
mod declaring;
mod deploys;
mod drill;
mod drivers;
mod ending;
mod executor;
mod false_yes;
mod fixtures;
mod health;
mod inbox;
mod jobs;
mod lazy;
mod lost_reply;
mod markers;
mod nats;
mod outbox;
mod outside;
mod plain;
mod pools;
mod production;
mod readers;
mod recovery;
mod redis;
mod redis_replicas;
mod replicas;
mod requests;
mod server_facts;
mod services;
mod sqlite;
mod timeouts;
mod upgrade;
