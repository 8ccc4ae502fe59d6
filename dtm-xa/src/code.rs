//! XA's calls, flags and return codes.

use std::ffi::{c_int, c_long};
use std::fmt;

use dtm_core::AbortKind;

pub(crate) const TMNOFLAGS: c_long = 0;
pub(crate) const TMREGISTER: c_long = 0x1;
pub(crate) const TMNOMIGRATE: c_long = 0x2;
pub(crate) const TMUSEASYNC: c_long = 0x4;
pub(crate) const TMENDRSCAN: c_long = 0x0080_0000;
pub(crate) const TMSTARTRSCAN: c_long = 0x0100_0000;
pub(crate) const TMSUCCESS: c_long = 0x0400_0000;
pub(crate) const TMFAIL: c_long = 0x2000_0000;

/// What one of a switch's functions returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Code(pub c_int);

/// A switch's functions that take a branch's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verb {
    Start,
    End,
    Rollback,
    Prepare,
    Commit,
    Forget,
}

/// An XA call that did not succeed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{call}` returned {code}")]
pub struct XaError {
    call: &'static str,
    pub(crate) code: Code,
}

impl Code {
    pub const OK: Self = Self(0);
    pub const RDONLY: Self = Self(3);
    pub const HEURMIX: Self = Self(5);
    pub const HEURRB: Self = Self(6);
    pub const HEURCOM: Self = Self(7);
    pub const HEURHAZ: Self = Self(8);
    pub const RMERR: Self = Self(-3);
    pub const NOTA: Self = Self(-4);
    pub const RMFAIL: Self = Self(-7);

    /// Whether it is one of the `XA_RB` codes.
    pub fn is_rollback(self) -> bool {
        (100..=107).contains(&self.0)
    }

    /// Whether the store has ended the branch by itself, and remembers that until `xa_forget`.
    pub fn is_heuristic(self) -> bool {
        matches!(self, Self::HEURMIX | Self::HEURRB | Self::HEURCOM | Self::HEURHAZ)
    }

    /// Whether it says that the call was refused before it did anything.
    pub fn is_refusal(self) -> bool {
        matches!(self.0, 4 | -2 | -5 | -6)
    }

    pub fn abort_kind(self) -> AbortKind {
        match self.0 {
            101 | -7 => AbortKind::CommFail,
            102 | 107 => AbortKind::PartSerial,
            103 => AbortKind::Integrity,
            106 => AbortKind::PartTimeout,
            _ => AbortKind::Vetoed,
        }
    }

    fn words(self) -> Option<(&'static str, &'static str)> {
        Some(match self.0 {
            3 => ("XA_RDONLY", "the branch changed nothing"),
            4 => ("XA_RETRY", "the store cannot do it yet"),
            5 => ("XA_HEURMIX", "the store has committed a part and rolled back the rest"),
            6 => ("XA_HEURRB", "the store has rolled the branch back on its own"),
            7 => ("XA_HEURCOM", "the store has committed the branch on its own"),
            8 => ("XA_HEURHAZ", "the store may have ended the branch on its own, either way"),
            9 => ("XA_NOMIGRATE", "the branch cannot move to another thread"),
            100 => ("XA_RBROLLBACK", "the store rolls the branch back"),
            101 => ("XA_RBCOMMFAIL", "a connection failed"),
            102 => ("XA_RBDEADLOCK", "the branch was in a deadlock"),
            103 => ("XA_RBINTEGRITY", "an integrity constraint failed"),
            104 => ("XA_RBOTHER", "the store rolls the branch back for a reason of its own"),
            105 => ("XA_RBPROTO", "the store met a protocol error"),
            106 => ("XA_RBTIMEOUT", "the branch took too long"),
            107 => ("XA_RBTRANSIENT", "the work may succeed if it is run again"),
            -2 => ("XAER_ASYNC", "an asynchronous call is under way on this thread"),
            -3 => ("XAER_RMERR", "the store met an error; see its own log"),
            -4 => ("XAER_NOTA", "the store does not know the branch"),
            -5 => ("XAER_INVAL", "the store refuses an argument; check the open string"),
            -6 => ("XAER_PROTO", "the store does not expect the call now; see its own log"),
            -7 => ("XAER_RMFAIL", "the store is unavailable; check that it is up"),
            -8 => ("XAER_DUPID", "the store already has a branch with this id"),
            -9 => ("XAER_OUTSIDE", "the thread has local work open; end it in the set-up closure"),
            _ => return None,
        })
    }
}

impl Verb {
    pub fn name(self) -> &'static str {
        match self {
            Self::Start => "xa_start",
            Self::End => "xa_end",
            Self::Rollback => "xa_rollback",
            Self::Prepare => "xa_prepare",
            Self::Commit => "xa_commit",
            Self::Forget => "xa_forget",
        }
    }
}

impl XaError {
    /// The function, such as `xa_prepare`.
    pub fn call(&self) -> &'static str {
        self.call
    }

    /// What it returned, such as 102 for `XA_RBDEADLOCK`.
    pub fn code(&self) -> i32 {
        self.code.0
    }

    pub(crate) fn new(call: &'static str, code: Code) -> Self {
        Self { call, code }
    }

    /// Whether the store could not be opened, so that the call was never made.
    pub(crate) fn is_of_opening(&self) -> bool {
        self.call == "xa_open"
    }

    pub(crate) fn check(call: &'static str, code: Code) -> Result<(), Self> {
        if code == Code::OK { Ok(()) } else { Err(Self::new(call, code)) }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.words() {
            Some((name, meaning)) => write!(f, "{name}: {meaning}"),
            None => write!(f, "{}, which XA does not define for it", self.0),
        }
    }
}
