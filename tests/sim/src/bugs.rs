//! Bugs that the simulator must catch, to show that it can.
//!
//! They are planted in a copy of the project, each behind a test of the variable `DTM_BUG`, so that
//! one build serves them all.

use std::fs;
use std::path::Path;

/// A name, a file of `dtm-core`, its text, and what replaces that. `BUG` is true when it is chosen.
const BUGS: &[[&str; 4]] = &[
    [
        "no-sync-before-the-vote",
        "protocol/voting.rs",
        "if needs_record {",
        "if needs_record && BUG { self.logged = true; \
         out.push(Action::Note(Write::Entry(EntryState::Prepared))); self.prepared(now); } \
         else if needs_record {",
    ],
    [
        "no-sync-before-commit",
        "protocol/voting.rs",
        "if self.parties.iter().any(Party::is_durable) {",
        "if BUG { self.logged = true; out.push(Action::Note(Write::Entry(EntryState::Committed))); \
         self.decide(now, OutcomeKind::Commit, Cause::Given); } \
         else if self.parties.iter().any(Party::is_durable) {",
    ],
    [
        "acknowledging-early",
        "protocol/delivery.rs",
        "if self.logged && acknowledges {",
        "if self.logged && acknowledges && !BUG {",
    ],
    [
        "presuming-abort-for-another-log",
        "driver/recovery/mod.rs",
        "Err(_) => report.strangers.push(id),",
        "Err(_) => report.strangers.push(id), \
         Ok(xid) if BUG && self.is_gone(xid.txn) => drop(orphans.insert(xid)),",
    ],
    [
        "recovering-a-live-transaction",
        "driver/recovery/mod.rs",
        "Ok(_) => {}",
        "Ok(xid) if BUG => drop(self.finish_orphan(manager, xid, OutcomeKind::Abort).await), Ok(_) => {}",
    ],
    [
        "dropping-a-decision-in-compaction",
        "log/ledger.rs",
        "self.in_order().cloned().map(Record::Entry)",
        "self.in_order().cloned().skip(usize::from(BUG)).map(Record::Entry)",
    ],
    [
        "installing-an-unsynced-log",
        "log/file.rs",
        "self.disk.sync()?;",
        "if !BUG { self.disk.sync()?; }",
    ],
    [
        "aborting-after-a-failed-sync",
        "log/file.rs",
        "self.unwritten(Durability::Unknown, error)",
        "self.unwritten(if BUG { Durability::Refused } else { Durability::Unknown }, error)",
    ],
    [
        "timing-out-after-the-vote",
        "protocol/input.rs",
        "self.abort(now, Cause::Timeout);",
        "if BUG && self.stage == Stage::Prepared { self.stage = Stage::Preparing; } \
         self.abort(now, Cause::Timeout);",
    ],
    [
        "taking-silence-for-an-abort",
        "protocol/superior.rs",
        "AskReply::Unreachable => {}",
        "AskReply::Unreachable => if BUG { self.told(now, OutcomeKind::Abort, Cause::Given) }",
    ],
    [
        "voting-read-only-for-an-unknown-transaction",
        "driver/remote/receive.rs",
        "None => LinkReply::ToPrepare(PrepareReply::Veto,",
        "None => LinkReply::ToPrepare(if BUG { PrepareReply::ReadOnly } else { PrepareReply::Veto },",
    ],
    [
        "ignoring-the-branches-of-a-prepare",
        "driver/transaction/replies.rs",
        "if !known(&self.inner.lock()) {",
        "if !BUG && !known(&self.inner.lock()) {",
    ],
    [
        "preparing-under-a-remote-branch",
        "txn/branch.rs",
        "if K::SYNCED {",
        "if !BUG && K::SYNCED {",
    ],
    [
        "removing-a-mark-before-its-end-record",
        "driver/recovery/mod.rs",
        "self.journal.flush().await?;",
        "if !BUG { self.journal.flush().await?; }",
    ],
    [
        "presuming-abort-before-asking-the-decider",
        "driver/recovery/mod.rs",
        "for decider in self.journal.rosters().deciders_of(xid.incarnation) {",
        "for decider in self.journal.rosters().deciders_of(xid.incarnation).into_iter().filter(|_| !BUG) {",
    ],
    [
        "removing-a-marker-before-recovery-has-read-it",
        "driver/recovery/mod.rs",
        "marks.retain(|xid| !rosters.deciders_of",
        "marks.retain(|xid| BUG || !rosters.deciders_of",
    ],
    [
        "no-record-of-staged-work-before-the-decider",
        "protocol/voting.rs",
        "party.progress == Progress::Staged",
        "party.progress == Progress::Staged && !BUG",
    ],
    [
        "asking-a-decider-without-proving-ownership",
        "protocol/voting.rs",
        "Role::Root if !self.fenced &&",
        "Role::Root if (!self.fenced || BUG) &&",
    ],
    [
        "removing-marks-that-a-paused-owner-needs",
        "driver/recovery/mod.rs",
        "if self.journal.custody().keeps_marks() {",
        "if self.journal.custody().keeps_marks() && !BUG {",
    ],
    [
        "presuming-abort-in-a-log-that-was-taken",
        "driver/journal/mod.rs",
        "if !self.custody.is_shared() {",
        "if !self.custody.is_shared() || BUG {",
    ],
    [
        "acknowledging-an-imported-commit-early",
        "txn/import.rs",
        "host.journal().flush().await?;\n        if host.lifecycle()",
        "if !BUG { host.journal().flush().await?; } if host.lifecycle()",
    ],
    [
        "giving-up-on-a-commit",
        "protocol/input.rs",
        "(_, Kind::Remote) if !committing => true,",
        "(_, Kind::Remote) if !committing || BUG => true,",
    ],
];

pub fn plant(project: &Path) {
    for [name, file, old, new] in BUGS {
        let path = project.join("dtm-core/src").join(file);
        let text = fs::read_to_string(&path).unwrap();
        assert_eq!(text.matches(old).count(), 1, "{name} no longer fits {file}");
        let chosen = format!("std::env::var(\"DTM_BUG\").is_ok_and(|bug| bug == {name:?})");
        fs::write(path, text.replace(old, &new.replace("BUG", &chosen))).unwrap();
        println!("{name}");
    }
}
