//! MariaDB's votes and acknowledgements.

use std::sync::OnceLock;
use std::time::Duration;

use dtm_core::kit::local;
use dtm_core::rm::{Ack, Context, OnePhase, Savepoint, Vote, Waits};
use dtm_core::{AbortKind, AbortReason, BoxError, Error, Name, TxnRef, Xid};
use tokio::time::timeout;

use super::errors::{self, explain};
use super::identity::Identity;
use super::server::{self, Server};
use super::session::{self, Mode, Progress, Session, Step, Undone, xa};
use super::{decider, outside, plain};
use crate::reader_vote;
use crate::sql::decider::has_written;
use crate::sql::text::{Effects, Syntax, effects};
use crate::sql::{
    Age, Begin, Checkout, Dialect, Insert, ROLLBACK_GRACE, ServerError, Store, Use, in_time,
};

/// A connection that has idled longer since its prepare is tested before the commit. A commit sent
/// into a dead one would hide that somebody had finished the branch first.
const FRESH: Duration = Duration::from_millis(10);

pub(crate) struct MySqlDialect {
    pub(super) store: Store,
    pub(super) server: Server,
    pub(super) identity: Identity,
    /// The server took writes when the store was declared.
    pub(super) was_writable: bool,
}

/// The store that has kept the decider's place of a transaction for itself, by beginning without XA.
#[derive(Default)]
struct PlaceHolder(OnceLock<Name>);

impl Dialect for MySqlDialect {
    type Progress = Progress;

    const SETUP: Option<&'static str> = Some(server::SETUP);
    const IS_READ_ONLY: &'static str = server::IS_READ_ONLY;

