//! MariaDB's votes and acknowledgements.

use std::error::Error as StdError;
use std::time::Duration;

use dtm_core::rm::{Ack, Context, OnePhase, Participant, ResourceManager, Savepoint, Vote, Waits};
use dtm_core::{AbortKind, AbortReason, BoxError, LogId, Name, Xid, async_trait};
use sqlx::{Connection, MySql, MySqlPool};
use tokio::time::Instant;

use super::decider;
use super::server;
use super::session::{self, Session, Step, explain, number, xa};
use crate::sql::{self, Lease, Markers, Options, Pools, in_time, same_store, server_error};

const ACCESS_DENIED: u16 = 1227;
const UNKNOWN_XID: u16 = 1397;
/// What finishing a branch that only read gives, once its session has gone.
const ROLLED_BACK: u16 = 1402;
/// A connection that has idled longer since its prepare is tested before the commit. A commit sent
/// into a dead one would hide that somebody had finished the branch first.
const FRESH: Duration = Duration::from_millis(10);

pub(super) struct Manager {
    name: Name,
    /// Set in decider mode.
    markers: Option<Markers>,
    pub pools: Pools<MySql>,
    pub options: Options,
    identity: String,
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
        let branch = xa(cx.xid());
        let result = if session.options.read_only {
            let end = format!("XA END {branch}; XA COMMIT {branch} ONE PHASE");
            session::conclude(&mut lease, end, cx.xid()).await
        } else {
            session.step = Step::Preparing;
            lease.send(format!("XA END {branch}; XA PREPARE {branch}")).await.map(drop)
        };
        match result {
            Ok(()) if session.options.read_only => {
                lease.release();
                Vote::ReadOnly
            }
            Ok(()) => {
                (session.lease, session.step) = (Some(lease), Step::Prepared(Instant::now()));
                Vote::Prepared
            }
            Err(error) => {
                // After the server's own answer the connection can still roll back.
                session.lease = number(&error).map(|_| lease);
                Vote::Veto(explain(error))
            }
        }
    }

    async fn commit_one_phase(&self, cx: &Context, session: &mut Session) -> OnePhase {
        if let Some(markers) = &self.markers {
            return decider::commit(self, markers, cx, session).await;
        }
        let Some(mut lease) = session.lease.take() else { return OnePhase::Committed };
        let branch = xa(cx.xid());
        // By itself, so that a connection that is already lost is an abort and not a doubt.
        let end = async { lease.send(format!("XA END {branch}")).await.map_err(explain) };
        if let Err(reason) = in_time(cx, end).await {
            let _ = self.stop(cx, Some(lease)).await;
            return OnePhase::Veto(reason);
        }
        session.step = Step::Committing;
        let commit = format!("XA COMMIT {branch} ONE PHASE");
        match session::conclude(&mut lease, commit, cx.xid()).await {
            Ok(()) => {
                lease.release();
                OnePhase::Committed
            }
            Err(error) if matches!(number(&error), Some(1213 | ROLLED_BACK | 1613 | 1614)) => {
                OnePhase::Veto(explain(error))
            }
            Err(error) => OnePhase::Unknown(error.into()),
        }
    }

    /// The server keeps no record of a finished transaction. This only frees its locks.
    async fn verify(&self, cx: &Context, session: Option<&mut Session>) -> OnePhase {
        if let Some(markers) = &self.markers {
            return decider::verify(self, markers, cx, session.and_then(|it| it.failure.clone()))
                .await;
        }
        let _ = self.stop(cx, None).await;
        match session.map(|session| session.step) {
            Some(Step::Working) => OnePhase::Veto(AbortReason::new(AbortKind::CommFail)),
            _ => OnePhase::Unknowable,
        }
    }

    async fn commit(&self, cx: &Context, session: Option<&mut Session>) -> Ack {
        let (lease, prepared) = match session {
            Some(Session { lease, step: Step::Prepared(at), .. }) => (lease.take(), Some(*at)),
            _ => (None, None),
        };
        if let Some((mut lease, prepared)) = lease.zip(prepared)
            && (prepared.elapsed() < FRESH || lease.ping().await.is_ok())
        {
            let commit = format!("XA COMMIT {}", xa(cx.xid()));
            return session::conclude(&mut lease, commit, cx.xid())
                .await
                .map(|()| lease.release())
                .into();
        }
        self.finish(cx, "COMMIT", prepared).await.unwrap_or_else(Ack::Remember)
    }

    async fn abort(&self, cx: &Context, session: Option<&mut Session>) -> Ack {
        let (lease, step) =
            session.map_or((None, Step::Preparing), |it| (it.lease.take(), it.step));
        if step == Step::Unused {
            return Ack::Forget;
        }
        if let Some(lease) = lease {
            match session::roll_back(lease, cx.xid(), matches!(step, Step::Prepared(_))).await {
                Some(true) => return Ack::Forget,
                Some(false) => {
                    let why = "it wrote to a table that is not InnoDB, and that write stays";
                    return Ack::Damaged(why.into());
                }
                None => {}
            }
        }
        self.finish(cx, "ROLLBACK", None).await.unwrap_or_else(Ack::Remember)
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
        let prepared = match server::prepared(&mut lease).await {
            Err(error) if self.is_decider() && number(&error) == Some(ACCESS_DENIED) => Vec::new(),
            prepared => prepared?,
        };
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
        Ok(Some(format!("{}{}", self.identity, markers.unwrap_or_default())))
    }

    fn classify(&self, error: &(dyn StdError + 'static)) -> Option<AbortKind> {
        session::kind(server_error(error)?)
    }
}

