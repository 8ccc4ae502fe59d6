//! PostgreSQL's votes and acknowledgements.

use std::error::Error as StdError;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use dtm_core::rm::{Ack, Context, OnePhase, Participant, ResourceManager, Savepoint, Vote, Waits};
use dtm_core::{AbortKind, AbortReason, BoxError, LogId, Name, Xid, async_trait};
use sqlx::postgres::PgDatabaseError;
use sqlx::{PgPool, Postgres};

use super::decider;
use super::server::{self, Server, Status};
use super::session::{self, Session, Step, code, explain, is_refusal};
use crate::sql::{self, Lease, Markers, Options, Pools, in_time, server_error};

/// After this many transactions in a row have written, the next is expected to.
const STREAK: u32 = 32;

pub(super) struct Manager {
    name: Name,
    /// Set in decider mode.
    markers: Option<Markers>,
    pub pools: Pools<Postgres>,
    pub options: Options,
    pub server: Server,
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
                session.lease = (session.step == Step::Working).then_some(lease);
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
        let Some(mut lease) = session.lease.take() else { return OnePhase::Committed };
        let reason = match in_time(cx, session::check(&mut lease, self.server.fenced, true)).await {
            Err(reason) => reason,
            Ok(checked) => {
                if let Some(xact) = checked.xact {
                    session.step = Step::Committing(xact, checked.crash_mark);
                }
                match session::commit(&mut lease).await {
                    Ok(()) => {
                        lease.release();
                        return OnePhase::Committed;
                    }
                    Err(error) if checked.xact.is_none() || is_refusal(&error) => explain(error),
                    Err(error) => {
                        let reason = session.failure.insert(explain(error));
                        return OnePhase::Unknown(reason.clone().into());
                    }
                }
            }
        };
        // No abort follows, and the outcome does not depend on how this goes.
        session.step = Step::Working;
        let _ = self.stop(cx, Some(lease)).await;
        OnePhase::Veto(reason)
    }

    async fn verify(&self, cx: &Context, session: Option<&mut Session>) -> OnePhase {
        if let Some(markers) = self.markers_for(cx) {
            return decider::verify(self, markers, cx, session.and_then(|it| it.failure.clone()))
                .await;
        }
        let Some(session) = session else { return OnePhase::Unknowable };
        let aborted =
            || OnePhase::Veto(session.failure.clone().unwrap_or(AbortKind::CommFail.into()));
        let Step::Committing(xact, crash_mark) = &session.step else {
            let _ = self.stop(cx, None).await;
            return aborted();
        };
        let ask = async {
            let mut lease = self.pools.reserved().await?;
            server::end_session(&mut lease, cx.xid()).await?;
            let status = self.server.status(&mut lease, Some(*xact)).await?;
            lease.release();
            Ok(status)
        };
        match ask.await {
            Ok((Status::Committed, mark)) if mark == *crash_mark => OnePhase::Committed,
            // After a crash, the id may belong to a later transaction.
            Ok((Status::Committed | Status::TooOld, _)) => OnePhase::Unknowable,
            Ok((Status::Aborted | Status::Future, _)) => aborted(),
            Ok((Status::Running, _)) => OnePhase::Unknown("its commit is still running".into()),
            Err(error) => OnePhase::Unknown(error),
        }
    }

    async fn commit(&self, cx: &Context, session: Option<&mut Session>) -> Ack {
        match session {
            Some(session) if session.step == Step::Working => {
                if let Some(mut lease) = session.lease.take()
                    && session::commit(&mut lease).await.is_ok()
                {
                    lease.release();
                }
                Ack::Forget
            }
            session => self.finish(cx, session.and_then(|it| it.lease.take()), true).await,
        }
    }

    async fn abort(&self, cx: &Context, session: Option<&mut Session>) -> Ack {
        match session {
            Some(Session { step: Step::Unused, .. }) => Ack::Forget,
            Some(Session { step: Step::Working, lease, .. }) => {
                self.stop(cx, lease.take()).await.into()
            }
            session => self.finish(cx, session.and_then(|it| it.lease.take()), false).await,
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
        session::kind(server_error::<PgDatabaseError>(error)?.code())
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
        Ok(Self { name, markers, pools, options, server, streak: AtomicU32::new(0) })
    }

    /// Gives the server's id for the transaction if it wrote, and so was prepared.
    async fn prepare_if_written(
        &self,
        lease: &mut Lease<Postgres>,
        cx: &Context,
        session: &mut Session,
    ) -> Result<Option<u64>, AbortReason> {
        let (fenced, streak) = (self.server.fenced, self.streak.load(Relaxed));
        let prepared = if streak >= STREAK && !session.options.read_only {
            session.step = Step::Preparing;
            session::check_and_prepare(lease, cx.xid(), fenced).await
        } else if let Some(xact) = session::check(lease, fenced, false).await?.xact {
            session.step = Step::Preparing;
            session::prepare(lease, cx.xid()).await.map(|()| Some(xact))
        } else {
            Ok(None)
        };
        match &prepared {
            Ok(Some(_)) => session.step = Step::Prepared,
            Err(error) if !is_refusal(error) => {}
            _ => session.step = Step::Working,
        }
        let wrote = prepared.map_err(explain)?;
        if !session.options.read_only && (wrote.is_none() || streak < STREAK) {
            self.streak.store(wrote.map_or(0, |_| streak + 1), Relaxed);
        }
        Ok(wrote)
    }

    /// A decider that is alone needs no marker, since the server can say how a commit ended.
    fn markers_for(&self, cx: &Context) -> Option<&Markers> {
        self.markers.as_ref().filter(|_| cx.decides_for_others())
    }

    /// Undoes work that was never prepared.
    pub async fn stop(&self, cx: &Context, lease: Option<Lease<Postgres>>) -> Result<(), BoxError> {
        if let Some(lease) = lease
            && session::roll_back(lease, cx.xid(), self.server.fenced).await
        {
            return Ok(());
        }
        let mut lease = self.pools.reserved().await?;
        server::end_session(&mut lease, cx.xid()).await?;
        lease.release();
        Ok(())
    }

    /// Commits or rolls back work that is prepared, or may be.
    async fn finish(&self, cx: &Context, lease: Option<Lease<Postgres>>, commit: bool) -> Ack {
        let attempt = async {
            let mut lease = match lease {
                Some(own) => own,
                None => {
                    let mut lease = self.pools.reserved().await?;
                    if !commit {
                        server::end_session(&mut lease, cx.xid()).await?;
                    }
                    lease
                }
            };
            let verb = if commit { "COMMIT" } else { "ROLLBACK" };
            let ack = match lease.send(format!("{verb} PREPARED '{}'", cx.xid())).await {
                Ok(_) => Ack::Forget,
                Err(error) if code(&error) == Some("42704") => {
                    let xact =
                        cx.payload().and_then(|it| it.try_into().ok()).map(u64::from_be_bytes);
                    judge_absence(self.server.status(&mut lease, xact).await?.0, commit)
                }
                Err(error) => return Err(error.into()),
            };
            lease.release();
            Ok(ack)
        };
        attempt.await.unwrap_or_else(Ack::Remember)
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
