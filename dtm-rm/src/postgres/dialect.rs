//! PostgreSQL's votes and acknowledgements.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use dtm_core::rm::{Ack, Context, OnePhase, Savepoint, Vote, Waits};
use dtm_core::{AbortKind, AbortReason, BoxError, Decision, Error, Isolation, TxnRef, Xid};
use tokio::sync::OnceCell;
use tokio::time::Instant;

use super::errors::{self, explain, is_lost_connection};
use super::foreign::HAS_FOREIGN_TABLES;
use super::guards::Naming;
use super::prepared::{Finished, Finisher};
use super::server::{self, Server, Status};
use super::session::{self, Progress, Session, Step};
use super::{alone, decider, names, standbys, voting};
use crate::reader_vote;
use crate::sql::schema::MARKERS;
use crate::sql::text::Effects;
use crate::sql::{Age, Checkout, Dialect, Insert, ServerError, Store, Use};
use crate::standbys::Confirmer;

/// How long one attempt to confirm a commit watches a standby that is connected.
const STANDBY_PATIENCE: Duration = Duration::from_secs(2);

const BEHIND_POOLER: &str = "its prepared transaction belongs to another role, which no session \
    can take behind a pooler; declare the store once with a direct connection to the server";

pub(crate) struct PgDialect {
    pub(super) store: Store,
    pub(super) server: Server,
    pub(super) standbys: Confirmer,
    is_direct: OnceCell<bool>,
}

impl Dialect for PgDialect {
    type Progress = Progress;

    const IS_READ_ONLY: &'static str = "SELECT current_setting('transaction_read_only')::bool";

    async fn connect(mut store: Store, checkout: &mut Checkout) -> Result<Self, BoxError> {
        let server = Server::inspect(checkout, &store).await?;
        store.can_prepare &= server.can_prepare;
        // With no log, nothing can hang on its commit.
        let decides_for_others =
            store.node.has_log() && !store.can_prepare || store.node.was_decider(store.name);
        if decides_for_others && !store.options.read_only {
            store.open_markers(checkout, &decider::SPELLING).await?;
        } else if store.options.creates_table && !store.options.read_only {
            MARKERS.open(checkout, &decider::SPELLING).await?;
        }
        let standbys = Confirmer::new(STANDBY_PATIENCE);
        let dialect = Self { store, server, standbys, is_direct: OnceCell::new() };
        dialect.is_direct().await;
        Ok(dialect)
    }

    fn store(&self) -> &Store {
        &self.store
    }

    fn kind(error: &ServerError) -> Option<AbortKind> {
        errors::kind(error)
    }

    fn is_outage(error: &ServerError) -> bool {
        errors::is_outage(error)
    }

    fn with_own_rights(&self, statements: String) -> String {
        self.under_usual_role(statements + "; ")
    }

    fn follows_from_earlier(error: &ServerError) -> bool {
        errors::follows_from_earlier(error)
    }

    fn identity(&self) -> Option<String> {
        let markers = self.store.markers.as_ref().map(|it| format!(", markers {}", it.identity));
        Some(format!("{}{}", self.server.identity, markers.unwrap_or_default()))
    }

    fn had_identity(&self, identity: &str) -> bool {
        identity == self.server.identity
    }

    fn has_written(
        &self,
        session: &mut Session,
    ) -> impl Future<Output = Result<bool, AbortReason>> {
        voting::has_written(session)
    }

    async fn carry(&self, insert: Insert, session: &mut Session) -> Result<(), AbortReason> {
        session.progress.outgoing.push(insert);
        Ok(())
    }

    async fn prepared(&self, checkout: &mut Checkout) -> Result<Vec<String>, BoxError> {
        Ok(checkout.texts("SELECT gid FROM pg_prepared_xacts".into()).await?)
    }

    /// A commit whose wait for the standbys was cut short is visible, though they may lack it.
    /// They have it once they have a later one.
    async fn confirm_reading(&self, checkout: &mut Checkout, write: &str) -> Result<(), BoxError> {
        if self.server.has_standbys.load(Relaxed) {
            let sent = Instant::now();
            checkout.send(format!("{}; {write}; COMMIT", decider::SPELLING.begin)).await?;
            if standbys::may_lack(checkout, sent.elapsed()).await {
                self.standbys.confirm(checkout).await?;
            }
        }
        Ok(())
    }

