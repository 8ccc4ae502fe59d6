//! The log: what a node must remember through a crash.
//!
//! Transactions put [`Record`]s on a [`Queue`]. One writer takes all that has gathered, writes it
//! as a batch and syncs once, so concurrent commits share a sync. The [`Ledger`] is the sum of all
//! records so far. It is what opening returns, and all that compaction keeps.
//!
//! The log knows nothing of the protocol. `docs/formats.md` describes the file.

mod backlog;
mod blank;
mod disk;
mod file;
mod format;
mod ledger;
mod listeners;
mod nowhere;
mod packed;
mod queue;
mod record;
mod rescue;
mod stored;
mod thread;

pub use disk::{Disk, Folder};
pub use file::{FileLog, Unwritten};
pub use format::{Contents, decode};
pub use ledger::Ledger;
pub(crate) use listeners::WriteListener;
pub(crate) use nowhere::discard;
pub use packed::PackedEntry;
pub use queue::{Batch, Queue, batch_written};
pub use record::{AuditRecord, DamageRecord, Entry, LoggedParty, Peer, Record, Roster, Superior};
pub use rescue::{Salvaged, is_open, move_log, read, salvage};
pub use thread::{spawn_writer, write_batch};
