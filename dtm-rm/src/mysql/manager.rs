//! MariaDB's votes and acknowledgements.

use std::error::Error as StdError;
use std::time::Duration;

use dtm_core::rm::{Ack, Context, OnePhase, Participant, ResourceManager, Savepoint, Vote, Waits};
use dtm_core::{AbortKind, AbortReason, BoxError, LogId, Name, Xid, async_trait};
use sqlx::{Connection, MySql, MySqlPool};
use tokio::time::Instant;

use super::decider;
use super::errors::{self, explain, is_refusal, number};
use super::identity::Identity;
use super::outside::{self, Branch};
use super::server::{self, Server};
use super::session::{self, Session, Step, Undone, xa};
use crate::sql::{self, Lease, Markers, Options, Pools, in_time, server_error};

/// A connection that has idled longer since its prepare is tested before the commit. A commit sent
/// into a dead one would hide that somebody had finished the branch first.
const FRESH: Duration = Duration::from_millis(10);

pub(super) struct Manager {
    name: Name,
    /// Set in decider mode.
    markers: Option<Markers>,
    pub pools: Pools<MySql>,
    pub options: Options,
    pub server: Server,
    identity: Identity,
    /// The server took writes when the store was declared.
    was_writable: bool,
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
            session::end_reading(&mut lease, cx.xid()).await
        } else {
            session.step = Step::Preparing;
            lease.send(format!("XA END {branch}; XA PREPARE {branch}")).await.map(drop)
        };
        match result {
            Ok(()) if session.options.read_only => {
                self.release(lease).await;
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
        let (branch, writes) = (xa(cx.xid()), !session.options.read_only);
        let end = async {
            if writes && self.server.has_binary_log(&mut lease).await.map_err(explain)? {
                return Ok(false);
            }
            // By itself, so that a connection that is already lost is an abort and not a doubt.
            lease.send(format!("XA END {branch}")).await.map(|_| true).map_err(explain)
        };
        let refusal = match in_time(cx, end).await {
            Err(reason) => reason,
            Ok(false) => {
                session.lease = Some(lease);
                return OnePhase::Declined;
            }
            Ok(true) => {
                session.step = Step::Committing;
                let commit = format!("XA COMMIT {branch} ONE PHASE");
                match session::conclude(&mut lease, commit, cx.xid()).await {
                    Ok(()) => {
                        self.release(lease).await;
                        return OnePhase::Committed;
                    }
                    Err(error) if is_refusal(&error) => explain(error),
                    Err(error) => return OnePhase::Unknown(error.into()),
                }
            }
        };
        let _ = self.stop(cx, Some(lease)).await;
        OnePhase::Veto(refusal)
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
            if let Err(error) = session::conclude(&mut lease, commit, cx.xid()).await {
                return Ack::remember(error);
            }
            self.release(lease).await;
            return Ack::Forget;
        }
        self.finish(cx, "COMMIT", prepared).await.unwrap_or_else(Ack::Remember)
    }

    async fn abort(&self, cx: &Context, session: Option<&mut Session>) -> Ack {
        let (lease, step) =
            session.map_or((None, Step::Preparing), |it| (it.lease.take(), it.step));
        if step == Step::Unused {
            return Ack::Forget;
        }
        match self.roll_back(cx, lease, matches!(step, Step::Prepared(_))).await {
            Some(Undone::Wholly) => return Ack::Forget,
            Some(Undone::Partly) => {
                let why = "it wrote to a table that is not InnoDB, and that write stays";
                return Ack::Damaged(why.into());
            }
            None => {}
        }
        self.finish(cx, "ROLLBACK", None).await.unwrap_or_else(Ack::Remember)
    }

    async fn interrupt(&self, cx: &Context) -> bool {
        self.stop(cx, None).await.is_ok()
    }

    async fn savepoint(&self, step: Savepoint, session: &mut Session) -> Result<(), BoxError> {
        let failure =
            match sql::savepoint(session.lease.as_mut(), &mut session.savepoints, step).await {
                Err(failure) if !matches!(step, Savepoint::Set(_)) => failure,
                other => return other,
            };
        // After a deadlock the savepoint is merely said not to exist, and `XA END` says why.
        // The transaction aborts either way.
        let Some((lease, xid)) = session.lease.as_mut().zip(session.xid) else {
            return Err(failure);
        };
        Err(lease.send(format!("XA END {}", xa(&xid))).await.err().map_or(failure, Into::into))
    }

    async fn marks(&self, log: LogId) -> Result<Vec<Xid>, BoxError> {
        self.pools.marks(self.markers.as_ref(), log).await
    }

    async fn remove_marks(&self, marks: &[Xid]) -> Result<(), BoxError> {
        self.pools.remove_marks(self.markers.as_ref(), marks).await
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        let mut lease = self.pools.reserved().await?;
        if self.was_writable {
            self.require_primary(&mut lease).await?;
        }
        let prepared = match (server::prepared(&mut lease).await?, &self.markers) {
            (Some(prepared), _) => prepared,
            (None, Some(markers)) => decider::pending(&mut lease, markers).await?,
            (None, None) if self.options.decider => Vec::new(),
            (None, None) => return Err(server::CANNOT_LIST.into()),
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
        Ok(Some(self.identity.to_string()))
    }

    fn had_identity(&self, identity: &str) -> bool {
        identity == self.identity.place
    }

    fn classify(&self, error: &(dyn StdError + 'static)) -> Option<AbortKind> {
        errors::kind(server_error(error)?)
    }
}

impl Manager {
    pub async fn connect(name: Name, pool: MySqlPool, options: Options) -> Result<Self, BoxError> {
        let pools = Pools::new(name, pool, Some(server::SETUP));
        let mut lease = pools.reserved().await?;
        let server = Server::inspect(&mut lease, name, &options).await?;
        let mut markers = None;
        if options.decides() {
            markers =
                Some(Markers::open(&mut lease, &decider::DIALECT, options.creates_table).await?);
        }
        let identity = Identity::establish(&mut lease, name, &options, markers.as_ref()).await?;
        let was_writable = !server::is_read_only(&mut lease).await?;
        if !was_writable && !options.read_only {
            tracing::warn!(store = %name, "{}", server::MAY_BE_A_REPLICA);
        }
        lease.release();
        Ok(Self { name, markers, pools, options, server, identity, was_writable })
    }

    /// A replica has its primary's identity, and its lack of a branch proves nothing.
    async fn require_primary(&self, lease: &mut Lease<MySql>) -> Result<(), BoxError> {
        let is_replica = !self.options.read_only && server::is_read_only(lease).await?;
        if is_replica { Err(server::MAY_BE_A_REPLICA.into()) } else { Ok(()) }
    }

    /// Returns a connection whose branch has ended to its pool.
    pub async fn release(&self, mut lease: Lease<MySql>) {
        // The driver has a plain `ROLLBACK` on its way.
        if !self.server.rollback_does_more
            || lease.send("ROLLBACK AND NO CHAIN NO RELEASE".into()).await.is_ok()
        {
            lease.release();
        }
    }

    /// Undoes work that was never prepared.
    pub async fn stop(&self, cx: &Context, lease: Option<Lease<MySql>>) -> Result<(), BoxError> {
        if self.roll_back(cx, lease, false).await.is_none() {
            let mut lease = self.pools.reserved_to_end(cx.xid()).await?;
            outside::end_session(&mut lease, cx.xid()).await?;
            lease.release();
        }
        Ok(())
    }

    /// Rolls back on the transaction's own connection. `None` if that is lost, or had to be closed.
    async fn roll_back(
        &self,
        cx: &Context,
        lease: Option<Lease<MySql>>,
        ended: bool,
    ) -> Option<Undone> {
        let mut lease = lease?;
        let undone = session::roll_back(&mut lease, cx.xid(), ended).await?;
        self.release(lease).await;
        Some(undone)
    }

    /// Commits or rolls back a branch whose own connection is lost.
    async fn finish(
        &self,
        cx: &Context,
        verb: &str,
        prepared: Option<Instant>,
    ) -> Result<Ack, BoxError> {
        let mut lease = self.pools.reserved_to_end(cx.xid()).await?;
        let ack = match outside::finish(&mut lease, cx.xid(), verb).await? {
            Branch::Finished => Ack::Forget,
            Branch::Absent => {
                self.identity.check(&mut lease).await?;
                if self.was_writable || verb == "COMMIT" {
                    self.require_primary(&mut lease).await?;
                }
                // A branch that only read does not outlive the server, and that is no damage.
                let uptime = server::uptime(&mut lease).await?;
                let restarted =
                    prepared.is_some_and(|at| uptime <= at.elapsed() + Duration::from_secs(1));
                if restarted { Ack::Forget } else { Ack::Missing }
            }
        };
        lease.release();
        Ok(ack)
    }
}
