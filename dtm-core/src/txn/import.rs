//! A transaction that another transaction manager coordinates.

use super::{State, Txn, TxnRef, sealed};
use crate::driver::CoordinatorsWord;
use crate::protocol::PrepareReply;
use crate::{AbortKind, AbortReason, Damage, Decision, Error, InDoubt, Node, Outcome};

/// The state of an imported transaction that takes work.
#[derive(Debug)]
pub enum Imported {}

/// The state of an imported transaction that has voted yes. Dropping its handle leaves it in doubt.
#[derive(Debug)]
pub enum Prepared {}

/// An imported transaction's vote.
///
/// ```
/// use dtm_core::Preparation;
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// # let folder = tempfile::tempdir()?;
/// # let node = dtm_core::Node::open(folder.path()).await?;
/// let txn = node.import("order 7").await?;
/// // Work in any declared store, through `&txn`.
/// match txn.prepare().await {
///     Preparation::Prepared(txn) => println!("{:?}", txn.commit().await?),
///     Preparation::ReadOnly => {}
///     Preparation::Veto(reason) => return Err(reason.into()),
/// }
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "a prepared transaction holds its locks until it is committed or aborted"]
pub enum Preparation {
    /// It can commit after any crash, and waits to be told.
    Prepared(Txn<Prepared>),
    /// It changed nothing, and is over.
    ReadOnly,
    /// It has aborted.
    Veto(AbortReason),
}

/// What became of a prepared transaction that was told its outcome.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use = "the transaction may not have done as it was told"]
#[non_exhaustive]
pub enum Completion {
    /// It has that outcome.
    AsTold,
    /// An operator had forced the other one. It stays listed until [`Txn::forget`].
    Forced(Decision),
    /// Some of its stores contradict the outcome.
    Damaged(Damage),
}

impl State for Imported {}
impl State for Prepared {}

impl sealed::Sealed for Imported {
    fn dropped(txn: &TxnRef) -> bool {
        txn.transaction.remove_owner()
    }
}

impl sealed::Sealed for Prepared {
    fn dropped(_: &TxnRef) -> bool {
        false
    }
}

impl Txn<Imported> {
    /// Collects the votes, and makes a yes durable. If this is cancelled, the transaction may still
    /// be prepared, and [`Node::prepared`] then lists it.
    pub async fn prepare(mut self) -> Preparation {
        self.give_up_ownership().end();
        match self.transaction.voted().await {
            PrepareReply::Prepared | PrepareReply::Listening => {
                Preparation::Prepared(Txn::new(self.transaction.clone()))
            }
            PrepareReply::ReadOnly => Preparation::ReadOnly,
            PrepareReply::Veto => {
                let _ = self.transaction.settled().await;
                Preparation::Veto(self.abort_reason().unwrap_or(AbortKind::SegFail.into()))
            }
        }
    }

    /// Decides the transaction here, as [`Txn::end`] does. It is only for a coordinator that has
    /// no other participant.
    pub async fn commit_one_phase(mut self) -> Result<Outcome, InDoubt> {
        self.give_up_ownership().end_as_root();
        self.transaction.settled().await
    }

    /// Aborts, as [`Txn<Active>::abort`](Txn::abort) does. It gives `None` if another handle has
    /// prepared the transaction: the outcome is then the coordinator's, and [`TxnRef::outcome`]
    /// waits for it.
    pub async fn abort(mut self) -> Option<AbortReason> {
        self.give_up_ownership().abort(AbortKind::Aborted.into());
        let reason = self.abort_reason()?;
        let _ = self.transaction.settled().await;
        Some(reason)
    }
}

impl Txn<Prepared> {
    /// Commits. Once this returns `Ok`, the outcome is durable here and the coordinator may forget
    /// it. After an error or a cancellation, call it again on the handle from [`Node::prepared`].
    pub async fn commit(self) -> Result<Completion, Error> {
        self.complete(Decision::Commit).await
    }

    /// Aborts. Errors and cancellation are as for [`Self::commit`].
    pub async fn abort(self) -> Result<Completion, Error> {
        self.complete(Decision::Abort).await
    }

    /// Says that the coordinator has heard of an outcome that an operator forced. After an error
    /// or a cancellation it may still be listed, and this can be called again.
    pub async fn forget(self) -> Result<(), Error> {
        if !self.transaction.confirm_outcome() {
            let id = self.id();
            return Err(Error::Refused(format!(
                "transaction {id} is still prepared; commit or abort it"
            )));
        }
        Ok(self.transaction.host().journal().flush().await?)
    }

    async fn complete(self, decision: Decision) -> Result<Completion, Error> {
        let (txn, host) = (&self.transaction, self.transaction.host());
        let other = if decision == Decision::Commit { Decision::Abort } else { Decision::Commit };
        if txn.tell(decision.into()).await? == CoordinatorsWord::Contradicted {
            host.journal().flush().await?;
            return Ok(Completion::Forced(other));
        }
        let committed = txn.settled().await?.is_commit();
        // By now either its end record or an entry with its outcome is queued.
        host.journal().flush().await?;
        if host.lifecycle().is_halted() {
            return Err(Error::ShutDown);
        }
        match host.journal().damage_of(txn.id()) {
            Some(damage) => Ok(Completion::Damaged(damage.into())),
            None if committed == (decision == Decision::Commit) => Ok(Completion::AsTold),
            None => Err(Error::Refused(format!(
                "transaction {} was already told to {other:?}",
                txn.id()
            ))),
        }
    }
}

impl TxnRef {
    /// The id that it was imported under.
    pub fn foreign_id(&self) -> Option<&[u8]> {
        self.transaction.foreign_id()
    }
}

impl Node {
    /// Takes part in another manager's transaction, which that manager knows by `foreign_id`, of 1
    /// to 255 bytes.
    ///
    /// While the transaction is unfinished or has a handle, the same id gives another handle on it.
    /// It aborts when the last of them is dropped, and cancelling this call counts as a drop.
    pub async fn import(&self, foreign_id: impl AsRef<[u8]>) -> Result<Txn<Imported>, Error> {
        self.transaction().import(foreign_id).await
    }

    /// Another handle on the transaction that [`Self::import`] began under `foreign_id`, or `None`
    /// if the node no longer has it.
    ///
    /// Use it to go on with earlier work, or to prepare that. A restart undoes work that was not
    /// prepared, and `import` would then begin an empty transaction, which votes `ReadOnly`.
    pub fn find_imported(&self, foreign_id: impl AsRef<[u8]>) -> Option<Txn<Imported>> {
        let hosts = self.host().with_wards();
        let mut imports = hosts.iter().filter_map(|host| host.imports().get(foreign_id.as_ref()));
        imports.find(|txn| txn.add_owner()).map(Txn::new)
    }

    /// The imported transactions that have voted yes and are not finished, also from before a
    /// restart. [`TxnRef::foreign_id`] tells which is which.
    ///
    /// In a cluster they move with their log, so one that is missing here may not be finished.
    pub fn prepared(&self) -> Vec<Txn<Prepared>> {
        let imports = self.host().with_wards().into_iter().flat_map(|host| host.imports().all());
        imports.filter(|txn| txn.awaits_coordinator()).map(Txn::new).collect()
    }

    /// The one of [`Self::prepared`] that has this id.
    pub fn find_prepared(&self, foreign_id: impl AsRef<[u8]>) -> Option<Txn<Prepared>> {
        let hosts = self.host().with_wards();
        let mut imports = hosts.iter().filter_map(|host| host.imports().get(foreign_id.as_ref()));
        imports.find(|txn| txn.awaits_coordinator()).map(Txn::new)
    }
}