impl Manager {
    pub async fn connect(name: Name, pool: MySqlPool, options: Options) -> Result<Self, BoxError> {
        let pools = Pools::new(name, pool, None);
        let mut lease = pools.reserved().await?;
        server::inspect(&mut lease, name, &options).await?;
        let identity = server::identity(&mut lease).await?;
        let mut markers = None;
        if options.decides() {
            markers =
                Some(Markers::open(&mut lease, &decider::DIALECT, options.creates_table).await?);
        }
        lease.release();
        Ok(Self { name, markers, pools, options, identity })
    }

    /// Undoes work that was never prepared.
    pub async fn stop(&self, cx: &Context, lease: Option<Lease<MySql>>) -> Result<(), BoxError> {
        if let Some(lease) = lease
            && session::roll_back(lease, cx.xid(), false).await.is_some()
        {
            return Ok(());
        }
        let mut lease = self.pools.reserved().await?;
        server::end_session(&mut lease, cx.xid()).await?;
        lease.release();
        Ok(())
    }

    /// Commits or rolls back a branch whose own connection is lost.
    async fn finish(
        &self,
        cx: &Context,
        verb: &str,
        prepared: Option<Instant>,
    ) -> Result<Ack, BoxError> {
        let mut lease = self.pools.reserved().await?;
        server::end_session(&mut lease, cx.xid()).await?;
        let ack = match lease.send(format!("XA {verb} {}", xa(cx.xid()))).await {
            Ok(_) => Ack::Forget,
            Err(error) if number(&error) == Some(ROLLED_BACK) => Ack::Forget,
            Err(error) if number(&error) == Some(UNKNOWN_XID) => {
                self.judge_absence(&mut lease, cx, prepared).await?
            }
            Err(error) => return Err(error.into()),
        };
        lease.release();
        Ok(ack)
    }

    async fn judge_absence(
        &self,
        lease: &mut Lease<MySql>,
        cx: &Context,
        prepared: Option<Instant>,
    ) -> Result<Ack, BoxError> {
        if server::prepared(lease).await?.contains(&cx.xid().to_string()) {
            return Ok(Ack::remember("another session still has its branch"));
        }
        same_store(&self.identity, &server::identity(lease).await?)?;
        // A branch that only read does not outlive the server, and that is no damage.
        let uptime = server::uptime(lease).await?;
        let restarted = prepared.is_some_and(|at| uptime <= at.elapsed() + Duration::from_secs(1));
        Ok(if restarted { Ack::Forget } else { Ack::Missing })
    }
}
