//! The writer of a node that has no log.

use std::sync::Arc;
use std::task::Poll;

use super::thread::Release;
use super::{Batch, Queue};

/// Answers for each record without keeping it, until the queue closes. Such a node queues only what
/// it says of itself, and never a decision.
pub(crate) fn discard(queue: Arc<Queue>) -> impl Future<Output = ()> {
    let (queue, mut batch) = (Release(queue), Batch::default());
    std::future::poll_fn(move |cx| {
        let Release(queue) = &queue;
        while queue.is_urgent(cx.waker()) {
            let is_open = queue.take(&mut batch);
            queue.complete(&mut batch, Ok(()));
            if !is_open {
                return Poll::Ready(());
            }
        }
        Poll::Pending
    })
}
