//! The store's file: three redb tables, for the data, the marks of applied payloads, and itself.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use dtm_core::{BoxError, Xid};
use parking_lot::{RwLock, RwLockWriteGuard};
use redb::{Database, DatabaseError, ReadableDatabase, ReadableTable, TableDefinition};

const VERSION: &str = "1";
const DATA: TableDefinition<'_, &[u8], &[u8]> = TableDefinition::new("data");
const MARKS: TableDefinition<'_, &str, ()> = TableDefinition::new("marks");
const META: TableDefinition<'_, &str, &str> = TableDefinition::new("dtm-kv");
const CACHE: usize = 64 << 20;

/// Each key's new value, or `None` to remove it.
pub(super) type Writes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;
pub(super) type Range = (Bound<Vec<u8>>, Bound<Vec<u8>>);
pub(super) type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

pub(super) struct File {
    /// After an I/O error redb refuses all work until the file is opened again, so an error closes
    /// it, and the next use opens it.
    database: RwLock<Option<Database>>,
    path: PathBuf,
    id: String,
}

pub(super) enum Change {
    /// Writes that may be offered again carry a mark, which goes in with them.
    Apply(Option<Xid>, Arc<Writes>),
    Unmark(Vec<Xid>),
}

impl File {
    pub fn open(path: &Path) -> Result<Self, BoxError> {
        Self::try_open(path).map_err(|error| {
            let advice = match error.downcast_ref() {
                Some(DatabaseError::DatabaseAlreadyOpen) => "stop whatever has it open",
                _ => "check that the path is a key-value store's, or free for one",
            };
            format!("cannot open {}: {error}; {advice}", path.display()).into()
        })
    }

    pub fn identity(&self) -> String {
        format!("key-value store {}", self.id)
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, BoxError> {
        self.with(|database| {
            let table = database.begin_read()?.open_table(DATA)?;
            Ok(table.get(key)?.map(|value| value.value().to_vec()))
        })
    }

    /// The first `limit` pairs in `range`, with `own` laid over the file.
    pub fn range(&self, range: &Range, own: Writes, limit: usize) -> Result<Pairs, BoxError> {
        let bounds = (range.0.as_ref().map(Vec::as_slice), range.1.as_ref().map(Vec::as_slice));
        let mut merged = Writes::new();
        self.with(|database| {
            let table = database.begin_read()?.open_table(DATA)?;
            // Each own write hides at most one stored pair.
            for pair in table.range(bounds)?.take(limit.saturating_add(own.len())) {
                let (key, value) = pair?;
                merged.insert(key.value().to_vec(), Some(value.value().to_vec()));
            }
            Ok(())
        })?;
        merged.extend(own);
        Ok(merged.into_iter().filter_map(|(key, value)| Some((key, value?))).take(limit).collect())
    }

    pub fn is_marked(&self, xid: &Xid) -> Result<bool, BoxError> {
        self.with(|database| {
            let marks = database.begin_read()?.open_table(MARKS)?;
            Ok(marks.get(xid.to_string().as_str())?.is_some())
        })
    }

    pub fn marks(&self) -> Result<Vec<Xid>, BoxError> {
        self.with(|database| {
            let marks = database.begin_read()?.open_table(MARKS)?;
            marks.iter()?.map(|mark| Ok(mark?.0.value().parse()?)).collect()
        })
    }

    /// Makes all of the changes, in order, with one sync.
    pub fn change<'a>(&self, changes: impl Iterator<Item = &'a Change>) -> Result<(), BoxError> {
        self.with(|database| write(database, changes))
    }

    fn with<T>(&self, work: impl FnOnce(&Database) -> Result<T, BoxError>) -> Result<T, BoxError> {
        let mut database = self.database.read();
        if database.is_none() {
            drop(database);
            let mut closed = self.database.write();
            if closed.is_none() {
                *closed = Some(self.reopen()?);
            }
            database = RwLockWriteGuard::downgrade(closed);
        }
        let result = work(database.as_ref().ok_or("the file is closed")?);
        drop(database);
        result.inspect_err(|_| *self.database.write() = None)
    }

    fn reopen(&self) -> Result<Database, BoxError> {
        // After a failed sync, the page cache may hold pages that the disk lacks.
        #[cfg(target_os = "linux")]
        rustix::fs::fadvise(
            std::fs::File::open(&self.path)?,
            0,
            None,
            rustix::fs::Advice::DontNeed,
        )?;
        let database = Database::builder().set_cache_size(CACHE).open(&self.path)?;
        let meta = database.begin_read()?.open_table(META)?;
        if meta.get("id")?.is_none_or(|id| id.value() != self.id) {
            return Err(format!("{} is now another store; put it back", self.path.display()).into());
        }
        Ok(database)
    }

    fn try_open(path: &Path) -> Result<Self, BoxError> {
        let folder = std::path::absolute(path)?.parent().ok_or("it has no folder")?.to_owned();
        std::fs::create_dir_all(&folder)?;
        if !path.exists() {
            create(path)?;
        }
        let database = Database::builder().set_cache_size(CACHE).create(path)?;
        let write = database.begin_write()?;
        let fresh = write.list_tables()?.next().is_none();
        let mut meta = write.open_table(META)?;
        if fresh {
            meta.insert("version", VERSION)?;
            meta.insert("id", &*uuid::Uuid::new_v4().to_string())?;
            write.open_table(DATA)?;
            write.open_table(MARKS)?;
        }
        let read = |key| {
            Ok::<_, BoxError>(
                meta.get(key)?.ok_or("it is another program's redb file")?.value().to_owned(),
            )
        };
        let (version, id) = (read("version")?, read("id")?);
        if version != VERSION {
            return Err(
                format!("it has format version {version:?}, which needs a later dtm").into()
            );
        }
        drop(meta);
        write.commit()?;
        if cfg!(unix) {
            // Or a power cut could take the file's name away after the log has let go of its data.
            folder
                .ancestors()
                .take(2)
                .filter_map(|it| std::fs::File::open(it).ok())
                .try_for_each(|it| it.sync_all())?;
        }
        Ok(Self { database: Some(database).into(), path: std::path::absolute(path)?, id })
    }
}

fn write<'a>(
    database: &Database,
    changes: impl Iterator<Item = &'a Change>,
) -> Result<(), BoxError> {
    let write = database.begin_write()?;
    let (mut data, mut marks) = (write.open_table(DATA)?, write.open_table(MARKS)?);
    for change in changes {
        match change {
            Change::Apply(Some(mark), _) if marks.insert(&*mark.to_string(), ())?.is_some() => {}
            Change::Apply(_, writes) => {
                for (key, value) in writes.iter() {
                    match value {
                        Some(value) => data.insert(&key[..], &value[..])?,
                        None => data.remove(&key[..])?,
                    };
                }
            }
            Change::Unmark(xids) => {
                for xid in xids {
                    marks.remove(&*xid.to_string())?;
                }
            }
        }
    }
    drop((data, marks));
    Ok(write.commit()?)
}

/// Makes an empty database under another name first, since a half-made one cannot be opened.
fn create(path: &Path) -> Result<(), BoxError> {
    let draft = path.with_added_extension(uuid::Uuid::new_v4().simple().to_string());
    drop(Database::create(&draft)?);
    // A link, unlike a rename, never replaces a file that another process has just made.
    let linked = std::fs::hard_link(&draft, path);
    if linked.is_err() && !path.exists() {
        return Ok(std::fs::rename(&draft, path)?);
    }
    Ok(std::fs::remove_file(&draft)?)
}
