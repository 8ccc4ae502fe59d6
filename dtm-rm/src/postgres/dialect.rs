//! PostgreSQL's votes and acknowledgements.

use dtm_core::rm::{Ack, Context, OnePhase, Savepoint, Vote, Waits};
use dtm_core::{AbortKind, BoxError, Decision, Error, TxnRef, Xid};
use tokio::sync::OnceCell;

use super::errors::{self, FAILED_EARLIER, explain, is_lost_connection};
use super::habits::Habits;
use super::kept::Kept;
use super::prepared::{Finished, Finisher};
use super::readings::LastReading;
use super::reuse::Reuse;
use super::server::{self, Server, Status};
use super::session::{self, Progress, Session, Step};
use super::standbys::Confirmer;
use super::unnamed::Unnamed;
use super::{alone, decider, names};
use crate::sql::text::Effects;
use crate::sql::{Age, Checkout, Dialect, ServerError, SqlError, Store, Use};

const BEHIND_POOLER: &str = "its prepared transaction belongs to another role, which no session \
    can take behind a pooler; declare the store once with a direct connection to the server";

pub(crate) struct PgDialect {
    pub(super) store: Store,
    pub(super) server: Server,
    pub(super) standbys: Confirmer,
    pub(super) habits: Habits,
    pub(super) last_reading: LastReading,
    pub(super) reuse: Option<Reuse>,
    is_direct: OnceCell<bool>,
}

impl Dialect for PgDialect {
    type Progress = Progress;

    async fn connect(mut store: Store, checkout: &mut Checkout) -> Result<Self, BoxError> {
        let size = store.pools.driver.size();
        let server = Server::inspect(checkout, store.name, &store.options, size).await?;
        if store.options.decides() {
            store.open_markers(checkout, &decider::SPELLING).await?;
        }
        let mut dialect = Self {
            store,
            server,
            standbys: Confirmer::new(),
            habits: Habits::default(),
            last_reading: LastReading::default(),
            reuse: None,
            is_direct: OnceCell::new(),
        };
        if dialect.is_direct().await && dialect.store.options.reuses_connections {
            dialect.reuse = Reuse::inspect(&dialect.store, &dialect.server, checkout).await;
        }
        Ok(dialect)
    }

    fn store(&self) -> &Store {
        &self.store
    }

    fn kind(error: &ServerError) -> Option<AbortKind> {
        errors::kind(error)
    }

    fn follows_from_earlier(error: &ServerError) -> bool {
        error.state == FAILED_EARLIER
    }

    fn identity(&self) -> Option<String> {
        let markers = self.store.markers.as_ref().map(|it| format!(", markers {}", it.identity));
        Some(format!("{}{}", self.server.identity, markers.unwrap_or_default()))
    }

    fn begin(
        &self,
        txn: &TxnRef,
        xid: Xid,
        first_use: Use,
        session: &mut Session,
    ) -> impl Future<Output = Result<(), Error>> {
        self.open(txn, xid, first_use, session)
    }

    fn read(
        &self,
        txn: &TxnRef,
        xid: Xid,
        sql: &str,
        session: &mut Session,
    ) -> impl Future<Output = Result<Effects, Error>> {
        self.before_statement(txn, xid, sql, session)
    }

    async fn before_loan(
        &self,
        txn: &TxnRef,
        xid: Xid,
        session: &mut Session,
    ) -> Result<(), Error> {
        self.guard_loan(txn, &xid, session).await
    }

    async fn prepare(&self, cx: &Context, session: &mut Session) -> Vote {
        let Some(mut checkout) = session.checkout.take() else { return Vote::ReadOnly };
        let wrote = match self.prepare_if_written(&mut checkout, cx.xid(), session).await {
            Ok(wrote) => wrote,
            Err(reason) => {
                // After the server's own refusal the connection can still roll back.
                session.checkout =
                    matches!(session.progress.step, Step::Working).then_some(checkout);
                return Vote::Veto(reason);
            }
        };
        let vote = match wrote {
            Some(xact) => Vote::PreparedWith(xact.to_be_bytes().into()),
            None if session.options.read_only => match session::commit(&mut checkout).await {
                Ok(()) => {
                    checkout.release();
                    return Vote::ReadOnly;
                }
                Err(error) => Vote::Veto(explain(error)),
            },
            // It wrote nothing, but may have sent a `NOTIFY` that must follow the outcome.
            None => Vote::Listening,
        };
        session.checkout = Some(checkout);
        vote
    }

    async fn commit_alone(&self, cx: &Context, session: &mut Session) -> OnePhase {
        alone::commit(self, cx, session).await
    }

