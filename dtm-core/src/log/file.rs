//! A log in one preallocated file: appending, sealing, and compacting into a new file.

use std::io;
use std::time::Instant;

use super::blank::ZEROS;
use super::format::{self, Cursor, FRAME_LEN, HEADER_LEN};
use super::{Disk, Ledger, Record};
use crate::base::Durability;
use crate::base::Entropy;
use crate::{LogError, LogId};

/// An open log. After any error it must be dropped, since the disk's state is unknown.
#[derive(Debug)]
pub struct FileLog<D> {
    disk: D,
    id: LogId,
    ledger: Ledger,
    cursor: Cursor,
    capacity: u64,
    /// Free space that each new file gets, beyond the size of what it keeps.
    spare: u64,
    sealed: bool,
    buffer: Vec<u8>,
    entropy: Entropy,
}

/// A batch that is not known to be on disk.
#[derive(Debug)]
pub struct Unwritten {
    /// Whether it is certainly absent, or may be there.
    pub durability: Durability,
    /// What went wrong.
    pub error: LogError,
}

impl<D: Disk> FileLog<D> {
    /// Reads the log, or starts one, and gives it a new incarnation.
    ///
    /// After a failed sync the page cache can show bytes that the disk lacks. So what was read is
    /// written to a new file and synced before anybody acts on it.
    pub fn open(mut disk: D, spare: u64, entropy: Entropy) -> Result<Self, LogError> {
        let path = disk.path();
        let failed = |source| LogError::Io { path: path.clone(), source };
        let (id, ledger) = match disk.read().map_err(failed)? {
            Some(bytes) => format::decode(&path, &bytes).map(|found| (found.id, found.ledger))?,
            None => (entropy.log_id(), Ledger::default()),
        };
        Self::create(disk, id, ledger, spare, entropy)
    }

    /// Writes `ledger`, with a new incarnation, in place of whatever the disk has.
    pub fn create(
        disk: D,
        id: LogId,
        mut ledger: Ledger,
        spare: u64,
        entropy: Entropy,
    ) -> Result<Self, LogError> {
        let path = disk.path();
        let failed = |source| LogError::Io { path, source };
        ledger.apply(Record::Opened(entropy.number()));
        let cursor = Cursor { salt: 0, sequence: 0, offset: 0 };
        let buffer = Vec::new();
        let mut log =
            Self { disk, id, ledger, cursor, capacity: 0, spare, sealed: true, buffer, entropy };
        log.compact(0).map_err(failed)?;
        Ok(log)
    }

    /// The log's id.
    pub fn id(&self) -> LogId {
        self.id
    }

    /// The log file's path.
    pub fn path(&self) -> std::path::PathBuf {
        self.disk.path()
    }

    /// The sum of all durable records.
    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// Whether a later batch vouches for the last one that has records.
    pub fn is_sealed(&self) -> bool {
        self.sealed
    }

    /// Writes and syncs `records` as one batch, and empties the list. No records make a seal.
    pub fn append(&mut self, records: &mut Vec<Record>) -> Result<(), Unwritten> {
        self.write(records).map(|()| self.remember(records))
    }

    /// The first half of [`Self::append`]. [`Self::remember`] must follow before the next write.
    pub(super) fn write(&mut self, records: &[Record]) -> Result<(), Unwritten> {
        let mut batch = std::mem::take(&mut self.buffer);
        let len = format::encode_batch(records, &mut batch);
        let size = batch.len() as u64;
        if !records.is_empty() && self.cursor.offset + size + FRAME_LEN as u64 > self.capacity {
            self.compact(size).map_err(|error| self.unwritten(Durability::Refused, error))?;
        }
        format::frame(&mut batch, len, self.cursor, self.cursor.offset);
        let start = Instant::now();
        let written = self.disk.write(self.cursor.offset, &batch).and_then(|()| self.disk.sync());
        written.map_err(|error| self.unwritten(Durability::Unknown, error))?;

        super::batch_written(records.len(), start.elapsed());
        self.cursor.offset += size;
        self.cursor.sequence += 1;
        self.sealed = records.is_empty();
        if self.capacity.saturating_sub(self.cursor.offset) < self.spare / 4 {
            self.disk.expect_draft(self.spare);
        }
        batch.clear();
        batch.shrink_to(1 << 20);
        self.buffer = batch;
        Ok(())
    }

    /// Moves records that were written into the ledger.
    pub(super) fn remember(&mut self, records: &mut Vec<Record>) {
        records.drain(..).for_each(|record| self.ledger.apply(record));
    }

    /// Moves the ledger to a new file that has room for a batch of `room` bytes.
    fn compact(&mut self, room: u64) -> io::Result<()> {
        let at = Cursor { salt: self.entropy.number(), sequence: 1, offset: HEADER_LEN as u64 };
        let mut batch = Vec::new();
        let len = format::encode_batch(&self.ledger.snapshot(), &mut batch);
        format::frame(&mut batch, len, at, 0);
        let end = at.offset + batch.len() as u64;
        // Twice what is kept, so that a large ledger is not rewritten ever more often.
        let capacity = 2 * end + room + self.spare;

        let unfilled = self.disk.draft()?.clamp(end, capacity)..capacity;
        self.disk.write(0, &format::encode_header(self.id, at.salt, end))?;
        self.disk.write(at.offset, &batch)?;
        // Real zeros, not a hole: a later sync then has no metadata to write and needs no space.
        let zeros = vec![0; ZEROS];
        for offset in unfilled.step_by(zeros.len()) {
            self.disk.write(offset, &zeros[..zeros.len().min((capacity - offset) as usize)])?;
        }
        self.disk.sync()?;
        self.disk.install()?;
        self.cursor = Cursor { sequence: 2, offset: end, ..at };
        self.capacity = capacity;
        Ok(())
    }

    fn unwritten(&self, durability: Durability, source: io::Error) -> Unwritten {
        Unwritten { durability, error: LogError::Io { path: self.disk.path(), source } }
    }
}
