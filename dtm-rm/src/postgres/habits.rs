//! What a store's latest transactions were like, by which it guesses the cheapest way for the next.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use super::guards::Loan;
use super::session::Session;

/// After this many transactions in a row, the next is expected to be like them.
const STREAK: u32 = 32;

#[derive(Default)]
pub(super) struct Habits {
    /// How many in a row have written, among those that lent their connection.
    writers: AtomicU32,
    /// How many more go the careful way, since one had taken a role or a name.
    wary_for: AtomicU32,
    /// How many more are named as they begin, since one needed its name later.
    named_for: AtomicU32,
    pub has_standbys: AtomicBool,
}

impl Habits {
    pub fn expect_ordinary_writer(&self, session: &Session) -> bool {
        let guards = &session.progress.guards;
        let is_like_writers = guards.loan != Loan::Never && self.writers.load(Relaxed) >= STREAK;
        (session.has_changed_rows || is_like_writers)
            && !(session.options.read_only || guards.has_cursor || guards.was_renamed)
            && self.wary_for.load(Relaxed) == 0
    }

    /// Whether a decider may skip its checks. Each no brings the next yes nearer.
    pub fn expect_ordinary_decision(&self) -> bool {
        has_run_out(&self.wary_for)
    }

    /// Whether a session may go without a name. Each no brings the next yes nearer.
    pub fn expect_no_name(&self) -> bool {
        has_run_out(&self.named_for)
    }

    pub fn note_late_name(&self) {
        self.named_for.store(STREAK, Relaxed);
    }

    pub fn become_wary(&self) {
        self.wary_for.store(STREAK, Relaxed);
    }

    pub fn learn(&self, session: &Session, wrote: bool, is_unusual: bool) {
        if session.options.read_only {
            return;
        }
        if session.progress.guards.loan != Loan::Never {
            let writers = if wrote { (self.writers.load(Relaxed) + 1).min(STREAK) } else { 0 };
            self.writers.store(writers, Relaxed);
        }
        let wary_for =
            if is_unusual { STREAK } else { self.wary_for.load(Relaxed).saturating_sub(1) };
        self.wary_for.store(wary_for, Relaxed);
    }
}

/// Counts down by one, unless it is at zero.
fn has_run_out(count: &AtomicU32) -> bool {
    count.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_err()
}
