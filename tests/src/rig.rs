//! A node over two real databases, each behind a proxy, and what must hold after any scenario.

use dtm_core::{Node, NodeBuilder, TxnRef};
use dtm_rm::postgres::Options;
use sqlx::pool::PoolOptions;
use sqlx::{AssertSqlSafe, Connection, MySqlConnection, PgConnection, Row, raw_sql};
use tempfile::TempDir;

use crate::proxy::{Fault, Proxy, Trap};
pub use crate::store::Store;
use crate::{eventually, server};

pub const KINDS: [&str; 2] = ["postgres", "mariadb"];
/// For a [`Rig`]. `xa` is MariaDB on a node where it must prepare.
pub const MODES: [&str; 3] = ["postgres", "mariadb", "xa"];
pub const PREPARING: [&str; 2] = ["postgres", "xa"];

/// A new database. Its methods reach it from outside any node, as its administrator.
#[derive(Clone)]
pub struct Database {
    /// For the user `app`, who may make tables and change their rows.
    pub url: String,
}

/// One connection to either kind of server.
pub enum Client {
    Postgres(PgConnection),
    MySql(MySqlConnection),
}

/// A declared store with the table `t (id, n)`.
pub struct Side {
    pub store: Store,
    pub db: Database,
    pub proxy: Proxy,
    /// The database's URL through the proxy.
    pub url: String,
}

pub struct Rig {
    pub node: Node,
    /// Always PostgreSQL.
    pub a: Side,
    pub b: Side,
    pub folder: TempDir,
    /// [`force_xa`] is applied each time that it is opened.
    pub is_xa: bool,
}

/// Sends text, and gives the first column of each row as text.
macro_rules! column {
    ($executor:expr, $sql:expr) => {
        raw_sql(AssertSqlSafe($sql.to_owned())).fetch_all($executor).await.map(|rows| {
            let text = |bytes: Option<&str>| bytes.unwrap_or("null").to_owned();
            rows.iter().map(|row| text(row.get_unchecked(0))).collect::<Vec<_>>()
        })
    };
}
pub(crate) use column;

impl Client {
    pub async fn connect(url: &str) -> Self {
        if url.starts_with("postgres") {
            Self::Postgres(PgConnection::connect(url).await.unwrap())
        } else {
            let mut connection = MySqlConnection::connect(url).await.unwrap();
            raw_sql("set autocommit = 1").execute(&mut connection).await.unwrap();
            Self::MySql(connection)
        }
    }

    pub async fn send(&mut self, sql: &str) -> sqlx::Result<Vec<String>> {
        match self {
            Self::Postgres(connection) => column!(connection, sql),
            Self::MySql(connection) => column!(connection, sql),
        }
    }
}

impl Database {
    pub async fn new(kind: &str) -> Self {
        Self::on(&server::shared(if kind == "xa" { "mariadb" } else { kind })).await
    }

    pub async fn on(server: &str) -> Self {
        Self::named(server, &format!("d{:x}", fastrand::u64(..))).await
    }

    pub async fn named(server: &str, name: &str) -> Self {
        Client::connect(server).await.send(&format!("create database {name}")).await.unwrap();
        let url = format!("{}/{name}", server.rsplit_once('/').unwrap().0);
        let db = Self { url: server::as_user(&url, "app") };
        let rows = "select, insert, update, delete";
        let rights = match url.starts_with("postgres") {
            true => format!(
                "grant create on schema public to app; \
                 alter default privileges grant {rows} on tables to app; \
                 alter default privileges grant usage on sequences to app"
            ),
            false => format!("grant create, drop, {rows} on {name}.* to app"),
        };
        db.run(&format!("{rights}; create table t (id int primary key, n int not null default 0)"))
            .await;
        db
    }

    pub fn name(&self) -> &str {
        self.url.rsplit('/').next().unwrap()
    }

    /// Makes a user with no rights, and gives its name and its URL.
    pub async fn new_user(&self) -> (String, String) {
        let user = format!("u{:x}", fastrand::u32(..));
        let by = match (self.url.starts_with("postgres"), server::is_oracle()) {
            (true, _) => "password",
            (false, true) => "identified with mysql_native_password by",
            (false, false) => "identified by",
        };
        self.run(&format!("create user {user} {by} '{user}-secret'")).await;
        let url = server::as_user(&self.url, &user);
        (user, url)
    }

    pub async fn client(&self) -> Client {
        Client::connect(&server::as_user(&self.url, "admin")).await
    }

    pub async fn run(&self, sql: &str) -> Vec<String> {
        self.client().await.send(sql).await.unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    pub async fn ids(&self) -> Vec<String> {
        self.run("select id from t order by id").await
    }

    /// The ids of the server's prepared transactions that hold `part`.
    pub async fn prepared(&self, part: impl ToString) -> Vec<String> {
        let mut ids = match self.client().await {
            Client::Postgres(_) => self.run("select gid from pg_prepared_xacts").await,
            Client::MySql(mut connection) => {
                let rows = raw_sql("xa recover").fetch_all(&mut connection).await;
                let as_sql = |row: &sqlx::mysql::MySqlRow| {
                    let (format, split): (i64, u64) = (row.get_unchecked(0), row.get_unchecked(1));
                    let data = String::from_utf8_lossy(row.get_unchecked(3));
                    let (global, branch) = data.split_at(split as usize);
                    format!("'{global}','{branch}',{format}")
                };
                rows.unwrap().iter().map(as_sql).collect()
            }
        };
        ids.retain(|id: &String| id.contains(&part.to_string()));
        ids
    }
}

impl std::ops::Deref for Side {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.store
    }
}

