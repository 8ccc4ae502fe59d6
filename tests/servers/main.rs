//! The tests against real servers. Run them with `scripts/test`.

mod bank;
mod cancellation;
mod cluster;
mod cluster_drill;
mod cluster_locks;
mod conformance;
mod deadlock;
mod deciders;
mod declaring;
mod deploys;
mod drill;
mod ending;
mod executor;
mod false_yes;
mod fixtures;
mod lost_reply;
mod nats;
mod pools;
mod production;
mod recovery;
mod redis;
mod replicas;
mod server_facts;
mod services;
mod sqlite;
