//! Asking a node about its transactions.

use std::fmt;

use crate::driver::{Phase, Transaction, Who};
use crate::log::{DamageRecord, Superior};
use crate::protocol::{Progress, Stage, Verdict};
use crate::{AbortKind, AbortReason, Error, LogId, Name, Node, Outcome, RecoveryReport};
use crate::{TxnId, TxnRef, Xid};

/// An unfinished transaction, at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TxnInfo {
    /// Its id, which also tells when it began.
    pub id: TxnId,
    /// How far it has come.
    pub state: TxnState,
    /// Its class.
    pub class: Option<String>,
    /// The node that gives its verdict, unless this one does.
    pub superior: Option<LogId>,
    /// Why the latest question to the superior got no answer.
    pub superior_error: Option<String>,
    /// Whether an operator forced its outcome, and the real one is still unknown.
    pub forced: bool,
    /// Its participants and subordinate nodes.
    pub participants: Vec<ParticipantInfo>,
}

/// How far a transaction has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TxnState {
    /// It takes work.
    Active,
    /// It was asked to end, and is collecting votes.
    Preparing,
    /// It has voted yes, and waits for its superior.
    Prepared,
    /// One store's own commit decides it, and has not answered.
    OnePhaseCommitting,
    /// Its decision is being written.
    Committing,
    /// It committed, and not every participant has confirmed.
    Committed,
    /// It aborted, and not every participant has confirmed.
    Aborted,
    /// This running node will never learn its outcome.
    Unknowable,
}

/// A party to an unfinished transaction.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ParticipantInfo {
    /// A participant's name, or `node:` and another node's log id.
    pub name: String,
    /// The manager that it belongs to, unless it is a node.
    pub manager: Option<Name>,
    /// How far it has come.
    pub state: ParticipantState,
    /// Why its last call did not succeed.
    pub last_error: Option<String>,
}

/// How far a participant has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ParticipantState {
    /// It has not voted yes.
    Joined,
    /// It voted yes, and has not confirmed the outcome.
    Prepared,
    /// Its own commit decides the transaction.
    Deciding,
    /// It needs nothing more.
    Done,
}

/// A transaction whose stores are known to disagree. It is kept until an operator clears it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The transaction.
    pub txn: TxnId,
    /// The participant that disagrees, or `None` if a forced outcome was wrong.
    pub participant: Option<Name>,
    /// What happened.
    pub detail: String,
}

impl Node {
    /// Every unfinished transaction, oldest first.
    pub fn unfinished(&self) -> Vec<TxnInfo> {
        let mut all: Vec<_> = self.host().registry.all().iter().map(|txn| describe(txn)).collect();
        all.sort_by_key(|info| info.id);
        all
    }

    /// The unfinished transactions that still need a participant whose name starts with `prefix`.
    pub fn unfinished_with(&self, prefix: &str) -> Vec<TxnInfo> {
        let mut all = self.unfinished();
        all.retain(|info| info.waiting_for().any(|party| party.name.starts_with(prefix)));
        all
    }

    /// One transaction, unless it has finished or was never here.
    pub fn find(&self, id: TxnId) -> Option<TxnInfo> {
        self.host().registry.get(id).map(|txn| describe(&txn))
    }

    /// Waits for the outcome of work that a store still holds under `xid`.
    ///
    /// Work that the log has no record of is presumed aborted, so do not ask about work that its
    /// participant has confirmed. It fails if another log, or a later copy of this one, issued it.
    pub async fn outcome_of(&self, xid: &Xid) -> Result<Outcome, Error> {
        let host = self.host();
        if xid.log != host.id || !host.knows(xid.incarnation) {
            return Err(Error::Refused(format!(
                "{xid} was issued by another log than {}, or by a later copy of it; ask the node \
                 that has that log",
                host.id
            )));
        }
        match host.registry.get(xid.txn).filter(|txn| txn.incarnation == xid.incarnation) {
            Some(txn) => {
                TxnRef(txn).outcome().await.map_err(|lost| Error::Refused(lost.to_string()))
            }
            None if host.phase() == Phase::Halted => Err(Error::ShutDown),
            None => match host.judge(*xid).await.map_err(Error::Refused)? {
                Verdict::Commit => Ok(Outcome::Commit),
                _ => Ok(Outcome::Abort(AbortReason::new(AbortKind::Unknown))),
            },
        }
    }

