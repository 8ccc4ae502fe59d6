//! The resource manager of every SQL store.

use std::error::Error as StdError;

use dtm_core::kit::{Lazy, NodeRef, Trouble, could_decide, decide, doom_innermost, join_in_turn};
use dtm_core::rm::{Ack, Context, OnePhase, Savepoint, Vote, Waits};
use dtm_core::rm::{Declared, Participant, ResourceManager, Work};
use dtm_core::{
    AbortKind, AbortReason, BoxError, Error, FullText, LogId, Name, Node, TxnRef, Xid, async_trait,
};

use super::carrier::Carrying;
use super::{Age, Decider, Driver, Options, Pools, Session, Store, Use, decider, in_time};
use crate::outbox::Registry;

pub(crate) struct Manager<D> {
    dialect: D,
}

impl<D: Decider> Manager<D> {
    pub async fn declare(
        node: &Node,
        name: &str,
        driver: Box<dyn Driver>,
        options: Options,
    ) -> Result<Lazy<Self>, Error> {
        let name = Name::new(name)?;
        let manager = Self::connect(name, driver, options, NodeRef::of(node)).await;
        let manager = manager.map_err(|error| Error::store(name, error))?;
        let is_writable = manager.dialect.is_writable();
        Self::offer_as_carrier(node, Lazy::declare_now(node, manager).await?, is_writable).await
    }

    /// Each attempt gets a new `driver`.
    pub async fn declare_lazy(
        node: &Node,
        name: &str,
        driver: impl Fn() -> Box<dyn Driver> + Send + 'static,
        options: Options,
    ) -> Result<Lazy<Self>, Error> {
        let (name, own_node) = (Name::new(name)?, NodeRef::of(node));
        let is_writable = !options.read_only;
        let connect = move || Self::connect(name, driver(), options.clone(), own_node.clone());
        Self::offer_as_carrier(node, Lazy::declare(node, name, connect)?, is_writable).await
    }

    pub fn forget(store: Lazy<Self>) {
        Registry::remove(store.node(), store.name());
        #[cfg(feature = "jobs")]
        crate::jobs::forget(store.node(), store.name());
        store.forget();
    }

    async fn offer_as_carrier(
        node: &Node,
        store: Lazy<Self>,
        is_writable: bool,
    ) -> Result<Lazy<Self>, Error> {
        if is_writable {
            let added =
                Registry::add_carrier(NodeRef::of(node), Carrying::new(store.clone())).await;
            added.inspect_err(|_| Self::forget(store.clone()))?;
        }
        Ok(store)
    }

    async fn connect(
        name: Name,
        driver: Box<dyn Driver>,
        options: Options,
        node: NodeRef,
    ) -> Result<Self, BoxError> {
        let pools = Pools::new(name, driver, &options, D::SETUP);
        let mut checkout = pools.for_upkeep(Age::Any).await?;
        let (turns, inbox, responses) = Default::default();
        let can_prepare = node.has_log() && !options.decider;
        let store = Store {
            name,
            options,
            pools,
            can_prepare,
            markers: None,
            node,
            turns,
            inbox,
            responses,
        };
        let dialect = D::connect(store, &mut checkout).await?;
        checkout.release();
        Ok(Self { dialect })
    }

    /// The manager, for work of `txn` that must not be left out.
    pub(super) async fn reach<'s>(
        store: &'s Lazy<Self>,
        txn: &TxnRef,
    ) -> Result<&'s Declared<Self>, Error> {
        store.get(txn).await.inspect_err(|error| doom_unsent(txn, store.name(), error))
    }

    /// The session of `txn`, with a connection that the application may borrow.
    pub async fn lend<'t>(store: &Lazy<Self>, txn: &'t TxnRef) -> Result<Work<'t, Self>, Error> {
        let declared = Self::reach(store, txn).await?;
        let mut work = Self::join(declared, txn).await?;
        work.nesting.note_use(None)?;
        work.trouble.get_or_insert_with(|| Trouble::of(txn)).note_unseen();
        let was_used = work.checkout.is_some();
        declared.begin_once(&mut work, Use::Loan).await?;
        if was_used {
            Box::pin(declared.dialect.before_loan(txn, *work.xid(), &mut work)).await?;
        }
        Ok(work)
    }

    /// The session of `txn`, once the statements ahead have had their turns.
    pub(super) async fn join<'t>(
        declared: &Declared<Self>,
        txn: &'t TxnRef,
    ) -> Result<Work<'t, Self>, Error> {
        let store = declared.store();
        let mut work = join_in_turn(declared, txn, store.turns.watch(txn.id())).await?;
        if !work.nesting.is_empty() {
            let unwound = Box::pin(txn.unless_stopped(work.unwind(D::kind))).await?;
            unwound.map_err(|reason| store.doom(txn, reason))?;
        }
        Ok(work)
    }

    /// Gives the session a connection on which the transaction has begun, unless it has one.
    pub(super) async fn begin_once(
        &self,
        work: &mut Work<'_, Self>,
        first_use: Use,
    ) -> Result<(), Error> {
        if work.checkout.is_none() {
            let txn = work.txn();
            work.options = self.store().options.for_transaction(txn);
            work.could_decide = could_decide(work);
            let begun = Box::pin(self.dialect.begin(txn, *work.xid(), first_use, work)).await;
            begun.inspect_err(|error| doom_unsent(txn, self.store().name, error))?;
        }
        Ok(())
    }

    /// Fails unless the session, which has begun, may write. If it cannot prepare, it must decide.
    pub(super) fn admit_write(&self, work: &mut Work<'_, Self>) -> Result<(), Error> {
        if !work.is_writer && !work.options.read_only {
            if !self.dialect.can_prepare(work) {
                decide(work)?;
            }
            work.is_writer = true;
        }
        Ok(())
    }

    pub(super) fn dialect(&self) -> &D {
        &self.dialect
    }

    fn store(&self) -> &Store {
        self.dialect.store()
    }
}

