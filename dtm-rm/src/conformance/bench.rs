//! The node that the manager runs on, and the steps that rules are made of.

use std::task::Poll;
use std::time::Duration;

use dtm_core::testing::{Call, Direct, Reply};
use dtm_core::{BoxError, FullText, Node, Txn, TxnRef};
use tempfile::TempDir;
use tokio::time::{Instant, sleep, timeout};

/// How long a call may take, and how long a store may ask to be called again.
const PATIENCE: Duration = Duration::from_secs(20);
const PAUSE: Duration = Duration::from_millis(20);

pub(super) type Checked<T = ()> = Result<T, BoxError>;

/// The three things that the user supplies.
pub(super) trait Subject<H> {
    async fn declare(&self, node: &Node) -> Checked<H>;
    async fn write(&self, handle: &H, txn: &TxnRef, item: u32) -> Checked;
    async fn count(&self, handle: &H, node: &Node, item: u32) -> Checked<usize>;
}

pub(super) struct Closures<D, W, C>(pub D, pub W, pub C);

pub(super) struct Bench<S, H> {
    pub subject: S,
    running: Option<(Node, H)>,
    folder: Option<TempDir>,
    /// The latest item.
    pub item: u32,
}

impl<S: Subject<H>, H> Bench<S, H> {
    pub fn new(subject: S) -> Self {
        Self { subject, running: None, folder: None, item: 0 }
    }

    pub fn running(&self) -> Checked<&(Node, H)> {
        Ok(self.running.as_ref().ok_or("no node runs")?)
    }

    pub fn crash(&mut self) {
        self.running.take().inspect(|(node, _)| dtm_core::testing::crash(node));
    }

    pub async fn restart(&mut self) -> Checked {
        self.crash();
        let folder = match &self.folder {
            Some(folder) => folder,
            None => self.folder.insert(tempfile::tempdir()?),
        };
        // No pass may take the work that the rules hold by hand for an orphan.
        let node = Node::builder().recovery_interval(Duration::MAX).open(folder.path()).await?;
        let start = Instant::now();
        // The old manager may take a moment to let go of its files.
        let handle = loop {
            match bounded("`declare`", self.subject.declare(&node)).await? {
                Err(_) if start.elapsed() < PATIENCE / 10 => sleep(PAUSE).await,
                declared => {
                    break declared
                        .map_err(|error| format!("`declare` failed: {}", error.full_text()))?;
                }
            }
        };
        self.running = Some((node, handle));
        Ok(())
    }

    /// A transaction that has written the next item.
    pub async fn written(&mut self) -> Checked<Txn> {
        self.item += 1;
        let (node, handle) = self.running()?;
        let txn = node.begin().await?;
        let written = bounded("a write", self.subject.write(handle, &txn, self.item)).await?;
        written.map_err(|error| format!("a write failed: {}", error.full_text()))?;
        Ok(txn)
    }

    /// As [`Self::written`], for calls by hand.
    pub async fn work(&mut self) -> Checked<Direct> {
        Ok(Direct::take(self.written().await?)
            .ok_or("`write` must join exactly one participant")?)
    }

    /// As [`Self::work`], with a yes vote.
    pub async fn prepared(&mut self) -> Checked<(Direct, Reply)> {
        let mut work = self.work().await?;
        match bounded("`prepare`", work.call(Call::Prepare)).await? {
            (vote @ (Reply::Prepared | Reply::Staged | Reply::Listening), _) => Ok((work, vote)),
            (vote, why) => Err(format!("`prepare` answered {vote:?} to a write {why}").into()),
        }
    }

    /// Fails unless the latest item is there this often, once the node has nothing left to do.
    pub async fn expect(&self, times: usize, after: &str) -> Checked {
        let ((node, handle), start) = (self.running()?, Instant::now());
        while let Some(left) = node.unfinished().first() {
            if start.elapsed() > PATIENCE {
                return Err(format!("after {after}, {left}").into());
            }
            sleep(PAUSE).await;
        }
        match bounded("`count`", self.subject.count(handle, node, self.item)).await?? {
            found if found == times => Ok(()),
            found => {
                Err(format!("after {after}, the item is there {found} times, not {times}").into())
            }
        }
    }
}

/// Repeats a call as a node would, until it has an answer that is final.
pub(super) async fn insist(work: &mut Direct, call: Call) -> Checked<Reply> {
    let start = Instant::now();
    loop {
        match bounded(method(call), work.call(call)).await? {
            (Reply::Remember | Reply::Later | Reply::Failed, _)
                if start.elapsed() < PATIENCE / 4 =>
            {
                sleep(PAUSE).await
            }
            (reply @ (Reply::Remember | Reply::Later | Reply::Failed | Reply::Damaged), why) => {
                return Err(format!("`{}` answers {reply:?}: {why}", method(call)).into());
            }
            (reply, _) => return Ok(reply),
        }
    }
}

/// Polls the future at most `polls` times, and then drops it.
pub(super) async fn cancel_after<T>(
    mut polls: usize,
    future: impl Future<Output = T>,
) -> Checked<Option<T>> {
    let mut future = Box::pin(future);
    let polled = std::future::poll_fn(|cx| {
        polls -= 1;
        match future.as_mut().poll(cx) {
            Poll::Pending if polls == 0 => Poll::Ready(None),
            other => other.map(Some),
        }
    });
    bounded("a call", polled).await
}

async fn bounded<T>(what: &str, future: impl Future<Output = T>) -> Checked<T> {
    let hangs = |_| format!("{what} gave no answer within {PATIENCE:?}; is a lock left held?");
    Ok(timeout(PATIENCE, future).await.map_err(hangs)?)
}

impl<H, D, W, C> Subject<H> for Closures<D, W, C>
where
    D: AsyncFn(&Node) -> Checked<H>,
    W: AsyncFn(&H, &TxnRef, u32) -> Checked,
    C: AsyncFn(&H, &Node, u32) -> Checked<usize>,
{
    async fn declare(&self, node: &Node) -> Checked<H> {
        self.0(node).await
    }

    async fn write(&self, handle: &H, txn: &TxnRef, item: u32) -> Checked {
        self.1(handle, txn, item).await
    }

    async fn count(&self, handle: &H, node: &Node, item: u32) -> Checked<usize> {
        self.2(handle, node, item).await
    }
}

/// The manager's method that a call reaches.
pub(super) fn method(call: Call) -> &'static str {
    match call {
        Call::Prepare => "prepare",
        Call::OnePhase => "commit_one_phase",
        Call::Verify => "verify",
        Call::Finish(dtm_core::testing::OutcomeKind::Commit) => "commit",
        _ => "abort",
    }
}
