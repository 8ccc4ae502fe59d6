//! A transaction's verdicts, until its vote.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use dtm_core::kit::{before_vote, local};
use dtm_core::{AbortKind, AbortReason, BoxError, Error, Name, TxnRef};
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::held::TAKEN;
use super::{CONCURRENCY, Pledge, Pledges};
use crate::jobs::staging::carry;
use crate::jobs::statements::AT_ONCE;
use crate::sql::Insert;

/// By the names of the store and the queue, and then by the pledge's row.
#[derive(Default)]
struct Staged(Mutex<HashMap<(Name, String), BTreeMap<i64, Verdict>>>);

struct Verdict {
    pledge: Arc<Pledge>,
    body: BoxFuture<'static, Result<Vec<u8>, BoxError>>,
}

impl Pledge {
    /// Has `txn` commit the verdict that `body` gives at its vote, unless a savepoint undoes this call.
    /// Of several calls, the last counts.
    pub fn keep(
        self: &Arc<Self>,
        txn: &TxnRef,
        body: impl Future<Output = Result<Vec<u8>, BoxError>> + Send + 'static,
    ) -> Result<(), Error> {
        let (pledges, row) = (self.held.pledges.clone(), self.held.hold.row);
        let verdict = Verdict { pledge: self.clone(), body: body.boxed() };
        txn.before_commit(move |txn| async move {
            if with_staged(&pledges, &txn, |all| {
                all.insert(row, verdict).is_none() && all.len() == 1
            }) {
                // This comes before any messages choose their store.
                carry(&pledges.queue, &txn, None).await?;
                before_vote(&txn, |txn| async move { write(&pledges, &txn).await })?;
            }
            Ok(())
        })
    }
}

async fn write(pledges: &Pledges, txn: &TxnRef) -> Result<(), BoxError> {
    let ((table, verdicts), carrier) = (pledges.tables().await?, &pledges.queue.carrier);
    let staged = with_staged(pledges, txn, std::mem::take);
    let holds = Vec::from_iter(staged.values().map(|verdict| verdict.pledge.held.hold));
    let rows =
        Vec::from_iter(staged.into_iter().map(|(row, Verdict { pledge, body })| async move {
            let body = pledge.errand(txn, body).await??;
            Ok::<_, BoxError>(format!(
                "{row}, {}",
                table.bytes(pledge.verdict.get_or_init(|| body))
            ))
        }));
    let rows = stream::iter(rows).buffered(CONCURRENCY).try_collect().await?;
    let insert =
        Insert { head: format!("INSERT INTO {verdicts} VALUES").into(), rows, is_placed: false };
    for statement in insert.statements("") {
        carrier.execute(txn, statement).await?;
    }
    for holds in holds.chunks(AT_ONCE) {
        let unanswered = |error| {
            AbortReason::new(AbortKind::CommFail)
                .with_participant(carrier.name())
                .with_source(error)
        };
        if !pledges.has_all(holds).await.map_err(unanswered)? {
            let taken = AbortReason::new(AbortKind::PartSerial).with_participant(pledges.name);
            return Err(taken.with_source(TAKEN).into());
        }
    }
    Ok(())
}

fn with_staged<T>(
    pledges: &Pledges,
    txn: &TxnRef,
    work: impl FnOnce(&mut BTreeMap<i64, Verdict>) -> T,
) -> T {
    let queue = &pledges.queue;
    work(local::<Staged>(txn).0.lock().entry((queue.store(), queue.name.clone())).or_default())
}
