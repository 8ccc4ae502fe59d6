//! A transaction's own connection, from its beginning to a commit in one phase or a rollback.

use dtm_core::Xid;

use super::dialect::PgDialect;
use super::guards::{Guards, Loan, MARK};
use super::last_check::Ticket;
use super::names::FoundBy;
use super::prepared::Finisher;
use crate::sql::{self, Checkout, ROLLBACK_GRACE, SqlResult};

pub(super) type Session = sql::Session<Progress>;

#[derive(Default)]
pub(crate) struct Progress {
    pub(super) step: Step,
    /// Set with the first connection.
    pub xid: Option<Xid>,
    pub(super) found_by: FoundBy,
    pub(super) guards: Guards,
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
    /// That of a transaction which has just begun.
    pub(super) fn working(xid: Xid, found_by: FoundBy) -> Self {
        Self { step: Step::Working, xid: Some(xid), found_by, guards: Guards::default() }
    }
}

/// Commits a checked transaction.
pub(super) async fn commit(checkout: &mut Checkout) -> SqlResult<()> {
    // A savepoint that the application leaked would make the driver's commit a `RELEASE`.
    if checkout.depth() != 1 {
        return checkout.send("COMMIT".into()).await.map(drop);
    }
    checkout.commit().await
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
    let sql = format!("ROLLBACK{}; SELECT '{echo}', {MARK}", for_drivers_rollback(&checkout));
    let talk = async {
        // It records the damage if the application has committed already.
        dialect.check_name(&mut checkout, xid, progress).await?;
        dialect.check_canary(&mut checkout, xid, progress).await?;
        checkout.send(sql).await
    };
    let Ok(Ok(rows)) = tokio::time::timeout(ROLLBACK_GRACE, talk).await else { return false };
    let Some(row) = rows.last().filter(|row| row.text(0).is_ok_and(|it| it == echo)) else {
        return false;
    };
    let is_marked = row.text(1).is_ok_and(|mark| Some(&*mark) == progress.found_by.key());
    if is_marked && progress.guards.loan != Loan::Abused {
        dialect.record_abuse(&checkout, xid, progress);
    }
    // The session of one that ended its own transaction may have any state.
    if progress.guards.loan == Loan::Abused {
        checkout.close();
    } else {
        checkout.forget_transaction();
        checkout.release();
    }
    true
}
