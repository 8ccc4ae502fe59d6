//! Telling a store the outcome of a branch, and what each of its answers means.

use crate::XaError;
use crate::code::{Code, TMNOFLAGS, Verb};
use crate::session::Session;
use crate::xid::RawXid;

/// How one attempt to finish a branch went.
#[derive(Clone, Debug)]
pub(crate) enum Finish {
    Done,
    /// The store neither knows the branch nor lists it.
    Missing,
    Again(String),
    /// The branch has the other outcome, or a mixed one, and the store has let go of it.
    Contradicted(XaError),
    /// As `Contradicted`, and the store remembers the branch until `xa_forget`.
    Heuristic(XaError),
}

impl Finish {
    pub fn is_final(&self) -> bool {
        !matches!(self, Self::Again(_))
    }
}

/// Commits a branch that is prepared.
pub(crate) fn commit(session: &mut Session, xid: RawXid) -> Finish {
    let Err(error) = session.call(Verb::Commit, xid, TMNOFLAGS) else { return Finish::Done };
    match error.code {
        Code::HEURCOM => forget_agreeing(session, xid),
        Code::NOTA => unless_listed(session, xid, error, Finish::Missing),
        // XA says that these mean a rollback, but stores also give `XAER_RMERR` for passing faults.
        code if code == Code::RMERR || code.is_rollback() => {
            unless_listed(session, xid, error, Finish::Contradicted(error))
        }
        code if code.is_heuristic() => Finish::Heuristic(error),
        _ => Finish::Again(error.to_string()),
    }
}

/// Rolls back a branch that no thread is working in.
pub(crate) fn roll_back(session: &mut Session, xid: RawXid) -> Finish {
    let Err(error) = session.call(Verb::Rollback, xid, TMNOFLAGS) else { return Finish::Done };
    match error.code {
        Code::HEURRB => forget_agreeing(session, xid),
        Code::NOTA => unless_listed(session, xid, error, Finish::Missing),
        code if code.is_rollback() => Finish::Done,
        code if code.is_heuristic() => Finish::Heuristic(error),
        _ => Finish::Again(error.to_string()),
    }
}

pub(crate) fn forget(session: &mut Session, xid: RawXid) -> Result<(), XaError> {
    match session.call(Verb::Forget, xid, TMNOFLAGS) {
        Err(error) if error.code != Code::NOTA => Err(error),
        _ => Ok(()),
    }
}

/// The store must forget before the log does. Recovery would otherwise find a branch that it has no
/// record of, and take a commit for damage.
fn forget_agreeing(session: &mut Session, xid: RawXid) -> Finish {
    forget(session, xid).map_or_else(|error| Finish::Again(error.to_string()), |()| Finish::Done)
}

fn unless_listed(session: &mut Session, xid: RawXid, error: XaError, gone: Finish) -> Finish {
    match session.lists(&xid) {
        Ok(false) => gone,
        Ok(true) => Finish::Again(format!("{error}, but the store still lists it as prepared")),
        Err(unlisted) => Finish::Again(format!("{error}, and then {unlisted}")),
    }
}
