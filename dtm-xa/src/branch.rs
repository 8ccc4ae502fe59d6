//! One branch, as its own thread sees it.
//!
//! A caller may be cancelled while its step runs here. So each step may be repeated, and then gives
//! what the first one found.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use dtm_core::rm::{OnePhase, Vote};
use dtm_core::{AbortKind, AbortReason, BoxError};

use crate::XaError;
use crate::code::{Code, TMFAIL, TMNOFLAGS, TMONEPHASE, TMSUCCESS, Verb};
use crate::connection::Connection;
use crate::outcomes::{self, Finish};
use crate::registration::{self, Offer};
use crate::xid::RawXid;

pub(crate) struct Branch<'s> {
    pub connection: &'s mut Connection,
    xid: RawXid,
    phase: Phase,
    /// Why it can only roll back.
    failure: Option<AbortReason>,
    /// How its one-phase commit ended.
    decision: Option<Decision>,
    has_sent_commit: bool,
    /// `xa_end` has failed, so the thread may still be in the branch.
    may_be_working: bool,
    /// The store has committed it on its own, and has not forgotten that yet.
    pub awaits_forget: bool,
}

#[derive(Debug)]
enum Phase {
    /// The store has not heard of it.
    Unstarted,
    /// The thread's work belongs to it.
    Working,
    /// The store has it, unprepared, and it takes no more work.
    Idle,
    /// The store has been asked to prepare it, or to commit it.
    Offered,
    Finished(Finish),
}

#[derive(Clone)]
enum Decision {
    Committed,
    RolledBack(AbortReason),
    Unknowable,
}

impl<'s> Branch<'s> {
    pub fn new(connection: &'s mut Connection, xid: RawXid) -> Self {
        Self {
            connection,
            xid,
            phase: Phase::Unstarted,
            failure: None,
            decision: None,
            has_sent_commit: false,
            may_be_working: false,
            awaits_forget: false,
        }
    }

