//! The folder on disk. Everything here blocks, and cap-std keeps every path inside the folder.
//!
//! A transaction's new contents lie in `.dtm/v1/spool/XID`, and are renamed into place. Moving that
//! folder to `.dtm/v1/done` is the mark that all of the plan is applied.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::Path;

use cap_std::fs::{Dir, Metadata, MetadataExt, OpenOptions};
use dtm_core::{BoxError, Xid};

use super::obstacles;
use super::plan::{Plan, folders};

const OWN: &str = ".dtm/v1";
pub(super) const SPOOL: &str = ".dtm/v1/spool";
pub(super) const DONE: &str = ".dtm/v1/done";

pub(super) struct Folder {
    root: Dir,
    device: u64,
    pub identity: String,
    lock: std::fs::File,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self, BoxError> {
        Self::try_open(path)
            .map_err(|error| format!("cannot open {}: {error}", path.display()).into())
    }

    /// Whether a file is at `path`. It fails unless one could be there, once those of its folders
    /// that are `removed` files have gone.
    pub fn has_file(&self, path: &str, removed: &[String]) -> Result<bool, BoxError> {
        for name in folders(path).chain([path]) {
            let Some(found) = self.metadata(name)? else { return Ok(false) };
            match (name == path, found.is_file(), found.is_dir()) {
                _ if found.dev() != self.device && found.is_dir() => {
                    Err("it lies on another file system")?
                }
                (true, true, _) => return Ok(true),
                (true, _, true) => Err("it is a folder")?,
                (false, true, _) if removed.iter().any(|it| it == name) => break,
                (false, true, _) => Err("one of its folders is a file")?,
                (false, _, true) => {}
                _ => Err("it passes through a symbolic link or a special file")?,
            }
        }
        Ok(false)
    }

    pub fn open_file(&self, path: &str) -> Result<std::fs::File, BoxError> {
        Ok(self.root.open(path)?.into_std())
    }

    /// Makes an empty file in the spool, with the permissions of `like`.
    pub fn create(
        &self,
        xid: &Xid,
        number: u64,
        like: Option<String>,
    ) -> Result<std::fs::File, BoxError> {
        self.root.create_dir_all(format!("{SPOOL}/{xid}"))?;
        let file = self
            .root
            .open_with(spooled(xid, number), OpenOptions::new().write(true).create_new(true))?;
        if let Some(like) = like {
            file.set_permissions(self.root.metadata(like)?.permissions())?;
        }
        Ok(file.into_std())
    }

    /// Gives an existing file a second name in the spool.
    pub fn link(&self, xid: &Xid, number: u64, source: &str) -> Result<(), BoxError> {
        self.root.create_dir_all(format!("{SPOOL}/{xid}"))?;
        Ok(self.root.hard_link(source, &self.root, spooled(xid, number))?)
    }

    /// Checks all that could refuse the plan, and makes the spool durable.
    pub fn prepare(&self, xid: &Xid, plan: &Plan) -> Result<(), BoxError> {
        let spool = format!("{SPOOL}/{xid}");
        self.root.create_dir_all(&spool)?;
        for (path, contents) in plan {
            let check = || {
                let exists = self.has_file(path, &removed_folders(plan, path))?;
                let deepest = folders(path).take_while(|folder| self.root.is_dir(folder)).last();
                let (file, source) = (exists.then_some(&**path), contents.map(|_| &*spool));
                obstacles::check(&self.root, deepest.unwrap_or("."), file, source)
            };
            check().map_err(|error| format!("{path:?}: {error}"))?;
        }
        Ok(self.sync([&spool, SPOOL])?)
    }

    /// False if the store has no trace of the work.
    pub fn apply(&self, xid: &Xid, plan: &Plan) -> Result<bool, BoxError> {
        let (spool, done) = (format!("{SPOOL}/{xid}"), format!("{DONE}/{xid}"));
        if self.metadata(&spool)?.is_none() {
            self.sync([DONE, SPOOL])?;
            return self.is_done(xid);
        }
        // In the plan's order, a file goes before anything is put under its name.
        for (path, contents) in plan {
            self.change(path, contents.map(|number| spooled(xid, number)))
                .map_err(|error| format!("cannot change {path:?}: {error}"))?;
        }
        let changed: BTreeSet<_> =
            plan.keys().flat_map(|path| folders(path)).chain(["."]).collect();
        self.sync(changed.into_iter().filter(|folder| self.root.is_dir(folder)))?;
        self.root.rename(spool, &self.root, done)?;
        self.sync([DONE, SPOOL])?;
        Ok(true)
    }

