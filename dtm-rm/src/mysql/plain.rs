//! A session in a plain transaction, where the server does not refuse a stray `COMMIT` or DDL.
//!
//! `autocommit` is off while it lasts, so that nothing commits by itself after such a statement or a
//! deadlock. Whatever ends the transaction takes the savepoint `dtm_guard` along, and the store's own
//! commit starts by releasing that.

use dtm_core::{AbortKind, AbortReason, Xid};

use super::counters::{Counters, Ran};
use super::dialect::MySqlDialect;
use super::errors::explain;
use super::session::{self, Session};
use crate::sql::{Checkout, SqlError, SqlResult};

pub(super) const AUTOCOMMIT_OFF: &str = "SET @dtm_autocommit = @@autocommit, autocommit = 0";
pub(super) const START: &str = "START TRANSACTION; SAVEPOINT dtm_guard";
/// It fails unless the transaction is still the one that the store began.
pub(super) const RELEASE_GUARD: &str = "RELEASE SAVEPOINT dtm_guard";
pub(super) const COMMIT: &str = "COMMIT AND NO CHAIN NO RELEASE";
pub(super) const ROLLBACK: &str = "ROLLBACK AND NO CHAIN NO RELEASE";
/// It would commit a transaction that is still open.
pub(super) const RESTORE: &str = "SET autocommit = @dtm_autocommit, @dtm_autocommit = NULL";

/// What the store knows of the statements that it could not read.
#[derive(Default)]
pub(super) struct Unseen {
    /// From before the first statement that may have written or committed unnoticed.
    counters: Option<Counters>,
    /// It was lent, or has called a procedure.
    pub may_have_ended: bool,
    /// Why the guard is gone, once that has been found.
    loss: Option<AbortReason>,
}

impl Unseen {
    /// Call it before each such statement.
    pub async fn watch(&mut self, checkout: &mut Checkout) -> SqlResult<()> {
        if self.counters.is_none() {
            self.counters = Some(Counters::read(checkout).await?);
        }
        Ok(())
    }

    pub async fn ran(&self, checkout: &mut Checkout) -> SqlResult<Ran> {
        let Some(earlier) = &self.counters else { return Ok(Ran::default()) };
        Ok(Counters::read(checkout).await?.since(earlier))
    }
}

/// The name is in the message in every language, and Diesel gives no error's number.
pub(super) fn is_guard_gone(error: &SqlError) -> bool {
    error.server().is_some_and(|said| said.message.contains("dtm_guard"))
}

impl MySqlDialect {
    /// Fails unless the transaction is whole. It releases all of the application's savepoints.
    pub(super) async fn require_whole(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        session: &mut Session,
    ) -> Result<(), AbortReason> {
        match checkout.send(format!("{RELEASE_GUARD}; SAVEPOINT dtm_guard")).await {
            Ok(_) => Ok(()),
            Err(error) if is_guard_gone(&error) => {
                Err(self.explain_loss(checkout, xid, session).await)
            }
            Err(error) => Err(explain(error)),
        }
    }

    /// Ends a transaction that has changed nothing.
    pub(super) async fn end_reading(
        &self,
        mut checkout: Checkout,
        xid: &Xid,
        session: &mut Session,
    ) -> Result<(), AbortReason> {
        let end = format!("{RELEASE_GUARD}; {COMMIT}; {RESTORE}");
        match session::conclude(&mut checkout, end, xid).await {
            Ok(()) => {
                self.release(checkout).await;
                Ok(())
            }
            Err(error) if is_guard_gone(&error) => {
                let reason = self.explain_loss(&mut checkout, xid, session).await;
                session.checkout = Some(checkout);
                Err(reason)
            }
            Err(error) => Err(explain(error)),
        }
    }

    /// Finds out what has ended the transaction, and records any work that it may have left behind.
    pub(super) async fn explain_loss(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        session: &mut Session,
    ) -> AbortReason {
        const OWN: &str = "the application sent its own COMMIT or ROLLBACK, or a statement that \
            commits, such as DDL; end the dtm transaction instead, or use a savepoint";
        let unseen = &mut session.progress.unseen;
        if let Some(reason) = &unseen.loss {
            return reason.clone();
        }
        let ask = async {
            let mut ran = unseen.ran(checkout).await?;
            ran.may_have_committed |=
                checkout.ask("SELECT @@autocommit LIMIT 1".into()).await?.flag(0)?;
            SqlResult::Ok(ran)
        };
        let ran = ask.await.unwrap_or(Ran {
            may_have_written: unseen.may_have_ended,
            may_have_committed: unseen.may_have_ended,
            has_rolled_back: false,
        });
        if ran.may_have_committed && (session.is_writer || ran.may_have_written) {
            let detail = "the application's own COMMIT, or a statement that commits, may have kept \
                          a part of its work";
            self.store.node.record_damage(xid, detail);
        }
        let reason = match ran.may_have_committed || ran.has_rolled_back {
            true => AbortReason::new(AbortKind::Vetoed).with_source(OWN),
            false => session.statement_error.clone().unwrap_or_else(|| {
                AbortReason::new(AbortKind::PartSerial)
                    .with_source("the server has rolled it back, as it does after a deadlock")
            }),
        };
        unseen.loss.insert(reason).clone()
    }
}
