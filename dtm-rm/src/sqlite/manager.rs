//! SQLite's decisions.

use std::collections::HashMap;
use std::error::Error as StdError;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use dtm_core::rm::{Ack, Context, OnePhase, Participant, ResourceManager, Savepoint, Vote};
use dtm_core::{
    AbortKind, AbortReason, BoxError, Error, LogId, Name, TxnId, TxnRef, Xid, async_trait,
};
use dtm_lock::{Lock, Mode};
use parking_lot::Mutex;
use sqlx::{Row, Sqlite, SqlitePool};

use super::attached;
use super::session::{self, Session, explain, rolled_back};
use crate::sql::{self, Dialect, Lease, Markers, Options, Pools, server_error};
use crate::staged::Keys;

const DIALECT: Dialect = Dialect {
    table_options: " WITHOUT ROWID",
    begin: "BEGIN IMMEDIATE",
    begin_lazily: "BEGIN IMMEDIATE",
    delete_from: |table| format!("DELETE FROM {table}"),
    keep: "ON CONFLICT (id) DO NOTHING",
    full_name: "SELECT 'main.' || name FROM main.sqlite_master WHERE name = 'dtm_markers_v1'",
};

pub(super) struct Manager {
    name: Name,
    pub pools: Pools<Sqlite>,
    /// Set unless the store is read-only.
    markers: Option<Markers>,
    /// Whether each transaction turns `query_only` on and then off. A pool may have it on already.
    shuts_out_writes: bool,
    /// Writers queue here rather than in SQLite, where they would poll and no deadlock would show.
    turns: Keys,
    /// So that an abort can stop the statement of a transaction whose state is in use.
    running: Mutex<HashMap<TxnId, Weak<AtomicBool>>>,
}

impl Participant for Manager {
    type State = Session;

    fn name(&self) -> &str {
        self.name.as_str()
    }

    fn is_decider(&self) -> bool {
        self.markers.is_some()
    }
}

#[async_trait]
impl ResourceManager for Manager {
    /// Only a read-only store is asked to vote.
    async fn prepare(&self, cx: &Context, session: &mut Session) -> Vote {
        let whole = !session.stopped.load(SeqCst);
        self.abort(cx, Some(session)).await;
        if whole { Vote::ReadOnly } else { Vote::Veto(rolled_back()) }
    }

    async fn commit_one_phase(&self, cx: &Context, session: &mut Session) -> OnePhase {
        let Some(markers) = &self.markers else { return OnePhase::Declined };
        self.running.lock().remove(&cx.xid().txn());
        let (mut lease, _turn) = match self.writer(session).await {
            Ok(writer) => writer,
            Err(error) => {
                return OnePhase::Veto(AbortReason::new(AbortKind::Vetoed).with_source(error));
            }
        };
        let marked = async {
            session::mark(&mut lease, &session.stopped, markers.insert(cx.xid())).await?;
            match attached::written_apart(&mut lease).await.map_err(explain)? {
                Some(file) if cx.decides_for_others() => Err(attached::refusal(&file)),
                file => Ok(file.is_some()),
            }
        };
        let answer = match marked.await {
            Err(reason) => OnePhase::Veto(reason),
            Ok(apart) => match session::commit(&mut lease).await.map_err(explain) {
                Ok(()) => {
                    lease.release();
                    session.turn.release();
                    return OnePhase::Committed;
                }
                Err(reason)
                    if matches!(reason.kind(), AbortKind::Integrity | AbortKind::PartSerial) =>
                {
                    OnePhase::Veto(reason)
                }
                // The marker would tell only of the main file.
                Err(reason) if apart => {
                    tracing::error!(store = %self.name, %reason, "a commit failed, perhaps in only some attached files");
                    OnePhase::Unknowable
                }
                Err(reason) => OnePhase::Unknown(session.failure.insert(reason).clone().into()),
            },
        };
        let _ = session::roll_back(lease, false).await;
        if !matches!(answer, OnePhase::Unknown(_)) {
            session.turn.release();
        }
        answer
    }

    /// Whoever gets SQLite's write lock knows that the first connection's transaction is over.
    async fn verify(&self, cx: &Context, session: Option<&mut Session>) -> OnePhase {
        let Some(markers) = &self.markers else { return OnePhase::Unknowable };
        let ask = async {
            let _turn = match session.as_ref().and_then(|session| session.turn.owner()) {
                Some(_) => None,
                None => Some(self.turns.lock_store().await?),
            };
            let mut lease = self.pools.reserved().await?;
            let failure = session.as_ref().and_then(|session| session.failure.clone());
            let verdict = markers.verdict(&mut lease, cx.xid(), failure).await?;
            lease.release();
            session.into_iter().for_each(|session| session.turn.release());
            Ok(verdict)
        };
        ask.await.unwrap_or_else(OnePhase::Unknown)
    }

