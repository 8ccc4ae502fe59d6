//! Runs handlers beside their loop, and not inside it.
//!
//! To spawn a loop, the compiler must prove all the way down to the handler that it is `Send`. The
//! loop's own layers would use up most of the depth that it allows.

use std::panic::AssertUnwindSafe;

use dtm_core::{BoxError, TxnRef, current};
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::{mpsc, oneshot};

pub(super) struct Caller<M>(mpsc::UnboundedSender<Call<M>>);

struct Call<M> {
    message: M,
    txn: TxnRef,
    reply: oneshot::Sender<Result<(), BoxError>>,
}

impl<M> Caller<M> {
    /// Runs the handler in the current transaction. Dropping this drops that.
    pub async fn call(&self, message: M) -> Result<(), BoxError> {
        let (reply, result) = oneshot::channel();
        let _ = self.0.send(Call { message, txn: current()?, reply });
        result.await?
    }
}

/// Runs `work`, and `handler` for each of its calls.
pub(super) async fn serve<'a, M, T, F, E>(
    work: impl FnOnce(Caller<M>) -> BoxFuture<'a, T>,
    handler: impl Fn(M) -> F,
) -> T
where
    F: Future<Output = Result<(), E>>,
    E: Into<BoxError>,
{
    let (sender, mut calls) = mpsc::unbounded_channel();
    let (mut work, mut running, handler) =
        (work(Caller(sender)), FuturesUnordered::new(), &handler);
    let answer = |Call { message, txn, mut reply }| async move {
        let handling = txn.scope(async { handler(message).await.map_err(Into::into) });
        tokio::select! {
            biased;
            () = reply.closed() => {}
            result = AssertUnwindSafe(handling).catch_unwind() => {
                let _ = reply.send(result.unwrap_or_else(|_| Err("its handler panicked".into())));
            }
        }
    };
    loop {
        tokio::select! {
            output = &mut work => return output,
            Some(call) = calls.recv() => running.push(answer(call)),
            Some(()) = running.next() => {}
        }
    }
}