    fn begin(
        &self,
        txn: &TxnRef,
        xid: Xid,
        first_use: Use,
        session: &mut Session,
    ) -> impl Future<Output = Result<(), Error>> {
        session::begin(self, txn, xid, first_use, session)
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
            None if matches!(reader_vote(cx), Vote::ReadOnly) => {
                match session::commit(&mut checkout).await {
                    Ok(()) => {
                        checkout.release();
                        return Vote::ReadOnly;
                    }
                    Err(error) => Vote::Veto(explain(error)),
                }
            }
            // It wrote nothing, but may have locks, or a `NOTIFY` that must follow the outcome.
            None => Vote::Listening,
        };
        session.checkout = Some(checkout);
        vote
    }

    async fn commit_alone(&self, cx: &Context, session: &mut Session) -> OnePhase {
        alone::commit(self, cx, session).await
    }

    /// A deferred trigger may take any time. A wait for a lock or a standby may never end.
    async fn is_committing(&self, xid: &Xid) -> Result<bool, BoxError> {
        let mut checkout = self.store.pools.reserved().await?;
        let is_at_work = names::is_at_work(&mut checkout, xid).await?;
        checkout.release();
        Ok(is_at_work)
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
                let stopped =
                    self.stop(cx.xid(), session.checkout.take(), &mut session.progress).await;
                // Conflicts are routine at these levels. Below them there are only deadlocks, which the node sees.
                let is_isolated =
                    session.options.isolation.map(|it| it >= Isolation::RepeatableRead);
                let failed = session.progress.failed_loan.as_ref();
                if failed.is_some_and(|it| is_isolated.unwrap_or(it.is_isolated_by_default)) {
                    session.note_sign_of_conflict();
                }
                stopped.into()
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

    /// A key that was put back under a savepoint goes with its rollback.
    async fn savepoint(&self, step: Savepoint, session: &mut Session) -> Result<(), BoxError> {
        if let Savepoint::Set(_) = step {
            self.restore_key(session).await?;
        }
        session.savepoint(step).await?;
        if let Savepoint::RollBack(_) = step {
            self.restore_key(session).await?;
        }
        Ok(())
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        let mut checkout = self.store.pools.for_upkeep(Age::New).await?;
        if !self.store.options.read_only {
            server::require_primary(&mut checkout).await?;
        }
        let prepared = server::prepared(&mut checkout).await?;
        let has_foreign_tables =
            checkout.ask(format!("SELECT {HAS_FOREIGN_TABLES}")).await?.flag(0)?;
        self.server.has_foreign_tables.store(has_foreign_tables, Relaxed);
        checkout.release();
        Ok(prepared)
    }

    async fn waits(&self, live: &[Xid]) -> Result<Waits, BoxError> {
        let mut checkout = self.store.pools.reserved().await?;
        let waits = super::waits::read(&mut checkout, live).await?;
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

    /// What goes before the first loan. A pooler may have no connection to spare for ending the session
    /// from outside, so there the server keeps the deadline too.
    pub fn backstop(&self, txn: &TxnRef) -> String {
        let time_left = txn.time_left().filter(|_| self.is_direct.get() == Some(&false));
        time_left.map(|left| self.server.limit_to(left)).unwrap_or_default()
    }

    pub fn is_known_to_be_direct(&self) -> bool {
        self.is_direct.get() == Some(&true)
    }

    async fn restore_key(&self, session: &mut Session) -> Result<(), BoxError> {
        if let Session { checkout: Some(checkout), progress, .. } = session
            && let Some(xid) = progress.xid.filter(|_| progress.naming != Naming::Intact)
        {
            self.check_name(checkout, &xid, progress).await?;
        }
        Ok(())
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
        let was_found = names::end_session(&mut checkout, xid).await?;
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
            names::end_session(checkout, xid).await?;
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
