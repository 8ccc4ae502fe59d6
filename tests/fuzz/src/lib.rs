//! What must hold of each parser for any bytes. Each gives whether the bytes were accepted.

// It is private to its crate, and needs nothing from there.
#[allow(dead_code)]
#[path = "../../../dtm-rm/src/sql/text.rs"]
mod text;

use std::path::Path;

use base64::Engine;
use dtm_core::internal::testing::log::{Ledger, decode};
use dtm_core::{BranchToken, Xid};

/// Makes a fuzz target. Outside cargo-fuzz it replays the files that it is given.
#[macro_export]
macro_rules! target {
    ($property:ident) => {
        #[cfg(fuzzing)]
        libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
            $crate::$property(bytes);
        });

        #[cfg(not(fuzzing))]
        fn main() {
            for file in std::env::args_os().skip(1) {
                $crate::$property(&std::fs::read(file).unwrap());
            }
        }
    };
}

/// The bytes are tried as a file, as the records of a whole batch, and as a tail after one.
pub fn log(bytes: &[u8]) -> bool {
    let _ = decode(Path::new(""), bytes);
    let whole = log_file(b"\x00\x07");
    let torn = decode(Path::new(""), &[&whole, bytes].concat());
    assert!(torn.is_err() || torn.is_ok_and(|found| found.ledger.incarnations[0] == 7));
    let Ok(found) = decode(Path::new(""), &log_file(bytes)) else { return false };
    let mut compacted = Ledger::default();
    found.ledger.snapshot().into_iter().for_each(|record| compacted.apply(record));
    assert_eq!(compacted.snapshot(), found.ledger.snapshot());
    true
}

/// The bytes are tried as text, and as what a token's text encodes.
pub fn token(bytes: &[u8]) -> bool {
    let encoded = base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(bytes);
    prints_back::<BranchToken>(&String::from_utf8_lossy(bytes))
        | prints_back::<BranchToken>(&format!("dtm1.{encoded}"))
}

/// The bytes are tried as text, and as the end of a real id.
pub fn xid(bytes: &[u8]) -> bool {
    let (text, real) =
        (String::from_utf8_lossy(bytes), format!("dtm1:{0:032}:{0:024}:{0:016}:a", 0));
    prints_back::<Xid>(&text)
        | prints_back::<Xid>(&[&real[..real.len().saturating_sub(text.len())], &text].concat())
}

fn prints_back<T: std::str::FromStr + ToString>(text: &str) -> bool {
    let Ok(parsed) = text.parse::<T>() else { return false };
    assert_eq!(parsed.to_string(), text);
    assert!(text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._:-".contains(&byte)));
    true
}

/// A log of one batch, written from the manual's description of the format.
fn log_file(records: &[u8]) -> Vec<u8> {
    let (salt, start) = (9_u64.to_le_bytes(), 48_u64.to_le_bytes());
    let sum = |bytes: &[u8]| crc32fast::hash(&[&salt, &start, bytes].concat()).to_le_bytes();
    let header = [&b"dtm-log\n\x01\0\0\0"[..], &[1; 12], &salt, &start, &[0; 4]].concat();
    let mut body = records.to_vec();
    body.resize(records.len().next_multiple_of(8), 0);
    let numbers = [records.len() as u64, 1, 0].map(u64::to_le_bytes).concat();
    let frame = [&numbers[..], &sum(&body)].concat();
    [&header[..], &crc32fast::hash(&header).to_le_bytes(), &frame, &sum(&frame), &body].concat()
}

/// No text hides a `COMMIT` that comes before it, or ends a transaction from inside a quotation.
pub fn sql(bytes: &[u8]) -> bool {
    use text::Syntax::{MySql, Postgres, PostgresWithBackslashes, Sqlite};

    let sql = String::from_utf8_lossy(bytes);
    let ends = |sql: &str, syntax| text::effects(sql, syntax).ends_transaction;
    for syntax in [Postgres, PostgresWithBackslashes, MySql, Sqlite] {
        assert!(ends(&format!("commit;{sql}"), syntax));
        assert!(!ends(
            &format!("select '{}'", sql.replace('\'', "''").replace('\\', "\\\\")),
            syntax
        ));
    }
    ends(&sql, Postgres)
}

#[cfg(test)]
mod tests {
    /// Tries seeded changes to `sample`, which must be accepted as it is.
    fn mutate(property: fn(&[u8]) -> bool, sample: &[u8]) {
        assert!(property(sample));
        let (mut rng, mut accepted) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..30_000 {
            let mut bytes = sample.to_vec();
            for _ in 0..rng.usize(1..4) {
                let at = rng.usize(..=bytes.len());
                let new: Vec<_> = (0..rng.usize(..3)).map(|_| rng.u8(..) >> rng.u8(..8)).collect();
                bytes.splice(at..bytes.len().min(at + rng.usize(..3)), new);
            }
            accepted += usize::from(property(&bytes));
        }
        assert!((100..29_000).contains(&accepted), "{accepted} were accepted");
    }

    #[test]
    fn changed_records_never_panic_and_survive_compaction() {
        let entry =
            [&b"\x01\x10"[..], &[5; 16], b"\x07\x01\x00\x00\x01\x00\x01a\x01b\x01\x02hi\x01"];
        mutate(super::log, &[&b"\x00\x07\x03\x01a\x02id"[..], &entry.concat()].concat());
    }

    #[test]
    fn changed_tokens_never_panic_and_have_one_spelling() {
        let id = [&[16][..], &[5; 16]].concat();
        mutate(super::token, &[&id[..], &id, &[1; 12], b"\x07\x03a:1\x01\x01nproof"].concat());
    }

    #[test]
    fn changed_sql_never_panics_and_hides_no_commit() {
        mutate(super::sql, br"select e'\'', $a$;$a$ /* /* */ */; commit");
    }

    #[test]
    fn changed_xids_never_panic_and_have_one_spelling() {
        mutate(super::xid, format!("dtm1:{0:032x}:{0:024x}:{0:016x}:orders", 0xabc).as_bytes());
    }
}
