//! What the brokers' consumer loops share: one message, from its first attempt to its last.

use std::error::Error as StdError;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use dtm_core::kit::{NodeRef, Trouble};
use dtm_core::{AbortKind, AbortReason, BoxError, Error, FullText, Name, Outcome, TxnRef};
use futures::FutureExt;
use tokio::time::sleep;

use crate::inbox::Consumer;

const ERROR_HEADER: &str = "dtm-error";
/// The header that says where a message was before it was set aside.
pub const SOURCE_HEADER: &str = "dtm-source";
const PART_HEADER: &str = "dtm-part";
const MAX_ERROR: usize = 500;
/// If a whole copy is refused, the body goes in parts of this size, without the longer headers.
const PART: usize = 256 << 10;
const SHORT_HEADER: usize = 1 << 10;
/// Between looks at whether the node has shut down.
const LOOK: Duration = Duration::from_millis(200);

/// What a loop must know of any broker's message.
pub struct Delivered<'m> {
    /// The same for each repeat of the message. With none, it cannot be handled once.
    pub id: Option<Vec<u8>>,
    /// Its header `traceparent`.
    pub trace_parent: Option<String>,
    /// Its body.
    pub body: &'m [u8],
}

/// The copy of a message that is set aside, or one part of it.
pub struct AsideCopy<'m> {
    /// All of the body, or this part of it.
    pub body: &'m [u8],
    /// The headers to add.
    pub notes: Vec<(&'static str, String)>,
    longest_header: usize,
}

enum Attempt {
    /// It has had its effect, now or before.
    Done,
    /// The message may be to blame.
    Failed(String),
    /// A store or the node is, or another transaction.
    Hindered(String),
}

impl<'m> AsideCopy<'m> {
    /// Whether it keeps the original's header of this name and size.
    pub fn keeps(&self, name: &str, size: usize) -> bool {
        size <= self.longest_header && ![ERROR_HEADER, SOURCE_HEADER, PART_HEADER].contains(&name)
    }

    fn whole(body: &'m [u8], why: &str) -> Self {
        Self { body, notes: vec![(ERROR_HEADER, why.into())], longest_header: usize::MAX }
    }

    fn parts(body: &'m [u8], why: &str) -> Vec<Self> {
        let count = body.len().div_ceil(PART).max(1);
        let part = |index: usize| {
            let mut copy = Self::whole(body.chunks(PART).nth(index).unwrap_or_default(), why);
            copy.notes.push((PART_HEADER, format!("{}/{count}", index + 1)));
            Self { longest_header: SHORT_HEADER, ..copy }
        };
        (0..count).map(part).collect()
    }
}

impl Consumer {
    /// Where a message that keeps failing goes.
    pub fn set_aside_to(&self) -> &str {
        &self.set_aside_to
    }