    async fn verify_alone(&self, cx: &Context, session: Option<&mut Session>) -> OnePhase {
        let Some(session) = session else { return OnePhase::Unknowable };
        alone::verify(self, cx, session).await.unwrap_or_else(OnePhase::Unknown)
    }

    async fn commit(&self, cx: &Context, session: Option<&mut Session>) -> Ack {
        match session {
            Some(session) if matches!(session.progress.step, Step::Working) => {
                self.commit_reader(session.checkout.take()).await
            }
            session => {
                self.finish(cx, session, Decision::Commit).await.unwrap_or_else(Ack::Remember)
            }
        }
    }

    async fn abort(&self, cx: &Context, session: Option<&mut Session>) -> Ack {
        match session {
            Some(session) if matches!(session.progress.step, Step::Unused) => Ack::Forget,
            Some(session) if matches!(session.progress.step, Step::Working) => {
                self.stop(cx.xid(), session.checkout.take(), &mut session.progress).await.into()
            }
            session => {
                self.finish(cx, session, Decision::Abort).await.unwrap_or_else(Ack::Remember)
            }
        }
    }

    async fn interrupt(&self, cx: &Context) -> bool {
        // A session that is not found may have been renamed, or have committed. `abort` finds out.
        self.end_session(cx.xid()).await.is_ok_and(|was_found| was_found)
    }

    /// A rollback to a savepoint also undoes a name that was put right under it.
    async fn savepoint(&self, step: Savepoint, session: &mut Session) -> Result<(), BoxError> {
        if let Session { checkout: Some(checkout), progress, .. } = session
            && let Some(xid) = progress.xid
        {
            self.name_session(checkout, &xid, progress).await?;
        }
        session.savepoint(step).await?;
        if let Session { checkout: Some(checkout), progress, .. } = session
            && let Some(xid) = progress.xid.filter(|_| progress.guards.was_renamed)
        {
            self.check_name(checkout, &xid, progress).await?;
        }
        Ok(())
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        let mut checkout = self.store.pools.for_upkeep(Age::New).await?;
        if !self.store.options.read_only {
            server::require_primary(&mut checkout).await?;
        }
        let prepared = server::prepared(&mut checkout).await?;
        checkout.release();
        Ok(prepared)
    }

    async fn waits(&self, live: &[Xid]) -> Result<Waits, BoxError> {
        let mut checkout = self.store.pools.reserved().await?;
        let waits = super::waits::read(&mut checkout, self.unnamed(), live).await?;
        checkout.release();
        Ok(waits)
    }
}

impl PgDialect {
    /// Whether a connection is known to keep one session, so that no pooler can hand that on.
    pub async fn is_direct(&self) -> bool {
        let ask = async || match self.store.pools.driver.reaches_server_directly().await {
            // This is how PgBouncer refuses a setting at login.
            Err(error) if errors::code(&error) == Some("08P01") => Ok(false),
            answer => answer,
        };
        self.is_direct.get_or_try_init(ask).await.is_ok_and(|it| *it)
    }

    /// The list of the sessions that have no name, if there may be any.
    pub(super) fn unnamed(&self) -> Option<&Unnamed> {
        self.reuse.as_ref()?.unnamed.as_deref()
    }

    /// The statement that a reused connection may keep.
    pub(super) fn kept(&self) -> Option<&Kept> {
        self.reuse_unless_moved().map(|reuse| &reuse.kept)
    }

    /// What further transactions may save.
    pub(super) fn reuse_unless_moved(&self) -> Option<&Reuse> {
        self.reuse.as_ref().filter(|reuse| !reuse.has_moved())
    }

    /// Whether `error` only stopped a message under its savepoint, so that the store looks again.
    pub fn needs_second_look(&self, checkout: &mut Checkout, xid: &Xid, error: &SqlError) -> bool {
        errors::is_second_look(error)
            || self.reuse.as_ref().is_some_and(|it| it.kept.notice_loss(checkout, xid.txn(), error))
    }

    pub fn is_known_to_be_direct(&self) -> bool {
        self.is_direct.get() == Some(&true)
    }

    /// Commits a transaction that wrote nothing. All that it can lose is a `NOTIFY`, and the server
    /// does not say whether it sent one.
    async fn commit_reader(&self, checkout: Option<Checkout>) -> Ack {
        if let Some(mut checkout) = checkout {
            match session::commit(&mut checkout).await {
                Ok(()) => {
                    checkout.release();
                    return Ack::Forget;
                }
                Err(error) if is_lost_connection(&error) => {}
                Err(error) => {
                    let why = format!(
                        "it wrote nothing, but its commit failed, and any NOTIFY is lost: {error}"
                    );
                    return Ack::Damaged(why.into());
                }
            }
        }
        tracing::warn!(store = %self.store.name, "a transaction that wrote nothing lost its connection at the commit, and with it any NOTIFY");
        Ack::Forget
    }

