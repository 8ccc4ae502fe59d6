//! Whether a host is open, closing or halted, and the tasks that end when it halts.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::sleep::Sleep;

pub(crate) struct Lifecycle {
    runtime: Handle,
    sleep: Sleep,
    /// Transactions finish, and no new ones begin.
    closing: AtomicBool,
    close: CancellationToken,
    /// Nothing more is started, and another node may own the log by now. Every event reads
    /// this, so it is a flag beside the token, which would take a lock.
    halted: AtomicBool,
    halt: CancellationToken,
    tasks: TaskTracker,
    /// One token for each message from another node that is being answered.
    replies: TaskTracker,
    /// One token for each loop that has not left yet.
    delays: TaskTracker,
}

impl Lifecycle {
    /// For a host on the current runtime.
    pub(super) fn new(sleep_after: Option<Duration>) -> Self {
        Self {
            runtime: Handle::current(),
            sleep: Sleep::new(sleep_after),
            closing: AtomicBool::new(false),
            close: CancellationToken::new(),
            halted: AtomicBool::new(false),
            halt: CancellationToken::new(),
            tasks: TaskTracker::new(),
            replies: TaskTracker::new(),
            delays: TaskTracker::new(),
        }
    }

    pub fn runtime(&self) -> &Handle {
        &self.runtime
    }

    pub fn sleep(&self) -> &Sleep {
        &self.sleep
    }

    /// Whether transactions may still begin.
    pub fn is_open(&self) -> bool {
        !self.closing.load(SeqCst)
    }

    pub fn is_halted(&self) -> bool {
        self.halted.load(SeqCst)
    }

    /// Runs `work` until the host halts. It is not polled after that.
    pub async fn unless_halted<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        if self.is_halted() {
            return None;
        }
        unless_cancelled(&self.halt, work).await
    }

    /// A token that the halt cancels, and that can also be cancelled alone.
    pub fn child_token(&self) -> CancellationToken {
        self.halt.child_token()
    }

    pub(super) fn begin_closing(&self) {
        self.closing.store(true, SeqCst);
        self.close.cancel();
    }

    /// Waits until no transaction may begin.
    pub fn closing(&self) -> impl Future<Output = ()> + use<> {
        self.close.clone().cancelled_owned()
    }

    pub fn delay_shutdown(&self) -> TaskTrackerToken {
        self.delays.token()
    }

    pub(super) async fn loops_left(&self) {
        self.delays.close();
        self.delays.wait().await;
    }

    pub(super) fn halt(&self) {
        self.begin_closing();
        self.halted.store(true, SeqCst);
    }

    /// Ends the host's tasks, and wakes those who wait for its halt.
    pub(super) fn end_tasks(&self) {
        self.halt.cancel();
    }

    /// Runs `work` in a task of its own, until the host halts.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.spawn_until(self.halt.clone(), work);
    }

    /// As [`Self::spawn`], until `stop` is cancelled. It must be a [`Self::child_token`].
    pub(super) fn spawn_until(
        &self,
        stop: CancellationToken,
        work: impl Future<Output = ()> + Send + 'static,
    ) {
        self.tasks.spawn_on(async move { unless_cancelled(&stop, work).await }, &self.runtime);
    }

    /// Waits until the tasks have gone. Call it after the halt.
    pub(super) async fn tasks_ended(&self) {
        self.tasks.close();
        self.tasks.wait().await;
    }

    /// Counts a message as being answered, until the token is dropped.
    pub(super) fn begin_reply(&self) -> TaskTrackerToken {
        self.replies.token()
    }

    /// Waits for a moment at which no message is being answered.
    pub(super) async fn replies_sent(&self) {
        self.replies.close();
        self.replies.wait().await;
    }
}

/// Unlike `CancellationToken::run_until_cancelled`, it looks at the token before each poll of `work`.
async fn unless_cancelled<T>(stop: &CancellationToken, work: impl Future<Output = T>) -> Option<T> {
    tokio::select! {
        biased;
        () = stop.cancelled() => None,
        result = work => Some(result),
    }
}
