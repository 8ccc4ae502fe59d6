//! A party's reply as the machine takes it, with the details that the driver keeps beside it.

use crate::driver::details::Details;
use crate::manager::{Ack, MAX_PAYLOAD, OnePhase, Vote};
use crate::protocol::{Call, OutcomeKind, Reply};
use crate::{AbortKind, AbortReason, BoxError};

#[derive(Debug)]
pub(crate) struct DetailedReply {
    pub reply: Reply,
    pub details: Details,
}

impl DetailedReply {
    pub fn veto(reason: AbortReason) -> Self {
        Self { reply: Reply::Veto, details: Details::of_reason(Some(reason)) }
    }

    pub fn forgotten() -> Self {
        Self::veto(Self::forgotten_reason())
    }

    /// The node's reply to a call that was under way when its manager was forgotten.
    pub fn cut_off(call: Call) -> Self {
        let why = "its manager was forgotten during the call";
        match call {
            Call::Prepare => Self::forgotten(),
            // The commit may have landed, so only `verify` can say how it ended.
            Call::OnePhase | Call::Verify => Self::failed(why),
            Call::Finish(OutcomeKind::Commit) => Self::with_error(Reply::CutOff, why),
            Call::Finish(OutcomeKind::Abort | OutcomeKind::Lost) => Reply::Forget.into(),
        }
    }

    pub fn forgotten_reason() -> AbortReason {
        AbortReason::because(AbortKind::SegFail, "its manager was forgotten")
    }

    /// The reply to `commit`. `is_awaited` is asked only if the manager is not done.
    pub fn to_commit(ack: Ack, is_awaited: impl FnOnce() -> bool) -> Self {
        match ack {
            Ack::Remember(error) if !is_awaited() => Self::with_error(Reply::Later, error),
            ack => ack.into(),
        }
    }

    pub fn failed(error: impl Into<BoxError>) -> Self {
        Self::with_error(Reply::Failed, error)
    }

    pub fn with_error(reply: Reply, error: impl Into<BoxError>) -> Self {
        Self { reply, details: Details::of_error(error) }
    }

    fn with_payload(reply: Reply, payload: Vec<u8>) -> Self {
        if payload.len() > MAX_PAYLOAD {
            let why = format!(
                "its payload of {} bytes is over the limit of {MAX_PAYLOAD}; split the work",
                payload.len()
            );
            return Self::veto(AbortReason::because(AbortKind::Vetoed, why));
        }
        Self { reply, details: Details::of_payload(payload.into()) }
    }
}

impl From<Reply> for DetailedReply {
    fn from(reply: Reply) -> Self {
        Self { reply, details: Details::default() }
    }
}

impl From<Vote> for DetailedReply {
    fn from(vote: Vote) -> Self {
        match vote {
            Vote::Prepared => Reply::Prepared.into(),
            Vote::PreparedWith(receipt) => Self::with_payload(Reply::Prepared, receipt),
            Vote::Staged(payload) => Self::with_payload(Reply::Staged, payload),
            Vote::Listening => Reply::Listening.into(),
            Vote::ReadOnly => Reply::ReadOnly.into(),
            Vote::Decides => Reply::Decides.into(),
            Vote::Veto(reason) => Self::veto(reason),
        }
    }
}

impl From<OnePhase> for DetailedReply {
    fn from(reply: OnePhase) -> Self {
        match reply {
            OnePhase::Committed => Reply::Committed.into(),
            OnePhase::Prepared => Reply::Prepared.into(),
            OnePhase::Veto(reason) => Self::veto(reason),
            OnePhase::Unknown(error) => Self::failed(error),
            OnePhase::Unknowable => Reply::Unknowable.into(),
            OnePhase::Declined => Reply::Declined.into(),
        }
    }
}

impl From<Ack> for DetailedReply {
    fn from(ack: Ack) -> Self {
        match ack {
            Ack::Forget => Reply::Forget.into(),
            Ack::Remember(error) => Self::with_error(Reply::Remember, error),
            Ack::Missing => Self::with_error(
                Reply::Missing,
                "its prepared work vanished before the commit reached it",
            ),
            Ack::Damaged(error) => Self::with_error(Reply::Damaged, error),
        }
    }
}