    /// Undoes work that was never prepared.
    pub async fn stop(
        &self,
        xid: &Xid,
        checkout: Option<Checkout>,
        progress: &mut Progress,
    ) -> Result<(), BoxError> {
        if let Some(checkout) = checkout
            && session::roll_back(self, checkout, xid, progress).await
        {
            return Ok(());
        }
        self.end_session(xid).await.map(drop)
    }

    /// False if there was none.
    pub async fn end_session(&self, xid: &Xid) -> Result<bool, BoxError> {
        let mut checkout = self.store.pools.reserved_to_end(xid, Age::Any).await?;
        let was_found = names::end_session(&mut checkout, self.unnamed(), xid).await?;
        checkout.release();
        Ok(was_found)
    }

    /// Commits or rolls back work that is prepared, or may be.
    ///
    /// A rollback need not reach the standbys: if it comes back prepared, recovery rolls it back.
    async fn finish(
        &self,
        cx: &Context,
        session: Option<&mut Session>,
        decision: Decision,
    ) -> Result<Ack, BoxError> {
        let commit = decision == Decision::Commit;
        let xid = cx.xid();
        if let Some(Session { progress, checkout, .. }) = session
            && let Step::Prepared(finisher) = &progress.step
            && let Some(mut checkout) = checkout.take()
            && (!finisher.takes_role() || self.is_direct().await)
        {
            let finished = finisher.finish(&mut checkout, xid, decision).await?;
            // The prepare kept the application's `SET`s, and this rollback does not undo them.
            if commit {
                checkout.release();
            } else {
                checkout.close();
            }
            if let (Finished::Everywhere, _) | (Finished::Here, Decision::Abort) =
                (finished, decision)
            {
                return Ok(Ack::Forget);
            }
        }
        Box::pin(self.finish_from_outside(cx, decision)).await
    }

    /// As [`Self::finish`], where the work's own connection is gone or has not settled it.
    async fn finish_from_outside(&self, cx: &Context, decision: Decision) -> Result<Ack, BoxError> {
        let (xid, commit) = (cx.xid(), decision == Decision::Commit);
        let mut checkout = self.store.pools.reserved().await?;
        let mut finished = self.find_and_finish(&mut checkout, xid, decision).await?;
        if let Finished::NotFound = finished {
            checkout.release();
            checkout = self.store.pools.reserved_anew().await?;
            finished = self.find_and_finish(&mut checkout, xid, decision).await?;
        }
        let ack = match finished {
            Finished::Everywhere | Finished::Here => Ack::Forget,
            Finished::NotFound => {
                let xact = cx.payload().and_then(|it| it.try_into().ok()).map(u64::from_be_bytes);
                judge_absence(self.server.status(&mut checkout, xact).await?.status, decision)
            }
        };
        // On the same connection, so that it is the same server.
        if commit && !matches!((finished, &ack), (Finished::Everywhere, _) | (_, Ack::Remember(_)))
        {
            self.standbys.confirm(&mut checkout).await?;
        }
        checkout.release();
        Ok(ack)
    }

    /// Finishes prepared work from a connection that is not its own.
    async fn find_and_finish(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        decision: Decision,
    ) -> Result<Finished, BoxError> {
        if decision == Decision::Abort {
            names::end_session(checkout, self.unnamed(), xid).await?;
        }
        match Finisher::find(checkout, xid).await? {
            Some(finisher) if finisher.takes_role() && !self.is_direct().await => {
                // A superuser needs no other role.
                let finished = finisher.without_role().finish(checkout, xid, decision).await;
                Ok(finished.map_err(|_| BEHIND_POOLER)?)
            }
            Some(finisher) => finisher.finish(checkout, xid, decision).await,
            None => Ok(Finished::NotFound),
        }
    }
}

/// The prepared transaction is not there, and `status` is what became of its id.
fn judge_absence(status: Status, decision: Decision) -> Ack {
    match (status, decision) {
        (Status::Committed, Decision::Commit)
        | (Status::Aborted | Status::Future, Decision::Abort) => Ack::Forget,
        (Status::Aborted, Decision::Commit) => {
            Ack::Damaged("somebody else rolled back its prepared transaction".into())
        }
        (Status::Committed, Decision::Abort) => {
            Ack::Damaged("somebody else committed its prepared transaction".into())
        }
        (Status::Future, Decision::Commit) => Ack::remember(
            "the server is an older copy that never saw this transaction; connect to the current one",
        ),
        (Status::Running, _) => Ack::remember("its transaction is still being finished"),
        (Status::TooOld, _) => Ack::Missing,
    }
}
