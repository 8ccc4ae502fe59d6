//! The bytes of a log file, and how damage is told from a torn tail.

use std::path::Path;

use super::{Ledger, Record};
use crate::{LogError, LogId};

const MAGIC: &[u8; 8] = b"dtm-log\n";
/// What is left where a log was, followed by where it went.
pub(super) const MOVED: &str = "dtm-log moved to ";
const VERSION: u32 = 1;
pub(super) const HEADER_LEN: usize = 48;
pub(super) const FRAME_LEN: usize = 32;
/// Batches start on this boundary, so the ones after bad bytes can be found.
const ALIGN: usize = 8;

/// What a log file holds.
#[derive(Debug)]
pub struct Contents {
    /// The log's id.
    pub id: LogId,
    /// The sum of its whole batches.
    pub ledger: Ledger,
    /// Where those batches end.
    pub end: u64,
}

/// Where the next batch goes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cursor {
    /// Random for each file, so that stale blocks and payloads never pass for a batch.
    pub salt: u64,
    pub sequence: u64,
    pub offset: u64,
}

struct Frame {
    len: u64,
    sequence: u64,
    synced: u64,
    body_sum: u32,
}

/// `attested` is where the first batch ends. The file is synced that far before it gets its name.
pub(super) fn encode_header(id: LogId, salt: u64, attested: u64) -> Vec<u8> {
    let mut bytes =
        [&MAGIC[..], &VERSION.to_le_bytes(), &id.0, &salt.to_le_bytes(), &attested.to_le_bytes()]
            .concat();
    bytes.extend([0; 4]);
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

/// Encodes `records` into `out`, leaving room for [`frame`]. An empty batch is a seal.
pub(super) fn encode_batch(records: &[Record], out: &mut Vec<u8>) -> usize {
    out.clear();
    out.resize(FRAME_LEN, 0);
    records.iter().for_each(|record| record.encode(out));
    let len = out.len() - FRAME_LEN;
    out.resize(out.len().next_multiple_of(ALIGN), 0);
    len
}

/// Fills in the frame of an encoded batch whose records take `len` bytes.
pub(super) fn frame(batch: &mut [u8], len: usize, at: Cursor, synced: u64) {
    let (frame, body) = batch.split_at_mut(FRAME_LEN);
    frame[..8].copy_from_slice(&(len as u64).to_le_bytes());
    frame[8..16].copy_from_slice(&at.sequence.to_le_bytes());
    frame[16..24].copy_from_slice(&synced.to_le_bytes());
    frame[24..28].copy_from_slice(&checksum(at.salt, at.offset, body).to_le_bytes());
    let sum = checksum(at.salt, at.offset, &frame[..28]);
    frame[28..].copy_from_slice(&sum.to_le_bytes());
}

/// Reads a whole log file. `path` is only for errors.
pub fn decode(path: &Path, bytes: &[u8]) -> Result<Contents, LogError> {
    let damaged = |offset: usize, cause| LogError::Damaged {
        path: path.into(),
        offset: offset as u64,
        cause,
    };
    if let Some(to) = bytes.strip_prefix(MOVED.as_bytes()) {
        let to = String::from_utf8_lossy(to).trim_end().into();
        return Err(LogError::Moved { path: path.into(), to });
    }
    let header = bytes.get(..HEADER_LEN).ok_or_else(|| damaged(0, "the header is cut short"))?;
    if !header.starts_with(MAGIC) {
        return Err(damaged(0, "it does not start as a dtm log does"));
    }
    let version = u32::from_le_bytes(field(header, 8));
    if version > VERSION {
        return Err(LogError::Newer { path: path.into(), version });
    }
    if crc32fast::hash(&header[..44]) != u32::from_le_bytes(field(header, 44)) {
        return Err(damaged(0, "the header fails its checksum"));
    }
    let salt = u64::from_le_bytes(field(header, 24));

    let mut ledger = Ledger::default();
    let (mut offset, mut sequence) = (HEADER_LEN, 1);
    while let Some((mut body, next)) = batch_at(bytes, salt, offset, sequence) {
        while !body.is_empty() {
            let (record, rest) = postcard::take_from_bytes(body)
                .map_err(|_| damaged(offset, "a batch holds a record that cannot be read"))?;
            ledger.apply(record);
            body = rest;
        }
        (offset, sequence) = (next, sequence + 1);
    }

    let later = (offset..bytes.len()).step_by(ALIGN).filter_map(|at| frame_at(bytes, salt, at));
    let mut attested =
        later.map(|frame| frame.synced).chain([u64::from_le_bytes(field(header, 32))]);
    if attested.any(|synced| synced > offset as u64) {
        return Err(damaged(offset, "a batch that was synced is missing or fails its checksum"));
    }
    Ok(Contents { id: LogId(field(header, 12)), ledger, end: offset as u64 })
}

/// The log's id if its header is whole, and every batch that can still be read, with its sequence
/// number.
pub(super) fn scavenge(bytes: &[u8]) -> (Option<LogId>, Vec<(u64, Vec<Record>)>) {
    let Some(header) = bytes.get(..HEADER_LEN) else { return (None, Vec::new()) };
    let whole = crc32fast::hash(&header[..44]) == u32::from_le_bytes(field(header, 44));
    let salt = u64::from_le_bytes(field(header, 24));
    let batches = (HEADER_LEN..bytes.len()).step_by(ALIGN).filter_map(|at| {
        let sequence = frame_at(bytes, salt, at)?.sequence;
        let (mut body, mut records) = (batch_at(bytes, salt, at, sequence)?.0, Vec::new());
        while !body.is_empty() {
            let (record, rest) = postcard::take_from_bytes(body).ok()?;
            records.push(record);
            body = rest;
        }
        Some((sequence, records))
    });
    (whole.then(|| LogId(field(header, 12))), batches.collect())
}

/// The records of the batch at `offset`, and where the next one starts.
fn batch_at(bytes: &[u8], salt: u64, offset: usize, sequence: u64) -> Option<(&[u8], usize)> {
    let frame = frame_at(bytes, salt, offset).filter(|frame| frame.sequence == sequence)?;
    let len = usize::try_from(frame.len).ok()?;
    let start = offset + FRAME_LEN;
    let padded = bytes.get(start..)?.get(..len.checked_next_multiple_of(ALIGN)?)?;
    (checksum(salt, offset as u64, padded) == frame.body_sum)
        .then(|| (&padded[..len], start + padded.len()))
}

fn frame_at(bytes: &[u8], salt: u64, offset: usize) -> Option<Frame> {
    let frame = bytes.get(offset..)?.get(..FRAME_LEN)?;
    let sequence = u64::from_le_bytes(field(frame, 8));
    let sum = u32::from_le_bytes(field(frame, 28));
    (sequence != 0 && checksum(salt, offset as u64, &frame[..28]) == sum).then(|| Frame {
        len: u64::from_le_bytes(field(frame, 0)),
        sequence,
        synced: u64::from_le_bytes(field(frame, 16)),
        body_sum: u32::from_le_bytes(field(frame, 24)),
    })
}

fn checksum(salt: u64, offset: u64, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&salt.to_le_bytes());
    hasher.update(&offset.to_le_bytes());
    hasher.update(bytes);
    hasher.finalize()
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|index| bytes[at + index])
}
