//! The log's next file, which a thread fills with zeros while the current one still takes records.
//!
//! Filling and syncing a file takes as long as a hundred batches, and every commit would wait for it.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

/// Each piece is synced by itself, so that the log's own syncs never queue behind much.
const PIECE: u64 = 1 << 18;
/// The most zeros in one write. The system may cache each write as one block of memory, and a sync
/// then goes through all of a block that has changed.
pub(super) const ZEROS: usize = 1 << 14;

#[derive(Debug)]
pub(super) struct Blank {
    is_wanted: Arc<AtomicBool>,
    filler: JoinHandle<Option<u64>>,
}

impl Blank {
    /// Starts to write `len` zeros to the empty `file`.
    pub fn start(file: File, len: u64) -> io::Result<Self> {
        let is_wanted = Arc::new(AtomicBool::new(true));
        let goes_on = is_wanted.clone();
        let filler = thread::Builder::new().name("dtm-log-next".into()).spawn(move || {
            // After a failure the zeros cannot be trusted, and must not keep a disk full.
            fill(&file, len, &goes_on).inspect_err(|_| _ = file.set_len(0)).ok()
        })?;
        Ok(Self { is_wanted, filler })
    }

    /// Stops after the current piece, and gives the number of zeros that are durable. `None` if a
    /// write or a sync failed.
    pub fn stop(self) -> Option<u64> {
        self.is_wanted.store(false, Relaxed);
        self.filler.join().ok().flatten()
    }
}

fn fill(mut file: &File, len: u64, is_wanted: &AtomicBool) -> io::Result<u64> {
    let (zeros, mut filled) = (vec![0; PIECE as usize], 0);
    while filled < len && is_wanted.load(Relaxed) {
        let piece = PIECE.min(len - filled);
        zeros[..piece as usize].chunks(ZEROS).try_for_each(|part| file.write_all(part))?;
        file.sync_data()?;
        filled += piece;
    }
    Ok(filled)
}
