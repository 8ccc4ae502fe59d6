//! A log's disk in memory, whose syncs a test can count, hold and fail.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use dtm_core::internal::testing::log::{Disk, Record, decode};
use dtm_core::{Node, NodeBuilder};
use parking_lot::{Mutex, MutexGuard};

#[derive(Clone, Default)]
pub struct Memory(Arc<Mutex<State>>);

#[derive(Default)]
pub struct State {
    pub file: Option<Vec<u8>>,
    /// Syncs of batches that changed what the log holds.
    pub syncs: usize,
    /// Makes the next sync fail, with its bytes kept or lost.
    pub fail_and_keep: Option<bool>,
    pub held: bool,
    draft: Option<Vec<u8>>,
    unsynced: Vec<(usize, Vec<u8>)>,
}

impl Memory {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    pub async fn open(&self, builder: NodeBuilder) -> Node {
        dtm_core::internal::testing::open_disk(builder, self.clone()).await.unwrap()
    }

    /// What a restart would find.
    pub fn records(&self) -> Vec<Record> {
        decode(&self.path(), self.state().file.as_ref().unwrap()).unwrap().ledger.snapshot()
    }
}

impl Disk for Memory {
    fn path(&self) -> PathBuf {
        "memory".into()
    }

    fn read(&mut self) -> io::Result<Option<Vec<u8>>> {
        Ok(self.state().file.clone())
    }

    fn draft(&mut self) -> io::Result<u64> {
        self.state().draft = Some(Vec::new());
        Ok(0)
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.state().unsynced.push((offset as usize, bytes.into()));
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        while self.state().held {
            std::thread::sleep(crate::ms(1));
        }
        let state = &mut *self.state();
        let writes = std::mem::take(&mut state.unsynced);
        let seal = writes.iter().all(|(_, bytes)| bytes.len() == 32);
        let failure = state.fail_and_keep.take_if(|_| !seal);
        state.syncs += usize::from(!seal);
        let target = state.draft.as_mut().or(state.file.as_mut()).unwrap();
        for (offset, bytes) in writes.into_iter().filter(|_| failure != Some(false)) {
            target.resize(target.len().max(offset + bytes.len()), 0);
            target[offset..][..bytes.len()].copy_from_slice(&bytes);
        }
        failure.map_or(Ok(()), |_| Err(io::Error::other("a scripted failure")))
    }

    fn install(&mut self) -> io::Result<()> {
        let state = &mut *self.state();
        state.file = state.draft.take();
        Ok(())
    }
}
