//! Keeping the application from ending the transaction, and noticing if it has.
//!
//! PostgreSQL answers `PREPARE TRANSACTION` and `COMMIT` with no error when the transaction has
//! failed, or when the application has ended it. A statement that the store sees is refused before
//! it is sent. For a connection that is lent, there are three guards, none of which takes a snapshot
//! that the application has not taken, or outlasts the transaction:
//!
//! - The key in the session's name ends with the transaction. It is read after each loan, and a
//!   transaction that has lost it aborts.
//! - The setting behind [`MARK`] outlasts only a `COMMIT`. It shows one even if what followed failed.
//! - A cursor `WITH HOLD` whose query fails. The server runs it at any `COMMIT`, which therefore
//!   rolls back. Declaring it takes a snapshot, so it is there only where that changes nothing.

use dtm_core::{AbortKind, AbortReason, Error, TxnRef, Xid};

use super::dialect::PgDialect;
use super::errors::{FAILED_EARLIER, code};
use super::names;
use super::session::{Progress, Session};
use crate::sql::text::{Effects, Syntax, effects};
use crate::sql::{Checkout, SqlResult, Store};

/// It has the transaction's key from the first loan until the check before the store's own commit.
pub(super) const MARK: &str = "current_setting('dtm.loan', true)";
const CURSOR: &str = "DECLARE dtm_guard CURSOR WITH HOLD FOR SELECT \
    current_setting('COMMIT is not allowed here: end the dtm transaction instead')";
const ENDED: &str = "the application sent its own COMMIT or ROLLBACK, or RESET ALL, through `conn`";
const RENAMED: &str = "the application changed `application_name` through `conn`, which takes away \
    the key that shows that the transaction is still open; set the name on the pool, or send that \
    statement through the store itself";

/// Who has had the transaction's connection.
#[derive(Default)]
pub(super) enum Custody {
    /// The store has seen every statement.
    #[default]
    Seen,
    Lent(Loan),
    /// It came back from a loan without its key, and can only abort.
    Ended(AbortReason),
}

#[derive(Clone, Copy)]
pub(super) struct Loan {
    /// The session's name has been read since the latest loan.
    pub is_checked: bool,
    /// The cursor was declared. The application may have closed it since.
    pub has_cursor: bool,
}

/// What the statements that the store has seen have done to the key in the session's name.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Naming {
    #[default]
    Intact,
    /// The latest one may have taken it out.
    InDoubt,
    /// The store has put it back, which any rollback to a savepoint may undo.
    Restored,
}

/// Aborts the transaction unless it is disarmed.
struct AbortOnDrop<'a> {
    store: &'a Store,
    txn: Option<&'a TxnRef>,
}

impl Custody {
    pub fn is_seen(&self) -> bool {
        matches!(self, Self::Seen)
    }

    /// Whether the application may have ended the transaction, unnoticed so far.
    pub fn is_unchecked(&self) -> bool {
        matches!(self, Self::Lent(Loan { is_checked: false, .. }))
    }

    pub fn has_cursor(&self) -> bool {
        matches!(self, Self::Lent(Loan { has_cursor: true, .. }))
    }

    pub fn require_whole(&self) -> Result<(), AbortReason> {
        match self {
            Self::Ended(reason) => Err(reason.clone()),
            _ => Ok(()),
        }
    }
}

/// The statements that go before a loan.
pub(super) fn put_up(key: &str, adds_cursor: bool) -> String {
    format!("SET dtm.loan = '{key}'; {}", if adds_cursor { CURSOR } else { "" })
}

impl PgDialect {
    /// See [`Dialect::read`](crate::sql::Dialect::read).
    pub async fn before_statement(
        &self,
        txn: &TxnRef,
        xid: Xid,
        sql: &str,
        session: &mut Session,
    ) -> Result<Effects, Error> {
        let Session { checkout: Some(checkout), progress, .. } = session else {
            return Err(Error::Ended(txn.id()));
        };
        let mut does = effects(sql, Syntax::Postgres);
        let is_ambiguous = sql.contains('\\')
            && effects(sql, Syntax::PostgresWithBackslashes).ends_transaction
                != does.ends_transaction;
        if is_ambiguous || progress.may_lack_key() {
            let ask = async {
                self.check_name(checkout, &xid, progress).await?;
                if is_ambiguous {
                    does = as_the_server_reads(checkout, sql).await?;
                }
                Ok(())
            };
            self.in_transaction(txn, Box::pin(ask)).await?;
        }
        progress.custody.require_whole().map_err(|reason| self.store.doom(txn, reason))?;
        progress.seen.takes_snapshot |= does.takes_snapshot;
        progress.seen.changes_terms |= does.changes_terms;
        if does.changes_terms && progress.naming == Naming::Intact {
            progress.naming = Naming::InDoubt;
        }
        Ok(does)
    }