    async fn connect(mut store: Store, checkout: &mut Checkout) -> Result<Self, BoxError> {
        let server = Server::inspect(checkout, &store).await?;
        let (was_decider, was_writable) =
            (store.node.was_decider(store.name), !server::is_read_only(checkout).await?);
        // The run that crashed may have had the right, and have left a branch. A tool that finishes
        // branches declares the store for reading.
        let may_owe = store.can_prepare && was_decider || store.options.read_only;
        if may_owe && !server.can_list && outside::shows_orphan(checkout).await? {
            return Err(server::CANNOT_LIST.into());
        }
        store.can_prepare &= server.can_list;
        if !store.options.read_only {
            if was_writable || was_decider || !store.can_prepare {
                store.open_markers(checkout, &decider::SPELLING).await?;
            }
            if !was_writable {
                tracing::warn!(store = %store.name, "{}", server::MAY_BE_A_REPLICA);
            }
        }
        let identity = Identity::read(checkout, &store).await?;
        Ok(Self { store, server, identity, was_writable })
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

    fn identity(&self) -> Option<String> {
        Some(self.identity.to_string())
    }

    fn had_identity(&self, identity: &str) -> bool {
        self.identity.was(identity)
    }

    fn is_writable(&self) -> bool {
        self.was_writable && !self.store.options.read_only
    }

    fn can_prepare(&self, session: &Session) -> bool {
        session.progress.mode == Mode::Xa
    }

    async fn has_written(&self, session: &mut Session) -> Result<bool, AbortReason> {
        let mut checkout = session.checkout.take().ok_or(AbortKind::CommFail)?;
        let ran = session.progress.unseen.ran(&mut checkout).await.map_err(explain)?;
        (session.checkout, session.may_be_busy) = (Some(checkout), false);
        Ok(ran.may_have_written)
    }

    async fn carry(&self, insert: Insert, session: &mut Session) -> Result<(), AbortReason> {
        let mut checkout = session.checkout.take().ok_or(AbortKind::CommFail)?;
        let sent = self.send_messages(&mut checkout, insert, session).await;
        session.checkout = Some(checkout);
        sent
    }

    async fn prepared(&self, checkout: &mut Checkout) -> Result<Vec<String>, BoxError> {
        Ok(server::prepared(checkout).await?.ok_or(server::CANNOT_LIST)?)
    }

    async fn begin(
        &self,
        txn: &TxnRef,
        xid: Xid,
        first_use: Use,
        session: &mut Session,
    ) -> Result<(), Error> {
        let mode = self.mode_for(txn, session);
        let begin = session.with_savepoints(session::begin(&xid, mode, &session.options));
        session.checkout = Some(self.store.pools.begin(txn, Begin::Counted(begin)).await?);
        session.progress =
            Progress { xid: Some(xid), mode, step: Step::Working, ..Progress::default() };
        match first_use {
            Use::Statement => Ok(()),
            Use::Loan => self.before_loan(txn, xid, session).await,
        }
    }

    async fn read(
        &self,
        txn: &TxnRef,
        _: Xid,
        sql: &str,
        session: &mut Session,
    ) -> Result<Effects, Error> {
        let effects = self.effects_of(txn, sql, session).await?;
        let is_known = session.is_writer || effects.changes_rows || session.options.read_only;
        let may_end = session.progress.mode == Mode::Plain && effects.hides_statements;
        if may_end || !is_known {
            Box::pin(self.watch(txn, session)).await?;
            session.progress.unseen.may_have_ended |= may_end;
        }
        Ok(effects)
    }

    async fn before_loan(&self, txn: &TxnRef, _: Xid, session: &mut Session) -> Result<(), Error> {
        let is_plain = session.progress.mode == Mode::Plain;
        if is_plain || !session.is_writer {
            self.watch(txn, session).await?;
        }
        (session.progress.unseen.may_have_ended, session.may_be_busy) = (is_plain, true);
        Ok(())
    }

    async fn prepare(&self, cx: &Context, session: &mut Session) -> Vote {
        let is_writer = match has_written(self, session).await {
            Ok(is_writer) => is_writer,
            Err(reason) => return Vote::Veto(reason),
        };
        let Some(mut checkout) = session.checkout.take() else { return Vote::ReadOnly };
        if is_writer {
            return self.prepare_branch(checkout, cx.xid(), session).await;
        }
        if let (Mode::Plain, Vote::ReadOnly) = (session.progress.mode, reader_vote(cx)) {
            let ended = self.end_reading(checkout, cx.xid(), session).await;
            return ended.map_or_else(Vote::Veto, |()| Vote::ReadOnly);
        }
        let whole = self.end_work(&mut checkout, cx.xid(), session).await;
        session.checkout = Some(checkout);
        whole.map_or_else(Vote::Veto, |()| Vote::Listening)
    }

    /// The server keeps no record of a one-phase XA commit, and with a binary log does not sync it.
    async fn commit_alone(&self, cx: &Context, session: &mut Session) -> OnePhase {
        if session.progress.mode == Mode::Xa {
            return OnePhase::Declined;
        }
        let Some(checkout) = session.checkout.take() else { return OnePhase::Committed };
        let Err(reason) = in_time(cx, self.end_reading(checkout, cx.xid(), session)).await else {
            return OnePhase::Committed;
        };
        // No abort follows this veto.
        let _ = Box::pin(self.abort(cx, Some(session))).await;
        OnePhase::Veto(reason)
    }

    async fn verify_alone(&self, _: &Context, _: Option<&mut Session>) -> OnePhase {
        OnePhase::Unknowable
    }

    async fn commit(&self, cx: &Context, session: Option<&mut Session>) -> Ack {
        let (checkout, prepared) = match session {
            // It has only read, so a rollback ends it as well as a commit would.
            Some(Session { checkout, progress, .. }) if progress.step == Step::Working => {
                self.roll_back(cx, checkout.take(), progress).await;
                return Ack::Forget;
            }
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
        let Some(session) = session else {
            return self.finish(cx, "ROLLBACK", None).await.unwrap_or_else(Ack::Remember);
        };
        if session.progress.step == Step::Unused {
            return Ack::Forget;
        }
        let mut checkout = session.checkout.take();
        // It is asked so that work which was left behind is recorded, and a conflict is known.
        let may_hide = session.progress.unseen.may_have_ended || session.trouble.is_some();
        if let Some(open) =
            checkout.as_mut().filter(|_| may_hide && session.progress.step == Step::Working)
        {
            match timeout(ROLLBACK_GRACE, self.end_work(open, cx.xid(), session)).await {
                Ok(Err(reason)) if reason.is_retryable() => session.note_sign_of_conflict(),
                Ok(_) => {}
                Err(_) => checkout = None,
            }
        }
        match self.roll_back(cx, checkout, &session.progress).await {
            Some(Undone::Wholly) => Ack::Forget,
            Some(Undone::Partly) => {
                Ack::Damaged("it wrote to a table that is not InnoDB, and that write stays".into())
            }
            None if session.progress.mode == Mode::Plain => self.end_session(cx).await.into(),
            None => self.finish(cx, "ROLLBACK", None).await.unwrap_or_else(Ack::Remember),
        }
    }

    async fn interrupt(&self, cx: &Context) -> bool {
        self.end_session(cx).await.is_ok()
    }

    async fn savepoint(&self, step: Savepoint, session: &mut Session) -> Result<(), BoxError> {
        let failure = match session.savepoint(step).await {
            Err(failure) if !matches!(step, Savepoint::Set(_)) => failure,
            other => return other,
        };
        // After a deadlock the savepoint is merely said not to exist. The transaction aborts either way.
        let Some((mut checkout, xid)) = session.checkout.take().zip(session.progress.xid) else {
            return Err(failure);
        };
        let cause = self.end_work(&mut checkout, &xid, session).await.err().map(Into::into);
        session.checkout = Some(checkout);
        Err(cause.unwrap_or(failure))
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        let mut checkout = self.store.pools.for_upkeep(Age::New).await?;
        if self.was_writable {
            self.require_primary(&mut checkout).await?;
        }
        let prepared = match (server::prepared(&mut checkout).await?, &self.store.markers) {
            (Some(prepared), _) => prepared,
            (None, _) if self.store.can_prepare => return Err(server::CANNOT_LIST.into()),
            // These stand for the branches that `shut_out` finishes.
            (None, Some(markers)) if self.store.node.has_log() => {
                decider::uncommitted(&mut checkout, &markers.commits()).await?
            }
            (None, _) => Vec::new(),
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
    /// XA harms the server's replicas and dumps, so it is only for where another may need to decide.
    fn mode_for(&self, txn: &TxnRef, session: &Session) -> Mode {
        let Store { name, can_prepare, markers, node, .. } = &self.store;
        let takes_place = || local::<PlaceHolder>(txn).0.get_or_init(|| *name) == name;
        let is_plain = !can_prepare
            || session.options.read_only
            || session.could_decide && markers.is_some() && !node.has_decider() && takes_place();
        if is_plain { Mode::Plain } else { Mode::Xa }
    }

    /// It asks how the session reads a backslash only if that makes a difference.
    async fn effects_of(
        &self,
        txn: &TxnRef,
        sql: &str,
        session: &mut Session,
    ) -> Result<Effects, Error> {
        let usual = effects(sql, Syntax::MySql);
        let other = sql.contains('\\').then(|| effects(sql, Syntax::MySqlWithoutBackslashes));
        let Some((other, checkout)) =
            other.filter(|it| *it != usual).zip(session.checkout.as_mut())
        else {
            return Ok(usual);
        };
        let ask = Box::pin(txn.unless_stopped(checkout.texts("SELECT @@sql_mode LIMIT 1".into())));
        let modes = ask.await?.map_err(|error| Error::store(self.store.name, error))?;
        Ok(if modes.concat().contains("NO_BACKSLASH_ESCAPES") { other } else { usual })
    }

    /// Fails unless the transaction is whole. It takes no statement afterwards.
    async fn end_work(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        session: &mut Session,
    ) -> Result<(), AbortReason> {
        match session.progress.mode {
            Mode::Plain => self.require_whole(checkout, xid, session).await,
            Mode::Xa => {
                checkout.send(format!("XA END {}", xa(xid))).await.map(drop).map_err(explain)
            }
        }
    }

    async fn watch(&self, txn: &TxnRef, session: &mut Session) -> Result<(), Error> {
        let Some(checkout) = &mut session.checkout else { return Ok(()) };
        let watched = txn.unless_stopped(session.progress.unseen.watch(checkout)).await?;
        watched.map_err(|error| Error::store(self.store.name, error))
    }

    /// Returns a connection whose transaction has ended to its pool.
    pub async fn release(&self, mut checkout: Checkout) {
        // The driver has a plain `ROLLBACK` on its way.
        if !self.server.rollback_does_more || checkout.send(plain::ROLLBACK.into()).await.is_ok() {
            checkout.release();
        }
    }

    /// Undoes work that was never prepared.
    pub async fn stop(
        &self,
        cx: &Context,
        checkout: Option<Checkout>,
        progress: &Progress,
    ) -> Result<(), BoxError> {
        match self.roll_back(cx, checkout, progress).await {
            Some(_) => Ok(()),
            None => self.end_session(cx).await,
        }
    }

    async fn end_session(&self, cx: &Context) -> Result<(), BoxError> {
        let mut checkout = self.store.pools.reserved_to_end(cx.xid(), Age::Any).await?;
        outside::end_session(&mut checkout, cx.xid()).await?;
        checkout.release();
        Ok(())
    }

    /// Rolls back on the transaction's own connection. `None` if that is lost, or had to be closed.
    async fn roll_back(
        &self,
        cx: &Context,
        checkout: Option<Checkout>,
        progress: &Progress,
    ) -> Option<Undone> {
        let mut checkout = checkout?;
        let undone = session::roll_back(&mut checkout, cx.xid(), progress).await?;
        self.release(checkout).await;
        Some(undone)
    }
}
