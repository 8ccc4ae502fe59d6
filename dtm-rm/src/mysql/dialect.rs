//! MariaDB's votes and acknowledgements.

use std::time::Duration;

use dtm_core::rm::{Ack, Context, OnePhase, Savepoint, Vote, Waits};
use dtm_core::{AbortKind, AbortReason, BoxError, Error, TxnRef, Xid};
use tokio::time::Instant;

use super::decider;
use super::errors::{self, explain, is_refusal, number};
use super::identity::Identity;
use super::outside::{self, Branch};
use super::server::{self, Server};
use super::session::{self, Progress, Session, Step, Undone, xa};
use crate::sql::text::{Effects, Syntax, effects};
use crate::sql::{Age, Begin, Checkout, Dialect, Insert, ServerError, Store, Use, in_time};

/// A connection that has idled longer since its prepare is tested before the commit. A commit sent
/// into a dead one would hide that somebody had finished the branch first.
const FRESH: Duration = Duration::from_millis(10);

pub(crate) struct MySqlDialect {
    pub(super) store: Store,
    pub(super) server: Server,
    identity: Identity,
    /// The server took writes when the store was declared.
    was_writable: bool,
}

impl Dialect for MySqlDialect {
    type Progress = Progress;

    const SETUP: Option<&'static str> = Some(server::SETUP);

    async fn connect(mut store: Store, checkout: &mut Checkout) -> Result<Self, BoxError> {
        let server = Server::inspect(checkout, store.name, &store.options).await?;
        if !store.can_prepare && !store.options.read_only {
            store.open_markers(checkout, &decider::SPELLING).await?;
        }
        let identity = Identity::establish(checkout, &store).await?;
        let was_writable = !server::is_read_only(checkout).await?;
        if !was_writable && !store.options.read_only {
            tracing::warn!(store = %store.name, "{}", server::MAY_BE_A_REPLICA);
        }
        Ok(Self { store, server, identity, was_writable })
    }

    fn store(&self) -> &Store {
        &self.store
    }

    fn kind(error: &ServerError) -> Option<AbortKind> {
        errors::kind(error)
    }

    fn identity(&self) -> Option<String> {
        Some(self.identity.to_string())
    }

    fn had_identity(&self, identity: &str) -> bool {
        identity == self.identity.place
    }

    fn is_writable(&self) -> bool {
        self.was_writable && !self.store.options.read_only
    }

    async fn carry(&self, insert: Insert, session: &mut Session) -> Result<(), AbortReason> {
        insert.send(session, self.server.longest_statement, errors::kind).await
    }

    async fn prepared(&self, checkout: &mut Checkout) -> Result<Vec<String>, BoxError> {
        Ok(server::prepared(checkout).await?.ok_or(server::CANNOT_LIST)?)
    }

    async fn begin(
        &self,
        txn: &TxnRef,
        xid: Xid,
        _: Use,
        session: &mut Session,
    ) -> Result<(), Error> {
        let begin = session.with_savepoints(session::begin(&xid, &session.options));
        session.checkout = Some(self.store.pools.begin(txn, Begin::Counted(begin)).await?);
        session.progress = Progress { xid: Some(xid), step: Step::Working };
        Ok(())
    }

    async fn read(&self, _: &TxnRef, _: Xid, sql: &str, _: &mut Session) -> Result<Effects, Error> {
        Ok(effects(sql, Syntax::MySql))
    }

    async fn prepare(&self, cx: &Context, session: &mut Session) -> Vote {
        let Some(mut checkout) = session.checkout.take() else { return Vote::ReadOnly };
        let branch = xa(cx.xid());
        let result = if session.options.read_only {
            session::end_reading(&mut checkout, cx.xid()).await
        } else {
            session.progress.step = Step::Preparing;
            checkout.send(format!("XA END {branch}; XA PREPARE {branch}")).await.map(drop)
        };
        match result {
            Ok(()) if session.options.read_only => {
                self.release(checkout).await;
                Vote::ReadOnly
            }
            Ok(()) => {
                (session.checkout, session.progress.step) =
                    (Some(checkout), Step::Prepared(Instant::now()));
                Vote::Prepared
            }
            Err(error) => {
                // After the server's own answer the connection can still roll back.
                session.checkout = number(&error).map(|_| checkout);
                Vote::Veto(explain(error))
            }
        }
    }

    async fn commit_alone(&self, cx: &Context, session: &mut Session) -> OnePhase {
        let Some(mut checkout) = session.checkout.take() else { return OnePhase::Committed };
        let (branch, writes) = (xa(cx.xid()), !session.options.read_only);
        let end = async {
            if writes && self.server.has_binary_log(&mut checkout).await.map_err(explain)? {
                return Ok(false);
            }
            // By itself, so that a connection that is already lost is an abort and not a doubt.
            checkout.send(format!("XA END {branch}")).await.map(|_| true).map_err(explain)
        };
        let refusal = match in_time(cx, end).await {
            Err(reason) => reason,
            Ok(false) => {
                session.checkout = Some(checkout);
                return OnePhase::Declined;
            }
            Ok(true) => {
                session.progress.step = Step::Committing;
                let commit = format!("XA COMMIT {branch} ONE PHASE");
                match session::conclude(&mut checkout, commit, cx.xid()).await {
                    Ok(()) => {
                        self.release(checkout).await;
                        return OnePhase::Committed;
                    }
                    Err(error) if is_refusal(&error) => explain(error),
                    Err(error) => return OnePhase::Unknown(error.into()),
                }
            }
        };
        let _ = self.stop(cx, Some(checkout)).await;
        OnePhase::Veto(refusal)
    }

