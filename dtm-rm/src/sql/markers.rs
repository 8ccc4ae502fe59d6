//! A decider's table of markers.
//!
//! A transaction that decides for others inserts `(xid, 'commit')` with its work. Whoever must know
//! the outcome inserts `(xid, 'abort')` unless the key is taken, and reads what is there. The key
//! lets only one of the two in. The row `identity` tells this table from any other, or a new one.
//!
//! A node with no log is never recovered, so its markers serve only its own questions about lost replies.
//! Those that it leaves behind expire. Ages go by the server's clock, which all nodes share.

use std::time::{Duration, UNIX_EPOCH};

use dtm_core::rm::OnePhase;
use dtm_core::{AbortKind, AbortReason, BoxError, LogId, Xid};

use super::encoding::list;
use super::schema::MARKERS;
use super::{Checkout, Spelling, SqlResult, same_store};

const TABLE: &str = MARKERS.name;
const REMOVED_AT_ONCE: usize = 500;
/// Any node with no log removes the markers of such nodes at this age.
const EXPIRY: Duration = Duration::from_secs(24 * 3600);
/// From this age on, such a node does not trust the absence of its marker.
const TRUSTED: Duration = Duration::from_secs(12 * 3600);

#[derive(Debug)]
pub(crate) struct Markers {
    spelling: &'static Spelling,
    table: String,
    pub identity: String,
}

/// What the table holds after an attempt to insert a row.
struct Claimed {
    /// The value under that row's key.
    value: String,
    identity: String,
}

impl Markers {
    /// Finds or creates the table, and fails unless it works.
    pub async fn open(
        checkout: &mut Checkout,
        spelling: &'static Spelling,
    ) -> Result<Self, BoxError> {
        let table = MARKERS.open(checkout, spelling).await?;
        let mut markers = Self { spelling, table, identity: String::new() };
        let id = uuid::Uuid::new_v4().simple().to_string();
        let probe = format!("DELETE FROM {} WHERE id = ''", markers.table);
        let check = async {
            checkout.texts(probe).await?;
            markers.claim(checkout, "identity", &id).await?;
            markers.claim(checkout, "identity", &id).await
        };
        let rights = "it needs its primary key, and SELECT, INSERT, UPDATE and DELETE";
        markers.identity = check
            .await
            .map_err(|error| format!("{TABLE} does not work ({error}); {rights}"))?
            .value;
        Ok(markers)
    }

    /// The table's identity, if there is a table. It only reads.
    pub async fn find_identity(
        checkout: &mut Checkout,
        spelling: &Spelling,
    ) -> SqlResult<Option<String>> {
        let Some(table) = MARKERS.find(checkout, spelling).await? else {
            return Ok(None);
        };
        Ok(checkout.texts(format!("SELECT value FROM {table} WHERE id = 'identity'")).await?.pop())
    }

    /// The query for the id of every commit marker that a node with a log has written.
    pub fn commits(&self) -> String {
        format!("SELECT id FROM {} WHERE value = 'commit' AND NOT {}", self.table, is_without_log())
    }

    /// The query for the commit marker of `xid`.
    pub fn commit_of(&self, xid: &Xid) -> String {
        format!("SELECT id FROM {} WHERE id = '{xid}' AND value = 'commit'", self.table)
    }

    /// The statement that goes with the work.
    pub fn insert(&self, xid: &Xid) -> String {
        self.insert_row(&xid.to_string(), "commit")
    }

    pub fn insert_row(&self, id: &str, value: &str) -> String {
        format!("INSERT INTO {} VALUES ('{id}', '{value}')", self.table)
    }

    /// As [`Self::insert`], with an expression that gives the id or fails.
    pub fn insert_checked(&self, id: &str) -> String {
        format!("INSERT INTO {} VALUES ({id}, 'commit')", self.table)
    }

