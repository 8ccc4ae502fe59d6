//! The names of transactions, branches, logs and participants, and the [`Xid`] that joins them.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use uuid::Uuid;

use crate::Error;

/// The length of `dtm1:TRANSACTION:LOG`.
const GLOBAL_LEN: usize = 5 + 32 + 1 + 24;
/// The length of the longest [`Xid`].
const XID_LEN: usize = GLOBAL_LEN + 1 + 16 + 1 + Name::MAX_LEN;

/// Identifies one transaction on every node and in every store. It is a version 7 UUID.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TxnId(pub(crate) Uuid);

/// Identifies one branch of a transaction. It is a version 4 UUID.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BranchId(pub(crate) Uuid);

/// Identifies a log, and so the node that owns it, across restarts. It is 96 random bits.
///
/// A node with no log has a new one at each start, whose first half is zero.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LogId(pub(crate) [u8; 12]);

/// The name of a resource manager or participant: 1 to 32 characters of `A-Za-z0-9._-`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct Name {
    bytes: [u8; Name::MAX_LEN],
    len: u8,
}

/// The id under which a store keeps one participant's share of a transaction.
///
/// Its text form is `dtm1:TRANSACTION:LOG:INCARNATION:PARTICIPANT`, at most 112 characters of
/// `A-Za-z0-9._:-`. The incarnation names one opening of the log, so that an older copy of the log
/// can tell that it knows too little to judge this work.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct Xid {
    pub(crate) txn: TxnId,
    pub(crate) log: LogId,
    pub(crate) incarnation: u64,
    pub(crate) participant: Name,
}

impl TxnId {
    /// When the transaction began, by the clock of the node that began it.
    pub fn began(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis((self.0.as_u128() >> 80) as u64)
    }

    pub(crate) fn as_u128(self) -> u128 {
        self.0.as_u128()
    }
}

macro_rules! as_bytes {
    ($type:ty, $len:literal, |$id:ident| $to:expr, |$bytes:ident| $from:expr) => {
        impl $type {
            /// The id's bytes, for storing or sending.
            pub fn to_bytes(self) -> [u8; $len] {
                let $id = self.0;
                $to
            }

            /// The id that [`Self::to_bytes`] gave these bytes for.
            pub fn from_bytes($bytes: [u8; $len]) -> Self {
                Self($from)
            }
        }
    };
}

as_bytes!(TxnId, 16, |id| id.into_bytes(), |bytes| Uuid::from_bytes(bytes));
as_bytes!(BranchId, 16, |id| id.into_bytes(), |bytes| Uuid::from_bytes(bytes));
as_bytes!(LogId, 12, |id| id, |bytes| bytes);

impl LogId {
    /// How the id of each node that has no log starts, as text.
    pub const WITHOUT_LOG: &str = "000000000000";

    pub(crate) fn from_bits(bits: u128) -> Self {
        let [_, _, _, _, low @ ..] = bits.to_be_bytes();
        Self(low)
    }

    fn to_bits(self) -> u128 {
        self.0.iter().fold(0, |bits, byte| bits << 8 | u128::from(*byte))
    }
}

impl Name {
    /// The longest name, in characters.
    pub const MAX_LEN: usize = 32;

    /// Checks `name`, and fails with [`Error::Invalid`] if it breaks the rule above.
    pub fn new(name: &str) -> Result<Self, Error> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        if name.is_empty() || name.len() > Self::MAX_LEN || !name.bytes().all(allowed) {
            return Err(Error::invalid("name", name, "use 1 to 32 characters of A-Za-z0-9._-"));
        }
        let mut bytes = [0; Self::MAX_LEN];
        bytes[..name.len()].copy_from_slice(name.as_bytes());
        Ok(Self { bytes, len: name.len() as u8 })
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.bytes[..usize::from(self.len)]).unwrap_or_default()
    }
}

impl Xid {
    /// The transaction.
    pub fn txn(&self) -> TxnId {
        self.txn
    }

    /// The log that issued this id. No other log may presume its outcome.
    pub fn log(&self) -> LogId {
        self.log
    }

    /// The participant.
    pub fn participant(&self) -> Name {
        self.participant
    }

    /// The opening of its log that issued it.
    pub fn incarnation(&self) -> u64 {
        self.incarnation
    }

    /// The text form as XA's global id and branch qualifier, each under 64 bytes.
    /// Joined by a colon, they parse as this id.
    pub fn xa_parts(&self) -> (String, String) {
        let text = self.to_string();
        (text[..GLOBAL_LEN].into(), text[GLOBAL_LEN + 1..].into())
    }
}