    /// The server keeps no record of a finished transaction. This only frees its locks.
    async fn verify_alone(&self, cx: &Context, session: Option<&mut Session>) -> OnePhase {
        let _ = self.stop(cx, None).await;
        match session.map(|session| session.progress.step) {
            Some(Step::Working) => OnePhase::Veto(AbortReason::new(AbortKind::CommFail)),
            _ => OnePhase::Unknowable,
        }
    }

    async fn commit(&self, cx: &Context, session: Option<&mut Session>) -> Ack {
        let (checkout, prepared) = match session {
            Some(Session {
                checkout, progress: Progress { step: Step::Prepared(at), .. }, ..
            }) => (checkout.take(), Some(*at)),
            _ => (None, None),
        };
        if let Some((mut checkout, prepared)) = checkout.zip(prepared)
            && (prepared.elapsed() < FRESH || checkout.ping().await.is_ok())
        {
            let commit = format!("XA COMMIT {}", xa(cx.xid()));
            if let Err(error) = session::conclude(&mut checkout, commit, cx.xid()).await {
                return Ack::remember(error);
            }
            self.release(checkout).await;
            return Ack::Forget;
        }
        self.finish(cx, "COMMIT", prepared).await.unwrap_or_else(Ack::Remember)
    }

    async fn abort(&self, cx: &Context, session: Option<&mut Session>) -> Ack {
        let (checkout, step) =
            session.map_or((None, Step::Preparing), |it| (it.checkout.take(), it.progress.step));
        if step == Step::Unused {
            return Ack::Forget;
        }
        match self.roll_back(cx, checkout, matches!(step, Step::Prepared(_))).await {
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
        let failure = match session.savepoint(step).await {
            Err(failure) if !matches!(step, Savepoint::Set(_)) => failure,
            other => return other,
        };
        // After a deadlock the savepoint is merely said not to exist, and `XA END` says why.
        // The transaction aborts either way.
        let Some((checkout, xid)) = session.checkout.as_mut().zip(session.progress.xid) else {
            return Err(failure);
        };
        Err(checkout.send(format!("XA END {}", xa(&xid))).await.err().map_or(failure, Into::into))
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        let mut checkout = self.store.pools.for_upkeep(Age::New).await?;
        if self.was_writable {
            self.require_primary(&mut checkout).await?;
        }
        let prepared = match (server::prepared(&mut checkout).await?, &self.store.markers) {
            (Some(prepared), _) => prepared,
            (None, Some(markers)) => decider::pending(&mut checkout, markers).await?,
            (None, None) if self.store.options.decider => Vec::new(),
            (None, None) => return Err(server::CANNOT_LIST.into()),
        };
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

impl MySqlDialect {
    /// A replica has its primary's identity, and its lack of a branch proves nothing.
    async fn require_primary(&self, checkout: &mut Checkout) -> Result<(), BoxError> {
        let is_replica = !self.store.options.read_only && server::is_read_only(checkout).await?;
        if is_replica { Err(server::MAY_BE_A_REPLICA.into()) } else { Ok(()) }
    }

    /// Returns a connection whose branch has ended to its pool.
    pub async fn release(&self, mut checkout: Checkout) {
        // The driver has a plain `ROLLBACK` on its way.
        if !self.server.rollback_does_more
            || checkout.send("ROLLBACK AND NO CHAIN NO RELEASE".into()).await.is_ok()
        {
            checkout.release();
        }
    }

    /// Undoes work that was never prepared.
    pub async fn stop(&self, cx: &Context, checkout: Option<Checkout>) -> Result<(), BoxError> {
        if self.roll_back(cx, checkout, false).await.is_none() {
            let mut checkout = self.store.pools.reserved_to_end(cx.xid(), Age::Any).await?;
            outside::end_session(&mut checkout, cx.xid()).await?;
            checkout.release();
        }
        Ok(())
    }

    /// Rolls back on the transaction's own connection. `None` if that is lost, or had to be closed.
    async fn roll_back(
        &self,
        cx: &Context,
        checkout: Option<Checkout>,
        ended: bool,
    ) -> Option<Undone> {
        let mut checkout = checkout?;
        let undone = session::roll_back(&mut checkout, cx.xid(), ended).await?;
        self.release(checkout).await;
        Some(undone)
    }

    /// Commits or rolls back a branch whose own connection is lost.
    async fn finish(
        &self,
        cx: &Context,
        verb: &str,
        prepared: Option<Instant>,
    ) -> Result<Ack, BoxError> {
        let mut checkout = self.store.pools.reserved_to_end(cx.xid(), Age::Any).await?;
        let mut branch = outside::finish(&mut checkout, cx.xid(), verb).await?;
        if let Branch::Absent = branch {
            checkout.release();
            checkout = self.store.pools.reserved_anew().await?;
            branch = outside::finish(&mut checkout, cx.xid(), verb).await?;
        }
        let ack = match branch {
            Branch::Finished => Ack::Forget,
            Branch::Absent => {
                self.identity.check(&mut checkout).await?;
                if self.was_writable || verb == "COMMIT" {
                    self.require_primary(&mut checkout).await?;
                }
                // A branch that only read does not outlive the server, and that is no damage.
                let uptime = server::uptime(&mut checkout).await?;
                let restarted =
                    prepared.is_some_and(|at| uptime <= at.elapsed() + Duration::from_secs(1));
                if restarted { Ack::Forget } else { Ack::Missing }
            }
        };
        checkout.release();
        Ok(ack)
    }
}
