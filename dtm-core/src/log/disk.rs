//! What the log asks of a disk, and the real folder that does it.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use super::blank::Blank;
use crate::LogError;

/// A smaller draft is filled quickly enough when it is needed.
const LARGE: u64 = 1 << 20;

/// A place for one log file, and for the draft that will replace it.
pub trait Disk: Send + 'static {
    /// The log file's path, for errors.
    fn path(&self) -> PathBuf;

    /// All of the log file, or `None` if there is none yet.
    fn read(&mut self) -> io::Result<Option<Vec<u8>>>;

    /// Says that a draft of at least `len` bytes will soon be needed. It may be said again.
    fn expect_draft(&mut self, _len: u64) {}

    /// Starts a draft, which has nothing but the number of durable zeros that this gives. Writes
    /// and syncs go to it from now on.
    fn draft(&mut self) -> io::Result<u64>;

    /// Writes bytes. Until a sync, any part of them may be lost.
    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Makes all writes durable.
    fn sync(&mut self) -> io::Result<()>;

    /// Makes the draft the log file, atomically and durably.
    fn install(&mut self) -> io::Result<()>;
}

/// A folder that this process has locked.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    file: Option<File>,
    drafting: bool,
    next: Next,
    /// The file that the draft replaces. While it is open, the rename need not free its space.
    replaced: Option<File>,
    _lock: File,
}

/// What has been done ahead for the next draft.
#[derive(Debug, Default)]
enum Next {
    #[default]
    Nothing,
    Filling(Blank),
    /// It could not be started. The draft will meet the same error, and report it.
    Failed,
}

impl Folder {
    /// The name of the log file in its folder.
    pub const LOG: &str = "dtm.log";
    const DRAFT: &str = "dtm.log.new";

    /// Creates the folder if need be, and locks it until this value is dropped.
    pub fn lock(path: &Path) -> Result<Self, LogError> {
        let failed = |source| LogError::Io { path: path.into(), source };
        // The process may change its directory before the next compaction.
        let path = std::path::absolute(path).map_err(failed)?;
        create_durably(&path).map_err(failed)?;
        // A draft could replace a read-only log, but whoever protected it did not want that.
        for guarded in [path.clone(), path.join(Self::LOG)] {
            if fs::metadata(&guarded).is_ok_and(|metadata| metadata.permissions().readonly()) {
                let source = io::Error::new(io::ErrorKind::PermissionDenied, "it is read-only");
                return Err(LogError::Io { path: guarded, source });
            }
        }
        let lock = private().truncate(false).open(path.join("lock")).map_err(failed)?;
        // A process that was just killed, or a tool that looks, holds the lock for a moment.
        let mut tried = lock.try_lock();
        for _ in 0..50 {
            if let Err(TryLockError::WouldBlock) = tried {
                std::thread::sleep(std::time::Duration::from_millis(10));
                tried = lock.try_lock();
            }
        }
        match tried {
            Ok(()) => Ok(Self {
                path,
                file: None,
                drafting: false,
                next: Next::Nothing,
                replaced: None,
                _lock: lock,
            }),
            Err(TryLockError::WouldBlock) => Err(LogError::Locked { path }),
            Err(TryLockError::Error(source)) => Err(failed(source)),
        }
    }

    /// As [`Self::lock`], but creates nothing where there is no log.
    pub fn lock_existing(path: &Path) -> Result<Self, LogError> {
        match fs::symlink_metadata(path.join(Self::LOG)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Err(LogError::Missing { path: path.into() })
            }
            _ => Self::lock(path),
        }
    }

    fn empty_draft(&self) -> io::Result<File> {
        let draft = self.path.join(Self::DRAFT);
        // In a copy that was made with hard links, an old draft may be the original's log by now.
        if fs::symlink_metadata(&draft).is_ok_and(|old| old.is_file()) {
            fs::remove_file(&draft)?;
        }
        private().truncate(true).open(draft)
    }

    /// The draft that was filled ahead, and how far that came. It is opened anew by its name, since
    /// somebody may have removed or replaced it meanwhile.
    fn filled_draft(&mut self) -> Option<(File, u64)> {
        let Next::Filling(blank) = std::mem::take(&mut self.next) else { return None };
        let len = blank.stop()?;
        let file = private().truncate(false).open(self.path.join(Self::DRAFT)).ok()?;
        (file.metadata().ok()?.len() == len).then_some((file, len))
    }

    fn file(&mut self) -> io::Result<&mut File> {
        self.file.as_mut().ok_or_else(|| io::Error::other("no draft has been started"))
    }
}

impl Disk for Folder {
    fn path(&self) -> PathBuf {
        self.path.join(Self::LOG)
    }

    fn read(&mut self) -> io::Result<Option<Vec<u8>>> {
        match fs::read(self.path()) {
            // A link to a volume that is not mounted is not an absent log.
            Err(error) if error.kind() == io::ErrorKind::NotFound && !self.path().is_symlink() => {
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    fn expect_draft(&mut self, len: u64) {
        if len >= LARGE && matches!(self.next, Next::Nothing) {
            self.drafting = true;
            let blank = self.empty_draft().and_then(|file| Blank::start(file, len));
            self.next = blank.map_or(Next::Failed, Next::Filling);
        }
    }

    fn draft(&mut self) -> io::Result<u64> {
        let (file, zeros) = match self.filled_draft() {
            Some(filled) => filled,
            None => (self.empty_draft()?, 0),
        };
        self.replaced = self.file.replace(file).filter(|_| cfg!(unix) && zeros > 0);
        self.drafting = true;
        Ok(zeros)
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let file = self.file()?;
        file.seek(SeekFrom::Start(offset))?;
        file.write_all(bytes)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.file()?.sync_data()
    }

    fn install(&mut self) -> io::Result<()> {
        fs::rename(self.path.join(Self::DRAFT), self.path())?;
        self.drafting = false;
        sync_folder(&self.path)?;
        if let Some(file) = self.replaced.take() {
            // If no thread can be started, the file is closed here.
            let _ = std::thread::Builder::new().name("dtm-log-old".into()).spawn(|| drop(file));
        }
        Ok(())
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if let Next::Filling(blank) = std::mem::take(&mut self.next) {
            blank.stop();
        }
        if self.drafting {
            // A draft that filled the disk should not keep it full.
            let _ = fs::remove_file(self.path.join(Self::DRAFT));
        }
        // A child process that is between fork and exec shares the lock, so closing is not enough.
        let _ = self._lock.unlock();
    }
}

/// Staged payloads are users' data, so only the owner may read the files.
fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true);
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options
}

fn create_durably(path: &Path) -> io::Result<()> {
    if path.is_file() {
        return Err(io::Error::new(io::ErrorKind::NotADirectory, "it is a file, not a folder"));
    }
    let missing: Vec<_> = path.ancestors().take_while(|folder| !folder.exists()).collect();
    fs::create_dir_all(path)?;
    missing.iter().filter_map(|folder| folder.parent()).try_for_each(sync_folder)
}

fn sync_folder(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(path)?.sync_all() } else { Ok(()) }
}
