//! Preparing a transaction, if it has written.
//!
//! There are three ways, from the cheapest to the one that always works:
//!
//! - *Plainly*, if the store has seen every statement and one of them wrote. It asks nothing first.
//! - *At once*, if the transaction is likely to be an ordinary writer. The check and the prepare go
//!   in one message. If it is not, that message fails under a savepoint, which leaves an error in
//!   the server's log.
//! - *Carefully*, with the check first.

use std::sync::atomic::Ordering::Relaxed;

use dtm_core::{AbortKind, AbortReason, BoxError, Xid};
use tokio::time::Instant;

use super::dialect::PgDialect;
use super::errors::{self, NO_TRANSACTION, explain, explain_prepare, or_second_look, own_code};
use super::guards::{Loan, MARK, ended};
use super::names::{self, FoundBy};
use super::prepared::{self, Finisher};
use super::server::Server;
use super::session::{Progress, Session, Step, for_drivers_rollback};
use super::standbys::{DURABLY, HAS_STANDBYS, PROMPT};
use crate::sql::{Checkout, SqlError, SqlResult};

pub(super) const HAS_FOREIGN_TABLES: &str = "EXISTS (SELECT FROM pg_foreign_table)";

/// How one transaction is prepared.
#[derive(Clone, Copy)]
struct Plan<'a> {
    /// Statements that go first. The only one that gives a row is a [`question`].
    first: &'a str,
    /// It has standbys to wait for, or a role that its finisher must take.
    is_detailed: bool,
    /// No pooler can hand its session on.
    is_direct: bool,
}

impl PgDialect {
    /// Gives the server's id for the transaction if it wrote, and so was prepared.
    pub async fn prepare_if_written(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        session: &mut Session,
    ) -> Result<Option<u64>, AbortReason> {
        if self.may_prepare_plainly(session) {
            return self.prepare_plainly(checkout, xid, session).await.map(Some);
        }
        let started = Instant::now();
        let mut xact = None;
        if self.habits.expect_ordinary_writer(session) {
            xact = Box::pin(self.prepare_at_once(checkout, xid, session)).await?;
        }
        if xact.is_none() {
            xact = Box::pin(self.prepare_carefully(checkout, xid, session)).await?;
        }
        if let Step::Prepared(finisher) = &session.progress.step
            && finisher.standbys.has_standbys
            && started.elapsed() >= PROMPT
        {
            Box::pin(self.confirm_prepare(xid)).await?;
        }
        Ok(xact)
    }

    fn may_prepare_plainly(&self, session: &Session) -> bool {
        let guards = &session.progress.guards;
        self.habits.expect_ordinary_writer(session)
            && guards.loan == Loan::Never
            && !guards.seen.changes_terms
            && !self.habits.has_standbys.load(Relaxed)
            && self.is_known_to_be_direct()
    }

    /// A role or a standby that it did not expect is dealt with afterwards. If a function has
    /// renamed the session, an abort cannot stop a prepare that is on its way, and recovery undoes that.
    async fn prepare_plainly(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        session: &mut Session,
    ) -> Result<u64, AbortReason> {
        let (id, begin) = (xid.to_string(), for_drivers_rollback(checkout));
        // The keyword costs the server less than the function.
        let (role, usual_role) = match &session.progress.found_by {
            FoundBy::Process(listing) => ("current_user", &listing.fingerprint.login),
            FoundBy::Name(_) => ("current_setting('role')", &self.server.role_name),
        };
        let sql = format!(
            "/* {id} */ SELECT pg_current_xact_id(), {role}, \
             current_setting('synchronous_standby_names'); PREPARE TRANSACTION '{id}'{begin}"
        );
        session.progress.step = Step::Preparing;
        let row = match checkout.ask(sql).await {
            Ok(row) => row,
            Err(error) => return Err(refused(session, error)),
        };
        let column = |place| row.bytes(place).map_err(explain);
        let (took_role, has_standbys) =
            (column(1)? != usual_role.as_bytes(), !column(2)?.is_empty());
        let mut finisher = Finisher::PLAIN;
        if took_role || has_standbys {
            self.habits.has_standbys.store(has_standbys, Relaxed);
            self.habits.learn(session, true, took_role);
            let found = Box::pin(Finisher::find(checkout, xid)).await.map_err(explain)?;
            finisher = found.ok_or_else(|| {
                AbortReason::new(AbortKind::Vetoed)
                    .with_source("somebody else has finished its work")
            })?;
        }
        session.progress.step = Step::Prepared(finisher);
        if has_standbys {
            Box::pin(self.confirm_prepare(xid)).await?;
        }
        row.number(0).map_err(explain)
    }

    /// `None` if the transaction is no ordinary writer. It is then still open.
    async fn prepare_at_once(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        session: &mut Session,
    ) -> Result<Option<u64>, AbortReason> {
        let has_standbys = self.habits.has_standbys.load(Relaxed);
        let Progress { guards, found_by, .. } = &session.progress;
        let kept = self.kept().filter(|_| guards.loan != Loan::Never && !has_standbys);
        let check = kept.and_then(|kept| kept.call(checkout, xid.txn(), "")).unwrap_or_else(|| {
            let xact = ordinary_writers_id(&self.server, &found_by.still_holds(), has_standbys);
            question(&xact, has_standbys)
        });
        let plan = Plan {
            first: &format!("SAVEPOINT dtm; {check}; {}", guards.unmark()),
            is_detailed: has_standbys,
            is_direct: self.is_known_to_be_direct(),
        };
        let error = match prepare(checkout, xid, session, plan).await {
            Ok(xact) => return Ok(Some(xact)),
            Err(error) => error,
        };
        if self.needs_second_look(checkout, xid, &error) {
            session.progress.step = Step::Working;
            return checkout.send("ROLLBACK TO dtm".into()).await.map(|_| None).map_err(explain);
        }
        if session.progress.guards.loan == Loan::Unchecked {
            if own_code(&error) == Some(NO_TRANSACTION) {
                session.progress.step = Step::Working;
                self.record_abuse(checkout, xid, &mut session.progress);
                return Err(ended());
            }
            // A prepare that fails ends the transaction, which is not the application's doing.
            session.progress.guards.loan = Loan::Checked;
        }
        Err(refused(session, error))
    }

