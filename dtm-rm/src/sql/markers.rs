//! A decider's table of markers.
//!
//! A transaction that decides for others inserts `(xid, 'commit')` with its work. Whoever must know
//! the outcome inserts `(xid, 'abort')` unless the key is taken, and reads what is there. The key
//! lets only one of the two in. The row `identity` tells this table from any other, or a new one.

use dtm_core::rm::OnePhase;
use dtm_core::{AbortKind, AbortReason, BoxError, LogId, Xid};
use sqlx::{ColumnIndex, Database, Decode, Executor, Row};

use super::{Lease, same_store};

pub(crate) const TABLE: &str = "dtm_markers_v1";
const REMOVED_AT_ONCE: usize = 500;

/// How one kind of server spells things.
#[derive(Debug)]
pub(crate) struct Dialect {
    /// What follows the columns in `CREATE TABLE`.
    pub table_options: &'static str,
    /// Begins a transaction whose commit is durable.
    pub begin: &'static str,
    /// Begins a transaction whose commit a crash may undo, and that waits for no standby.
    pub begin_lazily: &'static str,
    /// Starts a statement that deletes from the given table, and locks only the rows that it names.
    pub delete_from: fn(&str) -> String,
    /// Follows an `INSERT`, so that it leaves a row that is there as it is.
    pub keep: &'static str,
    /// A query for the table's full name, quoted, since a transaction may change its search path.
    pub full_name: &'static str,
}

#[derive(Debug)]
pub(crate) struct Markers {
    dialect: &'static Dialect,
    table: String,
    pub identity: String,
}

impl Markers {
    /// Finds or creates the table, and fails unless it works.
    pub async fn open(
        lease: &mut impl Texts,
        dialect: &'static Dialect,
        create: bool,
    ) -> Result<Self, BoxError> {
        let definition = format!(
            "{TABLE} (id varchar(112) PRIMARY KEY, value varchar(40) NOT NULL){}",
            dialect.table_options
        );
        let mut found = lease.texts(dialect.full_name.into()).await?.pop();
        if found.is_none() && create {
            // It may fail because another replica has just made it.
            let created = lease.texts(format!("CREATE TABLE {definition}")).await;
            found = lease.texts(dialect.full_name.into()).await?.pop();
            created.map(drop).or_else(|error| found.as_ref().map(drop).ok_or(error))?;
        }
        let table = found.ok_or_else(|| {
            format!(
                "a decider needs its marker table, and it must be durable and transactional; declare \
                 the store with `Options::create_marker_table`, or run: CREATE TABLE {definition}"
            )
        })?;
        let mut markers = Self { dialect, table, identity: String::new() };
        let id = uuid::Uuid::new_v4().simple().to_string();
        let probe = format!("DELETE FROM {} WHERE id = ''", markers.table);
        let check = async {
            lease.texts(probe).await?;
            markers.settle(lease, "identity", &id).await?;
            markers.settle(lease, "identity", &id).await
        };
        let rights = "it needs its primary key, and SELECT, INSERT, UPDATE and DELETE";
        markers.identity =
            check.await.map_err(|error| format!("{TABLE} does not work ({error}); {rights}"))?.0;
        Ok(markers)
    }

    /// The table's identity, if there is a table. It only reads.
    pub async fn find_identity(
        lease: &mut impl Texts,
        dialect: &Dialect,
    ) -> sqlx::Result<Option<String>> {
        let Some(table) = lease.texts(dialect.full_name.into()).await?.pop() else {
            return Ok(None);
        };
        Ok(lease.texts(format!("SELECT value FROM {table} WHERE id = 'identity'")).await?.pop())
    }

    /// The query for the id of every commit marker.
    pub fn commits(&self) -> String {
        format!("SELECT id FROM {} WHERE value = 'commit'", self.table)
    }

    /// The statement that goes with the work.
    pub fn insert(&self, xid: &Xid) -> String {
        format!("INSERT INTO {} VALUES ('{xid}', 'commit')", self.table)
    }

    /// Shuts out the commit of `xid` unless it has happened, and says which.
    pub async fn verdict(
        &self,
        lease: &mut impl Texts,
        xid: &Xid,
        failure: Option<AbortReason>,
    ) -> Result<OnePhase, BoxError> {
        let (value, identity) = self.settle(lease, &xid.to_string(), "abort").await?;
        same_store(&self.identity, &identity)?;
        let why = "its commit did not reach the store";
        Ok(match &*value {
            "commit" => OnePhase::Committed,
            _ => OnePhase::Veto(
                failure.unwrap_or_else(|| AbortReason::new(AbortKind::CommFail).with_source(why)),
            ),
        })
    }

    pub async fn list(&self, lease: &mut impl Texts, log: LogId) -> Result<Vec<Xid>, BoxError> {
        let sql = format!("SELECT id FROM {} WHERE id LIKE 'dtm1:%:{log}:%'", self.table);
        Ok(lease.texts(sql).await?.iter().filter_map(|id| id.parse().ok()).collect())
    }

    pub async fn remove(&self, lease: &mut impl Texts, marks: &[Xid]) -> Result<(), BoxError> {
        let (begin, delete) = (self.dialect.begin_lazily, (self.dialect.delete_from)(&self.table));
        let deletes = marks.chunks(REMOVED_AT_ONCE).map(|xids| {
            let ids: Vec<_> = xids.iter().map(|xid| format!("'{xid}'")).collect();
            format!("{begin}; {delete} WHERE id IN ({}); COMMIT", ids.join(", "))
        });
        for delete in deletes.collect::<Vec<_>>() {
            lease.texts(delete).await?;
        }
        Ok(())
    }

    /// Inserts a row unless its key is taken. It gives the key's value, and the table's identity.
    async fn settle(
        &self,
        lease: &mut impl Texts,
        id: &str,
        value: &str,
    ) -> Result<(String, String), BoxError> {
        let Self { table, dialect: Dialect { begin, keep, .. }, .. } = self;
        let read = format!("SELECT value FROM {table} WHERE id =");
        let sql = format!(
            "{begin}; INSERT INTO {table} VALUES ('{id}', '{value}') {keep}; {read} '{id}'; \
             {read} 'identity'; COMMIT"
        );
        let rows = <[String; 2]>::try_from(lease.texts(sql).await?);
        Ok(rows.map_err(|_| format!("{TABLE} has lost its key, or its row `identity`"))?.into())
    }
}

/// A connection of any driver.
pub(crate) trait Texts: Send {
    /// Sends statements, and gives the first column of each row.
    fn texts(&mut self, sql: String) -> impl Future<Output = sqlx::Result<Vec<String>>> + Send;
}

impl<DB: Database> Texts for Lease<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    for<'r> String: Decode<'r, DB>,
    usize: ColumnIndex<DB::Row>,
{
    async fn texts(&mut self, sql: String) -> sqlx::Result<Vec<String>> {
        self.send(sql).await?.iter().map(|row| row.try_get_unchecked(0)).collect()
    }
}
