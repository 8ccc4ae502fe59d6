//! SQLite's decisions.

use std::sync::atomic::Ordering::SeqCst;

use dtm_core::rm::{Context, OnePhase};
use dtm_core::{AbortKind, AbortReason, BoxError, FullText, Xid};

use super::attached;
use super::dialect::SqliteDialect;
use super::session::{self, Progress, Session, explain};
use crate::sql::{Checkout, Decider, Markers, Spelling};

pub(super) const SPELLING: Spelling = Spelling {
    table_options: " WITHOUT ROWID",
    begin: "BEGIN IMMEDIATE",
    begin_lazily: "BEGIN IMMEDIATE",
    delete_from: |table| format!("DELETE FROM {table}"),
    keep: "ON CONFLICT (id) DO NOTHING",
    full_name: |table| {
        format!("SELECT 'main.' || name FROM main.sqlite_master WHERE name = '{table}'")
    },
    insert_new: |table, values| {
        format!("INSERT INTO {table} VALUES ({values}) ON CONFLICT (id) DO NOTHING RETURNING '1'")
    },
    now: "unixepoch()",
};

impl Decider for SqliteDialect {
    const SPELLING: &'static Spelling = &SPELLING;

    async fn end_reading(
        &self,
        checkout: Checkout,
        xid: &Xid,
        session: &mut Session,
    ) -> Result<(), AbortReason> {
        self.running.lock().remove(&xid.txn());
        let was_stopped = session.progress.stopped.load(SeqCst);
        session::roll_back(checkout, self.has_shut_out_writes(session)).await.map_err(explain)?;
        if was_stopped { Err(session::rolled_back()) } else { Ok(()) }
    }

    async fn begin_for_marker(
        &self,
        _: &Xid,
        progress: &mut Progress,
    ) -> Result<Checkout, AbortReason> {
        progress.turn.release();
        let begin = async {
            let turn = self.turns.lock_store().await?;
            let mut checkout = self.store.pools.reserved().await?;
            checkout.begin(SPELLING.begin.into()).await?;
            progress.turn_for_marker = Some(turn);
            Ok::<_, BoxError>(checkout)
        };
        begin.await.map_err(|error| AbortReason::new(AbortKind::Vetoed).with_source(error))
    }

    async fn commit_marked(
        &self,
        mut checkout: Checkout,
        markers: &Markers,
        cx: &Context,
        session: &mut Session,
    ) -> OnePhase {
        self.running.lock().remove(&cx.xid().txn());
        // The turn is given up when this returns or is cancelled.
        let _turn = session.progress.turn_for_marker.take();
        let marked = async {
            session::mark(&mut checkout, &session.progress.stopped, markers.insert(cx.xid()))
                .await?;
            match attached::written_apart(&mut checkout).await.map_err(explain)? {
                Some(file) if cx.decides_for_others() => Err(attached::refusal(&file)),
                file => Ok(file.is_some()),
            }
        };
        let answer = match marked.await {
            Err(reason) => OnePhase::Veto(reason),
            Ok(apart) => match session::commit(&mut checkout).await.map_err(explain) {
                Ok(()) => {
                    checkout.release();
                    session.progress.turn.release();
                    return OnePhase::Committed;
                }
                Err(reason)
                    if matches!(reason.kind(), AbortKind::Integrity | AbortKind::PartSerial) =>
                {
                    OnePhase::Veto(reason)
                }
                // The marker would tell only of the main file.
                Err(reason) if apart => {
                    tracing::error!(store = %self.store.name, reason = reason.full_text(), "a commit failed, perhaps in only some attached files");
                    OnePhase::Unknowable
                }
                Err(reason) => session.in_doubt(reason),
            },
        };
        let _ = session::roll_back(checkout, false).await;
        if !matches!(answer, OnePhase::Unknown(_)) {
            session.progress.turn.release();
        }
        answer
    }

    /// Whoever gets SQLite's write lock knows that the first connection's transaction is over.
    async fn shut_out(&self, _: &mut Checkout, _: &Xid) -> Result<(), BoxError> {
        Ok(())
    }

    async fn in_turn<T: Send>(
        &self,
        owner: Option<&mut Progress>,
        work: impl Future<Output = Result<T, BoxError>> + Send,
    ) -> Result<T, BoxError> {
        let _turn = match owner.as_ref().and_then(|owner| owner.turn.owner()) {
            Some(_) => None,
            None => Some(self.turns.lock_store().await?),
        };
        let done = work.await?;
        owner.into_iter().for_each(|owner| owner.turn.release());
        Ok(done)
    }
}
