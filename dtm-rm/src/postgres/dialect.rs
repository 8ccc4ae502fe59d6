//! PostgreSQL's votes and acknowledgements.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use dtm_core::rm::{Ack, Context, OnePhase, Vote, Waits};
use dtm_core::{AbortKind, AbortReason, BoxError, Decision, Error, TxnRef, Xid};
use tokio::time::Instant;

use super::errors::{self, explain, explain_prepare, is_lost_connection, is_refusal};
use super::prepared::{Finished, Finisher};
use super::server::{self, Server, Status};
use super::session::{self, Attempt, Session, Step};
use super::standbys::{Confirmer, PROMPT};
use super::{alone, decider};
use crate::sql::{Dialect, Lease, ServerError, Store};

/// After this many transactions in a row have written, the next is expected to.
const STREAK: u32 = 32;

pub(super) struct PgDialect {
    pub store: Store,
    pub server: Server,
    pub standbys: Confirmer,
    /// How many transactions in a row have written.
    streak: AtomicU32,
}

impl Dialect for PgDialect {
    type Progress = Step;

    async fn connect(mut store: Store, lease: &mut Lease) -> Result<Self, BoxError> {
        let size = store.pools.driver.size();
        let server = Server::inspect(lease, store.name, &store.options, size).await?;
        if store.options.decides() {
            store.open_markers(lease, &decider::SPELLING).await?;
        }
        Ok(Self { store, server, standbys: Confirmer::new(), streak: AtomicU32::new(0) })
    }

    fn store(&self) -> &Store {
        &self.store
    }

    fn kind(error: &ServerError) -> Option<AbortKind> {
        errors::kind(error)
    }

    fn identity(&self) -> Option<String> {
        let markers = self.store.markers.as_ref().map(|it| format!(", markers {}", it.identity));
        Some(format!("{}{}", self.server.identity, markers.unwrap_or_default()))
    }

    async fn begin(&self, txn: &TxnRef, xid: Xid, session: &mut Session) -> Result<(), Error> {
        let begin = session::begin(&xid, &session.options, self.server.fence);
        session.lease = Some(self.store.pools.begin(txn, session.with_savepoints(begin)).await?);
        session.progress = Step::Working;
        Ok(())
    }

    async fn prepare(&self, cx: &Context, session: &mut Session) -> Vote {
        let Some(mut lease) = session.lease.take() else { return Vote::ReadOnly };
        let wrote = match self.prepare_if_written(&mut lease, cx, session).await {
            Ok(wrote) => wrote,
            Err(reason) => {
                // After the server's own refusal the connection can still roll back.
                session.lease = matches!(session.progress, Step::Working).then_some(lease);
                return Vote::Veto(reason);
            }
        };
        let vote = match wrote {
            Some(xact) => Vote::PreparedWith(xact.to_be_bytes().into()),
            None if session.options.read_only => match session::commit(&mut lease).await {
                Ok(()) => {
                    lease.release();
                    return Vote::ReadOnly;
                }
                Err(error) => Vote::Veto(explain(error)),
            },
            // It wrote nothing, but may have sent a `NOTIFY` that must follow the outcome.
            None => Vote::Listening,
        };
        session.lease = Some(lease);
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
            Some(Session { progress: Step::Working, lease, .. }) => {
                self.commit_reader(lease.take()).await
            }
            session => {
                self.finish(cx, session, Decision::Commit).await.unwrap_or_else(Ack::Remember)
            }
        }
    }

    async fn abort(&self, cx: &Context, session: Option<&mut Session>) -> Ack {
        match session {
            Some(Session { progress: Step::Unused, .. }) => Ack::Forget,
            Some(Session { progress: Step::Working, lease, .. }) => {
                self.stop(cx, lease.take()).await.into()
            }
            session => {
                self.finish(cx, session, Decision::Abort).await.unwrap_or_else(Ack::Remember)
            }
        }
    }

    async fn interrupt(&self, cx: &Context) -> bool {
        self.stop(cx, None).await.is_ok()
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        let mut lease = self.store.pools.reserved().await?;
        if !self.store.options.read_only {
            server::require_primary(&mut lease).await?;
        }
        let prepared = server::prepared(&mut lease).await?;
        lease.release();
        Ok(prepared)
    }

    async fn waits(&self, live: &[Xid]) -> Result<Waits, BoxError> {
        let mut lease = self.store.pools.reserved().await?;
        let waits = super::waits::read(&mut lease, live).await?;
        lease.release();
        Ok(waits)
    }
}

