//! Which branches were authorized, which have started, and which still work.
//!
//! A synchronized branch puts a *hold* on its own node and on every node above it, up to the root,
//! before it starts. The root prepares nobody while it has a hold. A transaction with no
//! synchronized branch therefore sends nothing for them.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use super::Cause;
use crate::BranchId;

/// The branches of one transaction, as one node sees them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Branches {
    issued: BTreeMap<BranchId, Issued>,
    local: BTreeMap<BranchId, Local>,
    holds: BTreeMap<BranchId, Hold>,
    /// How many holds of each kind are not yet released. No event has to look at them all.
    held: BTreeMap<Hold, usize>,
    /// The released holds that no question to the superior has carried yet.
    unsent: BTreeSet<BranchId>,
    /// Those that a question has carried, and that the superior has not confirmed.
    unconfirmed: BTreeSet<BranchId>,
    /// A hold was released, and the superior has not been told.
    news: bool,
    /// The deadline has passed, so an abort waits for no branch.
    expired: bool,
}

/// Why a branch cannot start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BranchRefusal {
    /// This node never authorized it.
    #[error("the transaction never authorized it")]
    Unknown,
    /// Its token has been used.
    #[error("its token has been used already")]
    Started,
    /// Its token was revoked.
    #[error("its token was revoked")]
    Revoked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Issued {
    Authorized,
    Revoked,
    StartedHere,
    /// The claim tells a repeated message from a second use of the token.
    StartedBy {
        party: usize,
        claim: u64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Local {
    Synced,
    Unsynced,
    Ended,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Hold {
    Here,
    Below(usize),
    /// Kept, so that a late copy of the request cannot hold it again.
    Released,
}

impl Branches {
    /// How many branches are known, in the largest of the tables.
    pub fn count(&self) -> usize {
        self.issued.len().max(self.local.len()).max(self.holds.len())
    }

    /// Allows one start of `id`.
    pub fn authorize(&mut self, id: BranchId) {
        self.issued.insert(id, Issued::Authorized);
    }

    /// Withdraws an authorization. False if the branch has started.
    pub fn revoke(&mut self, id: BranchId) -> bool {
        let Some(issued @ (Issued::Authorized | Issued::Revoked)) = self.issued.get_mut(&id) else {
            return false;
        };
        *issued = Issued::Revoked;
        true
    }

    /// Whether `id` may start now, or has started under this same claim.
    pub fn check(&self, id: BranchId, claim: Option<u64>) -> Result<(), BranchRefusal> {
        match self.issued.get(&id) {
            Some(Issued::Authorized) => Ok(()),
            Some(Issued::StartedBy { claim: first, .. }) if Some(*first) == claim => Ok(()),
            Some(Issued::StartedBy { .. } | Issued::StartedHere) => Err(BranchRefusal::Started),
            Some(Issued::Revoked) => Err(BranchRefusal::Revoked),
            None => Err(BranchRefusal::Unknown),
        }
    }

    /// Uses up the authorization, for this node or for a remote party and its claim.
    pub fn redeem(&mut self, id: BranchId, by: Option<(usize, u64)>) {
        let by =
            by.map_or(Issued::StartedHere, |(party, claim)| Issued::StartedBy { party, claim });
        self.issued.insert(id, by);
    }

    /// Starts work on this node.
    pub fn start(&mut self, id: BranchId, synced: bool) {
        self.local.insert(id, if synced { Local::Synced } else { Local::Unsynced });
        if synced {
            self.take_hold(id, Hold::Here);
        }
    }

    /// Ends work on this node.
    pub fn end(&mut self, id: BranchId) {
        self.local.insert(id, Local::Ended);
        self.release_hold(id, Hold::Here);
    }

    /// Notes a synchronized branch on or below a remote party.
    pub fn hold(&mut self, id: BranchId, party: usize) {
        self.take_hold(id, Hold::Below(party));
    }

    /// Notes that a branch on or below a remote party has ended.
    pub fn release(&mut self, id: BranchId, party: usize) {
        self.release_hold(id, Hold::Below(party));
    }

    /// The synchronized branches that have ended, here or below, for the question being asked.
    pub fn released(&self) -> impl Iterator<Item = BranchId> {
        self.unconfirmed.iter().copied()
    }

    /// Whether a remote party started `id` on this node's authority.
    pub fn was_started_by(&self, id: BranchId, party: usize) -> bool {
        matches!(self.issued.get(&id), Some(Issued::StartedBy { party: by, .. }) if *by == party)
    }

    /// The branches that a remote party started on this node's authority.
    pub fn started_by(&self, party: usize) -> impl Iterator<Item = BranchId> {
        self.issued.iter().filter_map(move |(id, issued)| {
            matches!(issued, Issued::StartedBy { party: by, .. } if *by == party).then_some(*id)
        })
    }

    /// Whether `id` started on this node.
    pub fn ran_here(&self, id: BranchId) -> bool {
        self.local.contains_key(&id)
    }

    /// Each branch with its state in words, and the remote party that started it.
    pub fn list(&self) -> impl Iterator<Item = (BranchId, BranchState, Option<usize>)> {
        let issued = self.issued.iter().filter_map(|(id, issued)| match issued {
            Issued::Authorized => Some((*id, BranchState::NotStarted, None)),
            Issued::Revoked => Some((*id, BranchState::Revoked, None)),
            Issued::StartedHere => None,
            Issued::StartedBy { party, .. } => {
                Some((*id, BranchState::StartedElsewhere, Some(*party)))
            }
        });
        issued.chain(self.local.iter().map(|(id, local)| match local {
            Local::Synced => (*id, BranchState::Awaited, None),
            Local::Unsynced => (*id, BranchState::Working, None),
            Local::Ended => (*id, BranchState::Ended, None),
        }))
    }

    pub(super) fn is_held(&self) -> bool {
        !self.held.is_empty()
    }

    pub(super) fn holders(&self) -> impl Iterator<Item = usize> {
        self.held.keys().filter_map(|hold| match hold {
            Hold::Below(party) => Some(*party),
            _ => None,
        })
    }

    /// Whether an abort still waits for a synchronized branch on this node.
    pub(super) fn is_awaited(&self) -> bool {
        !self.expired && self.held.contains_key(&Hold::Here)
    }

    pub(super) fn stop_waiting(&mut self) {
        self.expired = true;
    }

    pub(super) fn unfinished(&self) -> Option<Cause> {
        if self.issued.values().any(|issued| *issued == Issued::Authorized) {
            return Some(Cause::NeverStarted);
        }
        self.local.values().any(|local| *local == Local::Unsynced).then_some(Cause::StillHeld)
    }

    pub(super) fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.news)
    }

    /// A question to the superior goes out.
    pub(super) fn send_releases(&mut self) {
        self.unconfirmed.extend(std::mem::take(&mut self.unsent));
    }

    /// The superior has taken in the latest question.
    pub(super) fn confirm_releases(&mut self) {
        self.unconfirmed.clear();
    }

    fn take_hold(&mut self, id: BranchId, hold: Hold) {
        if let Entry::Vacant(vacant) = self.holds.entry(id) {
            *self.held.entry(*vacant.insert(hold)).or_default() += 1;
        }
    }

    fn release_hold(&mut self, id: BranchId, hold: Hold) {
        let Some(known) = self.holds.get_mut(&id).filter(|known| **known == hold) else { return };
        *known = Hold::Released;
        if let Some(more @ 2..) = self.held.remove(&hold) {
            self.held.insert(hold, more - 1);
        }
        self.unsent.insert(id);
        self.news = true;
    }
}

/// How far a branch has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum BranchState {
    /// Its token is unused.
    NotStarted,
    /// Its token was withdrawn.
    Revoked,
    /// It started on another node, which knows the rest.
    StartedElsewhere,
    /// It is working here, and the end waits for it.
    Awaited,
    /// It is working here, and must leave before the end.
    Working,
    /// Its work is complete.
    Ended,
}

impl fmt::Display for BranchState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::NotStarted => "not started",
            Self::Revoked => "revoked",
            Self::StartedElsewhere => "started",
            Self::Awaited => "working, synchronized",
            Self::Working => "working",
            Self::Ended => "ended",
        })
    }
}
