//! Fitting into a service that already exists.

mod actix;
mod errors;
mod idempotency;
mod idle;
mod offline;
mod pools;
mod signatures;

use dtm_core::Node;
use dtm_rm::postgres::Postgres;
use dtm_tests::rig::{Database, pool};

/// A store on a new database, which has the table `t`.
async fn postgres(node: &Node) -> (Database, Postgres) {
    let db = Database::new("postgres").await;
    let store = Postgres::declare(node, "db", pool(&db.url, 4)).await.unwrap();
    (db, store)
}
