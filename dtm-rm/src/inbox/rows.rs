//! The rows that an inbox keeps: marks, notes and leases. They are a stored format, and only
//! hexadecimal digits and numbers go into their statements.

use std::time::Duration;

use dtm_core::{BoxError, Error, TxnRef};
use sha2::{Digest, Sha256};

use super::Inbox;
use crate::sql::{Access, Spelling};

/// It is added to the expiry of a mark that is there only for replicas of version 0.1, which know a
/// message by an id that all subscribers share. Their own marks are told from it by that.
pub(crate) const SHARED: i64 = 1 << 40;
/// A note's row has this many digits of its key, and then its value.
const PREFIX: usize = 32;

/// The hash of an id, as 64 hexadecimal digits.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Key(String);

/// What the table has under one key.
#[derive(Default)]
pub(crate) struct Noted {
    pub is_marked: bool,
    pub note: Option<u128>,
    /// The ids of the note's rows. Two writers at once leave two.
    rows: Vec<String>,
}

impl Inbox {
    pub(crate) fn key(&self, id: &[u8]) -> Key {
        let hash = Sha256::new().chain_update([self.name.len() as u8]).chain_update(&*self.name);
        Key(hex::encode(hash.chain_update(id).finalize()))
    }

    /// Makes the table, and fails unless it can be written. See [`super::Table::create`] for the errors.
    pub(crate) async fn prepare(&self) -> Result<Result<(), Error>, BoxError> {
        if let Err(refusal) = self.table.create().await? {
            return Ok(Err(refusal));
        }
        self.write(&|table| format!("{} WHERE id = ''", self.delete(table))).await.map(Ok)
    }

    /// Marks `own` inside `txn`, and says whether it is new. It is not if version 0.1 has marked `shared`.
    pub(crate) async fn mark_keys(
        &self,
        txn: &TxnRef,
        own: &Key,
        shared: Option<&Key>,
    ) -> Result<bool, Error> {
        let mut rows = vec![(&*own.0, self.expiry(self.keep, 0))];
        rows.extend(shared.map(|shared| (&*shared.0, self.expiry(self.keep, SHARED))));
        let insert = |table: &str| (self.table.spelling().insert_new)(table, &rows);
        let new = self.table.execute(txn, &insert, self.keep).await?;
        match shared.filter(|shared| !new.contains(&shared.0)) {
            Some(Key(shared)) if new.contains(&own.0) => {
                let ask = |table: &str| {
                    format!("SELECT id FROM {table} WHERE id = '{shared}' AND expires < {SHARED}")
                };
                Ok(self.table.execute(txn, &ask, self.keep).await?.is_empty())
            }
            _ => Ok(new.contains(&own.0)),
        }
    }

    pub(crate) async fn read(&self, key: &Key) -> Result<Noted, BoxError> {
        let (prefix, begin) = (&key.0[..PREFIX], self.table.spelling().begin_reading);
        let ask = |table: &str| {
            format!(
                "{begin}; SELECT id FROM {table} WHERE id BETWEEN '{prefix}{:032x}' AND '{prefix}{:x}'; COMMIT",
                0,
                u128::MAX
            )
        };
        let mut noted = Noted::default();
        for row in self.table.send(Access::Read, &ask).await? {
            let id = row.text(0)?;
            if id == key.0 {
                noted.is_marked = true;
            } else if let Ok(value) = u128::from_str_radix(id.get(PREFIX..).unwrap_or(""), 16) {
                noted.note = noted.note.max(Some(value));
                noted.rows.push(format!("{prefix}{value:032x}"));
            }
        }
        Ok(noted)
    }

    /// Replaces the note that has been read as `noted`, or removes it. It deletes by id, so that it
    /// locks no gap that a mark may need.
    pub(crate) async fn note(
        &self,
        key: &Key,
        noted: &mut Noted,
        note: Option<u128>,
        keep: Duration,
    ) -> Result<(), BoxError> {
        let new = note.map(|value| format!("{}{value:032x}", &key.0[..PREFIX]));
        // If the answer is lost, either may be there.
        noted.rows.extend(new.clone().filter(|new| !noted.rows.contains(new)));
        if noted.rows.is_empty() {
            return Ok(());
        }
        let old = Vec::from_iter(noted.rows.iter().filter(|it| Some(*it) != new.as_ref()).cloned());
        let change = |table: &str| {
            let delete = format!("{} WHERE id IN ('{}')", self.delete(table), old.join("', '"));
            let insert = new
                .iter()
                .map(|id| (self.table.spelling().insert_new)(table, &[(id, self.expiry(keep, 0))]));
            Vec::from_iter(Some(delete).filter(|_| !old.is_empty()).into_iter().chain(insert))
                .join("; ")
        };
        self.write(&change).await?;
        (noted.note, noted.rows) = (note, Vec::from_iter(new));
        Ok(())
    }

    /// Takes the lease `key` for `term`, or renews the one that ends at `held`. It gives the new end,
    /// which no other holder's can equal, unless another has the lease.
    pub(crate) async fn lease(
        &self,
        Key(key): &Key,
        held: Option<i64>,
        term: Duration,
    ) -> Result<Option<i64>, BoxError> {
        let Spelling { now, begin_lazily, insert_new, .. } = self.table.spelling();
        let take = |table: &str| {
            format!(
                "{begin_lazily}; {} WHERE id = '{key}' AND (expires < {now} OR expires = {}); {}; \
                 SELECT expires FROM {table} WHERE id = '{key}'; COMMIT",
                self.delete(table),
                held.unwrap_or(0),
                insert_new(table, &[(key, format!("{now} + {}", term.as_secs()))])
            )
        };
        match &self.table.send(Access::Write, &take).await?[..] {
            [new, end] if new.optional(0)?.is_some() => Ok(Some(end.number(0)?)),
            _ => Ok(None),
        }
    }

    pub(crate) async fn end_lease(&self, Key(key): &Key, held: i64) -> Result<(), BoxError> {
        self.write(&|table| {
            format!("{} WHERE id = '{key}' AND expires = {held}", self.delete(table))
        })
        .await
    }

    async fn write(&self, sql: super::Wording<'_>) -> Result<(), BoxError> {
        let begin = self.table.spelling().begin_lazily;
        let whole = |table: &str| format!("{begin}; {}; COMMIT", sql(table));
        self.table.send(Access::Write, &whole).await.map(drop)
    }

    fn delete(&self, table: &str) -> String {
        (self.table.spelling().delete_from)(table)
    }

    /// The margin is for the fractions that both the clock and `keep` lose.
    fn expiry(&self, keep: Duration, offset: i64) -> String {
        format!("{} + {}", self.table.spelling().now, keep.as_secs() as i64 + 2 + offset)
    }
}
