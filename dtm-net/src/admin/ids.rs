//! Finding the transaction that an operator means.

use std::collections::BTreeSet;

use dtm_core::{FullText, Node, TxnId, Xid};

pub use crate::bearer::Refusal;

/// Why a request was not carried out.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// Nothing has that id.
    #[error("{0}")]
    NotFound(String),
    /// A database that had to be asked gave no answer.
    #[error("{0}")]
    Unanswered(String),
    /// Anything else.
    #[error("{0}")]
    Refused(String),
}

impl From<dtm_core::Error> for Failure {
    fn from(error: dtm_core::Error) -> Self {
        Self::Refused(error.full_text())
    }
}

/// The one unfinished, damaged or stranded transaction whose id starts as `text` does.
pub fn find(node: &Node, text: &str) -> Result<TxnId, Failure> {
    let shown: String = text.chars().take(150).collect();
    let Some(start) = digits(text) else {
        return Err(Failure::Refused(format!(
            "{shown:?} is not an id; give a transaction's id, its start, or a store's Xid"
        )));
    };
    let unfinished = node.unfinished().into_iter().map(|txn| txn.id);
    let known = unfinished
        .chain(node.damage().into_iter().map(|it| it.txn))
        .chain(stranded(node).into_iter().map(|xid| xid.txn()));
    let found: BTreeSet<_> =
        known.filter(|id| hex::encode(id.to_bytes()).starts_with(&start)).collect();
    match (found.first(), found.len()) {
        (Some(id), 1) => Ok(*id),
        (None, _) => Err(Failure::NotFound(format!(
            "no unfinished transaction matches {shown:?}; if a store still holds it, see `dtm doctor`"
        ))),
        (Some(id), count) => Err(Failure::Refused(format!(
            "{count} transactions match {shown:?}, such as {id}; give more of the id"
        ))),
    }
}

/// The prepared work that the latest recovery passes found, and would not judge.
pub fn stranded(node: &Node) -> BTreeSet<Xid> {
    node.recovery_reports()
        .into_iter()
        .flat_map(|it| [it.unknown, it.undecided, it.other_logs])
        .flatten()
        .collect()
}

/// The hexadecimal digits of the transaction's id, in whichever way it was pasted.
fn digits(text: &str) -> Option<String> {
    let mut text = text.trim().to_ascii_lowercase();
    // MariaDB's `XA RECOVER` can show an id as the hexadecimal of its text.
    let encoded = text
        .find("64746d313a")
        .and_then(|at| text[at..].get(..74))
        .and_then(|it| hex::decode(it).ok());
    if let Some(decoded) = encoded {
        text = String::from_utf8(decoded).ok()?;
    }
    if let Some(whole) = whole_id(&text).filter(|_| !text.contains("dtm1:")) {
        return Some(whole.replace('-', ""));
    }
    let text = text.trim_start_matches("txn=");
    let id = text.split_once("dtm1:").map_or(text.trim_start_matches("urn:uuid:"), |(_, rest)| {
        rest.split(':').next().unwrap_or(rest)
    });
    let digits = id.trim_matches(|it| "\"'`{},.;".contains(it)).replace('-', "");
    (!digits.is_empty() && digits.len() <= 32 && digits.bytes().all(|it| it.is_ascii_hexdigit()))
        .then_some(digits)
}

/// The first id with hyphens in a piece of a log line, such as `transaction{txn=…}:`.
fn whole_id(text: &str) -> Option<&str> {
    const LEN: usize = 36;
    let mut pieces = (0..text.len()).filter_map(|start| text.get(start..start + LEN));
    pieces.find(|piece| piece.parse::<TxnId>().is_ok())
}
