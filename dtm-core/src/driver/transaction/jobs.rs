//! The futures that a transaction starts. Each ends in exactly one event, even if it panics,
//! hangs or is overtaken by an abort.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};

use super::Transaction;
use super::step::Input;
use crate::driver::details::Parts;
use crate::driver::guarded::{no_answer, panicked};
use crate::driver::managers::DetailedReply;
use crate::protocol::{Call, Event, Reply};
use crate::{AbortKind, AbortReason};

pub(super) struct Job {
    body: Body,
    cutoff: Cutoff,
}

enum Body {
    Ready(Input),
    Call {
        party: usize,
        reply: BoxFuture<'static, DetailedReply>,
    },
    /// `fallback` stands in if the future gives no input.
    Other {
        input: BoxFuture<'static, Input>,
        fallback: Event,
    },
}

/// When a job's future is dropped unfinished.
#[derive(Clone, Copy)]
enum Cutoff {
    AtAbort,
    AtCallTimeout,
    /// At the call timeout, counted from when this party was last known to be committing.
    AtSilence(usize),
    Never,
}

impl Job {
    /// A job that has its input already.
    pub fn ready(input: impl Into<Input>) -> Self {
        Self { body: Body::Ready(input.into()), cutoff: Cutoff::Never }
    }

    pub fn call(party: usize, call: Call, reply: BoxFuture<'static, DetailedReply>) -> Self {
        let cutoff = match call {
            Call::Prepare => Cutoff::AtAbort,
            Call::OnePhase => Cutoff::AtSilence(party),
            _ => Cutoff::AtCallTimeout,
        };
        Self { body: Body::Call { party, reply }, cutoff }
    }

    /// A job that an abort cuts off, and whose panic is an abort.
    pub fn until_abort(input: impl Future<Output = Input> + Send + 'static) -> Self {
        let body = Body::Other { input: Box::pin(input), fallback: Event::Abort };
        Self { body, cutoff: Cutoff::AtAbort }
    }

    /// A job that keeps its own time limits. If it panics, it ends in `fallback`.
    pub fn unlimited(input: impl Future<Output = Input> + Send + 'static, fallback: Event) -> Self {
        Self { body: Body::Other { input: Box::pin(input), fallback }, cutoff: Cutoff::Never }
    }

    /// Gives the job's input if it has one at once, and the job back if not.
    pub fn try_now(mut self) -> Result<Input, Self> {
        // The task that takes it over polls it again, with a real waker.
        match self.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(input) => Ok(input),
            Poll::Pending => Err(self),
        }
    }

    /// Runs the jobs side by side in one task, since a second task would wake a second thread.
    pub fn spawn_all(jobs: Vec<Self>, txn: &Arc<Transaction>) {
        if jobs.is_empty() {
            return;
        }
        let owned = txn.clone();
        txn.host.lifecycle().runtime().spawn(async move {
            let txn = &owned;
            let run = |job: Self| job.finish(txn).map(|input| txn.feed_on_runtime(input));
            join_all(jobs.into_iter().map(run)).await;
        });
    }

    /// The future is dropped before this returns, so the next call finds its state unlocked.
    async fn finish(mut self, txn: &Arc<Transaction>) -> Input {
        let cutoff = self.cutoff;
        let work = std::future::poll_fn(|cx| self.poll(cx));
        let limit = txn.host.settings().timing.call;
        let result = match cutoff {
            Cutoff::Never => Ok(work.await),
            Cutoff::AtCallTimeout => {
                tokio::time::timeout(limit, work).await.map_err(|_| no_answer(limit))
            }
            Cutoff::AtSilence(party) => tokio::select! {
                biased;
                input = work => Ok(input),
                () = txn.silence_of(party, limit) => Err(no_answer(limit)),
            },
            Cutoff::AtAbort => tokio::select! {
                biased;
                input = work => Ok(input),
                () = txn.wait_for_abort() => Err("it was cancelled by the abort".into()),
            },
        };
        result.unwrap_or_else(|why| self.fallback(why))
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Input> {
        let polled = std::panic::catch_unwind(AssertUnwindSafe(|| match &mut self.body {
            Body::Ready(input) => Poll::Ready(std::mem::replace(input, Event::Tick.into())),
            Body::Call { party, reply } => {
                reply.poll_unpin(cx).map(|it| Input::replied(*party, it))
            }
            Body::Other { input, .. } => input.poll_unpin(cx),
        }));
        polled.unwrap_or_else(|panic| Poll::Ready(self.fallback(panicked(&*panic))))
    }

    fn fallback(&self, why: String) -> Input {
        let event = match &self.body {
            Body::Ready(input) => input.event,
            Body::Call { party, .. } => Event::Replied(*party, Reply::Failed),
            Body::Other { fallback, .. } => *fallback,
        };
        let reason = Some(AbortReason::because(AbortKind::Vetoed, why.clone()));
        Input { event, details: Parts { reason, payload: None, error: Some(why) }.into() }
    }
}
