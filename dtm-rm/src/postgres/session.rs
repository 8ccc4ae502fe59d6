//! A transaction's own connection, from its beginning to a commit in one phase or a rollback.

use dtm_core::{Error, Isolation, TxnRef, Xid};

use super::alone::Ticket;
use super::dialect::PgDialect;
use super::guards::{self, Custody, Loan, MARK, Naming};
use super::names;
use super::prepared::Finisher;
use crate::sql::text::Effects;
use crate::sql::{self, Begin, Checkout, Insert, ROLLBACK_GRACE, SqlResult, Use};

const IS_ISOLATED: &str =
    "current_setting('default_transaction_isolation') IN ('repeatable read', 'serializable')";

pub(super) type Session = sql::Session<Progress>;

#[derive(Default)]
pub(crate) struct Progress {
    pub(super) step: Step,
    /// Set with the first connection.
    pub xid: Option<Xid>,
    /// What its session's name ends in.
    pub(super) key: String,
    pub(super) custody: Custody,
    pub(super) naming: Naming,
    /// All that the statements which the store has seen have done.
    pub(super) seen: Effects,
    /// The messages that it has yet to write.
    pub(super) outgoing: Vec<Insert>,
    /// Set by the rollback, if the transaction had failed during a loan.
    pub(super) failed_loan: Option<FailedLoan>,
}

/// The server does not say afterwards what the error was.
pub(super) struct FailedLoan {
    pub is_isolated_by_default: bool,
}

#[derive(Default)]
pub(super) enum Step {
    /// It never got a connection.
    #[default]
    Unused,
    Working,
    /// `PREPARE TRANSACTION` was sent, and may have landed or may yet.
    Preparing,
    Prepared(Finisher),
    /// `COMMIT` was sent.
    Committing(Ticket),
}

impl Progress {
    /// That of a transaction which is about to begin, and the text that begins it and names its session.
    pub(super) fn opening(dialect: &PgDialect, xid: Xid, characteristics: &str) -> (Self, String) {
        let key = names::key_of(&xid);
        let add_key = names::add_key(&dialect.server.application_name, &key);
        let progress = Self { step: Step::Working, xid: Some(xid), key, ..Self::default() };
        (progress, format!("BEGIN {characteristics}; {add_key}"))
    }

    pub(super) fn may_lack_key(&self) -> bool {
        self.naming != Naming::Intact || self.custody.is_unchecked()
    }
}

/// See [`Dialect::begin`](crate::sql::Dialect::begin).
pub(super) async fn begin(
    dialect: &PgDialect,
    txn: &TxnRef,
    xid: Xid,
    first_use: Use,
    session: &mut Session,
) -> Result<(), Error> {
    let (mut progress, mut sql) =
        Progress::opening(dialect, xid, &session.options.characteristics());
    if first_use == Use::Loan {
        // At these levels each statement takes a new snapshot.
        let has_cursor = session.options.isolation.is_some_and(|it| it <= Isolation::ReadCommitted);
        sql = format!(
            "{sql}; {}{}",
            dialect.backstop(txn),
            guards::put_up(&progress.key, has_cursor)
        );
        progress.custody = Custody::Lent(Loan { is_checked: false, has_cursor });
    }
    let sql = session.with_savepoints(sql);
    // If the driver counts the transaction, a new one stays open from the prepare to the outcome. A
    // pooler then keeps the session for it, while others wait for the prepared work's locks.
    let begin = match first_use == Use::Statement && dialect.is_known_to_be_direct() {
        true => Begin::Uncounted(sql),
        false => Begin::Counted(sql),
    };
    session.checkout = Some(dialect.store.pools.begin(txn, begin).await?);
    session.progress = progress;
    Ok(())
}

/// Commits a checked transaction.
pub(super) async fn commit(checkout: &mut Checkout) -> SqlResult<()> {
    // A savepoint that the application leaked would make the driver's commit a `RELEASE`.
    if checkout.depth() != 1 {
        return checkout.send("COMMIT".into()).await.map(drop);
    }
    checkout.commit().await
}

/// Sends `statements`, each of which ends in a semicolon, and commits.
pub(super) async fn commit_after(checkout: &mut Checkout, statements: String) -> SqlResult<()> {
    if statements.is_empty() {
        return commit(checkout).await;
    }
    let end = for_drivers_rollback(checkout);
    checkout.send(statements + "COMMIT" + end).await?;
    checkout.forget_transaction();
    Ok(())
}

/// Follows a statement that ends the transaction. If the driver counts the transaction, it sends a
/// `ROLLBACK` of its own afterwards. This gives that something to end, which spares a warning.
pub(super) fn for_drivers_rollback(checkout: &Checkout) -> &'static str {
    if checkout.depth() > 0 { "; BEGIN" } else { "" }
}

/// Rolls back unprepared work and returns the connection. False if it had to be closed instead.
pub(super) async fn roll_back(
    dialect: &PgDialect,
    mut checkout: Checkout,
    xid: &Xid,
    progress: &mut Progress,
) -> bool {
    // The echo proves that the replies are to this message, and not to a cancelled one.
    let echo = xid.txn().to_string();
    let sql = format!(
        "ROLLBACK{}; SELECT '{echo}', {MARK}, {IS_ISOLATED}",
        for_drivers_rollback(&checkout)
    );
    let talk = async {
        if progress.custody.is_unchecked() {
            // It records the damage if the application has ended the transaction already.
            dialect.check_name(&mut checkout, xid, progress).await?;
        }
        checkout.send(sql).await
    };
    let Ok(Ok(rows)) = tokio::time::timeout(ROLLBACK_GRACE, talk).await else { return false };
    let Some(row) = rows.last().filter(|row| row.text(0).is_ok_and(|it| it == echo)) else {
        return false;
    };
    if progress.custody.is_unchecked() {
        progress.failed_loan =
            Some(FailedLoan { is_isolated_by_default: row.flag(2).unwrap_or(false) });
    }
    let is_marked = row.text(1).is_ok_and(|mark| mark == progress.key);
    if is_marked && matches!(progress.custody, Custody::Lent(_)) {
        dialect.record_ending(&checkout, xid, progress);
    }
    // The session of one that ended its own transaction may have any state.
    if matches!(progress.custody, Custody::Ended(_)) {
        checkout.close();
    } else {
        checkout.forget_transaction();
        checkout.release();
    }
    true
}
