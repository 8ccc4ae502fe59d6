//! A disk with a page cache. Unsynced sectors may be lost, torn or written in any order.
//!
//! As on Linux, a failed sync marks its pages clean: reads still show them, and no later sync
//! writes them.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use dtm_core::internal::testing::log::Disk;
use parking_lot::Mutex;

use crate::life::Life;
use crate::world::World;

/// Far smaller than a real one, so that most batches span several.
const SECTOR: usize = 32;

/// What outlives a process.
#[derive(Clone, Default)]
pub struct Platter(Arc<Mutex<Folder>>);

#[derive(Default)]
struct Folder {
    files: Vec<File>,
    /// Which file has the log's name, in memory and on disk.
    named: Option<usize>,
    durably_named: Option<usize>,
}

#[derive(Default)]
struct File {
    cached: Vec<u8>,
    durable: Vec<u8>,
    dirty: BTreeSet<usize>,
}

/// One process's use of a platter.
pub struct SimDisk {
    pub platter: Platter,
    pub life: Arc<Life>,
}

impl Platter {
    pub fn cut_power(&self, world: &World) {
        let folder = &mut *self.0.lock();
        if world.below(2) == 0 {
            folder.durably_named = folder.named;
        }
        let mut kept = folder.durably_named.map(|index| folder.files.swap_remove(index));
        if let Some(file) = &mut kept {
            file.flush(|| world.below(2) == 0);
            file.cached = file.durable.clone();
        }
        let named = kept.is_some().then_some(0);
        *folder = Folder { files: kept.into_iter().collect(), named, durably_named: named };
    }

    pub fn contents(&self) -> Option<Vec<u8>> {
        let folder = self.0.lock();
        folder.named.map(|index| folder.files[index].cached.clone())
    }
}

impl File {
    fn flush(&mut self, mut lands: impl FnMut() -> bool) {
        self.durable.resize(self.cached.len(), 0);
        for sector in std::mem::take(&mut self.dirty).into_iter().filter(|_| lands()) {
            let range = sector * SECTOR..self.cached.len().min((sector + 1) * SECTOR);
            self.durable[range.clone()].copy_from_slice(&self.cached[range]);
        }
    }
}

impl SimDisk {
    fn step(&self) -> io::Result<&World> {
        self.life.step().then_some(&self.life.world).ok_or(io::Error::other("crashed"))
    }

    fn with_file<T>(&self, change: impl FnOnce(&mut File) -> T) -> T {
        change(self.platter.0.lock().files.last_mut().expect("a draft comes first"))
    }
}

impl Disk for SimDisk {
    fn path(&self) -> PathBuf {
        "simulated".into()
    }

    fn read(&mut self) -> io::Result<Option<Vec<u8>>> {
        self.step().map(|_| self.platter.contents())
    }

    fn draft(&mut self) -> io::Result<u64> {
        self.step()?.note("log rewrites", || format!("{} drafts a log", self.life));
        self.platter.0.lock().files.push(File::default());
        Ok(0)
    }

    fn write(&mut self, offset: u64, mut bytes: &[u8]) -> io::Result<()> {
        let (world, offset) = (self.step()?, offset as usize);
        let full = world.fault("full disks", |rates| rates.disk / 4.0);
        if full {
            bytes = &bytes[..world.below(bytes.len())];
        }
        self.with_file(|file| {
            let end = offset + bytes.len();
            file.cached.resize(file.cached.len().max(end), 0);
            file.cached[offset..end].copy_from_slice(bytes);
            file.dirty.extend(offset / SECTOR..end.div_ceil(SECTOR));
        });
        if full { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn sync(&mut self) -> io::Result<()> {
        let world = self.step()?;
        let fails = world.fault("failed syncs", |rates| rates.disk);
        let share = if fails { world.below(3) } else { 2 };
        self.with_file(|file| file.flush(|| share == 2 || share == 1 && world.below(2) == 0));
        if fails { Err(io::Error::other("the sync failed")) } else { self.step().map(drop) }
    }

    fn install(&mut self) -> io::Result<()> {
        self.step()?;
        let mut folder = self.platter.0.lock();
        folder.named = Some(folder.files.len() - 1);
        if self.step()?.fault("failed syncs", |rates| rates.disk) {
            return Err(io::Error::other("the folder's sync failed"));
        }
        folder.durably_named = folder.named;
        Ok(())
    }
}
