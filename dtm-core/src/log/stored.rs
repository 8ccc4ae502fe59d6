//! A record as it is stored.
//!
//! Version 1 of the format has nine tags. Three kinds of [`Record`] have no tag of their own, and
//! are stored as a value that another tag never takes. Only this file knows those values.

use serde::{Deserialize, Serialize};

use super::{AuditRecord, DamageRecord, PackedEntry, Record, Roster};
use crate::{LogId, Name, TxnId};

/// No transaction has this id.
const NO_TXN: [u8; 16] = [0; 16];
/// The tag of [`StoredRecord::Entry`].
const ENTRY: u8 = 1;

/// The order of the variants gives their tags: add at the end, and change none.
#[derive(Serialize, Deserialize)]
pub(super) enum StoredRecord {
    Opened(u64),
    Entry(PackedEntry),
    End(TxnId),
    Store(Name, String),
    Damage(DamageRecord),
    Cleared(TxnId),
    Address(LogId, String),
    Roster(u64, Roster),
    Audit(AuditRecord),
}

impl Record {
    /// Adds its stored bytes to `out`.
    pub fn encode(&self, out: &mut Vec<u8>) {
        if let Self::Entry(entry) = self
            && let Some(bytes) = entry.encoded()
        {
            out.push(ENTRY);
            return out.extend_from_slice(bytes);
        }
        postcard::to_io(self, out).expect("a record always encodes into memory");
    }
}

impl From<Record> for StoredRecord {
    fn from(record: Record) -> Self {
        match record {
            Record::OwnershipProof => Self::End(TxnId::from_bytes(NO_TXN)),
            Record::AddressForgotten(log) => Self::Address(log, String::new()),
            Record::RosterCleared(incarnation) => Self::Roster(incarnation, Roster::default()),
            Record::Opened(incarnation) => Self::Opened(incarnation),
            Record::Entry(entry) => Self::Entry(entry),
            Record::End(id) => Self::End(id),
            Record::Store(name, identity) => Self::Store(name, identity),
            Record::Damage(damage) => Self::Damage(damage),
            Record::Cleared(id) => Self::Cleared(id),
            Record::Address(log, address) => Self::Address(log, address),
            Record::Roster(incarnation, roster) => Self::Roster(incarnation, roster),
            Record::Audit(audit) => Self::Audit(audit),
        }
    }
}

impl From<StoredRecord> for Record {
    fn from(stored: StoredRecord) -> Self {
        match stored {
            StoredRecord::End(id) if id.to_bytes() == NO_TXN => Self::OwnershipProof,
            StoredRecord::Address(log, address) if address.is_empty() => {
                Self::AddressForgotten(log)
            }
            StoredRecord::Roster(incarnation, roster) if roster.is_empty() => {
                Self::RosterCleared(incarnation)
            }
            StoredRecord::Opened(incarnation) => Self::Opened(incarnation),
            StoredRecord::Entry(entry) => Self::Entry(entry),
            StoredRecord::End(id) => Self::End(id),
            StoredRecord::Store(name, identity) => Self::Store(name, identity),
            StoredRecord::Damage(damage) => Self::Damage(damage),
            StoredRecord::Cleared(id) => Self::Cleared(id),
            StoredRecord::Address(log, address) => Self::Address(log, address),
            StoredRecord::Roster(incarnation, roster) => Self::Roster(incarnation, roster),
            StoredRecord::Audit(audit) => Self::Audit(audit),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_with_no_tag_of_their_own_have_the_bytes_of_version_1() {
        let log = LogId::from_bytes([7; 12]);
        let cases = [
            (Record::OwnershipProof, [&[2, 16][..], &[0; 16]].concat()),
            (Record::AddressForgotten(log), [&[6][..], &[7; 12], &[0]].concat()),
            (Record::RosterCleared(5), vec![7, 5, 0, 0]),
        ];
        for (record, bytes) in cases {
            assert_eq!(postcard::to_stdvec(&record).ok().as_ref(), Some(&bytes));
            assert_eq!(postcard::from_bytes(&bytes).ok(), Some(record));
        }
    }
}