impl Side {
    pub async fn new(node: &Node, name: &str, db: Database, size: u32) -> Self {
        let (proxy, url) = Proxy::for_url(&db.url).await;
        Self { store: Store::declare(node, name, &url, size).await.unwrap(), db, proxy, url }
    }
}

impl Rig {
    /// `b` is of this kind.
    pub async fn new(kind: &str) -> Self {
        Self::with(kind, Node::builder(), 4).await
    }

    pub async fn with(kind: &str, builder: NodeBuilder, pool_size: u32) -> Self {
        let (folder, node) = crate::node_with(builder).await;
        let a = Side::new(&node, "a", Database::new("postgres").await, pool_size).await;
        let b = Side::new(&node, "b", Database::new(kind).await, pool_size).await;
        let rig = Self { node, a, b, folder, is_xa: false };
        if kind == "xa" { rig.on_xa().await } else { rig }
    }

    pub async fn on_xa(self) -> Self {
        force_xa(&self.node, &self.folder).await;
        Self { is_xa: true, ..self }
    }

    /// `b` is a decider of this kind.
    pub async fn deciding(kind: &str) -> Self {
        let builder = Node::builder().recovery_interval(crate::ms(300));
        Self::on(Database::new(kind).await, builder, decider()).await
    }

    /// `b` is this database, declared with these options.
    pub async fn on(db: Database, builder: NodeBuilder, options: Options) -> Self {
        let (folder, node) = crate::node_with(builder).await;
        let a = Side::new(&node, "a", Database::new("postgres").await, 4).await;
        let (proxy, url) = Proxy::for_url(&db.url).await;
        let store = Store::declare_with(&node, "b", &url, 4, options).await.unwrap();
        Self { node, a, b: Side { store, db, proxy, url }, folder, is_xa: false }
    }

    /// Crashes the node, and opens it again with only `a` declared.
    pub async fn reopen(&mut self) {
        dtm_core::testing::crash(&self.node);
        self.node = Node::open(self.folder.path()).await.unwrap();
        if self.is_xa {
            force_xa(&self.node, &self.folder).await;
        }
        self.a.store = Store::declare(&self.node, "a", &self.a.url, 4).await.unwrap();
    }

    /// Commits `id` in both stores, and gives the trap that holds the commit on its way to `b`.
    pub async fn commit_owed_to_b(&self, id: usize) -> Trap {
        let txn = self.node.begin().await.unwrap();
        self.insert(&txn, id).await.unwrap();
        let postgres = self.b.url.starts_with("postgres");
        let trap =
            self.b.proxy.trap(if postgres { "COMMIT PREPARED" } else { "XA COMMIT" }, Fault::Hold);
        assert!(txn.end_no_wait().await.unwrap().is_commit());
        trap.sprung().await;
        trap
    }

    /// Inserts `id` in both stores.
    pub async fn insert(&self, txn: &TxnRef, id: usize) -> anyhow::Result<()> {
        self.a.insert(txn, id).await?;
        self.b.insert(txn, id).await
    }

    /// Checks all that must hold after any scenario, and gives the ids that both stores have.
    pub async fn settle(&self) -> Vec<String> {
        eventually!(self.node.unfinished().is_empty(), "{:?}", self.node.unfinished());
        for side in [&self.a, &self.b] {
            eventually!(side.db.prepared(self.node.log_id()).await.is_empty());
            assert!(
                !side.is_dirty(side.url.starts_with("postgres")).await,
                "a pooled connection is inside a transaction"
            );
        }
        let ids = self.a.db.ids().await;
        assert_eq!(ids, self.b.db.ids().await, "the stores disagree");
        assert_eq!(self.node.damage(), []);
        let txn = self.node.begin().await.unwrap();
        for side in [&self.a, &self.b] {
            side.send(&txn, "insert into t values (-1, 0); delete from t where id = -1")
                .await
                .unwrap();
        }
        txn.commit().await.unwrap();
        ids
    }
}

/// Declares a store that can only decide, so that MariaDB leaves it that place.
pub async fn force_xa(node: &Node, folder: &TempDir) {
    let url = format!("sqlite:{}/decider.db?mode=rwc", folder.path().display());
    let pool = pool(&url, 1);
    raw_sql("pragma journal_mode = wal").execute(&pool).await.unwrap();
    dtm_rm::sqlite::Sqlite::declare(node, "decider", pool).await.unwrap();
}

pub fn decider() -> Options {
    Options::new().decider().create_marker_table()
}

pub fn pool<DB: sqlx::Database>(url: &str, size: u32) -> sqlx::Pool<DB> {
    PoolOptions::new().max_connections(size).connect_lazy(url).unwrap()
}

/// PostgreSQL's code or MariaDB's number.
pub fn code(error: &sqlx::Error) -> String {
    let error = error.as_database_error().unwrap_or_else(|| panic!("not the server's: {error}"));
    match error.try_downcast_ref::<sqlx::mysql::MySqlDatabaseError>() {
        Some(error) => error.number().to_string(),
        None => error.code().unwrap().into(),
    }
}

/// As [`code`], for any driver. Diesel gives MariaDB's state in place of its number.
pub fn code_in(error: &anyhow::Error) -> Option<String> {
    error.chain().find_map(|cause| {
        let inner = cause.downcast_ref().and_then(|it| match it {
            sea_orm::RuntimeErr::SqlxError(inner) => Some(&**inner),
            _ => None,
        });
        if let Some(error @ sqlx::Error::Database(_)) = inner.or(cause.downcast_ref()) {
            return Some(code(error));
        }
        if let Some(diesel::result::Error::DatabaseError(_, said)) = cause.downcast_ref() {
            return said.sqlstate().map(|state| state.to_string());
        }
        let said = cause.downcast_ref::<deadpool_postgres::tokio_postgres::error::DbError>()?;
        Some(said.code().code().into())
    })
}
