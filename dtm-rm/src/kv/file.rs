//! The store's file: three redb tables, for the data, the marks of applied payloads, and itself.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::Path;

use dtm_core::{BoxError, Xid};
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
    database: Database,
    pub identity: String,
}

pub(super) enum Change {
    /// Writes that may be offered again carry a mark, which goes in with them.
    Apply(Option<Xid>, Writes),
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

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, BoxError> {
        let table = self.database.begin_read()?.open_table(DATA)?;
        Ok(table.get(key)?.map(|value| value.value().to_vec()))
    }

    /// The first `limit` pairs in `range`, with `own` laid over the file.
    pub fn range(&self, range: &Range, own: Writes, limit: usize) -> Result<Pairs, BoxError> {
        let table = self.database.begin_read()?.open_table(DATA)?;
        let bounds = (range.0.as_ref().map(Vec::as_slice), range.1.as_ref().map(Vec::as_slice));
        let mut merged = Writes::new();
        // Each own write hides at most one stored pair.
        for pair in table.range(bounds)?.take(limit.saturating_add(own.len())) {
            let (key, value) = pair?;
            merged.insert(key.value().to_vec(), Some(value.value().to_vec()));
        }
        merged.extend(own);
        Ok(merged.into_iter().filter_map(|(key, value)| Some((key, value?))).take(limit).collect())
    }

    pub fn is_marked(&self, xid: &Xid) -> Result<bool, BoxError> {
        let marks = self.database.begin_read()?.open_table(MARKS)?;
        Ok(marks.get(xid.to_string().as_str())?.is_some())
    }

    pub fn marks(&self) -> Result<Vec<Xid>, BoxError> {
        let marks = self.database.begin_read()?.open_table(MARKS)?;
        marks.iter()?.map(|mark| Ok(mark?.0.value().parse()?)).collect()
    }

    /// Makes all of the changes, in order, with one sync.
    pub fn change<'a>(&self, changes: impl Iterator<Item = &'a Change>) -> Result<(), BoxError> {
        let write = self.database.begin_write()?;
        let (mut data, mut marks) = (write.open_table(DATA)?, write.open_table(MARKS)?);
        for change in changes {
            match change {
                Change::Apply(Some(mark), _) if marks.insert(&*mark.to_string(), ())?.is_some() => {
                }
                Change::Apply(_, writes) => {
                    for (key, value) in writes {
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
        Ok(Self { database, identity: format!("key-value store {id}") })
    }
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
