//! The node's messages as protocol buffers, and back. What is malformed decodes to `None`.

use std::error::Error as _;
use std::time::Duration;

use dtm_core::internal::link::Peer;
use dtm_core::internal::link::{Access, Envelope, Grant, LinkReply, Message, SessionId};
use dtm_core::internal::link::{AskReply, OutcomeKind, PrepareReply};
use dtm_core::{AbortKind, AbortReason, BranchId, FullText, Isolation, LogId, TxnId};
use prost::Message as _;
use proto::envelope::Message as Sent;
use proto::response::Response as Received;
use proto::{Empty, Word};

/// The generated types.
#[allow(missing_docs)]
pub mod proto {
    tonic::include_proto!("dtm.link.v1");
}

/// The most characters of an error that travel.
const MAX_TEXT: usize = 2_000;

const OUTCOMES: [(OutcomeKind, Word); 3] = [
    (OutcomeKind::Commit, Word::Commit),
    (OutcomeKind::Abort, Word::Abort),
    (OutcomeKind::Lost, Word::Lost),
];
const ASK_REPLIES: [(AskReply, Word); 5] = [
    (AskReply::Known(OutcomeKind::Commit), Word::Commit),
    (AskReply::Known(OutcomeKind::Abort), Word::Abort),
    (AskReply::Known(OutcomeKind::Lost), Word::Lost),
    (AskReply::Pending, Word::Pending),
    (AskReply::NoRecord, Word::NoRecord),
];
const PREPARE_REPLIES: [(PrepareReply, Word); 4] = [
    (PrepareReply::Prepared, Word::Prepared),
    (PrepareReply::Listening, Word::Listening),
    (PrepareReply::ReadOnly, Word::ReadOnly),
    (PrepareReply::Veto, Word::Veto),
];

pub(super) fn encode_request(mail: Envelope) -> Vec<u8> {
    let id = |branch: BranchId| branch.to_bytes().to_vec();
    let ids = |branches: Vec<BranchId>| branches.into_iter().map(id).collect();
    let (txn, message) = match mail.message {
        Message::Hello => (None, Sent::Hello(Empty {})),
        Message::Start { txn, branch, claim } => {
            (Some(txn), Sent::Start(proto::Start { branch: id(branch), claim }))
        }
        Message::Hold { txn, branch, hops } => {
            (Some(txn), Sent::Hold(proto::Hold { branch: id(branch), hops }))
        }
        Message::Ask { txn, witness, released, aborted } => {
            let (witness, aborted) = (witness.map(id), aborted.map(encode_reason));
            (Some(txn), Sent::Ask(proto::Ask { witness, released: ids(released), aborted }))
        }
        Message::Prepare { txn, branches } => {
            (Some(txn), Sent::Prepare(proto::Prepare { branches: ids(branches) }))
        }
        Message::Finish { txn, verdict, reason } => {
            let (verdict, reason) = (word(&OUTCOMES, verdict), reason.map(encode_reason));
            (Some(txn), Sent::Finish(proto::Finish { verdict, reason }))
        }
        Message::Sessions { txn, asked } => {
            let asked = asked.iter().map(|log| log.to_bytes().into()).collect();
            (Some(txn), Sent::Sessions(proto::SessionsQuestion { asked }))
        }
    };
    let envelope = proto::Envelope {
        from: Some(encode_peer(mail.from)),
        address: mail.address,
        name: mail.name.map(|name| name.to_string()),
        to: mail.to.map(encode_peer),
        txn: txn.map(|txn| txn.to_bytes().into()).unwrap_or_default(),
        message: Some(message),
    };
    envelope.encode_to_vec()
}

pub(super) fn decode_request(bytes: &[u8]) -> Option<Envelope> {
    let proto::Envelope { from, address, name, to, txn, message } =
        proto::Envelope::decode(bytes).ok()?;
    let id = |bytes: Vec<u8>| bytes.try_into().ok().map(BranchId::from_bytes);
    let ids = |all: Vec<Vec<u8>>| all.into_iter().map(id).collect::<Option<_>>();
    let txn = txn.try_into().ok().map(TxnId::from_bytes);
    let to = to.and_then(decode_peer);
    let message = match message? {
        Sent::Hello(_) => Message::Hello,
        _ if to.is_none() => return None,
        Sent::Start(it) => Message::Start { txn: txn?, branch: id(it.branch)?, claim: it.claim },
        Sent::Hold(it) => Message::Hold { txn: txn?, branch: id(it.branch)?, hops: it.hops },
        Sent::Ask(it) => Message::Ask {
            txn: txn?,
            witness: it.witness.map_or(Some(None), |witness| id(witness).map(Some))?,
            released: ids(it.released)?,
            aborted: it.aborted.map(decode_reason),
        },
        Sent::Prepare(it) => Message::Prepare { txn: txn?, branches: ids(it.branches)? },
        Sent::Finish(it) => Message::Finish {
            txn: txn?,
            verdict: meaning(&OUTCOMES, it.verdict)?,
            reason: it.reason.map(decode_reason),
        },
        Sent::Sessions(it) => {
            let log = |bytes: Vec<u8>| bytes.try_into().ok().map(LogId::from_bytes);
            Message::Sessions {
                txn: txn?,
                asked: it.asked.into_iter().map(log).collect::<Option<_>>()?,
            }
        }
    };
    let name = name.and_then(|name| name.parse().ok());
    Some(Envelope { from: decode_peer(from?)?, address, name, to, message })
}

