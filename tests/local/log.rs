//! The log file: what is refused, and what is a torn tail.

use std::fs;
use std::path::{Path, PathBuf};

use dtm_core::internal::testing::Entropy;
use dtm_core::internal::testing::log::{FileLog, Folder, Record, decode};
use dtm_core::{Error, LogError, Node};
use dtm_tests::disk::Memory;
use dtm_tests::{assert_says, eventually, node};

/// A log of three batches, and where each ends.
fn written(sealed: bool) -> (Vec<u8>, Vec<usize>) {
    let disk = Memory::default();
    let mut log = FileLog::open(disk.clone(), 4096, Entropy::seeded(1)).unwrap();
    let bytes = || disk.state().file.clone().unwrap();
    let mut ends = Vec::new();
    for name in ["a", "b", "c"] {
        log.append(&mut vec![Record::Store(name.parse().unwrap(), "an identity".into())]).unwrap();
        ends.push(decode(Path::new(""), &bytes()).unwrap().end as usize);
    }
    if sealed {
        log.append(&mut Vec::new()).unwrap();
    }
    (bytes(), ends)
}

#[test]
fn every_flipped_byte_below_the_seal_is_refused_with_file_and_offset() {
    let (bytes, ends) = written(true);
    for at in 0..ends[2] {
        let mut bytes = bytes.clone();
        bytes[at] ^= 0x10;
        let error = decode(Path::new("the/file"), &bytes).unwrap_err();
        assert_says!(error, "the/file", "offset");
        if let LogError::Damaged { offset, .. } = error {
            assert!(offset as usize <= at && at < offset as usize + 64, "{at}: {error}");
        }
    }
}

#[test]
fn an_unsealed_tail_cut_at_any_byte_is_trimmed() {
    let (bytes, ends) = written(false);
    for at in ends[1]..ends[2] {
        let zeroed = [&bytes[..at], &[0; 256]].concat();
        for torn in [&bytes[..at], &zeroed] {
            let whole = torn.get(..ends[2]) == Some(&bytes[..ends[2]]);
            let stores = decode(Path::new(""), torn).unwrap().ledger.stores.len();
            assert_eq!(stores, if whole { 3 } else { 2 });
        }
    }
}

#[tokio::test]
async fn a_locked_damaged_newer_or_unwritable_log_is_refused_and_left_untouched() {
    let (folder, first) = node().await;
    let file = folder.path().join("dtm.log");
    let refused = async |cause: &str| {
        let before = fs::read(&file).unwrap();
        let error = Node::open(folder.path()).await.unwrap_err();
        assert!(matches!(error, Error::Log(_)));
        assert_says!(error, folder.path().display(), cause);
        assert!(fs::read(&file).unwrap() == before);
    };
    refused("locked by another node").await;
    first.shutdown().await;

    let good = fs::read(&file).unwrap();
    for (at, cause) in [(60, "damaged at offset 48"), (9, "newer"), (0, "damaged at offset 0")] {
        let mut bytes = good.clone();
        bytes[at] ^= 1;
        fs::write(&file, bytes).unwrap();
        refused(cause).await;
    }
    fs::write(&file, []).unwrap();
    refused("cut short").await;
    fs::write(&file, good).unwrap();
    fs::set_permissions(&file, std::os::unix::fs::PermissionsExt::from_mode(0o400)).unwrap();
    refused("read-only").await;
    assert_says!(Node::open(&file).await.unwrap_err(), file.display());
}

/// A log in a real folder, whose files are large enough to be filled ahead.
struct Large {
    log: FileLog<Folder>,
    folder: tempfile::TempDir,
    /// How many records it has been given. Each has a name of its own.
    names: usize,
}

impl Large {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let disk = Folder::lock(folder.path()).unwrap();
        Self { log: FileLog::open(disk, 1 << 20, Entropy::default()).unwrap(), folder, names: 0 }
    }

    fn draft(&self) -> PathBuf {
        self.folder.path().join("dtm.log.new")
    }

    /// Appends one record that the log must keep, and a large one that the next replaces.
    fn append(&mut self) -> Result<(), LogError> {
        let store = |name: &str, len| Record::Store(name.parse().unwrap(), "x".repeat(len));
        let mut records = vec![store(&format!("s{}", self.names), 1), store("large", 50_000)];
        self.log.append(&mut records).map_err(|it| it.error)?;
        self.names += 1;
        Ok(())
    }

    async fn fill_until_next_file_is_ready(&mut self) {
        while !self.draft().exists() {
            self.append().unwrap();
        }
        eventually!(fs::metadata(self.draft()).unwrap().len() == 1 << 20);
    }

    fn assert_whole(&self) {
        let file = self.folder.path().join("dtm.log");
        let stores = decode(&file, &fs::read(&file).unwrap()).unwrap().ledger.stores;
        assert_eq!(stores.len(), self.names + 1);
    }
}

#[tokio::test]
async fn the_next_file_is_filled_ahead_and_nothing_is_lost_if_somebody_meddles_with_it() {
    let meddlers: [fn(&Path); 4] = [
        |_| {},
        |draft| fs::remove_file(draft).unwrap(),
        |draft| fs::write(draft, "short").unwrap(),
        |draft| {
            let other = draft.with_file_name("other");
            fs::write(&other, vec![7; 1 << 20]).unwrap();
            fs::rename(other, draft).unwrap();
        },
    ];
    let mut large = Large::new();
    for meddle in meddlers {
        large.fill_until_next_file_is_ready().await;
        meddle(&large.draft());
        for _ in 0..10 {
            large.append().unwrap();
            large.assert_whole();
        }
        assert!(!large.draft().exists(), "the log did not move to its next file");
    }
    large.fill_until_next_file_is_ready().await;
    let draft = large.draft();
    drop(large.log);
    assert!(!draft.exists());
}

#[test]
fn a_next_file_that_cannot_be_filled_costs_nothing_until_the_log_is_full() {
    let mut large = Large::new();
    std::os::unix::fs::symlink("/dev/full", large.draft()).unwrap();
    let error = (0..100).find_map(|_| large.append().err()).unwrap();
    assert_says!(error, "dtm.log", "No space left");
    assert_eq!(large.names, (1 << 20) / 50_000);
    large.assert_whole();
}

#[tokio::test]
async fn opening_a_copy_that_was_made_with_hard_links_leaves_the_original_whole() {
    let (mut large, copy) = (Large::new(), tempfile::tempdir().unwrap());
    large.fill_until_next_file_is_ready().await;
    for name in ["dtm.log", "dtm.log.new"] {
        fs::hard_link(large.folder.path().join(name), copy.path().join(name)).unwrap();
    }
    (0..10).for_each(|_| large.append().unwrap());
    Node::open(copy.path()).await.unwrap().shutdown().await;
    large.assert_whole();
}

#[test]
fn a_next_file_that_is_needed_before_it_is_filled_still_gets_all_of_its_space() {
    let mut large = Large::new();
    while !large.draft().exists() {
        large.append().unwrap();
    }
    let rest = Record::Store("large".parse().unwrap(), "x".repeat(1 << 19));
    large.log.append(&mut vec![rest]).unwrap();
    large.assert_whole();
    assert!(fs::metadata(large.log.path()).unwrap().len() > (1 << 20) + (1 << 19));
}