    async fn commit(&self, _: &Context, _: Option<&mut Session>) -> Ack {
        Ack::remember("the log has prepared work for this name, and SQLite prepares none")
    }

    async fn abort(&self, cx: &Context, session: Option<&mut Session>) -> Ack {
        self.running.lock().remove(&cx.xid().txn());
        if let Some(session) = session {
            session.stopped.store(true, SeqCst);
            if let Some(lease) = session.lease.take() {
                let _ = session::roll_back(lease, self.shuts_out_writes).await;
            }
            session.turn.release();
        }
        Ack::Forget
    }

    async fn interrupt(&self, cx: &Context) -> bool {
        let stopped = self.running.lock().get(&cx.xid().txn()).and_then(Weak::upgrade);
        stopped.inspect(|stopped| stopped.store(true, SeqCst));
        false
    }

    async fn savepoint(&self, step: Savepoint, session: &mut Session) -> Result<(), BoxError> {
        if session.stopped.load(SeqCst) {
            return Err(rolled_back().into());
        }
        sql::savepoint(session.lease.as_mut(), &mut session.savepoints, step).await
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        Ok(Vec::new())
    }

    async fn identity(&self) -> Result<Option<String>, BoxError> {
        Ok(self.markers.as_ref().map(|markers| format!("SQLite markers {}", markers.identity)))
    }

    async fn marks(&self, log: LogId) -> Result<Vec<Xid>, BoxError> {
        self.pools.marks(self.markers.as_ref(), log).await
    }

    async fn remove_marks(&self, marks: &[Xid]) -> Result<(), BoxError> {
        let _turn = self.turns.lock_store().await?;
        self.pools.remove_marks(self.markers.as_ref(), marks).await
    }

    fn classify(&self, error: &(dyn StdError + 'static)) -> Option<AbortKind> {
        session::kind(server_error(error)?)
    }
}

impl Manager {
    pub async fn connect(name: Name, pool: SqlitePool, options: Options) -> Result<Self, BoxError> {
        let (pools, mut markers) = (Pools::new(name, pool, None), None);
        let mut lease = pools.reserved().await?;
        if !options.read_only {
            let sql = "SELECT * FROM pragma_journal_mode, pragma_synchronous";
            let row = lease.ask(sql.into()).await?;
            let (journal, synchronous): (String, i64) = (row.try_get(0)?, row.try_get(1)?);
            if journal == "off" {
                return Err("with `journal_mode = off` it cannot roll back; use `wal`".into());
            }
            if journal == "memory" || synchronous < if journal == "wal" { 2 } else { 3 } {
                let advice = "set journal_mode = wal and synchronous = full";
                tracing::warn!(store = %name, "a power cut can undo a decision; {advice}");
            }
            markers = Some(Markers::open(&mut lease, &DIALECT, options.creates_table).await?);
        }
        let query_only: bool = lease.ask("PRAGMA query_only".into()).await?.try_get(0)?;
        lease.release();
        let shuts_out_writes = options.read_only && !query_only;
        Ok(Self {
            name,
            pools,
            markers,
            shuts_out_writes,
            turns: Keys::new(name),
            running: Mutex::default(),
        })
    }

    pub async fn begin(&self, txn: &TxnRef, session: &mut Session) -> Result<(), Error> {
        let mut begin = "PRAGMA query_only = ON; BEGIN";
        if self.markers.is_some() {
            let mut turn = std::mem::take(&mut session.turn);
            self.turns.lock(&mut turn, txn, None, Mode::EX).await?;
            (session.turn, begin) = (turn, DIALECT.begin);
        }
        let begin = format!("{begin}{}", sql::savepoints(session.savepoints));
        let mut lease = self.pools.begin(txn, begin).await?;
        let guarded = session::guard(&mut lease, &session.stopped).await;
        guarded.map_err(|error| Error::store(self.name, error))?;
        self.running.lock().insert(txn.id(), Arc::downgrade(&session.stopped));
        session.lease = Some(lease);
        txn.check()
    }

    /// The transaction's own connection, or if it never got one, another for the marker alone.
    async fn writer(
        &self,
        session: &mut Session,
    ) -> Result<(Lease<Sqlite>, Option<Lock>), BoxError> {
        if let Some(lease) = session.lease.take() {
            return Ok((lease, None));
        }
        session.turn.release();
        let turn = self.turns.lock_store().await?;
        let mut lease = self.pools.reserved().await?;
        lease.begin(DIALECT.begin.into()).await?;
        Ok((lease, Some(turn)))
    }
}
