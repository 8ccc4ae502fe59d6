//! Reading, moving and salvaging a log folder from outside its node. All of it blocks.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::format::{self, MOVED};
use super::{
    AuditRecord, Contents, Disk, Entry, FileLog, Folder, Ledger, LoggedParty, Record, Superior,
};
use crate::base::Entropy;
use crate::base::{EntryState, OutcomeKind};
use crate::{Error, LogError, LogId, TxnId};

const SPARE: u64 = 4 << 10;
/// A read that races with the node's writes can look like damage.
const READS: usize = 5;

/// What a salvage did.
#[derive(Debug)]
pub struct Salvaged {
    /// Where the damaged file is kept.
    pub original: PathBuf,
    /// The new log's id, which is the old one unless the header was lost.
    pub id: LogId,
    /// How many unfinished transactions the new log has.
    pub kept: usize,
    /// Those of them that wait for an operator, since they may have finished in the lost part.
    pub held: Vec<TxnId>,
    /// What could be read but not kept, since the log's id is lost.
    pub dropped: Vec<Arc<Entry>>,
}

/// Reads the log in `folder`, and neither locks nor changes it.
pub fn read(folder: &Path) -> Result<Contents, LogError> {
    let path = folder.join(Folder::LOG);
    let attempt = || format::decode(&path, &fs::read(&path).map_err(io(&path))?);
    (1..READS).find_map(|_| attempt().ok()).map_or_else(attempt, Ok)
}

/// Moves a closed log to a folder that has none, and leaves a note that no node will start on.
pub fn move_log(from: &Path, to: &Path, operator: &str) -> Result<(), Error> {
    read(from)?;
    let (mut old, mut new) = (Folder::lock(from)?, Folder::lock(to)?);
    if new.read().map_err(io(to))?.is_some() {
        return Err(Error::Refused(format!(
            "{} has a log already; give an empty folder",
            to.display()
        )));
    }
    let Contents { id, mut ledger, .. } = read(from)?;
    ledger.apply(Record::Audit(AuditRecord::now(
        operator,
        format!("moved the log from {}", from.display()),
    )));
    // The note is ready first, so that a full disk stops the move before there are two logs.
    let (moved, place) = (new.path(), std::path::absolute(to).map_err(io(to))?);
    let note = format!("{MOVED}{}\n", place.display());
    old.draft()
        .and_then(|_| old.write(0, note.as_bytes()))
        .and_then(|()| old.sync())
        .map_err(io(from))?;
    let _locked = FileLog::create(new, id, ledger, SPARE, Entropy::default())?;
    old.install().map_err(|error| {
        if read(from).is_ok() {
            let _ = fs::remove_file(moved);
        }
        io(from)(error).into()
    })
}

/// Whether a node has the log in `folder` open now.
pub fn is_open(folder: &Path) -> bool {
    fs::File::open(folder.join("lock")).is_ok_and(|lock| lock.try_lock_shared().is_err())
}

/// Replaces a damaged log with what can be read of it, and keeps the original beside it.
///
/// The new log knows none of the old incarnations, so it presumes no abort for their work.
pub fn salvage(folder: &Path, operator: &str) -> Result<Salvaged, Error> {
    let path = folder.join(Folder::LOG);
    fs::metadata(&path).map_err(io(&path))?;
    let disk = Folder::lock(folder)?;
    let bytes = fs::read(&path).map_err(io(&path))?;
    let damage = match format::decode(&path, &bytes) {
        Err(LogError::Damaged { offset, .. }) => {
            format!("salvaged the log, damaged at offset {offset}")
        }
        Err(other) => return Err(other.into()),
        Ok(_) => {
            return Err(Error::Refused(format!(
                "{} is not damaged; leave it as it is",
                path.display()
            )));
        }
    };
    let (id, batches) = format::scavenge(&bytes);
    let (mut ledger, mut next) = (Ledger::default(), 1);
    // Batches may be missing after the last that can be read, too.
    for (sequence, records) in batches.into_iter().chain([(0, Vec::new())]) {
        if sequence != next {
            hold_payloads(&mut ledger);
        }
        records.into_iter().for_each(|record| ledger.apply(record));
        next = sequence + 1;
    }
    let dropped = if id.is_none() { ledger.take_entries() } else { Vec::new() };
    (ledger.incarnations, ledger.rosters) = Default::default();
    let audit = AuditRecord::now(operator, damage);
    let original = path.with_added_extension(format!("damaged-{}", audit.millis));
    fs::copy(&path, &original)
        .and_then(|_| fs::File::open(&original)?.sync_all())
        .map_err(io(&original))?;
    ledger.apply(Record::Audit(audit));
    let (id, entries) = (id.unwrap_or_else(|| Entropy::default().log_id()), ledger.entries());
    FileLog::create(disk, id, ledger, SPARE, Entropy::default())?;
    let held = entries
        .iter()
        .filter(|it| matches!(it.superior, Some(Superior::Operator { .. })))
        .map(|it| it.id);
    Ok(Salvaged { original, id, kept: entries.len(), held: held.collect(), dropped })
}

/// If staged work's end record is lost, its marks may have gone, and a replay would overwrite newer
/// data. So an operator must say whether to deliver it.
fn hold_payloads(ledger: &mut Ledger) {
    for entry in ledger.entries() {
        let committed = matches!(
            entry.state,
            EntryState::Committed | EntryState::Overridden(OutcomeKind::Commit)
        );
        let staged =
            |party: &LoggedParty| matches!(party, LoggedParty::Participant { staged: true, .. });
        let held = matches!(entry.superior, Some(Superior::Operator { .. })) && !committed;
        let aborted = entry.state == EntryState::Overridden(OutcomeKind::Abort);
        if !held && !aborted && entry.parties.iter().any(staged) {
            let mut entry = Entry::clone(&entry);
            (entry.state, entry.superior) =
                (EntryState::Prepared, Some(Superior::Operator { committed }));
            entry.parties.retain(|party| !matches!(party, LoggedParty::Decider(_)));
            ledger.apply(Record::Entry(entry.into()));
        }
    }
}

fn io(path: &Path) -> impl FnOnce(std::io::Error) -> LogError {
    move |source| LogError::Io { path: path.into(), source }
}