pub(super) fn encode_reply(response: LinkReply) -> Vec<u8> {
    let (response, reason) = match response {
        LinkReply::Here(peer) => (Received::Here(encode_peer(peer)), None),
        LinkReply::Started(grant) => (Received::Started(encode_grant(grant)), None),
        LinkReply::ToAsk(answer, reason) => (Received::Answer(word(&ASK_REPLIES, answer)), reason),
        LinkReply::ToPrepare(prepare_reply, reason) => {
            (Received::Ballot(word(&PREPARE_REPLIES, prepare_reply)), reason)
        }
        LinkReply::Sessions(all) => {
            let encode = |SessionId { server, number }| proto::SessionId { server, number };
            let sessions = all.into_iter().map(encode).collect();
            (Received::Sessions(proto::Sessions { sessions }), None)
        }
        LinkReply::Done => (Received::Done(Empty {}), None),
        LinkReply::Damaged(text) => (Received::Damaged(clip(text)), None),
        LinkReply::Pending(text) => (Received::Pending(clip(text)), None),
        LinkReply::Aborted(reason) => (Received::Aborted(Empty {}), Some(reason)),
        other @ LinkReply::OtherNode(_) => {
            (Received::Refused(other.into_error().full_text()), None)
        }
        LinkReply::Refused(text) => (Received::Refused(clip(text)), None),
    };
    proto::Response { response: Some(response), reason: reason.map(encode_reason) }.encode_to_vec()
}

pub(super) fn decode_reply(bytes: &[u8]) -> Option<LinkReply> {
    let proto::Response { response, reason } = proto::Response::decode(bytes).ok()?;
    let reason = reason.map(decode_reason);
    Some(match response? {
        Received::Here(peer) => LinkReply::Here(decode_peer(peer)?),
        Received::Started(grant) => LinkReply::Started(decode_grant(grant)),
        Received::Answer(word) => LinkReply::ToAsk(meaning(&ASK_REPLIES, word)?, reason),
        Received::Ballot(word) => LinkReply::ToPrepare(meaning(&PREPARE_REPLIES, word)?, reason),
        Received::Sessions(all) => {
            let decode = |proto::SessionId { server, number }| SessionId { server, number };
            LinkReply::Sessions(all.sessions.into_iter().map(decode).collect())
        }
        Received::Done(_) => LinkReply::Done,
        Received::Damaged(text) => LinkReply::Damaged(clip(text)),
        Received::Pending(text) => LinkReply::Pending(clip(text)),
        Received::Aborted(_) => LinkReply::Aborted(reason?),
        Received::Refused(text) => LinkReply::from_refusal(clip(text)),
    })
}

fn encode_peer(peer: Peer) -> proto::Peer {
    proto::Peer { log: peer.log.to_bytes().into(), incarnation: peer.incarnation }
}

fn decode_peer(peer: proto::Peer) -> Option<Peer> {
    Some(Peer { log: LogId::from_bytes(peer.log.try_into().ok()?), incarnation: peer.incarnation })
}

fn encode_reason(reason: AbortReason) -> proto::Reason {
    proto::Reason {
        kind: reason.kind().as_str().into(),
        retryable: reason.is_retryable(),
        participant: reason.participant().map(Into::into),
        detail: reason.source().map(|source| clip(source.full_text())),
    }
}

fn decode_reason(sent: proto::Reason) -> AbortReason {
    let kind = AbortKind::ALL.iter().find(|kind| kind.as_str() == sent.kind);
    let mut reason = AbortReason::new(*kind.unwrap_or(&AbortKind::Unknown));
    if let Some(participant) = sent.participant.and_then(|name| name.parse().ok()) {
        reason = reason.with_participant(participant);
    }
    if let Some(detail) = sent.detail {
        reason = reason.with_source(clip(detail));
    }
    reason.with_retryable(sent.retryable)
}

fn word<T: PartialEq>(table: &[(T, Word)], meaning: T) -> i32 {
    table.iter().find(|(known, _)| *known == meaning).map_or(Word::Unspecified, |it| it.1).into()
}

fn meaning<T: Copy>(table: &[(T, Word)], word: i32) -> Option<T> {
    table.iter().find(|(_, known)| i32::from(*known) == word).map(|it| it.0)
}

fn clip(text: String) -> String {
    text.chars().take(MAX_TEXT).collect()
}

fn encode_grant(Grant { time_left, class, trace_parent, depth, access }: Grant) -> proto::Grant {
    let isolation = access.isolation.map(|level| match level {
        Isolation::ReadUncommitted => 1,
        Isolation::ReadCommitted => 2,
        Isolation::RepeatableRead => 3,
        _ => 4,
    });
    let micros_left = time_left.map(|left| left.as_micros() as u64);
    proto::Grant { micros_left, class, trace_parent, depth, isolation, read_only: access.read_only }
}

fn decode_grant(grant: proto::Grant) -> Grant {
    let proto::Grant { micros_left, class, trace_parent, depth, isolation, read_only } = grant;
    let isolation = isolation.map(|level| match level {
        1 => Isolation::ReadUncommitted,
        2 => Isolation::ReadCommitted,
        3 => Isolation::RepeatableRead,
        _ => Isolation::Serializable,
    });
    let time_left = micros_left.map(Duration::from_micros);
    Grant { time_left, class, trace_parent, depth, access: Access { isolation, read_only } }
}
