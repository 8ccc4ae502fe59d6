//! PostgreSQL's votes and acknowledgements.

use std::error::Error as StdError;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use dtm_core::rm::{Ack, Context, OnePhase, Participant, ResourceManager, Savepoint, Vote, Waits};
use dtm_core::{AbortKind, AbortReason, BoxError, LogId, Name, Xid, async_trait};
use sqlx::postgres::PgDatabaseError;
use sqlx::{PgPool, Postgres};
use tokio::time::Instant;

use super::errors::{self, explain, explain_prepare, is_lost_connection, is_refusal};
use super::prepared::{Finished, Finisher};
use super::server::{self, Server, Status};
use super::session::{self, Attempt, Session, Step};
use super::standbys::{Confirmer, PROMPT};
use super::{alone, decider};
use crate::sql::{self, Lease, Markers, Options, Pools, server_error};

/// After this many transactions in a row have written, the next is expected to.
const STREAK: u32 = 32;

pub(super) struct Manager {
    name: Name,
    /// Set in decider mode.
    markers: Option<Markers>,
    pub pools: Pools<Postgres>,
    pub options: Options,
    pub server: Server,
    pub standbys: Confirmer,
    /// How many transactions in a row have written.
    streak: AtomicU32,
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
    async fn prepare(&self, cx: &Context, session: &mut Session) -> Vote {
        let Some(mut lease) = session.lease.take() else { return Vote::ReadOnly };
        let wrote = match self.prepare_if_written(&mut lease, cx, session).await {
            Ok(wrote) => wrote,
            Err(reason) => {
                // After the server's own refusal the connection can still roll back.
                session.lease = matches!(session.step, Step::Working).then_some(lease);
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

    async fn commit_one_phase(&self, cx: &Context, session: &mut Session) -> OnePhase {
        if let Some(markers) = self.markers_for(cx) {
            return decider::commit(self, markers, cx, session).await;
        }
        alone::commit(self, cx, session).await
    }

    async fn verify(&self, cx: &Context, session: Option<&mut Session>) -> OnePhase {
        if let Some(markers) = self.markers_for(cx) {
            return decider::verify(self, markers, cx, session.and_then(|it| it.failure.clone()))
                .await;
        }
        let Some(session) = session else { return OnePhase::Unknowable };
        alone::verify(self, cx, session).await.unwrap_or_else(OnePhase::Unknown)
    }

    async fn commit(&self, cx: &Context, session: Option<&mut Session>) -> Ack {
        match session {
            Some(Session { step: Step::Working, lease, .. }) => {
                self.commit_reader(lease.take()).await
            }
            session => self.finish(cx, session, true).await.unwrap_or_else(Ack::Remember),
        }
    }

    async fn abort(&self, cx: &Context, session: Option<&mut Session>) -> Ack {
        match session {
            Some(Session { step: Step::Unused, .. }) => Ack::Forget,
            Some(Session { step: Step::Working, lease, .. }) => {
                self.stop(cx, lease.take()).await.into()
            }
            session => self.finish(cx, session, false).await.unwrap_or_else(Ack::Remember),
        }
    }

    async fn interrupt(&self, cx: &Context) -> bool {
        self.stop(cx, None).await.is_ok()
    }

    async fn savepoint(&self, step: Savepoint, session: &mut Session) -> Result<(), BoxError> {
        sql::savepoint(session.lease.as_mut(), &mut session.savepoints, step).await
    }

    async fn marks(&self, log: LogId) -> Result<Vec<Xid>, BoxError> {
        self.pools.marks(self.markers.as_ref(), log).await
    }

    async fn remove_marks(&self, marks: &[Xid]) -> Result<(), BoxError> {
        self.pools.remove_marks(self.markers.as_ref(), marks).await
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        let mut lease = self.pools.reserved().await?;
        if !self.options.read_only {
            server::require_primary(&mut lease).await?;
        }
        let prepared = server::prepared(&mut lease).await?;
        lease.release();
        Ok(prepared)
    }

    async fn waits(&self, live: &[Xid]) -> Result<Waits, BoxError> {
        let mut lease = self.pools.reserved().await?;
        let waits = super::waits::read(&mut lease, live).await?;
        lease.release();
        Ok(waits)
    }

    async fn identity(&self) -> Result<Option<String>, BoxError> {
        let markers = self.markers.as_ref().map(|it| format!(", markers {}", it.identity));
        Ok(Some(format!("{}{}", self.server.identity, markers.unwrap_or_default())))
    }

    fn classify(&self, error: &(dyn StdError + 'static)) -> Option<AbortKind> {
        errors::kind(server_error::<PgDatabaseError>(error)?.code())
    }
}

impl Manager {
    pub async fn connect(name: Name, pool: PgPool, options: Options) -> Result<Self, BoxError> {
        let size = pool.options().get_max_connections();
        let pools = Pools::new(name, pool, None);
        let mut lease = pools.reserved().await?;
        let server = Server::inspect(&mut lease, name, &options, size).await?;
        let mut markers = None;
        if options.decides() {
            markers =
                Some(Markers::open(&mut lease, &decider::DIALECT, options.creates_table).await?);
        }
        lease.release();
        let (standbys, streak) = (Confirmer::new(), AtomicU32::new(0));
        Ok(Self { name, markers, pools, options, server, standbys, streak })
    }

    /// Gives the server's id for the transaction if it wrote, and so was prepared.
    async fn prepare_if_written(
        &self,
        lease: &mut Lease<Postgres>,
        cx: &Context,
        session: &mut Session,
    ) -> Result<Option<u64>, AbortReason> {
        let (fence, streak) = (self.server.fence, self.streak.load(Relaxed));
        let (writable, sent) = (!session.options.read_only, Instant::now());
        let attempt = if streak >= STREAK && writable {
            session.step = Step::Preparing;
            session::check_and_prepare(lease, cx.xid(), fence).await
        } else {
            session::check_then_prepare(lease, cx.xid(), fence, &mut session.step).await
        };
        match attempt {
            Ok(Attempt::Prepared { xact, finisher }) => {
                let doubtful = finisher.standbys.has_standbys && sent.elapsed() >= PROMPT;
                session.step = Step::Prepared(finisher);
                if writable && streak < STREAK {
                    self.streak.store(streak + 1, Relaxed);
                }
                if doubtful {
                    self.confirm_prepare(cx.xid()).await?;
                }
                Ok(Some(xact))
            }
            Ok(Attempt::WroteNothingHere { has_foreign_tables }) => {
                session.step = Step::Working;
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
                    session.step = Step::Working;
                }
                Err(explain_prepare(error))
            }
        }
    }

    /// Waits until the standbys have the prepared transaction. An abort ends the wait.
    async fn confirm_prepare(&self, xid: &Xid) -> Result<(), AbortReason> {
        let is_kept = async || {
            let mut lease = self.pools.reserved().await?;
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
    async fn commit_reader(&self, lease: Option<Lease<Postgres>>) -> Ack {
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
        tracing::warn!(store = %self.name, "a transaction that wrote nothing lost its connection at the commit, and with it any NOTIFY");
        Ack::Forget
    }

    /// A decider that is alone needs no marker, since the server can say how a commit ended.
    fn markers_for(&self, cx: &Context) -> Option<&Markers> {
        self.markers.as_ref().filter(|_| cx.decides_for_others())
    }

    /// Undoes work that was never prepared.
    pub async fn stop(&self, cx: &Context, lease: Option<Lease<Postgres>>) -> Result<(), BoxError> {
        if let Some(lease) = lease
            && session::roll_back(lease, cx.xid(), self.server.fence).await
        {
            return Ok(());
        }
        let mut lease = self.pools.reserved_to_end(cx.xid()).await?;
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
        commit: bool,
    ) -> Result<Ack, BoxError> {
        let (xid, verb) = (cx.xid(), if commit { "COMMIT" } else { "ROLLBACK" });
        if let Some(Session { step: Step::Prepared(finisher), lease, .. }) = session
            && let Some(mut lease) = lease.take()
        {
            let finished = finisher.finish(&mut lease, xid, verb).await?;
            lease.release();
            if let (Finished::Everywhere, _) | (Finished::Here, false) = (finished, commit) {
                return Ok(Ack::Forget);
            }
        }
        let mut lease = self.pools.reserved().await?;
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
                judge_absence(self.server.status(&mut lease, xact).await?.0, commit)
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
fn judge_absence(status: Status, commit: bool) -> Ack {
    match (status, commit) {
        (Status::Committed, true) | (Status::Aborted | Status::Future, false) => Ack::Forget,
        (Status::Aborted, true) => {
            Ack::Damaged("somebody else rolled back its prepared transaction".into())
        }
        (Status::Committed, false) => {
            Ack::Damaged("somebody else committed its prepared transaction".into())
        }
        (Status::Future, true) => Ack::remember(
            "the server is an older copy that never saw this transaction; connect to the current one",
        ),
        (Status::Running, _) => Ack::remember("its transaction is still being finished"),
        (Status::TooOld, _) => Ack::Missing,
    }
}
