//! SQLite's decisions.

use dtm_core::rm::{Context, OnePhase};
use dtm_core::{AbortKind, BoxError, FullText, Xid};

use super::attached;
use super::dialect::SqliteDialect;
use super::session::{self, Progress, Session, explain};
use crate::sql::{Checkout, Decider, Markers, Spelling};

pub(super) const SPELLING: Spelling = Spelling {
    has_one_writer: true,
    table_options: " WITHOUT ROWID",
    begin: "BEGIN IMMEDIATE",
    begin_lazily: "BEGIN IMMEDIATE",
    delete_from: |table| format!("DELETE FROM {table}"),
    keep: "ON CONFLICT (id) DO NOTHING",
    full_name: |table| {
        format!("SELECT 'main.' || name FROM main.sqlite_master WHERE name = '{table}'")
    },
    insert_new: crate::sql::insert_returning,
    unless_there: " ON CONFLICT DO NOTHING",
    if_changed: " RETURNING 'changed'",
    // No other transaction writes while this one does.
    unless_being_inserted: |_, _| "SELECT 0".into(),
    skip_locked: "",
    now: "unixepoch()",
    now_in_ms: "CAST(unixepoch('subsec') * 1000 AS integer)",
    serial: "integer PRIMARY KEY AUTOINCREMENT",
    serial_options: "",
    bytes: "blob",
    from_hex: ["x'", "'"],
    body_as_hex: "hex(body)",
    has_inline_indexes: false,
    locks_gaps: false,
    seal: None,
    begin_reading: "BEGIN",
    begin_looking: "BEGIN",
    prefer_indexes: "",
    through_index: |_| String::new(),
};

impl Decider for SqliteDialect {
    const SPELLING: &'static Spelling = &SPELLING;

    async fn commit_marked(
        &self,
        mut checkout: Checkout,
        markers: &Markers,
        cx: &Context,
        session: &mut Session,
    ) -> OnePhase {
        self.running.lock().remove(&cx.xid().txn());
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
                    let reset = self.reset_for(session);
                    if reset.is_empty() || checkout.send(reset.into()).await.is_ok() {
                        checkout.release();
                    }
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
        let _ = session::roll_back(checkout, self.reset_for(session)).await;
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
