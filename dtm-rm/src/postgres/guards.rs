//! Keeping the application from ending the transaction, and noticing if it has.
//!
//! PostgreSQL answers `PREPARE TRANSACTION` and `COMMIT` with no error when the transaction has
//! failed, or when the application has ended it. A statement that the store sees is refused before
//! it is sent. For a connection that is lent, there are four guards, none of which takes a snapshot
//! that the application has not taken, or outlasts the transaction:
//!
//! - The session's name ends with the transaction. It is read after each loan. If the application
//!   has changed it, the key is put back.
//! - So does a lock on the [`CANARY`], which tells an ending from a `RESET ALL` or a new name.
//!   Once there is a snapshot, the transaction's start time serves in its place.
//! - The setting behind [`MARK`] outlasts only a `COMMIT`. It shows one even if what followed failed.
//! - A cursor `WITH HOLD` whose query fails. The server runs it at any `COMMIT`, which therefore
//!   rolls back. Declaring it takes a snapshot, so it is there only where that changes nothing.

use dtm_core::{AbortKind, AbortReason, Error, Isolation, TxnRef, Xid};

use super::dialect::PgDialect;
use super::errors::{FAILED_EARLIER, NO_TRANSACTION, code, explain_in};
use super::names::{self, FoundBy};
use super::session::{Progress, Session};
use crate::sql::text::{Effects, Syntax, effects};
use crate::sql::{Checkout, Options, Row, SqlError, SqlResult, Store};

/// A catalog that every role may read, and that applications do not.
pub(super) const CANARY: &str = "pg_catalog.pg_ts_template";
/// It has the transaction's key from the first loan until just before the store's own commit.
pub(super) const MARK: &str = "current_setting('dtm.loan', true)";
const START_TIME: &str = "SELECT extract(epoch FROM now())::numeric(20, 6)::text";
const CURSOR: &str = "DECLARE dtm_guard CURSOR WITH HOLD FOR SELECT \
    current_setting('COMMIT is not allowed here: end the dtm transaction instead')";
const SHOW_NAME: &str = "SHOW application_name";
const ENDED: &str = "the application sent its own COMMIT or ROLLBACK through `conn`";

/// What the store knows of the application's doings on one connection.
#[derive(Default)]
pub(super) struct Guards {
    pub loan: Loan,
    /// The cursor was declared. The application may have closed it since.
    pub has_cursor: bool,
    /// All that the statements which the store has seen have done.
    pub seen: Effects,
    /// A statement that the store saw may have taken the key out of the session's name.
    may_lack_key: bool,
    /// The key was gone from its name once, and was put back.
    pub was_renamed: bool,
    /// That happened during a loan, so this may be another transaction, until the canary is seen.
    is_in_doubt: bool,
    /// When the transaction began, if that was read before the first loan.
    start_time: Option<String>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Loan {
    #[default]
    Never,
    /// The application may have ended the transaction.
    Unchecked,
    Checked,
    /// It has ended the transaction, and that has been recorded.
    Abused,
}

/// The answer to [`PgDialect::check`].
pub(super) struct Checked {
    /// The server's id for the transaction, which it has only if it wrote or locked rows.
    pub xact: Option<u64>,
    /// The key was gone from its name, and nothing had shown that before.
    pub was_nameless: bool,
    /// The columns that were asked for.
    pub asked: Row,
}

/// Aborts the transaction unless it is disarmed.
struct AbortOnDrop<'a> {
    store: &'a Store,
    txn: Option<&'a TxnRef>,
}

