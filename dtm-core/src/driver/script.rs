//! What an application's test wants to become of its node's next commits.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Transaction;
use crate::{AbortKind, AbortReason, InDoubt, Outcome};

#[derive(Default)]
pub(crate) struct Script {
    lines: Mutex<Lines>,
}

#[derive(Default)]
struct Lines {
    twists: VecDeque<Twist>,
    /// How many tests that always roll back are running.
    forbidders: usize,
}

/// What happens in place of an ordinary commit.
pub(crate) enum Twist {
    Abort(AbortReason),
    /// The stores get this outcome, and the caller does not.
    Doubt {
        commits: bool,
    },
}

impl Script {
    pub fn push(&self, twist: Twist) {
        self.lines.lock().twists.push_back(twist);
    }

    pub fn forbid_commits(&self) {
        self.lines.lock().forbidders += 1;
    }

    pub fn allow_commits(&self) {
        self.lines.lock().forbidders -= 1;
    }

    /// The twist for a transaction that is about to end. One that has aborted uses none up.
    pub fn next(&self, txn: &Transaction) -> Option<Twist> {
        if txn.abort_reason().is_some() {
            return None;
        }
        let mut lines = self.lines.lock();
        if lines.forbidders == 0 {
            return lines.twists.pop_front();
        }
        let why = "it would commit during a test that always rolls back; have it join the test's \
                   transaction, or test it without `rolled_back`";
        Some(Twist::Abort(AbortReason::because(AbortKind::Aborted, why)))
    }
}

impl Twist {
    pub async fn end(self, txn: &Arc<Transaction>) -> Result<Outcome, InDoubt> {
        let why = "a test asked for it";
        match self {
            Self::Abort(reason) => {
                txn.abort(reason);
                return txn.settled().await;
            }
            Self::Doubt { commits: true } => txn.end(),
            Self::Doubt { commits: false } => {
                txn.abort(AbortReason::because(AbortKind::CommFail, why))
            }
        }
        let _ = txn.settled().await?;
        Err(InDoubt::new(txn.clone(), why.into()))
    }
}