    /// Removes a transaction's spool durably, if it has one.
    pub fn discard(&self, xid: &Xid) -> Result<(), BoxError> {
        if self.metadata(&format!("{SPOOL}/{xid}"))?.is_some() {
            self.remove(SPOOL, xid)?;
            self.sync([SPOOL])?;
        }
        Ok(())
    }

    pub fn is_done(&self, xid: &Xid) -> Result<bool, BoxError> {
        Ok(self.metadata(&format!("{DONE}/{xid}"))?.is_some())
    }

    /// The names in [`SPOOL`] or [`DONE`].
    pub fn list(&self, place: &str) -> Result<Vec<String>, BoxError> {
        self.root
            .read_dir(place)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into()))
            .collect()
    }

    pub fn remove(&self, place: &str, xid: &Xid) -> Result<(), BoxError> {
        match self.root.remove_dir_all(format!("{place}/{xid}")) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
            _ => Ok(()),
        }
    }

    fn change(&self, path: &str, contents: Option<String>) -> io::Result<()> {
        match contents {
            None if self.metadata(path)?.is_some_and(|it| !it.is_dir()) => {
                self.root.remove_file(path)
            }
            Some(contents) if self.metadata(&contents)?.is_some() => {
                folders(path).last().map_or(Ok(()), |folder| self.root.create_dir_all(folder))?;
                self.root.rename(contents, &self.root, path)
            }
            // An earlier attempt has done it.
            _ => Ok(()),
        }
    }

    fn metadata(&self, path: &str) -> io::Result<Option<Metadata>> {
        match self.root.symlink_metadata(path) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                Ok(None)
            }
            found => found.map(Some),
        }
    }

    fn sync<'a>(&self, folders: impl IntoIterator<Item = &'a str>) -> io::Result<()> {
        folders.into_iter().try_for_each(|folder| self.root.open(folder)?.sync_all())
    }

    fn try_open(path: &Path) -> Result<Self, BoxError> {
        let path = std::path::absolute(path)?;
        let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
        std::fs::create_dir_all(&path)?;
        for parent in path.ancestors().skip(1).take(missing) {
            std::fs::File::open(parent)?.sync_all()?;
        }
        let root = Dir::open_ambient_dir(&path, cap_std::ambient_authority())?;
        if root.exists(".dtm/v2") {
            return Err("a later release has used it; upgrade dtm".into());
        }
        root.create_dir_all(SPOOL).and_then(|()| root.create_dir_all(DONE))?;
        let lock = root.create(".dtm/lock")?.into_std();
        lock.try_lock().map_err(|error| format!("{error}; stop whatever has it open"))?;
        let (id, draft) = (format!("{OWN}/id"), format!("{OWN}/id.new"));
        if !root.try_exists(&id)? {
            root.write(&draft, uuid::Uuid::new_v4().to_string())?;
            root.open(&draft)?.sync_all()?;
            root.rename(&draft, &root, &id)?;
        }
        let identity = format!("folder {}", root.read_to_string(&id)?);
        let folder = Self { device: root.dir_metadata()?.dev(), root, identity, lock };
        folder.sync([OWN, ".dtm", "."])?;
        Ok(folder)
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // A child process that is between fork and exec shares the lock, so closing is not enough.
        let _ = self.lock.unlock();
    }
}

pub(super) fn spooled(xid: &Xid, number: u64) -> String {
    format!("{SPOOL}/{xid}/{number}")
}

/// Those of the folders of `path` that are files now, which the plan removes.
pub(super) fn removed_folders(plan: &Plan, path: &str) -> Vec<String> {
    folders(path).filter(|folder| plan.get(*folder) == Some(&None)).map(Into::into).collect()
}