    /// All damage that has not been cleared.
    pub fn damage(&self) -> Vec<Damage> {
        let ledger = self.host().ledger.lock();
        ledger.damage.values().flatten().cloned().map(Into::into).collect()
    }

    /// Runs a recovery pass over every durable manager now, as the timer does.
    pub async fn recover(&self) -> Vec<RecoveryReport> {
        self.host().recover_all().await
    }

    /// What the latest recovery pass over each durable manager found.
    pub fn recovery_reports(&self) -> Vec<RecoveryReport> {
        let managers = self.host().managers.read();
        managers.values().filter_map(|each| each.registration().report.lock().clone()).collect()
    }
}

#[doc(hidden)]
impl From<DamageRecord> for Damage {
    fn from(DamageRecord { id, participant, detail }: DamageRecord) -> Self {
        Self { txn: id, participant, detail }
    }
}

impl TxnInfo {
    /// The participants that are not done.
    pub fn waiting_for(&self) -> impl Iterator<Item = &ParticipantInfo> {
        self.participants.iter().filter(|party| party.state != ParticipantState::Done)
    }
}

impl fmt::Display for TxnInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "transaction {} is {}", self.id, self.state)?;
        if let (TxnState::Prepared, Some(superior)) = (self.state, self.superior) {
            write!(f, "; it waits for the verdict of node {superior}")?;
            return self.superior_error.iter().try_for_each(|error| write!(f, " ({error})"));
        }
        for party in self.waiting_for() {
            write!(f, "; it waits for `{}`", party.name)?;
            party.last_error.iter().try_for_each(|error| write!(f, " ({error})"))?;
        }
        Ok(())
    }
}

impl fmt::Display for TxnState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Active => "active",
            Self::Preparing => "preparing",
            Self::Prepared => "prepared",
            Self::OnePhaseCommitting => "one-phase-committing",
            Self::Committing => "committing",
            Self::Committed => "committed",
            Self::Aborted => "aborted",
            Self::Unknowable => "unknowable",
        })
    }
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Participant { name, .. } | Self::Decider(name) => write!(f, "{name}"),
            Self::Node(peer) => write!(f, "node:{}", peer.log),
        }
    }
}

pub(crate) fn describe(txn: &Transaction) -> TxnInfo {
    let core = txn.core.lock();
    let participants = core.slots.iter().enumerate().map(|(party, slot)| ParticipantInfo {
        name: slot.who.to_string(),
        manager: slot.who.manager(),
        state: match core.machine.progress(party) {
            Progress::Joined => ParticipantState::Joined,
            Progress::Deciding => ParticipantState::Deciding,
            Progress::Done => ParticipantState::Done,
            _ => ParticipantState::Prepared,
        },
        last_error: slot.last_error.clone(),
    });
    TxnInfo {
        id: txn.id,
        state: match core.machine.stage() {
            Stage::Active => TxnState::Active,
            Stage::Ending | Stage::Preparing | Stage::ForcingPrepared => TxnState::Preparing,
            Stage::Prepared | Stage::ForcingOverride(_) => TxnState::Prepared,
            Stage::Deciding => TxnState::OnePhaseCommitting,
            Stage::ForcingCommit => TxnState::Committing,
            Stage::Decided(Verdict::Commit) => TxnState::Committed,
            Stage::Decided(Verdict::Abort) => TxnState::Aborted,
            Stage::Stranded | Stage::Decided(Verdict::Lost) => TxnState::Unknowable,
        },
        class: txn.class.as_deref().map(Into::into),
        superior: txn.superior.as_ref().map(|Superior::Node(peer)| peer.log),
        superior_error: core.superior_error.clone(),
        forced: core.machine.is_overridden(),
        participants: participants.collect(),
    }
}