    /// Makes sure that the last loan left the transaction whole, and puts up the guards.
    pub async fn guard_loan(
        &self,
        txn: &TxnRef,
        xid: &Xid,
        session: &mut Session,
    ) -> Result<(), Error> {
        let Session { checkout: Some(checkout), progress, .. } = session else {
            return Err(Error::Ended(txn.id()));
        };
        self.in_transaction(txn, self.check_name(checkout, xid, progress)).await?;
        progress.custody.require_whole().map_err(|reason| self.store.doom(txn, reason))?;
        let (is_first, had_cursor) = (progress.custody.is_seen(), progress.custody.has_cursor());
        let mut has_cursor = had_cursor || progress.seen.takes_snapshot;
        // If the first is cancelled, it is unknown which guards are up. The driver may roll back, too.
        let mut abort = AbortOnDrop { store: &self.store, txn: is_first.then_some(txn) };
        if is_first || has_cursor != had_cursor {
            if let Custody::Lent(loan) = &mut progress.custody {
                loan.has_cursor = true;
            }
            let backstop = if is_first && !progress.seen.changes_terms {
                self.backstop(txn)
            } else {
                String::new()
            };
            let sent = checkout.send(backstop + &put_up(&progress.key, has_cursor));
            let sent = async { unless_failed_earlier(sent.await) };
            if self.in_transaction(txn, sent).await?.is_none() {
                (abort.txn, has_cursor) = (None, false);
                if is_first {
                    let why = "an earlier statement failed; roll back to a savepoint through the \
                               store before the first `conn`, or abort";
                    return Err(Error::store(self.store.name, why));
                }
            }
        }
        if checkout.depth() == 0 {
            self.in_transaction(txn, checkout.begin(String::new())).await?;
        }
        abort.txn = None;
        progress.custody = Custody::Lent(Loan { is_checked: false, has_cursor });
        Ok(())
    }

    /// Reads the session's name if it may have lost its key. That takes no snapshot. In a transaction
    /// that has failed, nothing can be read, and the check stays due.
    pub async fn check_name(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        progress: &mut Progress,
    ) -> SqlResult<()> {
        if progress.may_lack_key()
            && let Some(row) =
                unless_failed_earlier(checkout.ask("SHOW application_name".into()).await)?
        {
            self.judge_name(checkout, xid, &row.text(0)?, progress).await?;
        }
        Ok(())
    }

    /// Draws the conclusions from the `name` that the session has now.
    pub async fn judge_name(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        name: &str,
        progress: &mut Progress,
    ) -> SqlResult<()> {
        let has_key = name.ends_with(&progress.key);
        match &mut progress.custody {
            Custody::Ended(_) => return Ok(()),
            Custody::Lent(loan) if has_key => loan.is_checked = true,
            Custody::Lent(Loan { is_checked: false, .. }) => {
                return Box::pin(self.give_up(checkout, xid, progress)).await;
            }
            Custody::Seen | Custody::Lent(_) => {}
        }
        if !has_key {
            progress.naming = Naming::Restored;
            checkout.send(names::add_key(name, &progress.key)).await?;
        } else if progress.naming == Naming::InDoubt {
            progress.naming = Naming::Intact;
        }
        Ok(())
    }

    /// Records that the application has ended the transaction, as far as the store can tell.
    pub fn record_ending(&self, checkout: &Checkout, xid: &Xid, progress: &mut Progress) {
        let why = format!("{ENDED}, or cancelled its `begin`; leave the ending to dtm");
        progress.custody = Custody::Ended(AbortReason::new(AbortKind::Vetoed).with_source(why));
        if !self.store.options.read_only && !checkout.was_only_rolled_back() {
            let detail = format!("{ENDED}, so whatever it committed, or wrote afterwards, stays");
            self.store.node.record_damage(xid, &detail);
        }
    }

    /// Rolls back a transaction that lost its key during a loan. Only a mark that goes with this very
    /// rollback proves that the application had not ended it, and so has left nothing behind.
    async fn give_up(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        progress: &mut Progress,
    ) -> SqlResult<()> {
        let is_marked = format!("SELECT {MARK} IS NOT DISTINCT FROM '{}'", progress.key);
        let marks = checkout.texts(format!("{is_marked}; ROLLBACK; BEGIN; {is_marked}")).await;
        if marks.as_ref().is_ok_and(|marks| marks == &["t", "f"]) {
            let reason = AbortReason::new(AbortKind::Vetoed).with_source(RENAMED);
            progress.custody = Custody::Ended(reason);
        } else {
            self.record_ending(checkout, xid, progress);
        }
        marks.map(drop)
    }

    /// Runs the store's own statements for as long as `txn` takes work.
    async fn in_transaction<T>(
        &self,
        txn: &TxnRef,
        talk: impl Future<Output = SqlResult<T>>,
    ) -> Result<T, Error> {
        txn.unless_stopped(talk).await?.map_err(|error| Error::store(self.store.name, error))
    }
}

impl Drop for AbortOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(txn) = self.txn {
            let why = "`conn` failed or was cancelled part way";
            self.store.doom(txn, AbortReason::new(AbortKind::SegFail).with_source(why));
        }
    }
}

/// For text whose meaning depends on what a backslash does in a string.
async fn as_the_server_reads(checkout: &mut Checkout, sql: &str) -> SqlResult<Effects> {
    let conforms = checkout.ask("SHOW standard_conforming_strings".into()).await?.text(0)? == "on";
    Ok(effects(sql, if conforms { Syntax::Postgres } else { Syntax::PostgresWithBackslashes }))
}

/// `None` if the transaction has failed, which the application may yet undo with a savepoint.
fn unless_failed_earlier<T>(result: SqlResult<T>) -> SqlResult<Option<T>> {
    match result {
        Err(error) if code(&error) == Some(FAILED_EARLIER) => Ok(None),
        result => result.map(Some),
    }
}
