//! Telling managers that a transaction or a branch has started.

use std::sync::Arc;

use crate::driver::Transaction;
use crate::driver::guarded::guarded;
use crate::manager::{Events, Join, Started};
use crate::{AbortKind, AbortReason};

/// What has started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Start {
    Transaction,
    /// A transaction that is its task's default one from the start.
    DefaultTransaction,
    Branch,
}

/// Tells the managers that asked, and joins those that want to. A failure aborts `txn`.
pub(crate) async fn announce(txn: &Arc<Transaction>, start: Start) {
    let started = Started {
        id: txn.id(),
        class: txn.class().cloned(),
        default: start == Start::DefaultTransaction,
        branch: start == Start::Branch,
    };
    let mut managers = txn.host().managers().all();
    managers.retain(|manager| manager.registration().events.contains(Events::STARTED));
    for manager in managers {
        let own_name = manager.registration().name;
        let join = async {
            let (join, state) = manager.started(&started).await;
            let name = match join {
                Join::No => return Ok(()),
                Join::Yes => own_name,
                Join::As(name) => name,
            };
            Ok(txn.join(&manager, name, &state)?)
        };
        if let Err(error) = guarded(txn.host().settings().timing.call, join).await {
            let reason = AbortReason::because(AbortKind::Vetoed, error);
            return txn.abort(reason.with_participant(own_name));
        }
    }
}
