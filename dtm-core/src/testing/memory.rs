//! The disk of a log that is never opened again.

use std::io;
use std::path::PathBuf;

use crate::log::Disk;

/// It keeps nothing, since a running log has all that it needs in memory.
pub(super) struct Memory;

impl Disk for Memory {
    fn path(&self) -> PathBuf {
        "memory".into()
    }

    fn read(&mut self) -> io::Result<Option<Vec<u8>>> {
        Ok(None)
    }

    fn draft(&mut self) -> io::Result<u64> {
        Ok(0)
    }

    fn write(&mut self, _: u64, _: &[u8]) -> io::Result<()> {
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn install(&mut self) -> io::Result<()> {
        Ok(())
    }
}
