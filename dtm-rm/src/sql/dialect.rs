//! What one kind of server must say for itself. [`Manager`](super::Manager) does the rest.

use dtm_core::kit::NodeRef;
use dtm_core::rm::{Ack, Context, OnePhase, Savepoint, Vote, Waits};
use dtm_core::{AbortKind, AbortReason, BoxError, Error, Name, Risk, TxnRef, Xid};

use super::inbox::TableState;
use super::text::Effects;
use super::turns::Turns;
use super::{Checkout, Insert, Markers, Options, Pools, ServerError, Session, Spelling};

/// What every dialect works with.
pub(crate) struct Store {
    pub name: Name,
    /// The options of every transaction that names none.
    pub options: Options,
    pub pools: Pools,
    /// If not, a transaction that writes to it has it as its decider.
    pub can_prepare: bool,
    /// Set if it may decide for other stores, or needs them to answer for a lost reply.
    pub markers: Option<Markers>,
    pub node: NodeRef,
    pub(super) turns: Turns,
    pub(super) inbox: TableState,
    pub(super) responses: TableState,
}

/// What the application wants a transaction's connection for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Use {
    /// One statement, which the store sees.
    Statement,
    /// To borrow it, and send what the store cannot see.
    Loan,
}

impl Store {
    /// Fails unless the store only reads, or its node accepts that it may lose commits for this reason.
    pub fn check_loss(&self, why: &str) -> Result<(), Error> {
        match self.options.read_only {
            true => Ok(()),
            false => self.node.check_risk(Risk::LostCommits { store: self.name.as_str() }, why),
        }
    }

    /// Aborts `txn` in this store's name, and gives the error that says so.
    pub fn doom(&self, txn: &TxnRef, reason: AbortReason) -> Error {
        let reason = reason.with_participant(self.name);
        txn.doom(reason.clone());
        reason.into()
    }

    pub async fn open_markers(
        &mut self,
        checkout: &mut Checkout,
        spelling: &'static Spelling,
    ) -> Result<(), BoxError> {
        self.markers = Some(Markers::open(checkout, spelling).await?);
        Ok(())
    }
}

/// The conversation with one kind of server. A method with no comment means what the one of that
/// name in [`ResourceManager`](dtm_core::rm::ResourceManager) does.
pub(crate) trait Dialect: Sized + Send + Sync + 'static {
    /// What it remembers of how far one transaction has come.
    type Progress: Default + Send + Sync + 'static;

    /// Undoes, on a reserved connection, the settings that would change its statements.
    const SETUP: Option<&'static str> = None;
    /// A query for whether the server refuses writes now.
    const IS_READ_ONLY: &'static str = "SELECT false";

    /// Inspects the server, and fails with what is missing unless the store can work there.
    fn connect(
        store: Store,
        checkout: &mut Checkout,
    ) -> impl Future<Output = Result<Self, BoxError>> + Send;

    fn store(&self) -> &Store;

    /// What kind of abort the server's error stands for.
    fn kind(error: &ServerError) -> Option<AbortKind>;

    /// Whether the error comes from the server's state, and not from the work: it is read-only or
    /// full, another has a lock, or a migration has changed what the statement needs.
    fn is_outage(error: &ServerError) -> bool;

    /// Has the store's own `statements` run with the pool's rights, whatever role the session has.
    fn with_own_rights(&self, statements: String) -> String {
        statements
    }

    /// Whether the error says only that an earlier statement has failed.
    fn follows_from_earlier(_error: &ServerError) -> bool {
        false
    }

    fn identity(&self) -> Option<String>;

    fn had_identity(&self, _identity: &str) -> bool {
        false
    }

    /// Whether it took writes when it was declared.
    fn is_writable(&self) -> bool {
        !self.store().options.read_only
    }

    /// Whether the work of this session can be prepared.
    fn can_prepare(&self, _session: &Session<Self::Progress>) -> bool {
        self.store().can_prepare
    }

    /// False only if the session, which has a connection, is sure to have changed nothing.
    fn has_written(
        &self,
        _session: &mut Session<Self::Progress>,
    ) -> impl Future<Output = Result<bool, AbortReason>> + Send {
        async { Ok(true) }
    }

    /// Makes `insert` the last of the session's work.
    fn carry(
        &self,
        insert: Insert,
        session: &mut Session<Self::Progress>,
    ) -> impl Future<Output = Result<(), AbortReason>> + Send {
        insert.send(session, Self::kind)
    }

    /// The ids of the work that is prepared in the store.
    fn prepared(
        &self,
        _checkout: &mut Checkout,
    ) -> impl Future<Output = Result<Vec<String>, BoxError>> + Send {
        async { Ok(Vec::new()) }
    }

    /// Fails unless what `checkout` has read would outlast a failover. It may commit `write`.
    fn confirm_reading(
        &self,
        _checkout: &mut Checkout,
        _write: &str,
    ) -> impl Future<Output = Result<(), BoxError>> + Send {
        async { Ok(()) }
    }

    /// Gives the session a connection, on which the transaction has begun with its options.
    fn begin(
        &self,
        txn: &TxnRef,
        xid: Xid,
        first_use: Use,
        session: &mut Session<Self::Progress>,
    ) -> impl Future<Output = Result<(), Error>> + Send;

    /// Says what the application's `sql` would do, and readies the session for it.
    fn read(
        &self,
        txn: &TxnRef,
        xid: Xid,
        sql: &str,
        session: &mut Session<Self::Progress>,
    ) -> impl Future<Output = Result<Effects, Error>> + Send;

    /// Readies a session that has been used before to be lent to the application.
    fn before_loan(
        &self,
        _txn: &TxnRef,
        _xid: Xid,
        _session: &mut Session<Self::Progress>,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        async { Ok(()) }
    }

    /// A session that cannot prepare is asked only if it has not written. One that has not written keeps
    /// its locks until the outcome, unless the whole transaction is `read_only`.
    fn prepare(
        &self,
        cx: &Context,
        session: &mut Session<Self::Progress>,
    ) -> impl Future<Output = Vote> + Send;

    /// Commits in one phase, with no marker. A session that cannot prepare and has only read ends so too.
    fn commit_alone(
        &self,
        cx: &Context,
        session: &mut Session<Self::Progress>,
    ) -> impl Future<Output = OnePhase> + Send;

    fn is_committing(&self, _xid: &Xid) -> impl Future<Output = Result<bool, BoxError>> + Send {
        async { Ok(false) }
    }

    /// Finds out how [`Self::commit_alone`] ended.
    fn verify_alone(
        &self,
        cx: &Context,
        session: Option<&mut Session<Self::Progress>>,
    ) -> impl Future<Output = OnePhase> + Send;

    fn commit(
        &self,
        cx: &Context,
        session: Option<&mut Session<Self::Progress>>,
    ) -> impl Future<Output = Ack> + Send;

    fn abort(
        &self,
        cx: &Context,
        session: Option<&mut Session<Self::Progress>>,
    ) -> impl Future<Output = Ack> + Send;

    /// Stops unprepared work from outside its connection. True if nothing is left to undo.
    fn interrupt(&self, cx: &Context) -> impl Future<Output = bool> + Send;

    fn savepoint(
        &self,
        step: Savepoint,
        session: &mut Session<Self::Progress>,
    ) -> impl Future<Output = Result<(), BoxError>> + Send {
        session.savepoint(step)
    }

    fn recover(&self) -> impl Future<Output = Result<Vec<String>, BoxError>> + Send;

    fn waits(&self, live: &[Xid]) -> impl Future<Output = Result<Waits, BoxError>> + Send;
}