    /// Shuts out the commit of `xid` unless it has happened, and says which.
    pub async fn outcome(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        failure: Option<AbortReason>,
    ) -> Result<OnePhase, BoxError> {
        let Claimed { value, identity } = self.claim(checkout, &xid.to_string(), "abort").await?;
        same_store(&self.identity, &identity)?;
        if value != "commit" && xid.log().to_string().starts_with(LogId::WITHOUT_LOG) {
            let now = checkout.ask(format!("SELECT {}", self.spelling.now_in_ms)).await?;
            if age(xid, now.number(0)?) > TRUSTED {
                return Ok(OnePhase::Unknowable);
            }
        }
        let why = "its commit did not reach the store";
        Ok(match &*value {
            "commit" => OnePhase::Committed,
            _ => OnePhase::Veto(
                failure.unwrap_or_else(|| AbortReason::new(AbortKind::CommFail).with_source(why)),
            ),
        })
    }

    pub async fn list(&self, checkout: &mut Checkout, log: LogId) -> Result<Vec<Xid>, BoxError> {
        let sql = format!("SELECT id FROM {} WHERE id LIKE 'dtm1:%:{log}:%'", self.table);
        Ok(checkout.texts(sql).await?.iter().filter_map(|id| id.parse().ok()).collect())
    }

    /// The oldest of those that have expired.
    pub async fn expired(&self, checkout: &mut Checkout) -> SqlResult<Vec<Xid>> {
        let sql = format!(
            "SELECT id, {} FROM {} WHERE {} ORDER BY id LIMIT {REMOVED_AT_ONCE}",
            self.spelling.now_in_ms,
            self.table,
            is_without_log()
        );
        let mut expired = Vec::new();
        for row in checkout.send(sql).await? {
            let now = row.number(1)?;
            expired.extend(row.text(0)?.parse().ok().filter(|xid| age(xid, now) > EXPIRY));
        }
        Ok(expired)
    }

    pub async fn remove(&self, checkout: &mut Checkout, marks: &[Xid]) -> Result<(), BoxError> {
        let (begin, delete) =
            (self.spelling.begin_lazily, (self.spelling.delete_from)(&self.table));
        // For a list that names most rows, InnoDB scans the table. It would then wait for a prepared
        // branch's witness, and hold up the abort marker without which recovery cannot finish that.
        let listed = if self.spelling.locks_gaps { 1 } else { REMOVED_AT_ONCE };
        let delete = |xids: &[Xid]| {
            format!("{delete} WHERE id IN ({}); ", list(xids.iter().map(|xid| format!("'{xid}'"))))
        };
        let deletes = marks.chunks(REMOVED_AT_ONCE).map(|xids| {
            format!("{begin}; {}COMMIT", String::from_iter(xids.chunks(listed).map(delete)))
        });
        for delete in deletes.collect::<Vec<_>>() {
            checkout.texts(delete).await?;
        }
        Ok(())
    }

    /// Inserts a row unless its key is taken.
    async fn claim(
        &self,
        checkout: &mut Checkout,
        id: &str,
        value: &str,
    ) -> Result<Claimed, BoxError> {
        let Self { table, spelling: Spelling { begin, keep, .. }, .. } = self;
        let read = format!("SELECT value FROM {table} WHERE id =");
        let sql = format!(
            "{begin}; INSERT INTO {table} VALUES ('{id}', '{value}') {keep}; {read} '{id}'; \
             {read} 'identity'; COMMIT"
        );
        let rows = <[String; 2]>::try_from(checkout.texts(sql).await?);
        let [value, identity] =
            rows.map_err(|_| format!("{TABLE} has lost its key, or its row `identity`"))?;
        Ok(Claimed { value, identity })
    }
}

/// The condition that a marker's node has no log.
fn is_without_log() -> String {
    format!("(id LIKE 'dtm1:{}:{}%')", "_".repeat(32), LogId::WITHOUT_LOG)
}

fn age(xid: &Xid, now_in_ms: u64) -> Duration {
    let began = xid.txn().began().duration_since(UNIX_EPOCH).unwrap_or_default();
    Duration::from_millis(now_in_ms).saturating_sub(began)
}
