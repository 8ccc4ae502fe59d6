//! The tests against real servers. Run them with `scripts/test`.

mod bank;
mod cancellation;
mod deadlock;
mod declaring;
mod drill;
mod false_yes;
mod lost_reply;
mod pools;
mod recovery;
mod server_facts;
mod services;
