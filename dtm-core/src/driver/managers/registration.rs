//! What a host keeps about one declared manager.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio_util::sync::CancellationToken;

use crate::Name;
use crate::driver::{Host, RecoveryReport};
use crate::manager::{Events, Permit, ResourceManager};

/// A restart may find a great many decisions. This many reach one store at a time.
const STATELESS_CALLS: usize = 8;

pub(crate) struct Registration {
    pub name: Name,
    pub volatile: bool,
    pub decider: bool,
    /// It is a decider, or becomes one in some transactions.
    pub may_decide: bool,
    pub needs_log: bool,
    pub commits_last: bool,
    pub events: Events,
    /// Set if the manager has a line, since it then applies payloads between its calls.
    pub permit: Option<Permit>,
    forgotten: AtomicBool,
    /// Cancelled when the manager is forgotten. A halt lets its calls run on.
    withdrawn: CancellationToken,
    /// Cancelled when the manager is forgotten, or its host halts.
    stop: CancellationToken,
    report: Mutex<Option<RecoveryReport>>,
    stateless_calls: Semaphore,
}

impl Registration {
    pub(super) fn new(host: &Arc<Host>, name: Name, manager: &impl ResourceManager) -> Self {
        let stop = host.lifecycle().child_token();
        Self {
            permit: manager.line().map(|_| permit(host, stop.clone())),
            name,
            volatile: manager.is_volatile(),
            decider: manager.is_decider(),
            may_decide: manager.is_decider() || manager.may_decide(),
            needs_log: manager.needs_log(),
            commits_last: manager.commits_last(),
            events: manager.events(),
            forgotten: AtomicBool::new(false),
            withdrawn: CancellationToken::new(),
            stop,
            report: Mutex::default(),
            stateless_calls: Semaphore::new(STATELESS_CALLS),
        }
    }

    /// For the same manager on another host.
    pub(super) fn for_host(&self, host: &Arc<Host>) -> Self {
        let stop = host.lifecycle().child_token();
        Self {
            permit: self.permit.as_ref().map(|_| permit(host, stop.clone())),
            forgotten: AtomicBool::new(false),
            withdrawn: CancellationToken::new(),
            stop,
            report: Mutex::default(),
            stateless_calls: Semaphore::new(STATELESS_CALLS),
            ..*self
        }
    }

    pub fn is_forgotten(&self) -> bool {
        self.forgotten.load(Ordering::Acquire)
    }

    /// What the latest recovery pass found.
    pub fn report(&self) -> Option<RecoveryReport> {
        self.report.lock().clone()
    }

    /// Keeps a pass's report, and gives the one before.
    pub fn replace_report(&self, report: RecoveryReport) -> Option<RecoveryReport> {
        self.report.lock().replace(report)
    }

    /// What ends the tasks that work for this manager alone.
    pub(super) fn stop_token(&self) -> CancellationToken {
        self.stop.clone()
    }

    /// False if it was forgotten before.
    pub(super) fn forget(&self) -> bool {
        let is_first = !self.forgotten.swap(true, Ordering::AcqRel);
        self.stop.cancel();
        self.withdrawn.cancel();
        is_first
    }

    /// Runs a call to the manager, or gives `None` as soon as the manager is forgotten.
    pub async fn unless_forgotten<F: Future>(&self, call: Pin<&mut F>) -> Option<F::Output> {
        tokio::select! {
            biased;
            reply = call => Some(reply),
            () = self.withdrawn.cancelled() => None,
        }
    }

    /// Waits for a turn to make a call that has no state, and so needs a connection of its own.
    pub(super) async fn stateless_turn(&self) -> Option<SemaphorePermit<'_>> {
        self.stateless_calls.acquire().await.ok()
    }
}

fn permit(host: &Arc<Host>, stop: CancellationToken) -> Permit {
    let host = Arc::downgrade(host);
    Arc::new(move || {
        !stop.is_cancelled() && host.upgrade().is_some_and(|it| it.recovery().trusts_absence())
    })
}
