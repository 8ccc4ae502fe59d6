//! A transaction that another transaction manager coordinates.

use std::sync::Arc;

use super::{State, Txn, TxnRef, sealed};
use crate::driver::{Origin, Transaction};
use crate::log::{DamageRecord, Superior};
use crate::protocol::{Event, OutcomeKind, PrepareReply, Stage};
use crate::{AbortKind, AbortReason, Damage, Decision, Error, InDoubt, Node, Outcome};

const MAX_FOREIGN_ID: usize = 255;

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
        let owners = &mut txn.0.core.lock().owners;
        *owners -= 1;
        *owners == 0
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
        self.finish(Event::End.into());
        let prepare_reply = self
            .0
            .wait(|core| {
                core.machine.prepare_reply().or(core.abandoned.then_some(PrepareReply::Veto))
            })
            .await;
        match prepare_reply {
            PrepareReply::Prepared | PrepareReply::Listening => {
                Preparation::Prepared(Txn::new(self.txn.clone()))
            }
            PrepareReply::ReadOnly => Preparation::ReadOnly,
            PrepareReply::Veto => {
                let _ = self.answer().await;
                Preparation::Veto(self.abort_reason().unwrap_or(AbortKind::SegFail.into()))
            }
        }
    }

    /// Decides the transaction here, as [`Txn::end`] does. It is only for a coordinator that has
    /// no other participant.
    pub async fn commit_one_phase(mut self) -> Result<Outcome, InDoubt> {
        self.finish(Event::EndAsRoot.into());
        self.answer().await
    }

    /// Aborts, as [`Txn<Active>::abort`](Txn::abort) does, unless another handle has prepared it.
    pub async fn abort(mut self) {
        self.finish(crate::driver::Input::abort(AbortKind::Aborted.into()));
        if self.abort_reason().is_some() {
            let _ = self.answer().await;
        }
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
        let Stage::Decided(forced) = self.0.core.lock().machine.stage() else {
            return Err(Error::Refused(format!(
                "transaction {} is still prepared; commit or abort it",
                self.id()
            )));
        };
        self.0.feed(Event::Told(forced).into());
        self.0.host.flush().await
    }

    async fn complete(self, decision: Decision) -> Result<Completion, Error> {
        let (txn, verdict) = (&self.txn, OutcomeKind::from(decision));
        let other = if decision == Decision::Commit { Decision::Abort } else { Decision::Commit };
        if decision == Decision::Abort {
            // A coordinator also says this of a commit that it has finished and forgotten.
            txn.0.host.prove_ownership().await?;
        }
        txn.0
            .wait(|core| {
                (core.abandoned || !matches!(core.machine.stage(), Stage::ForcingOverride(_)))
                    .then_some(())
            })
            .await;
        if txn.0.core.lock().machine.contradicts(verdict) {
            let detail =
                "an operator forced one outcome here, and its coordinator chose the other".into();
            txn.0.host.record_damage(DamageRecord { id: txn.id(), participant: None, detail });
            return txn.0.host.flush().await.map(|()| Completion::Forced(other));
        }
        txn.0.feed(Event::Told(verdict).into());
        let committed = txn.answer().await?.is_commit();
        // By now either its end or its outcome is queued.
        txn.0.host.flush().await?;
        if txn.0.host.phase() == crate::driver::Phase::Halted {
            return Err(Error::ShutDown);
        }
        let damage =
            txn.0.host.ledger.lock().damage.get(&txn.id()).and_then(|all| all.first().cloned());
        match damage {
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
        match &self.0.superior {
            Some(Superior::Foreign(id)) => Some(id),
            _ => None,
        }
    }

    fn awaits_coordinator(&self) -> bool {
        let core = self.0.core.lock();
        let voted = matches!(core.machine.prepare_reply(), Some(PrepareReply::Prepared))
            || core.machine.is_overridden();
        voted
            && !core.machine.is_finished()
            && core.machine.role() == crate::protocol::Role::Imported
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

    /// The imported transactions that have voted yes and are not finished, also from before a
    /// restart. [`TxnRef::foreign_id`] tells which is which.
    ///
    /// In a cluster they move with their log, so one that is missing here may not be finished.
    pub fn prepared(&self) -> Vec<Txn<Prepared>> {
        let hosts = self.host().with_wards();
        let known: Vec<_> = hosts
            .iter()
            .flat_map(|host| Vec::from_iter(host.imports.lock().values().cloned()))
            .collect();
        let live = known.iter().filter_map(|txn| txn.upgrade().map(TxnRef));
        live.filter(TxnRef::awaits_coordinator).map(Txn::new).collect()
    }

    /// The one of [`Self::prepared`] that has this id.
    pub fn find_prepared(&self, foreign_id: impl AsRef<[u8]>) -> Option<Txn<Prepared>> {
        self.host().with_wards().iter().find_map(|host| {
            let known = host.imports.lock().get(foreign_id.as_ref()).cloned()?;
            known.upgrade().map(TxnRef).filter(TxnRef::awaits_coordinator).map(Txn::new)
        })
    }

    /// Finds or begins the transaction, and says whether it is new.
    pub(super) fn find_or_import(
        &self,
        foreign_id: &[u8],
        origin: Origin,
    ) -> Result<(Txn<Imported>, bool), Error> {
        if !(1..=MAX_FOREIGN_ID).contains(&foreign_id.len()) {
            return Err(Error::Invalid(format!(
                "a foreign id has 1 to {MAX_FOREIGN_ID} bytes; shorten it"
            )));
        }
        let (host, id) = (self.host(), Arc::<[u8]>::from(foreign_id));
        // Declared before the lock, since dropping a transaction takes it.
        let known;
        let mut imports = host.imports.lock();
        known = imports.get(&id).and_then(|txn| txn.upgrade());
        if let Some(txn) = &known {
            let mut core = txn.core.lock();
            if core.owners > 0 || !core.machine.is_finished() {
                core.owners += 1;
                return Ok((Txn::new(TxnRef(txn.clone())), false));
            }
        }
        host.admit()?;
        let origin = Origin { superior: Some(Superior::Foreign(id.clone())), ..origin };
        let txn = super::builder::begin(host, origin)?;
        txn.core.lock().owners = 1;
        imports.insert(id, Arc::<Transaction>::downgrade(&txn));
        Ok((Txn::new(TxnRef(txn)), true))
    }
}
