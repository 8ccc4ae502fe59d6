//! Telling a store the outcome of a branch, and what each of its answers means.

use std::collections::BTreeSet;

use crate::XaError;
use crate::code::{Code, TMNOFLAGS, Verb};
use crate::connection::Connection;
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

/// What the process knows of the outcomes that it is sending to one store.
#[derive(Default)]
pub(crate) struct Outcomes {
    /// A call for each of these is under way on some thread.
    in_flight: BTreeSet<RawXid>,
    /// Every commit of each of these has failed in a way that rules out its success.
    uncommitted: BTreeSet<RawXid>,
}

/// Commits a branch that is prepared. `is_first` says that no commit can have reached it before.
pub(crate) fn commit(connection: &mut Connection, xid: RawXid, is_first: bool) -> Finish {
    alone(connection, xid, |connection| {
        let was_uncommitted =
            connection.target.outcomes.lock().uncommitted.remove(&xid) || is_first;
        let Err(error) = connection.call(Verb::Commit, xid, TMNOFLAGS) else { return Finish::Done };
        let says_rolled_back = error.code == Code::RMERR || error.code.is_rollback();
        let did_nothing =
            error.code == Code::NOTA || error.code.is_refusal() || error.is_of_opening();
        let is_uncommitted = says_rolled_back || was_uncommitted && did_nothing;
        let gone = if is_uncommitted { Finish::Contradicted(error) } else { Finish::Missing };
        let finish = match error.code {
            Code::HEURCOM => forget_agreeing(connection, xid),
            code if code.is_heuristic() => Finish::Heuristic(error),
            // Stores also give `XAER_RMERR` for passing faults, so the list has the last word.
            code if code == Code::NOTA || says_rolled_back => {
                unless_listed(connection, xid, error, gone)
            }
            _ => Finish::Again(error.to_string()),
        };
        if is_uncommitted && !finish.is_final() {
            connection.target.outcomes.lock().uncommitted.insert(xid);
        }
        finish
    })
}

/// Rolls back a branch that no thread is working in.
pub(crate) fn roll_back(connection: &mut Connection, xid: RawXid) -> Finish {
    alone(connection, xid, |connection| {
        let Err(error) = connection.call(Verb::Rollback, xid, TMNOFLAGS) else {
            return Finish::Done;
        };
        match error.code {
            Code::HEURRB => forget_agreeing(connection, xid),
            Code::NOTA => unless_listed(connection, xid, error, Finish::Missing),
            code if code.is_rollback() => Finish::Done,
            code if code.is_heuristic() => Finish::Heuristic(error),
            _ => Finish::Again(error.to_string()),
        }
    })
}

pub(crate) fn forget(connection: &mut Connection, xid: RawXid) -> Result<(), XaError> {
    match connection.call(Verb::Forget, xid, TMNOFLAGS) {
        Err(error) if error.code != Code::NOTA => Err(error),
        _ => Ok(()),
    }
}

/// The store must forget before the log does. Recovery would otherwise find a branch that it has no
/// record of, and take a commit for damage.
fn forget_agreeing(connection: &mut Connection, xid: RawXid) -> Finish {
    forget(connection, xid).map_or_else(|error| Finish::Again(error.to_string()), |()| Finish::Done)
}

fn unless_listed(connection: &mut Connection, xid: RawXid, error: XaError, gone: Finish) -> Finish {
    match connection.lists(&xid) {
        Ok(false) => gone,
        Ok(true) => Finish::Again(format!("{error}, but the store still lists it as prepared")),
        Err(unlisted) => Finish::Again(format!("{error}, and then {unlisted}")),
    }
}

/// A call that has timed out still runs, and a second one would only take up another thread.
fn alone(
    connection: &mut Connection,
    xid: RawXid,
    tell: impl FnOnce(&mut Connection) -> Finish,
) -> Finish {
    if !connection.target.outcomes.lock().in_flight.insert(xid) {
        return Finish::Again("an earlier call for this branch has not returned yet".into());
    }
    let finish = tell(connection);
    connection.target.outcomes.lock().in_flight.remove(&xid);
    finish
}
