//! An [`Entry`] on its way to the log, and in the ledger.
//!
//! Every commit waits for the log's one writer. So the committing thread encodes a short entry
//! itself, and the writer neither reads nor frees that thread's memory. A long entry is shared
//! instead, since it has payloads that must not be kept twice.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Entry;
use crate::TxnId;

/// Room for three SQL stores whose names have ten characters.
const SHORT: usize = 142;

/// An entry, as its stored bytes if those are few.
#[derive(Clone)]
pub struct PackedEntry(Form);

#[derive(Clone)]
enum Form {
    Short { id: TxnId, len: u8, bytes: [u8; SHORT] },
    Shared(Arc<Entry>),
}

impl PackedEntry {
    /// The transaction.
    pub fn id(&self) -> TxnId {
        match &self.0 {
            Form::Short { id, .. } => *id,
            Form::Shared(entry) => entry.id,
        }
    }

    /// The entry.
    pub fn unpack(&self) -> Arc<Entry> {
        match &self.0 {
            Form::Short { len, bytes, .. } => postcard::from_bytes(&bytes[..usize::from(*len)])
                .expect("an entry decodes from the bytes that it was encoded to"),
            Form::Shared(entry) => entry.clone(),
        }
    }

    /// Its stored bytes, if it is kept as those.
    pub(super) fn encoded(&self) -> Option<&[u8]> {
        match &self.0 {
            Form::Short { len, bytes, .. } => Some(&bytes[..usize::from(*len)]),
            Form::Shared(_) => None,
        }
    }
}

impl From<Entry> for PackedEntry {
    fn from(entry: Entry) -> Self {
        let mut bytes = [0; SHORT];
        let len =
            postcard::to_slice(&entry, &mut bytes).ok().and_then(|it| it.len().try_into().ok());
        Self(match len {
            Some(len) => Form::Short { id: entry.id, len, bytes },
            None => Form::Shared(Arc::new(entry)),
        })
    }
}

impl Serialize for PackedEntry {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.unpack().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for PackedEntry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Arc::deserialize(deserializer).map(|entry| Self(Form::Shared(entry)))
    }
}

impl PartialEq for PackedEntry {
    fn eq(&self, other: &Self) -> bool {
        self.unpack() == other.unpack()
    }
}

impl Eq for PackedEntry {}

impl fmt::Debug for PackedEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.unpack().fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Name;
    use crate::base::EntryState;
    use crate::log::{LoggedParty, Record};

    #[test]
    fn a_record_has_the_same_bytes_in_either_form() {
        let name = Name::new("orders").unwrap();
        for payload_len in 0..2 * SHORT {
            let payload = Some(vec![200; payload_len].into());
            let entry = Entry {
                id: TxnId::from_bytes([7; 16]),
                incarnation: u64::MAX,
                state: EntryState::Prepared,
                superior: None,
                class: Some("sale".into()),
                parties: vec![LoggedParty::Participant {
                    manager: name,
                    name,
                    payload,
                    staged: true,
                }],
            };
            let plain = postcard::to_stdvec(&entry).unwrap();
            let packed = PackedEntry::from(entry.clone());
            assert_eq!(packed.encoded().is_some(), plain.len() <= SHORT);
            assert_eq!((packed.id(), &*packed.unpack()), (entry.id, &entry));

            let (record, mut bytes) = (Record::Entry(packed), Vec::new());
            record.encode(&mut bytes);
            assert_eq!(bytes, [&[1], &plain[..]].concat());
            assert_eq!(postcard::from_bytes(&bytes).ok(), Some(record));
        }
    }
}
