//! A transaction's jobs, until its vote.
//!
//! They are written only then, when it has all of its locks, so that an earlier commit has lower ids.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use dtm_core::kit::{Under, before_vote, local, savepoints_of_caller};
use dtm_core::{BoxError, Error, Name, TxnRef};
use parking_lot::Mutex;

use super::Queue;
use super::job::Encoded;
use super::table::{Author, state};
use crate::outbox::Registry;
use crate::sql::{Access, Insert};

const MAX_BYTES: usize = 64 << 20;

#[derive(Default)]
struct Staged(Mutex<Queues>);

#[derive(Default)]
struct Queues {
    /// By the names of the store and the queue.
    lists: HashMap<(Name, String), List>,
    bytes: usize,
}

#[derive(Default)]
struct List {
    /// In order, with those that a savepoint has undone.
    changes: Vec<(Change, Under)>,
    /// The places of those that name each unique id.
    by_id: HashMap<String, Vec<usize>>,
    is_to_be_written: bool,
}

enum Change {
    Enqueue(Encoded),
    /// Of the job that has this unique id.
    Cancel(String),
}

pub(super) fn enqueue(queue: &Arc<Queue>, txn: &TxnRef, job: Encoded) -> Result<(), Error> {
    if txn.is_read_only() {
        return Err(Error::Refused(
            "a read-only transaction takes no jobs; use one that may write".into(),
        ));
    }
    let (staged, size) = (local::<Staged>(txn), job.body.len());
    if staged.0.lock().bytes + size > MAX_BYTES {
        return Err(Error::Limit("a transaction's jobs have at most 64 MiB; use several".into()));
    }
    stage(queue, txn, Change::Enqueue(job)).inspect(|()| staged.0.lock().bytes += size)
}

pub(super) async fn cancel(queue: &Arc<Queue>, txn: &TxnRef, id: &str) -> Result<bool, Error> {
    let delete = txn.unless_stopped(deletion(queue, id)).await?;
    let was_stored = match delete.map_err(|it| Error::store(queue.store(), it))? {
        Some(sql) => queue.carrier.execute(txn, sql).await?,
        None => false,
    };
    let was_staged = with_list(queue, txn, |list| {
        let own = list.by_id.get(id).into_iter().flatten().map(|place| &list.changes[*place]);
        matches!(own.rev().find(|(_, under)| under.is_kept()), Some((Change::Enqueue(_), _)))
    });
    if was_staged {
        stage(queue, txn, Change::Cancel(id.into()))?;
    }
    Ok(was_stored || was_staged)
}

/// The statement that deletes the job with this unique id, unless it is running.
async fn deletion(queue: &Queue, id: &str) -> Result<Option<String>, BoxError> {
    let table = queue.table().await?;
    let mut chosen = format!("uniq = '{}' AND state <= {}", table.unique(id), state::FAILED);
    if table.spelling.locks_gaps {
        // A lock on a gap would hold up all enqueues, and the transaction's snapshot may lack the job.
        let look = format!("SELECT id FROM {} WHERE {chosen}", table.jobs);
        let look = table.whole(table.spelling.begin_reading, &look);
        let Some(row) = queue.carrier.send(Access::Visit, look).await?.pop() else {
            return Ok(None);
        };
        chosen = format!("id = {} AND {chosen}", row.number::<i64>(0)?);
    }
    Ok(Some(format!("{} WHERE {chosen}{}", table.delete(), table.spelling.if_changed)))
}

pub(super) fn pending(queue: &Queue, txn: &TxnRef) -> Vec<Encoded> {
    with_list(queue, txn, |list| jobs_after(&list.changes).into_iter().cloned().collect())
}

/// Each change has a hook, of which the first that no savepoint has undone does the work.
fn stage(queue: &Arc<Queue>, txn: &TxnRef, change: Change) -> Result<(), Error> {
    let (own, under) = (queue.clone(), savepoints_of_caller(txn));
    txn.before_commit(|txn| async move {
        if !with_list(&own, &txn, |list| std::mem::replace(&mut list.is_to_be_written, true)) {
            // This comes before any messages choose their store.
            carry(&own, &txn, None).await?;
            before_vote(&txn, |txn| async move { write(&own, &txn).await })?;
        }
        Ok(())
    })?;
    with_list(queue, txn, |list| {
        if let Change::Enqueue(Encoded { unique: Some(id), .. }) | Change::Cancel(id) = &change {
            list.by_id.entry(id.clone()).or_default().push(list.changes.len());
        }
        list.changes.push((change, under));
    });
    Ok(())
}

async fn write(queue: &Arc<Queue>, txn: &TxnRef) -> Result<(), BoxError> {
    let (List { changes, .. }, table) =
        (with_list(queue, txn, std::mem::take), queue.table().await?);
    let (jobs, awaits) =
        (jobs_after(&changes), Registry::awaited(&queue.node, txn, queue.store()).await?);
    let author =
        Author { txn: txn.id().to_string(), trace_parent: &txn.trace_parent(), awaits: &awaits };
    let rows =
        jobs.iter().map(|job| table.values(job, &author, table.spelling.now_in_ms)).collect();
    let insert =
        Insert { head: format!("{} VALUES", table.insert_into()).into(), rows, is_placed: false };
    if jobs.iter().any(|job| job.unique.is_some()) {
        // It may wait for another transaction, and so must not go in one message with the commit.
        for statement in insert.statements("") {
            queue.carrier.execute(txn, statement + table.spelling.unless_there).await?;
        }
    } else if !jobs.is_empty() {
        carry(queue, txn, Some(insert)).await?;
    }
    let queue = queue.clone();
    Ok(txn.after_completion(|_| async move { queue.enqueued.send_replace(()) })?)
}

pub(super) async fn carry(
    queue: &Queue,
    txn: &TxnRef,
    insert: Option<Insert>,
) -> Result<(), BoxError> {
    match queue.carrier.carry(txn, insert).await? {
        true => Ok(()),
        false => Err(format!(
            "`{}` cannot take its jobs, since it cannot prepare and another store or node decides; keep \
             the jobs in the store that the transaction writes to",
            queue.store()
        )
        .into()),
    }
}

/// Without those that are undone or cancelled, or that repeat a unique id.
fn jobs_after(changes: &[(Change, Under)]) -> Vec<&Encoded> {
    let (mut cancelled, mut seen, mut jobs) = (HashSet::new(), HashSet::new(), Vec::new());
    for (change, _) in changes.iter().rev().filter(|(_, under)| under.is_kept()) {
        match change {
            Change::Cancel(id) => _ = cancelled.insert(id),
            Change::Enqueue(job)
                if job.unique.as_ref().is_some_and(|id| cancelled.contains(id)) => {}
            Change::Enqueue(job) => jobs.push(job),
        }
    }
    jobs.into_iter()
        .rev()
        .filter(|job| job.unique.as_ref().is_none_or(|id| seen.insert(id)))
        .collect()
}

fn with_list<T>(queue: &Queue, txn: &TxnRef, work: impl FnOnce(&mut List) -> T) -> T {
    work(
        local::<Staged>(txn).0.lock().lists.entry((queue.store(), queue.name.clone())).or_default(),
    )
}
