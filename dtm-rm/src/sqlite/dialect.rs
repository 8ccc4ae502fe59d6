//! SQLite's transactions, up to their commit.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use dtm_core::rm::{Ack, Context, OnePhase, Savepoint, Vote, Waits};
use dtm_core::{AbortKind, AbortReason, BoxError, Error, TxnId, TxnRef, Xid};
use dtm_lock::Mode;
use parking_lot::Mutex;

use super::changes;
use super::decider::SPELLING;
use super::session::{self, Progress, Session, rolled_back};
use crate::sql::text::{Effects, Syntax, effects};
use crate::sql::{Begin, Checkout, Dialect, ServerError, Store, Use};
use crate::staged::Keys;

pub(super) struct SqliteDialect {
    /// It is a decider unless it is read-only.
    pub store: Store,
    /// The pool's connections have `query_only` on already.
    is_query_only: bool,
    /// It commits by deleting its journal, as it does when shipped. Only `synchronous = extra` syncs that.
    needs_extra_sync: bool,
    /// Writers queue here rather than in SQLite, where they would poll and no deadlock would show.
    pub turns: Keys,
    /// So that an abort can stop the statement of a transaction whose state is in use.
    pub running: Mutex<HashMap<TxnId, Weak<AtomicBool>>>,
}

/// A value of `PRAGMA synchronous`.
const FULL: u8 = 2;

impl Dialect for SqliteDialect {
    type Progress = Progress;

    async fn connect(mut store: Store, checkout: &mut Checkout) -> Result<Self, BoxError> {
        store.can_prepare = false;
        let mut needs_extra_sync = false;
        if !store.options.read_only {
            let sql = "SELECT * FROM pragma_journal_mode, pragma_synchronous";
            let row = checkout.ask(sql.into()).await?;
            let (journal, synchronous) = (row.text(0)?, row.number::<u8>(1)?);
            if journal == "off" {
                return Err("with `journal_mode = off` it cannot roll back; use `wal`".into());
            }
            if journal == "memory" || synchronous < FULL {
                store.check_loss(
                    "a power cut can undo a commit; keep the database in a file, with \
                     `journal_mode = wal` and `synchronous = full`",
                )?;
            }
            needs_extra_sync = journal == "delete" && synchronous == FULL;
            store.open_markers(checkout, &SPELLING).await?;
        }
        let query_only = checkout.ask("PRAGMA query_only".into()).await?.flag(0)?;
        Ok(Self {
            is_query_only: query_only,
            needs_extra_sync,
            turns: Keys::new(store.name),
            running: Mutex::default(),
            store,
        })
    }

    fn store(&self) -> &Store {
        &self.store
    }

    fn kind(error: &ServerError) -> Option<AbortKind> {
        session::kind(error)
    }

    fn is_outage(error: &ServerError) -> bool {
        session::is_outage(error)
    }

    fn identity(&self) -> Option<String> {
        self.store.markers.as_ref().map(|markers| format!("SQLite markers {}", markers.identity))
    }

    async fn has_written(&self, session: &mut Session) -> Result<bool, AbortReason> {
        let checkout = session.checkout.as_mut().ok_or(AbortKind::CommFail)?;
        let changed = changes::may_have_changed_any(checkout).await;
        match session.progress.stopped.load(SeqCst) {
            true => Err(rolled_back()),
            false => changed.map_err(session::explain),
        }
    }

    async fn begin(
        &self,
        txn: &TxnRef,
        _: Xid,
        _: Use,
        session: &mut Session,
    ) -> Result<(), Error> {
        let mut begin = "PRAGMA query_only = ON; BEGIN".into();
        if !session.options.read_only {
            let mut turn = std::mem::take(&mut session.progress.turn);
            self.turns.lock(&mut turn, txn, None, Mode::EX).await?;
            let sync = if self.needs_extra_sync { "PRAGMA synchronous = EXTRA; " } else { "" };
            (session.progress.turn, begin) = (turn, format!("{sync}{}", SPELLING.begin));
        }
        let begin = Begin::Counted(session.with_savepoints(begin));
        let mut checkout = self.store.pools.begin(txn, begin).await?;
        let stopped = &session.progress.stopped;
        let guarded = checkout.set_guard(Some(stopped.clone())).await;
        guarded.map_err(|error| Error::store(self.store.name, error))?;
        self.running.lock().insert(txn.id(), Arc::downgrade(stopped));
        session.checkout = Some(checkout);
        txn.check()
    }

    async fn read(&self, _: &TxnRef, _: Xid, sql: &str, _: &mut Session) -> Result<Effects, Error> {
        Ok(effects(sql, Syntax::Sqlite))
    }

    async fn prepare(&self, cx: &Context, session: &mut Session) -> Vote {
        if session.progress.stopped.load(SeqCst) {
            return Vote::Veto(rolled_back());
        }
        self.running.lock().remove(&cx.xid().txn());
        // Its snapshot guards nothing.
        if session.options.read_only {
            self.abort(cx, Some(session)).await;
            return Vote::ReadOnly;
        }
        Vote::Listening
    }

    async fn commit_alone(&self, cx: &Context, session: &mut Session) -> OnePhase {
        let is_whole = !session.progress.stopped.load(SeqCst);
        self.abort(cx, Some(session)).await;
        if is_whole { OnePhase::Committed } else { OnePhase::Veto(rolled_back()) }
    }

    async fn verify_alone(&self, _: &Context, _: Option<&mut Session>) -> OnePhase {
        OnePhase::Unknowable
    }

    async fn commit(&self, cx: &Context, session: Option<&mut Session>) -> Ack {
        match session {
            Some(reader) => self.abort(cx, Some(reader)).await,
            None => {
                Ack::remember("the log has prepared work for this name, and SQLite prepares none")
            }
        }
    }

    async fn abort(&self, cx: &Context, session: Option<&mut Session>) -> Ack {
        self.running.lock().remove(&cx.xid().txn());
        if let Some(session) = session {
            session.progress.stopped.store(true, SeqCst);
            if let Some(checkout) = session.checkout.take() {
                let _ = session::roll_back(checkout, self.reset_for(session)).await;
            }
            session.progress.turn.release();
        }
        Ack::Forget
    }

    async fn interrupt(&self, cx: &Context) -> bool {
        let stopped = self.running.lock().get(&cx.xid().txn()).and_then(Weak::upgrade);
        stopped.inspect(|stopped| stopped.store(true, SeqCst));
        false
    }

    async fn savepoint(&self, step: Savepoint, session: &mut Session) -> Result<(), BoxError> {
        if session.progress.stopped.load(SeqCst) {
            return Err(rolled_back().into());
        }
        session.savepoint(step).await
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        Ok(Vec::new())
    }

    /// Writers wait in `turns`, which reports for itself.
    async fn waits(&self, _: &[Xid]) -> Result<Waits, BoxError> {
        Ok(Waits::new())
    }
}

impl SqliteDialect {
    /// The statements that undo the settings which the session began with.
    pub fn reset_for(&self, session: &Session) -> &'static str {
        match session.options.read_only {
            true if !self.is_query_only => "PRAGMA query_only = OFF;",
            false if self.needs_extra_sync => "PRAGMA synchronous = FULL;",
            _ => "",
        }
    }
}