/// The application may ignore `error`, and the other stores would then commit without this one.
fn doom_unsent(txn: &TxnRef, store: Name, error: &Error) {
    if let Error::Store { source, .. } = error {
        let why = format!("a statement got no connection: {}", source.full_text());
        doom_innermost(
            txn,
            AbortReason::new(AbortKind::CommFail).with_participant(store).with_source(why),
        );
    }
}

impl<D: Decider> Participant for Manager<D> {
    type State = Session<D::Progress>;

    fn name(&self) -> &str {
        self.store().name.as_str()
    }

    fn may_decide(&self) -> bool {
        let Store { options, can_prepare, markers, .. } = self.store();
        markers.is_some() || !(*can_prepare || options.read_only)
    }

    fn needs_log(&self) -> bool {
        self.store().can_prepare
    }
}

#[async_trait]
impl<D: Decider> ResourceManager for Manager<D> {
    async fn prepare(&self, cx: &Context, session: &mut Self::State) -> Vote {
        if !session.nesting.is_empty()
            && let Err(reason) = Box::pin(session.unwind_all(D::kind)).await
        {
            return Vote::Veto(reason);
        }
        if !self.dialect.can_prepare(session) {
            match decider::has_written(&self.dialect, session).await {
                Ok(true) => return Vote::Decides,
                Ok(false) => {}
                Err(reason) => return Vote::Veto(reason),
            }
        }
        self.dialect.prepare(cx, session).await
    }

    async fn commit_one_phase(&self, cx: &Context, session: &mut Self::State) -> OnePhase {
        if !session.nesting.is_empty()
            && let Err(reason) = Box::pin(in_time(cx, session.unwind_all(D::kind))).await
        {
            // No abort follows this veto.
            let _ = Box::pin(self.dialect.abort(cx, Some(session))).await;
            return OnePhase::Veto(reason);
        }
        match self.dialect.markers_for(cx).filter(|_| !self.dialect.can_prepare(session)) {
            Some(markers) => decider::commit(&self.dialect, markers, cx, session).await,
            None => self.dialect.commit_alone(cx, session).await,
        }
    }

    async fn verify(&self, cx: &Context, session: Option<&mut Self::State>) -> OnePhase {
        match self.dialect.markers_for(cx) {
            Some(markers) => decider::verify(&self.dialect, markers, cx.xid(), session).await,
            None => self.dialect.verify_alone(cx, session).await,
        }
    }

    async fn is_committing(&self, cx: &Context) -> Result<bool, BoxError> {
        self.dialect.is_committing(cx.xid()).await
    }

    async fn commit(&self, cx: &Context, session: Option<&mut Self::State>) -> Ack {
        self.dialect.commit(cx, session).await
    }

    async fn abort(&self, cx: &Context, session: Option<&mut Self::State>) -> Ack {
        self.dialect.abort(cx, session).await
    }

    async fn interrupt(&self, cx: &Context) -> bool {
        self.dialect.interrupt(cx).await
    }

    async fn savepoint(&self, step: Savepoint, session: &mut Self::State) -> Result<(), BoxError> {
        session.nesting.follow(step);
        session.unwind(D::kind).await?;
        self.dialect.savepoint(step, session).await
    }

    async fn marks(&self, log: LogId) -> Result<Vec<Xid>, BoxError> {
        let Some(markers) = &self.store().markers else { return Ok(Vec::new()) };
        let mut checkout = self.store().pools.for_upkeep(Age::Any).await?;
        let marks = markers.list(&mut checkout, log).await?;
        let has_log = self.store().node.has_log();
        let expired = if has_log { Vec::new() } else { markers.expired(&mut checkout).await? };
        checkout.release();
        // They are other nodes', which this one would never ask to have removed.
        if !expired.is_empty() {
            self.remove_marks(&expired).await?;
        }
        Ok(marks)
    }

    async fn remove_marks(&self, marks: &[Xid]) -> Result<(), BoxError> {
        let Some(markers) = &self.store().markers else { return Ok(()) };
        let remove = async {
            let mut checkout = self.store().pools.for_upkeep(Age::Any).await?;
            markers.remove(&mut checkout, marks).await?;
            checkout.release();
            Ok(())
        };
        self.dialect.in_turn(None, remove).await
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        self.dialect.recover().await
    }

    async fn waits(&self, live: &[Xid]) -> Result<Waits, BoxError> {
        self.dialect.waits(live).await
    }

    async fn ping(&self) -> Result<(), BoxError> {
        let question = if self.dialect.is_writable() { D::IS_READ_ONLY } else { "SELECT false" };
        match self.store().pools.ping(question).await? {
            Some(true) => Err("it takes no writes, as if it were a standby".into()),
            _ => Ok(()),
        }
    }

    async fn identity(&self) -> Result<Option<String>, BoxError> {
        Ok(self.dialect.identity())
    }

    fn had_identity(&self, identity: &str) -> bool {
        self.dialect.had_identity(identity)
    }

    fn classify(&self, error: &(dyn StdError + 'static)) -> Option<AbortKind> {
        #[cfg(feature = "_sea-orm")]
        if super::on_sqlx::sea_orm::hides_conflict(error) {
            return Some(AbortKind::PartSerial);
        }
        D::kind(&self.store().pools.driver.server_error(error)?)
    }
}
