//! XA's ids, flags and return codes, as they travel.

use dtm_core::{AbortKind, AbortReason, FullText};
use serde::{Deserialize, Serialize};

pub(super) const TMJOIN: u32 = 0x0020_0000;
pub(super) const TMSUSPEND: u32 = 0x0200_0000;
pub(super) const TMSUCCESS: u32 = 0x0400_0000;
pub(super) const TMRESUME: u32 = 0x0800_0000;
pub(super) const TMFAIL: u32 = 0x2000_0000;

/// Starts the foreign id of every XA transaction. With the layout below, it is a stored format.
const PREFIX: &[u8] = b"xa1";
const MAX_PART: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[allow(non_camel_case_types, reason = "they are the standard's names")]
pub(super) enum Code {
    XA_OK = 0,
    XA_RDONLY = 3,
    XA_HEURMIX = 5,
    XA_HEURRB = 6,
    XA_HEURCOM = 7,
    XA_HEURHAZ = 8,
    XA_RBROLLBACK = 100,
    XA_RBCOMMFAIL = 101,
    XA_RBDEADLOCK = 102,
    XA_RBINTEGRITY = 103,
    XA_RBOTHER = 104,
    XA_RBPROTO = 105,
    XA_RBTIMEOUT = 106,
    XAER_RMERR = -3,
    XAER_NOTA = -4,
    XAER_INVAL = -5,
    XAER_PROTO = -6,
    XAER_RMFAIL = -7,
    XAER_DUPID = -8,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Xid {
    format_id: i32,
    #[serde(with = "hex")]
    gtrid: Vec<u8>,
    #[serde(with = "hex")]
    bqual: Vec<u8>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Request {
    pub xid: Option<Xid>,
    pub flags: u32,
    pub timeout_seconds: u32,
    pub one_phase: bool,
    pub unused_tokens: Vec<dtm_core::BranchToken>,
}

#[derive(Serialize)]
pub(super) struct Reply {
    code: i32,
    pub name: Code,
    #[serde(skip_serializing_if = "String::is_empty")]
    message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub xids: Option<Vec<Xid>>,
}

impl Xid {
    pub fn to_foreign_id(&self) -> Option<Vec<u8>> {
        let Self { format_id, gtrid, bqual } = self;
        let valid =
            *format_id != -1 && (1..=MAX_PART).contains(&gtrid.len()) && bqual.len() <= MAX_PART;
        valid.then(|| {
            [PREFIX, &format_id.to_be_bytes(), &[gtrid.len() as u8], gtrid, bqual].concat()
        })
    }

    pub fn from_foreign_id(id: &[u8]) -> Option<Self> {
        let ([a, b, c, d, split], parts) = id.strip_prefix(PREFIX)?.split_first_chunk()?;
        let (gtrid, bqual) = parts.split_at_checked((*split).into())?;
        Some(Self {
            format_id: i32::from_be_bytes([*a, *b, *c, *d]),
            gtrid: gtrid.into(),
            bqual: bqual.into(),
        })
    }
}

impl Reply {
    pub fn new(name: Code, message: impl ToString) -> Self {
        let message = message.to_string().chars().take(2_000).collect();
        Self { code: name as i32, name, message, token: None, xids: None }
    }

    pub fn ok() -> Self {
        Self::new(Code::XA_OK, "")
    }
}

impl From<AbortReason> for Reply {
    fn from(reason: AbortReason) -> Self {
        let code = match reason.kind() {
            AbortKind::Aborted | AbortKind::Vetoed | AbortKind::Unknown => Code::XA_RBROLLBACK,
            AbortKind::CommFail => Code::XA_RBCOMMFAIL,
            AbortKind::PartSerial | AbortKind::Serialization => Code::XA_RBDEADLOCK,
            AbortKind::Integrity => Code::XA_RBINTEGRITY,
            AbortKind::OrphanBranch | AbortKind::SyncFail => Code::XA_RBPROTO,
            AbortKind::Timeout | AbortKind::PartTimeout => Code::XA_RBTIMEOUT,
            _ => Code::XA_RBOTHER,
        };
        Self::new(code, reason.full_text())
    }
}

/// Anything else is `XAER_RMFAIL`, after which a coordinator tries again. It would take
/// `XAER_RMERR` from a commit to mean that the work was rolled back.
impl From<dtm_core::Error> for Reply {
    fn from(error: dtm_core::Error) -> Self {
        match error {
            dtm_core::Error::Aborted(reason) => reason.into(),
            dtm_core::Error::Ended(_) => Self::new(Code::XAER_PROTO, error.full_text()),
            dtm_core::Error::Limit(_) => Self::new(Code::XAER_RMERR, error.full_text()),
            _ => Self::new(Code::XAER_RMFAIL, error.full_text()),
        }
    }
}