    /// Runs `work` until the node shuts down.
    pub async fn unless_stopped<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let stopped = async {
            while NodeRef::of(&self.node).is_open() {
                sleep(LOOK).await;
            }
        };
        tokio::select! {
            biased;
            () = stopped => None,
            output = work => Some(output),
        }
    }

    /// Reports that the broker has failed the loop, and gives it a moment.
    pub fn pause_after(
        &self,
        store: Name,
        error: &dyn StdError,
    ) -> impl Future<Output = ()> + use<> {
        tracing::warn!(%store, error = error.full_text(), "cannot consume, and will try again");
        sleep(Duration::from_millis(500))
    }

    /// Takes one message through its attempts, for the loop of a broker of your own. `set_aside`
    /// publishes a copy to [`Self::set_aside_to`], in the transaction that it is given.
    ///
    /// True once the message has been handled or set aside, so that the loop may acknowledge it.
    /// False if the node has shut down.
    pub async fn handle<'m, F, E, G>(
        &self,
        message: &Delivered<'m>,
        handler: impl Fn() -> F,
        set_aside: impl Fn(TxnRef, AsideCopy<'m>) -> G,
    ) -> bool
    where
        F: Future<Output = Result<(), E>>,
        E: Into<BoxError>,
        G: Future<Output = Result<(), Error>>,
    {
        let (mut failures, mut pauses) = (0, 0_u32);
        let mut verdict =
            message.id.is_none().then(|| "it has no id to tell a repeat by".to_owned());
        loop {
            let attempt = match &verdict {
                None => {
                    self.attempt(message, |_| async { handler().await.map_err(Into::into) }).await
                }
                Some(why) => {
                    let whole = vec![AsideCopy::whole(message.body, why)];
                    match self.set_aside(message, whole, &set_aside).await {
                        Attempt::Failed(_) => {
                            self.set_aside(message, AsideCopy::parts(message.body, why), &set_aside)
                                .await
                        }
                        other => other,
                    }
                }
            };
            match attempt {
                Attempt::Done => {
                    verdict.inspect(|why| {
                        tracing::error!(to = self.set_aside_to, why, "a message was set aside")
                    });
                    return true;
                }
                Attempt::Failed(why) if verdict.is_none() => {
                    failures += 1;
                    tracing::warn!(failures, ?why, "a message's transaction failed");
                    if failures >= self.attempts {
                        let plain = why.chars().map(|it| if it.is_control() { ' ' } else { it });
                        verdict = Some(plain.take(MAX_ERROR).collect());
                        continue;
                    }
                }
                Attempt::Failed(why) | Attempt::Hindered(why) => {
                    tracing::warn!(
                        ?why,
                        is_set_aside = verdict.is_some(),
                        "a message waits, and will be tried again"
                    );
                }
            }
            pauses = pauses.saturating_add(1);
            if self.unless_stopped(sleep(self.backoff.after(pauses))).await.is_none() {
                return false;
            }
        }
    }

    async fn set_aside<'m, G>(
        &self,
        message: &Delivered<'m>,
        copies: Vec<AsideCopy<'m>>,
        publish: &impl Fn(TxnRef, AsideCopy<'m>) -> G,
    ) -> Attempt
    where
        G: Future<Output = Result<(), Error>>,
    {
        let publish_all = |txn: TxnRef| async move {
            for copy in copies {
                publish(txn.clone(), copy).await?;
            }
            Ok(())
        };
        self.attempt(message, publish_all).await
    }

    async fn attempt<F>(&self, message: &Delivered<'_>, work: impl FnOnce(TxnRef) -> F) -> Attempt
    where
        F: Future<Output = Result<(), BoxError>>,
    {
        let mut options = self.node.transaction().class(self.inbox.name());
        options = self.timeout.into_iter().fold(options, |it, timeout| it.timeout(timeout));
        options = self.isolation.into_iter().fold(options, |it, level| it.isolation(level));
        options = message.trace_parent.iter().fold(options, |it, parent| it.trace_parent(parent));
        let txn = match options.begin().await {
            Ok(txn) => txn,
            Err(error) => return Attempt::Hindered(error.full_text()),
        };
        if let Some(id) = &message.id {
            match self.inbox.mark(&txn, id).await {
                Ok(true) => {}
                Ok(false) => {
                    txn.abort().await;
                    return Attempt::Done;
                }
                Err(error) => return Attempt::Hindered(txn.abort_with(error).await.full_text()),
            }
        }
        let handle = TxnRef::clone(&txn);
        let work = AssertUnwindSafe(txn.scope(async { work(handle.clone()).await })).catch_unwind();
        let failure = match txn.unless_stopped(work).await {
            Ok(Ok(result)) => result.err(),
            Ok(Err(_)) => Some("its handler panicked".into()),
            Err(stopped) => Some(stopped.into()),
        };
        let reason = match failure {
            Some(error) => txn.abort_with(error).await,
            None => match txn.end().await {
                Ok(Outcome::Commit) => return Attempt::Done,
                Ok(Outcome::Abort(reason)) => reason,
                // The inbox tells the next attempt how it ended.
                Err(doubt) => return Attempt::Hindered(doubt.to_string()),
            },
        };
        match is_hindrance(&reason)
            || Trouble::of(&handle).has_met_outage()
            || !NodeRef::of(&self.node).is_open()
        {
            true => Attempt::Hindered(reason.full_text()),
            false => Attempt::Failed(reason.full_text()),
        }
    }
}

impl fmt::Debug for Delivered<'_> {
    /// Leaves out what is users' data.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Delivered").finish_non_exhaustive()
    }
}

impl fmt::Debug for AsideCopy<'_> {
    /// Leaves out what is users' data.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsideCopy").finish_non_exhaustive()
    }
}

fn is_hindrance(reason: &AbortReason) -> bool {
    reason.is_retryable() || matches!(reason.kind(), AbortKind::CommFail | AbortKind::LogFail)
}
