//! A new database of any of the three kinds.

use dtm_core::Node;
use dtm_tests::rig::{Database, Store, pool};
use sqlx::{AssertSqlSafe, Row, SqlitePool};
use tempfile::TempDir;

pub enum Db {
    Server(Database),
    File(TempDir),
}

impl Db {
    pub async fn new(kind: &str) -> Self {
        if kind != "sqlite" {
            return Self::Server(Database::new(kind).await);
        }
        let db = Self::File(tempfile::tempdir().unwrap());
        db.run("pragma journal_mode = wal").await;
        db
    }

    pub fn url(&self) -> String {
        match self {
            Self::Server(db) => db.url.clone(),
            Self::File(folder) => format!("sqlite:{}/db?mode=rwc", folder.path().display()),
        }
    }

    /// As the store `db`.
    pub async fn declare(&self, node: &Node) -> Store {
        Store::declare(node, "db", &self.url(), 2).await.unwrap()
    }

    /// Gives the first column of each row.
    pub async fn run(&self, sql: &str) -> Vec<String> {
        if let Self::Server(db) = self {
            return db.run(sql).await;
        }
        let pool: SqlitePool = pool(&self.url(), 1);
        let rows = sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(&pool).await.unwrap();
        pool.close().await;
        rows.iter().map(|row| row.get_unchecked(0)).collect()
    }

    /// The names of dtm's tables in it.
    pub async fn own_tables(&self) -> Vec<String> {
        let all = match self {
            Self::File(_) => "select name from sqlite_master where type = 'table'".into(),
            Self::Server(db) => format!(
                "select table_name from information_schema.tables where table_schema in ('public', '{}')",
                db.name()
            ),
        };
        let mut names = self.run(&all).await;
        names.retain(|name| name.starts_with("dtm"));
        names.sort();
        names
    }
}