impl FromStr for Xid {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let mut parts = text.strip_prefix("dtm1:")?.splitn(4, ':');
            Some(Self {
                txn: TxnId(Uuid::from_u128(hex(parts.next()?, 32)?)),
                log: LogId::from_bits(hex(parts.next()?, 24)?),
                incarnation: hex(parts.next()?, 16)? as u64,
                participant: Name::new(parts.next()?).ok()?,
            })
        };
        let form = "the form is dtm1:TRANSACTION:LOG:INCARNATION:PARTICIPANT";
        parse().ok_or_else(|| Error::invalid("Xid", text, form))
    }
}

impl FromStr for TxnId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let invalid = |_| Error::invalid("transaction id", text, "give a whole UUID");
        Uuid::try_parse(text).map(Self).map_err(invalid)
    }
}

impl FromStr for BranchId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let invalid = |_| Error::invalid("branch id", text, "give a whole UUID");
        Uuid::try_parse(text).map(Self).map_err(invalid)
    }
}

impl FromStr for LogId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        hex(&text.to_ascii_lowercase(), 24)
            .map(Self::from_bits)
            .ok_or_else(|| Error::invalid("log id", text, "give 24 hexadecimal digits"))
    }
}

impl FromStr for Name {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::new(text)
    }
}

impl TryFrom<String> for Name {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        Self::new(&text)
    }
}

impl Serialize for Name {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl TryFrom<String> for Xid {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

impl Serialize for Xid {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl Serialize for LogId {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match serializer.is_human_readable() {
            true => serializer.collect_str(self),
            false => self.0.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for LogId {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match deserializer.is_human_readable() {
            true => String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom),
            false => Deserialize::deserialize(deserializer).map(Self),
        }
    }
}

impl AsRef<str> for Name {
    fn as_ref(&self) -> &str {
        self.as_str()
    }
}

impl PartialEq<&str> for Name {
    fn eq(&self, other: &&str) -> bool {
        self.as_str() == *other
    }
}

macro_rules! shown_as {
    ($type:ty, |$id:ident, $f:ident| $body:expr) => {
        impl fmt::Display for $type {
            fn fmt(&self, $f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let $id = self;
                $body
            }
        }

        impl fmt::Debug for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    };
}

shown_as!(TxnId, |id, f| write!(f, "{}", id.0));
shown_as!(BranchId, |id, f| write!(f, "{}", id.0));
shown_as!(LogId, |id, f| write!(f, "{:024x}", id.to_bits()));
shown_as!(Name, |name, f| f.pad(name.as_str()));
shown_as!(Xid, |xid, f| {
    // It goes into several statements of each commit. Written in one piece, it grows each only once.
    let mut text = SmallVec::<[u8; XID_LEN]>::from_slice(b"dtm1:");
    for number in [&xid.txn.to_bytes()[..], &xid.log.0, &xid.incarnation.to_be_bytes()] {
        let start = text.len();
        text.resize(start + 2 * number.len(), 0);
        hex::encode_to_slice(number, &mut text[start..]).map_err(|_| fmt::Error)?;
        text.push(b':');
    }
    text.extend_from_slice(xid.participant.as_str().as_bytes());
    f.write_str(std::str::from_utf8(&text).map_err(|_| fmt::Error)?)
});

/// Only the canonical spelling parses, so that an id printed again names the same work.
fn hex(text: &str, digits: usize) -> Option<u128> {
    let canonical = text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    (canonical && text.len() == digits).then(|| u128::from_str_radix(text, 16).ok())?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_xid_fits_every_store_and_parses_back() {
        let xid = Xid {
            txn: TxnId(Uuid::max()),
            log: LogId([0xab; 12]),
            incarnation: 7,
            participant: Name::new(&"n".repeat(32)).unwrap(),
        };
        let (global, branch) = xid.xa_parts();
        assert!(global.len() <= 64 && branch.len() <= 64);
        assert_eq!(xid.to_string().len(), 112);
        assert_eq!(xid.to_string().parse::<Xid>().unwrap(), xid);
        assert!(xid.to_string().replace("ab", "AB").parse::<Xid>().is_err());
        assert!(xid.to_string().replace("dtm1", "dtm2").parse::<Xid>().is_err());
    }

    #[test]
    fn names_outside_the_alphabet_are_refused() {
        for bad in ["", "a b", "a'b", "é", "a:b", &"n".repeat(33)] {
            assert!(Name::new(bad).unwrap_err().to_string().contains("1 to 32"), "{bad}");
        }
    }
}