    /// Runs the application's closure in the branch. After a failure it can only roll back.
    pub fn work<T>(&mut self, work: impl FnOnce(&mut dyn Any) -> T) -> Result<T, AbortReason> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        let worked = catch_unwind(AssertUnwindSafe(|| {
            self.start()?;
            Ok(work(self.connection.context()?))
        }));
        if registration::replace(Offer::Nothing) == Offer::Taken {
            self.phase = Phase::Working;
        }
        let worked = worked.unwrap_or_else(|panic| Err(panic_message(&*panic).into()));
        worked.map_err(|error| self.failure.insert(reason(error)).clone())
    }

    pub fn prepare(&mut self) -> Vote {
        if let Err(reason) = self.end_work() {
            return Vote::Veto(reason);
        } else if matches!(self.phase, Phase::Unstarted) {
            return Vote::ReadOnly;
        }
        self.phase = Phase::Offered;
        let Err(error) = self.connection.call(Verb::Prepare, self.xid, TMNOFLAGS) else {
            return Vote::Prepared;
        };
        if error.code == Code::RDONLY || error.code.is_rollback() {
            self.phase = Phase::Finished(Finish::Done);
        }
        match error.code {
            Code::RDONLY => Vote::ReadOnly,
            _ => Vote::Veto(reason(error.into())),
        }
    }

    pub fn commit_one_phase(&mut self) -> OnePhase {
        if self.decision.is_none() {
            self.decision = Some(match self.end_work() {
                Ok(()) if matches!(self.phase, Phase::Unstarted) => Decision::Committed,
                Ok(()) => self.decide(),
                Err(reason) => Decision::RolledBack(reason),
            });
        }
        self.verify()
    }

    /// How the one-phase commit ended. If that never reached this thread, it now never will.
    pub fn verify(&mut self) -> OnePhase {
        let never_sent =
            || Decision::RolledBack(reason("its commit never reached the store".into()));
        match self.decision.get_or_insert_with(never_sent).clone() {
            Decision::Committed => OnePhase::Committed,
            Decision::Unknowable => OnePhase::Unknowable,
            Decision::RolledBack(reason) => {
                // No abort follows a veto. If this fails, the end of the lease tries again.
                self.roll_back();
                OnePhase::Veto(reason)
            }
        }
    }

    pub fn commit(&mut self) -> Finish {
        let is_first = !std::mem::replace(&mut self.has_sent_commit, true);
        self.finish(|connection, xid| outcomes::commit(connection, xid, is_first))
    }

    pub fn roll_back(&mut self) -> Finish {
        let _ = self.end_work();
        if matches!(self.phase, Phase::Unstarted) {
            return Finish::Done;
        }
        let finish = self.finish(outcomes::roll_back);
        if !finish.is_final() && self.may_be_working {
            // What the closure has left open may be in the way, and goes with the handles.
            self.connection.drop_context();
            let _ = self.connection.call(Verb::End, self.xid, TMFAIL);
        }
        finish
    }

    /// Leaves the thread fit for another branch. What may be prepared is left to recovery.
    pub fn leave(mut self) {
        let is_unprepared = matches!(self.phase, Phase::Working | Phase::Idle);
        let is_stuck = is_unprepared && !self.roll_back().is_final();
        if is_stuck || self.failure.is_some() {
            self.connection.close();
        }
    }

    fn start(&mut self) -> Result<(), BoxError> {
        match self.phase {
            Phase::Unstarted => {}
            Phase::Working => return Ok(()),
            _ => return Err("the branch takes no more work".into()),
        }
        self.connection.context()?;
        let target = &self.connection.target;
        if target.switch.is_dynamic() {
            registration::replace(Offer::Branch { rmid: target.rmid, xid: self.xid });
            return Ok(());
        }
        let mut started = self.connection.call(Verb::Start, self.xid, TMNOFLAGS);
        if started.is_err_and(|error| error.code == Code::RMFAIL) {
            // The connection died while it was idle.
            self.connection.context()?;
            started = self.connection.call(Verb::Start, self.xid, TMNOFLAGS);
        }
        match started {
            Ok(()) => self.phase = Phase::Working,
            Err(error) if error.code.is_rollback() => self.phase = Phase::Idle,
            Err(_) => {}
        }
        Ok(started?)
    }

    /// Takes the thread out of the branch. It fails if the branch can only roll back.
    fn end_work(&mut self) -> Result<(), AbortReason> {
        if matches!(self.phase, Phase::Working) {
            self.phase = Phase::Idle;
            if let Err(error) = self.connection.call(Verb::End, self.xid, TMSUCCESS) {
                self.may_be_working = true;
                self.failure.get_or_insert_with(|| reason(error.into()));
            }
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    fn decide(&mut self) -> Decision {
        self.phase = Phase::Offered;
        let Err(error) = self.connection.call(Verb::Commit, self.xid, TMONEPHASE) else {
            return Decision::Committed;
        };
        let rolled_back = Decision::RolledBack(reason(error.into()));
        match error.code {
            Code::HEURCOM => {
                self.awaits_forget = outcomes::forget(self.connection, self.xid).is_err();
                Decision::Committed
            }
            // The rollback that follows finds the same code, and forgets it.
            Code::HEURRB => rolled_back,
            // XA says that this means a rollback, but stores also give it for other faults.
            Code::RMERR if matches!(self.roll_back(), Finish::Done) => rolled_back,
            code if code.is_refusal() || error.is_of_opening() => {
                self.phase = Phase::Idle;
                rolled_back
            }
            code if code.is_rollback() || code == Code::NOTA => {
                self.phase = Phase::Finished(Finish::Done);
                rolled_back
            }
            // The store lists a mixed outcome, and recovery then records the damage.
            _ => {
                tracing::error!(xid = self.xid.to_text(), %error, "a one-phase commit has no sure outcome");
                Decision::Unknowable
            }
        }
    }

    fn finish(&mut self, tell: impl FnOnce(&mut Connection, RawXid) -> Finish) -> Finish {
        if let Phase::Finished(finish) = &self.phase {
            return finish.clone();
        }
        let finish = tell(self.connection, self.xid);
        if finish.is_final() {
            self.phase = Phase::Finished(finish.clone());
        }
        finish
    }
}

fn reason(error: BoxError) -> AbortReason {
    let kind = error.downcast_ref::<XaError>().map_or(AbortKind::Vetoed, |it| it.code.abort_kind());
    AbortReason::new(kind).with_source(error)
}

fn panic_message(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
    format!("its closure panicked: {}", text.unwrap_or("with no message"))
}