impl PgDialect {
    /// Gives the server's id for the transaction if it wrote, and so was prepared.
    async fn prepare_if_written(
        &self,
        lease: &mut Lease,
        cx: &Context,
        session: &mut Session,
    ) -> Result<Option<u64>, AbortReason> {
        let (fence, streak) = (self.server.fence, self.streak.load(Relaxed));
        let (writable, sent) = (!session.options.read_only, Instant::now());
        let attempt = if streak >= STREAK && writable {
            session.progress = Step::Preparing;
            session::check_and_prepare(lease, cx.xid(), fence).await
        } else {
            session::check_then_prepare(lease, cx.xid(), fence, &mut session.progress).await
        };
        match attempt {
            Ok(Attempt::Prepared { xact, finisher }) => {
                let doubtful = finisher.standbys.has_standbys && sent.elapsed() >= PROMPT;
                session.progress = Step::Prepared(finisher);
                if writable && streak < STREAK {
                    self.streak.store(streak + 1, Relaxed);
                }
                if doubtful {
                    self.confirm_prepare(cx.xid()).await?;
                }
                Ok(Some(xact))
            }
            Ok(Attempt::WroteNothingHere { has_foreign_tables }) => {
                session.progress = Step::Working;
                if writable {
                    self.streak.store(0, Relaxed);
                    if has_foreign_tables && session::wrote_abroad(lease).await.map_err(explain)? {
                        return Err(errors::wrote_to_foreign_table());
                    }
                }
                Ok(None)
            }
            Err(error) => {
                if is_refusal(&error) {
                    session.progress = Step::Working;
                }
                Err(explain_prepare(error))
            }
        }
    }

    /// Waits until the standbys have the prepared transaction. An abort ends the wait.
    async fn confirm_prepare(&self, xid: &Xid) -> Result<(), AbortReason> {
        let is_kept = async || {
            let mut lease = self.store.pools.reserved().await?;
            self.standbys.confirm(&mut lease).await?;
            let listed = Finisher::find(&mut lease, xid).await?.is_some();
            lease.release();
            Ok::<_, BoxError>(listed)
        };
        loop {
            match is_kept().await {
                Ok(true) => return Ok(()),
                Ok(false) => {
                    let why = "the server failed over before its standby had the prepare";
                    return Err(AbortReason::new(AbortKind::CommFail).with_source(why));
                }
                Err(_) => tokio::time::sleep(PROMPT).await,
            }
        }
    }

    /// Commits a transaction that wrote nothing. All that it can lose is a `NOTIFY`, and the server
    /// does not say whether it sent one.
    async fn commit_reader(&self, lease: Option<Lease>) -> Ack {
        if let Some(mut lease) = lease {
            match session::commit(&mut lease).await {
                Ok(()) => {
                    lease.release();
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
    pub async fn stop(&self, cx: &Context, lease: Option<Lease>) -> Result<(), BoxError> {
        if let Some(lease) = lease
            && session::roll_back(lease, cx.xid(), self.server.fence).await
        {
            return Ok(());
        }
        let mut lease = self.store.pools.reserved_to_end(cx.xid()).await?;
        server::end_session(&mut lease, cx.xid()).await?;
        lease.release();
        Ok(())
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
        let (xid, verb) = (cx.xid(), if commit { "COMMIT" } else { "ROLLBACK" });
        if let Some(Session { progress: Step::Prepared(finisher), lease, .. }) = session
            && let Some(mut lease) = lease.take()
        {
            let finished = finisher.finish(&mut lease, xid, verb).await?;
            lease.release();
            if let (Finished::Everywhere, _) | (Finished::Here, Decision::Abort) =
                (finished, decision)
            {
                return Ok(Ack::Forget);
            }
        }
        let mut lease = self.store.pools.reserved().await?;
        if !commit {
            server::end_session(&mut lease, xid).await?;
        }
        let finished = match Finisher::find(&mut lease, xid).await? {
            Some(finisher) => finisher.finish(&mut lease, xid, verb).await?,
            None => Finished::NotFound,
        };
        let ack = match finished {
            Finished::Everywhere | Finished::Here => Ack::Forget,
            Finished::NotFound => {
                let xact = cx.payload().and_then(|it| it.try_into().ok()).map(u64::from_be_bytes);
                judge_absence(self.server.status(&mut lease, xact).await?.status, decision)
            }
        };
        // On the same connection, so that it is the same server.
        if commit && !matches!((finished, &ack), (Finished::Everywhere, _) | (_, Ack::Remember(_)))
        {
            self.standbys.confirm(&mut lease).await?;
        }
        lease.release();
        Ok(ack)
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
