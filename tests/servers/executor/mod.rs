//! Stores as sqlx executors, and what the application can see of dtm on either path.

mod concurrent;
mod differential;
mod invisible;
mod judging;
mod loans;
mod options;
mod pooler;
mod reused;
mod spares;
mod statements;

use dtm_core::{Node, TxnRef};
use dtm_rm::sqlite::{Options, Sqlite};
use dtm_tests::rig::Store;
use tempfile::TempDir;

/// How a statement reaches its store.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Path {
    Executor,
    Conn,
}

const PATHS: [Path; 2] = [Path::Executor, Path::Conn];

impl Path {
    async fn send(self, store: &Store, txn: &TxnRef, sql: &str) -> anyhow::Result<Vec<String>> {
        match self {
            Self::Executor => store.execute(txn, sql).await,
            Self::Conn => store.send(txn, sql).await,
        }
    }
}

/// A database with the table `t`.
pub async fn sqlite(node: &Node, folder: &TempDir) -> Sqlite {
    let url = format!("sqlite:{}/db?mode=rwc", folder.path().display());
    let pool = dtm_tests::rig::pool(&url, 2);
    sqlx::query("create table t (id int primary key, n int)").execute(&pool).await.unwrap();
    Sqlite::declare_with(node, "lite", pool, Options::new().create_marker_table()).await.unwrap()
}