impl PgDialect {
    /// What follows `BEGIN` on a connection that is lent at once.
    pub(super) fn guards_at_begin(
        &self,
        options: &Options,
        key: &str,
        guards: &mut Guards,
    ) -> String {
        // At these levels each statement takes a new snapshot.
        guards.has_cursor = options.isolation.is_some_and(|it| it <= Isolation::ReadCommitted);
        guards.loan = Loan::Unchecked;
        let cursor = if guards.has_cursor { CURSOR } else { "" };
        format!("; SET dtm.loan = '{key}'; {}; {cursor}", self.canary())
    }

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
        // Ambiguous text may set a savepoint too.
        let needs_name = (does.sets_savepoint || is_ambiguous) && progress.found_by.key().is_none();
        if is_ambiguous || needs_name || progress.guards.needs_name_check() {
            let ask = async {
                if needs_name {
                    self.name_session(checkout, &xid, progress).await?;
                }
                self.check_name(checkout, &xid, progress).await?;
                if is_ambiguous {
                    does = as_the_server_reads(checkout, sql).await?;
                }
                Ok(())
            };
            self.in_transaction(txn, Box::pin(ask)).await?;
        }
        self.require_whole(txn, progress)?;
        let Guards { seen, may_lack_key, .. } = &mut progress.guards;
        seen.takes_snapshot |= does.takes_snapshot;
        seen.changes_terms |= does.changes_terms;
        *may_lack_key |= does.changes_terms && progress.found_by.key().is_some();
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
        self.require_whole(txn, progress)?;
        self.in_transaction(txn, self.name_session(checkout, xid, progress)).await?;
        let Progress { guards, found_by: FoundBy::Name(key), .. } = progress else {
            return Err(self.cannot_lend());
        };
        let (is_first, has_snapshot) = (guards.loan == Loan::Never, guards.seen.takes_snapshot);
        let mut statements = Vec::new();
        // Only at first, since later this may be another transaction, which must not get them.
        if is_first {
            statements.push(format!("SET dtm.loan = '{key}'"));
            statements.push(if has_snapshot { START_TIME.into() } else { self.canary() });
        }
        let adds_cursor = has_snapshot && !guards.has_cursor;
        statements.extend(adds_cursor.then(|| CURSOR.into()));
        // If this is cancelled, it is unknown which guards are up. The driver may roll back, too.
        let mut abort = AbortOnDrop { store: &self.store, txn: is_first.then_some(txn) };
        if !statements.is_empty() {
            guards.has_cursor |= adds_cursor;
            let put_up =
                async { unless_failed_earlier(checkout.texts(statements.join("; ")).await) };
            match self.in_transaction(txn, put_up).await? {
                Some(mut read) if is_first => guards.start_time = read.pop(),
                Some(_) => {}
                None => {
                    guards.has_cursor &= !adds_cursor;
                    abort.txn = None;
                    if is_first {
                        return Err(self.cannot_lend());
                    }
                }
            }
        }
        if checkout.depth() == 0 {
            self.in_transaction(txn, checkout.begin(String::new())).await?;
        }
        abort.txn = None;
        guards.loan = Loan::Unchecked;
        Ok(())
    }

    /// Gives the session its name if it has gone without, unless the transaction has failed. A loan
    /// needs the name as a guard. So it also comes before any savepoint, whose rollback would take it.
    pub async fn name_session(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        progress: &mut Progress,
    ) -> SqlResult<()> {
        if let FoundBy::Process(_) = progress.found_by
            && let Some(own) = unless_failed_earlier(checkout.ask(SHOW_NAME.into()).await)?
        {
            self.habits.note_late_name();
            let key = names::key_of(xid);
            checkout.send(names::add_key(&own.text(0)?, &key)).await?;
            progress.found_by = FoundBy::Name(key);
        }
        Ok(())
    }

    /// Makes sure that a transaction is still open, and that its session can be found. It takes no
    /// snapshot. In a transaction that has failed, nothing can be read, and the check stays due.
    pub async fn check_name(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        progress: &mut Progress,
    ) -> SqlResult<()> {
        if progress.guards.needs_name_check()
            && let Some(row) = unless_failed_earlier(checkout.ask(SHOW_NAME.into()).await)?
        {
            self.judge_name(checkout, xid, &row.text(0)?, progress).await?;
        }
        Ok(())
    }

    /// Finds out whether a session that lost its name during a loan has the same transaction. It
    /// takes a snapshot, so it is for when the application's work is over.
    pub async fn check_canary(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        progress: &mut Progress,
    ) -> SqlResult<()> {
        if !std::mem::take(&mut progress.guards.is_in_doubt) {
            return Ok(());
        }
        let is_held = format!(
            "SELECT count(*) > 0 FROM pg_locks WHERE pid = pg_backend_pid() AND relation = '{CANARY}'::regclass"
        );
        let (sql, expected) = match &progress.guards.start_time {
            Some(time) => (START_TIME.into(), &**time),
            None => (is_held, "t"),
        };
        if unless_failed_earlier(checkout.texts(sql).await)?.is_some_and(|read| read != [expected])
        {
            self.record_abuse(checkout, xid, progress);
        }
        Ok(())
    }

    /// Fails unless the transaction is whole, and takes the cursor away. It also reads `columns`.
    pub(super) async fn check(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        session: &mut Session,
        columns: &str,
    ) -> Result<Checked, AbortReason> {
        let progress = &mut session.progress;
        let cursor = match progress.guards.has_cursor {
            true => "EXISTS (SELECT FROM pg_cursors WHERE name = 'dtm_guard')",
            false => "false",
        };
        let was_made_writable = match session.options.read_only {
            true => "current_setting('transaction_read_only') = 'off'",
            false => "false",
        };
        let sql = format!(
            "SELECT pg_current_xact_id_if_assigned(), current_setting('application_name'), \
             {cursor}, {was_made_writable}, {columns}; {}",
            progress.guards.unmark()
        );
        let ask = async {
            let mut row = checkout.ask(sql).await?;
            let (xact, name) = (row.optional_number(0)?, row.text(1)?);
            let was_nameless = progress.found_by.missing_key(name.as_bytes()).is_some();
            self.judge_name(checkout, xid, &name, progress).await?;
            self.check_canary(checkout, xid, progress).await?;
            if row.flag(2)? {
                checkout.send("CLOSE dtm_guard".into()).await?;
            }
            let was_made_writable = row.flag(3)?;
            row.columns.drain(..4);
            Ok((Checked { xact, was_nameless, asked: row }, was_made_writable))
        };
        let (checked, was_made_writable) = ask.await.map_err(|error| explain_in(session, error))?;
        if session.progress.guards.loan == Loan::Abused {
            return Err(ended());
        }
        if was_made_writable {
            let why =
                "it is `read_only`, and the application made it writable; begin it without that";
            return Err(AbortReason::new(AbortKind::Vetoed).with_source(why));
        }
        Ok(checked)
    }

    /// Records that the application has ended the transaction.
    pub fn record_abuse(&self, checkout: &Checkout, xid: &Xid, progress: &mut Progress) {
        (progress.guards.loan, progress.guards.is_in_doubt) = (Loan::Abused, false);
        if !self.store.options.read_only && !checkout.was_only_rolled_back() {
            let detail = format!("{ENDED}, so whatever it committed, or wrote afterwards, stays");
            self.store.damage.record(xid, &detail);
        }
    }

    /// Draws the conclusions from the `name` that the session has now.
    async fn judge_name(
        &self,
        checkout: &mut Checkout,
        xid: &Xid,
        name: &str,
        progress: &mut Progress,
    ) -> SqlResult<()> {
        let is_unchecked = progress.guards.loan == Loan::Unchecked;
        if let Some(key) = progress.found_by.missing_key(name.as_bytes())
            && progress.guards.loan != Loan::Abused
        {
            // A savepoint is refused outside a transaction.
            let add_key = names::add_key(name, key);
            match checkout.send(format!("SAVEPOINT dtm; RELEASE dtm; {add_key}")).await {
                Err(error) if code(&error) == Some(NO_TRANSACTION) => {
                    // Otherwise a prepare or a commit of the store's own has failed, and ended it.
                    if is_unchecked {
                        self.record_abuse(checkout, xid, progress);
                    }
                    return Ok(());
                }
                sent => sent?,
            };
            progress.guards.was_renamed = true;
            progress.guards.is_in_doubt |= is_unchecked;
        }
        progress.guards.may_lack_key = false;
        if is_unchecked {
            progress.guards.loan = Loan::Checked;
        }
        Ok(())
    }

    fn canary(&self) -> String {
        match self.server.has_canary {
            true => format!("LOCK {CANARY} IN ACCESS SHARE MODE"),
            false => String::new(),
        }
    }

    fn require_whole(&self, txn: &TxnRef, progress: &Progress) -> Result<(), Error> {
        if progress.guards.loan == Loan::Abused {
            Err(self.store.doom(txn, ended()))
        } else {
            Ok(())
        }
    }

    fn cannot_lend(&self) -> Error {
        let why = "an earlier statement failed; roll back to a savepoint through the store before \
                   the first `conn`, or abort";
        Error::store(self.store.name, why)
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

impl Guards {
    /// The statement that takes the [`MARK`] away, if there is one.
    pub fn unmark(&self) -> &'static str {
        if self.loan == Loan::Never { "" } else { "RESET dtm.loan;" }
    }

    /// After one renaming, any rollback to a savepoint may take the key away again.
    fn needs_name_check(&self) -> bool {
        self.may_lack_key || self.was_renamed || self.loan == Loan::Unchecked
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

pub(super) fn ended() -> AbortReason {
    AbortReason::new(AbortKind::Vetoed)
        .with_source(format!("{ENDED}, or cancelled its `begin`; leave the ending to dtm"))
}

/// For text whose meaning depends on what a backslash does in a string.
async fn as_the_server_reads(checkout: &mut Checkout, sql: &str) -> SqlResult<Effects> {
    let conforms = checkout.ask("SHOW standard_conforming_strings".into()).await?.text(0)? == "on";
    Ok(effects(sql, if conforms { Syntax::Postgres } else { Syntax::PostgresWithBackslashes }))
}

/// `None` if the transaction has failed, which the application may yet undo with a savepoint.
fn unless_failed_earlier<T>(result: Result<T, SqlError>) -> SqlResult<Option<T>> {
    match result {
        Err(error) if code(&error) == Some(FAILED_EARLIER) => Ok(None),
        result => result.map(Some),
    }
}
