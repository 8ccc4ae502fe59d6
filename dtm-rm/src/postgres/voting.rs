//! Preparing a transaction, if it has written.
//!
//! On a direct connection, a transaction that the store has seen write is prepared at once. Any other
//! is checked first.

use std::sync::atomic::Ordering::Relaxed;

use dtm_core::{AbortKind, AbortReason, BoxError, Xid};
use tokio::time::Instant;

use super::dialect::PgDialect;
use super::errors::{self, explain, explain_prepare};
use super::foreign::{HAS_FOREIGN_TABLES, SERVERS_WRITTEN};
use super::prepared::{self, Finisher};
use super::session::{Session, Step, for_drivers_rollback};
use super::standbys::{DURABLY, HAS_STANDBYS};
use crate::sql::{Checkout, Row, SqlError, SqlResult};
use crate::standbys::PROMPT;

/// It spares most writers the question below.
const HAS_WRITTEN_TABLE: &str = "pg_current_xact_id_if_assigned() IS NOT NULL \
    AND EXISTS (SELECT FROM pg_locks WHERE pid = pg_backend_pid() AND mode = 'RowExclusiveLock')";

/// Whether a transaction that has an id has that only because it has locked rows. A write to a table
/// leaves a stronger lock. One to a catalog may not, but is counted.
const HAS_ONLY_LOCKED: &str = "CASE WHEN (SELECT bool_or(mode = 'RowShareLock') AND bool_and(locktype IN \
    ('virtualxid', 'transactionid', 'advisory') OR mode IN ('AccessShareLock', 'RowShareLock', 'SIReadLock')) \
    FROM pg_locks WHERE pid = pg_backend_pid()) THEN current_setting('track_counts')::bool \
    AND NOT EXISTS (SELECT FROM pg_class WHERE oid < 16384 AND relkind = 'r' \
    AND pg_stat_get_xact_tuples_inserted(oid) + pg_stat_get_xact_tuples_updated(oid) \
    + pg_stat_get_xact_tuples_deleted(oid) > 0) ELSE false END";

/// What makes a prepared transaction harder to finish.
#[derive(Clone, Copy)]
struct Terms {
    /// It belongs to a role that its finisher must take.
    took_role: bool,
    has_standbys: bool,
}

impl PgDialect {
    /// Gives the server's id for the transaction if it wrote, and so was prepared.
    pub async fn prepare_if_written(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        session: &mut Session,
    ) -> Result<Option<u64>, AbortReason> {
        let is_seen_writer = session.has_changed_rows
            && !session.options.read_only
            && session.progress.custody.is_seen()
            && !session.progress.may_lack_key();
        let expected = if is_seen_writer && self.is_known_to_be_direct() {
            Terms { took_role: false, has_standbys: self.server.has_standbys.load(Relaxed) }
        } else {
            match Box::pin(self.check_writer(checkout, xid, session)).await? {
                Some(terms) => terms,
                None => return Ok(None),
            }
        };
        if !session.progress.outgoing.is_empty() {
            let sent = checkout.send(self.inserts_unasked(&mut session.progress)).await;
            sent.map_err(|error| errors::explain_in(session, error))?;
        }
        self.send_prepare(checkout, xid, session, expected).await.map(Some)
    }

    /// `None` if the transaction has not written.
    async fn check_writer(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        session: &mut Session,
    ) -> Result<Option<Terms>, AbortReason> {
        let role = &self.server.role;
        let columns = format!(
            "current_setting('role') <> {role}, {HAS_STANDBYS}, {HAS_FOREIGN_TABLES}, {}",
            if session.is_writer { "true" } else { HAS_WRITTEN_TABLE }
        );
        let checked = self.check(checkout, xid, session, &columns).await?;
        let flag = |column| checked.asked.flag(column).map_err(explain);
        if checked.xact.is_some()
            && (flag(3)? || !ask(checkout, HAS_ONLY_LOCKED).await.map_err(explain)?)
        {
            return Ok(Some(Terms { took_role: flag(0)?, has_standbys: flag(1)? }));
        }
        let may_write_abroad = flag(2)? && !session.options.read_only;
        if may_write_abroad
            && ask(checkout, &format!("{SERVERS_WRITTEN} > 0")).await.map_err(explain)?
        {
            return Err(errors::wrote_to_foreign_table());
        }
        Ok(None)
    }

