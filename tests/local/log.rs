//! The log file: what is refused, and what is a torn tail.

use std::fs;
use std::path::Path;

use dtm_core::internal::testing::Entropy;
use dtm_core::internal::testing::log::{FileLog, Record, decode};
use dtm_core::{Error, LogError, Node};
use dtm_tests::disk::Memory;
use dtm_tests::{assert_says, node};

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