    async fn prepare_carefully(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        session: &mut Session,
    ) -> Result<Option<u64>, AbortReason> {
        let role = &self.server.role;
        let columns =
            format!("current_setting('role') <> {role}, {HAS_STANDBYS}, {HAS_FOREIGN_TABLES}");
        let checked = self.check(checkout, xid, session, &columns).await?;
        let flag = |column| checked.asked.flag(column).map_err(explain);
        let (took_role, has_standbys, has_foreign_tables) = (flag(0)?, flag(1)?, flag(2)?);
        self.habits.has_standbys.store(has_standbys, Relaxed);
        self.habits.learn(session, checked.xact.is_some(), took_role || checked.was_nameless);
        if checked.xact.is_none() {
            let may_write = has_foreign_tables && !session.options.read_only;
            if may_write && wrote_abroad(checkout).await.map_err(explain)? {
                return Err(errors::wrote_to_foreign_table());
            }
            return Ok(None);
        }
        // Behind a pooler no session can take a role to finish the work, so the pool's role must
        // own it. Deferred triggers run first, under the application's.
        let first = match took_role && !self.is_direct().await {
            true => format!("SET CONSTRAINTS ALL IMMEDIATE; SET LOCAL ROLE {role};"),
            false => String::new(),
        };
        let is_detailed = has_standbys || took_role;
        let plan = Plan {
            first: &format!(
                "{first} {};",
                question("pg_current_xact_id_if_assigned()", is_detailed)
            ),
            is_detailed,
            is_direct: self.is_known_to_be_direct(),
        };
        let xact =
            prepare(checkout, xid, session, plan).await.map_err(|it| refused(session, it))?;
        Ok(Some(xact))
    }

    /// Waits until the standbys have the prepared transaction. An abort ends the wait.
    async fn confirm_prepare(&self, xid: &Xid) -> Result<(), AbortReason> {
        let is_kept = async || {
            let mut checkout = self.store.pools.reserved().await?;
            self.standbys.confirm(&mut checkout).await?;
            let listed = Finisher::find(&mut checkout, xid).await?.is_some();
            checkout.release();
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
}

/// The definition of a [`Kept`](super::kept::Kept) check. After a loan, the mark has the session's key.
pub(super) fn kept_check(server: &Server) -> String {
    let is_named = names::is_named(&format!("nullif({MARK}, '')"));
    format!("AS {}", question(&ordinary_writers_id(server, &is_named, false), false))
}

/// An expression for the server's id for the transaction. It fails, for a second look, unless that is
/// an ordinary writer.
fn ordinary_writers_id(server: &Server, is_named: &str, expects_standbys: bool) -> String {
    or_second_look(&format!(
        "CASE WHEN {is_named} AND current_setting('role') = {} {} \
         THEN pg_current_xact_id_if_assigned()::text END",
        server.role,
        if expects_standbys { "" } else { "AND current_setting('synchronous_standby_names') = ''" },
    ))
}

/// The query for the row that [`prepare`] reads first, where `xact` gives the server's id.
fn question(xact: &str, is_detailed: bool) -> String {
    match is_detailed {
        true => format!("SELECT {xact}, quote_ident(current_user), {DURABLY}"),
        false => format!("SELECT {xact}"),
    }
}

async fn prepare(
    checkout: &mut Checkout,
    xid: &Xid,
    session: &mut Session,
    plan: Plan<'_>,
) -> SqlResult<u64> {
    let Plan { first, is_detailed, is_direct } = plan;
    let after =
        if is_detailed { format!("; SELECT {}", prepared::columns()) } else { String::new() };
    // If the driver counts the transaction, a new one stays open until the outcome is sent. A pooler
    // then keeps the session for it, while others wait for the prepared work's locks.
    let sets_count_aside = is_direct && checkout.should_set_count_aside();
    let begin = if sets_count_aside { "" } else { for_drivers_rollback(checkout) };
    // Recovery sees a prepare that is still running by the comment.
    let id = xid.to_string();
    let sql = format!("/* {id} */ {first} PREPARE TRANSACTION '{id}'{begin}{after}");
    session.progress.step = Step::Preparing;
    let rows = checkout.send(sql).await?;
    if sets_count_aside {
        checkout.set_count_aside();
    }
    let (xact, finisher) = match &rows[..] {
        [before] => (before.number(0)?, Finisher::PLAIN),
        [before, after] => (before.number(0)?, Finisher::read(after, before.optional(1)?)?),
        _ => return Err(SqlError::unanswered("the server's answer does not fit the prepare")),
    };
    session.progress.step = Step::Prepared(finisher);
    Ok(xact)
}

fn refused(session: &mut Session, error: SqlError) -> AbortReason {
    if errors::is_refusal(&error) {
        session.progress.step = Step::Working;
    }
    explain_prepare(session, error)
}

/// Whether the transaction wrote to a foreign table, which gives it no id on this server.
async fn wrote_abroad(checkout: &mut Checkout) -> SqlResult<bool> {
    let sql = "SELECT EXISTS (SELECT FROM pg_locks JOIN pg_foreign_table ON ftrelid = relation \
               WHERE pid = pg_backend_pid() AND mode <> 'AccessShareLock')";
    checkout.ask(sql.into()).await?.flag(0)
}
