//! One branch, as its own thread sees it.
//!
//! A caller may be cancelled while its step runs here. So each step may be repeated, and then gives
//! what the first one found.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use dtm_core::rm::Vote;
use dtm_core::{AbortKind, AbortReason, BoxError};

use crate::XaError;
use crate::code::{Code, TMFAIL, TMNOFLAGS, TMSUCCESS, Verb};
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
    has_sent_commit: bool,
    /// `xa_end` has failed, so the thread may still be in the branch.
    may_be_working: bool,
}

#[derive(Debug)]
enum Phase {
    /// The store has not heard of it.
    Unstarted,
    /// The thread's work belongs to it.
    Working,
    /// The store has it, unprepared, and it takes no more work.
    Idle,
    /// The store has been asked to prepare it.
    Offered,
    Finished(Finish),
}

impl<'s> Branch<'s> {
    pub fn new(connection: &'s mut Connection, xid: RawXid) -> Self {
        Self {
            connection,
            xid,
            phase: Phase::Unstarted,
            failure: None,
            has_sent_commit: false,
            may_be_working: false,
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
