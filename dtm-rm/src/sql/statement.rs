//! One of the application's statements, which the store sees before it is sent and after it ends.

use std::error::Error as StdError;
use std::sync::Arc;

use dtm_core::kit::{Sending, Trouble};
use dtm_core::rm::{Declared, Work};
use dtm_core::{AbortKind, AbortReason, BoxError, Error, TxnRef, Xid};

use super::nesting::Level;
use super::turns::Turn;
use super::{Connection, Decider, Manager, Row, Session, Store, Use};

/// A statement that may be sent. It has the transaction's connection until it is dropped.
pub(crate) struct Running<'t, D: Decider> {
    // Dropped first, so that it cannot remove the next statement's entry.
    _turn: Turn<'t>,
    work: Work<'t, Manager<D>>,
    store: &'t Store,
    sending: Sending,
    changes_rows: bool,
    /// An earlier statement was cancelled, and may still be running.
    follows_cancelled: bool,
}

impl<'t, D: Decider> Running<'t, D> {
    /// Waits for its turn. A statement that would end the transaction is refused, and aborts it,
    /// since the application cannot have what it asked for.
    pub async fn admit(
        declared: &'t Declared<Manager<D>>,
        txn: &'t TxnRef,
        sql: &str,
        level: Option<&Arc<Level>>,
    ) -> Result<Self, Error> {
        let mut work = Manager::join(declared, txn).await?;
        let dialect = declared.dialect();
        let (store, turn) = (dialect.store(), dialect.store().turns.take(txn.id()));
        work.nesting.note_use(level)?;
        declared.begin_once(&mut work, Use::Statement).await?;
        let effects = dialect.read(txn, *work.xid(), sql, &mut work).await?;
        if effects.ends_transaction {
            let why = "the application sent its own COMMIT or ROLLBACK, which was refused; end \
                       the dtm transaction instead, or use a savepoint";
            return Err(store.doom(txn, AbortReason::new(AbortKind::Vetoed).with_source(why)));
        }
        if effects.commits_implicitly {
            let why = "the application sent a statement that would commit the transaction, such as \
                       DDL, BEGIN, LOCK TABLES or SET autocommit, which was refused; send it to the \
                       pool, outside the transaction";
            return Err(store.doom(txn, AbortReason::new(AbortKind::Vetoed).with_source(why)));
        }
        if effects.changes_rows {
            declared.admit_write(&mut work)?;
        }
        let follows_cancelled = std::mem::replace(&mut work.may_be_busy, true);
        Ok(Self {
            _turn: turn,
            work,
            store,
            sending: Sending::default(),
            changes_rows: effects.changes_rows,
            follows_cancelled,
        })
    }

    /// Runs statements that write to the store's own tables, and gives the first column of their rows.
    /// `shows_change` says whether such a value proves that a row was changed.
    pub(super) async fn execute_own(
        declared: &'t Declared<Manager<D>>,
        txn: &'t TxnRef,
        sql: String,
        shows_change: fn(&String) -> bool,
    ) -> Result<Vec<String>, Error> {
        let mut running = Self::admit(declared, txn, &sql, None).await?;
        running.work.is_relied_on = true;
        let (running, rows) = running.send_own(sql).await?;
        let texts = Vec::from_iter(rows.iter().filter_map(|row| row.text(0).ok()));
        running.succeeded(texts.iter().any(shows_change));
        Ok(texts)
    }

    #[cfg(feature = "_sqlx")]
    pub(super) fn pace(&self) -> Arc<super::turns::Pace> {
        self._turn.pace()
    }

    /// Call it as an errand is about to send it.
    pub fn sent_by(mut self, sending: Sending) -> Self {
        sending.begin();
        self.sending = sending;
        self
    }

    pub fn connection(&mut self) -> &mut dyn Connection {
        self.work.checkout.as_deref_mut().expect("a statement is admitted only with a connection")
    }

    /// Sends a statement of the store's own in place of the application's, and gives its rows.
    pub(super) async fn send_own(mut self, sql: String) -> Result<(Self, Vec<Row>), Error> {
        let (txn, name) = (self.work.txn(), self.store.name);
        match txn.unless_stopped(self.connection().send(sql)).await? {
            Ok(rows) => Ok((self, rows)),
            Err(error) => {
                let error = BoxError::from(error);
                self.failed(&*error);
                Err(Error::store(name, error))
            }
        }
    }

    pub fn store(&self) -> &'t Store {
        self.store
    }

    pub fn xid(&self) -> Xid {
        *self.work.xid()
    }

    pub(super) fn session(&mut self) -> &mut Session<D::Progress> {
        &mut self.work
    }

    /// `had_rows` says whether it gave or changed any.
    pub fn succeeded(mut self, had_rows: bool) {
        self.work.may_be_busy = false;
        self.work.has_changed_rows |= self.changes_rows && had_rows;
        if self.work.statement_error.take().is_some() {
            Trouble::of(self.work.txn()).clear_failure(self.store.name);
        }
    }

    /// It was only prepared. A cache may have answered, so that says nothing of earlier statements.
    pub fn prepared(mut self) {
        self.work.may_be_busy = self.follows_cancelled;
    }

    pub fn failed(mut self, error: &(dyn StdError + 'static)) {
        let said = self.store.pools.driver.server_error(error);
        let is_lost = error.source().is_some_and(|cause| cause.is::<std::io::Error>());
        if said.as_ref().map_or(is_lost, |said| said.is_fatal || D::is_outage(said)) {
            Trouble::of(self.work.txn()).note_outage();
        }
        let Some(said) = said else { return };
        self.work.may_be_busy = false;
        if D::follows_from_earlier(&said) {
            return self.sending.give_way();
        }
        let kind = D::kind(&said);
        let reason = AbortReason::new(kind.unwrap_or(AbortKind::Vetoed))
            .with_participant(self.store.name)
            .with_source(format!("an earlier statement failed: {}", said.message));
        match kind {
            Some(_) => Trouble::of(self.work.txn()).note_failure(reason.clone()),
            None => Trouble::of(self.work.txn()).clear_failure(self.store.name),
        }
        self.work.statement_error = Some(reason);
    }
}