    /// Asks and prepares in one message. A role or a standby that was not `expected` is dealt with
    /// afterwards. If a function has renamed the session unseen, an abort cannot stop a prepare that is
    /// on its way, and recovery undoes that.
    async fn send_prepare(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        session: &mut Session,
        expected: Terms,
    ) -> Result<u64, AbortReason> {
        // Behind a pooler no session can take a role to finish the work, so the pool's role must
        // own it. Deferred triggers run first, under the application's.
        let first = match expected.took_role && !self.is_direct().await {
            true => format!("SET CONSTRAINTS ALL IMMEDIATE; SET LOCAL ROLE {}; ", self.server.role),
            false => String::new(),
        };
        let (details, after) = match expected.took_role || expected.has_standbys {
            true => (
                format!(", quote_ident(current_user), {DURABLY}"),
                format!("; SELECT {}", prepared::columns()),
            ),
            false => Default::default(),
        };
        // Recovery sees a prepare that is still running by the comment.
        let (id, begin) = (xid.to_string(), for_drivers_rollback(checkout));
        let sql = format!(
            "/* {id} */ {first}SELECT pg_current_xact_id(), current_setting('role'), \
             current_setting('synchronous_standby_names'){details}; \
             PREPARE TRANSACTION '{id}'{begin}{after}"
        );
        session.progress.step = Step::Preparing;
        let sent = Instant::now();
        let rows = checkout.send(sql).await.map_err(|error| refused(session, error))?;
        let is_vouched_for = !after.is_empty() && sent.elapsed() < PROMPT;
        let (xact, finisher) = self.read_answer(checkout, xid, &rows).await.map_err(explain)?;
        let has_standbys = finisher.standbys.has_standbys;
        self.server.has_standbys.store(has_standbys, Relaxed);
        session.progress.step = Step::Prepared(finisher);
        if has_standbys && !is_vouched_for {
            Box::pin(self.confirm_prepare(xid)).await?;
        }
        Ok(xact)
    }

    /// The server's id for the transaction that was prepared, and what it takes to finish that.
    async fn read_answer(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        rows: &[Row],
    ) -> SqlResult<(u64, Finisher)> {
        let usual_role = self.server.role_name.as_bytes();
        let finisher = match rows {
            [before, after] => Finisher::read(after, before.optional(3)?)?,
            [row] if row.bytes(1)? == usual_role && row.bytes(2)?.is_empty() => Finisher::PLAIN,
            [_] => Box::pin(Finisher::find(checkout, xid))
                .await?
                .ok_or_else(|| SqlError::unanswered("somebody else has finished its work"))?,
            _ => return Err(SqlError::unanswered("the server's answer does not fit the prepare")),
        };
        Ok((rows[0].number(0)?, finisher))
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

fn refused(session: &mut Session, error: SqlError) -> AbortReason {
    if errors::is_refusal(&error) {
        session.progress.step = Step::Working;
    }
    explain_prepare(session, error)
}

/// See [`Dialect::has_written`](crate::sql::Dialect::has_written).
pub(super) async fn has_written(session: &mut Session) -> Result<bool, AbortReason> {
    let checkout = session.checkout.as_mut().ok_or(AbortKind::CommFail)?;
    let question = format!(
        "CASE WHEN {HAS_FOREIGN_TABLES} AND {SERVERS_WRITTEN} > 0 THEN true \
         WHEN pg_current_xact_id_if_assigned() IS NOT NULL THEN NOT {HAS_ONLY_LOCKED} ELSE false END"
    );
    let answer = ask(checkout, &question).await;
    answer.map_err(|error| errors::explain_in(session, error))
}

async fn ask(checkout: &mut Checkout, question: &str) -> SqlResult<bool> {
    checkout.ask(format!("SELECT {question}")).await?.flag(0)
}
