//! What the loop of a broker of your own needs.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use dtm_core::kit::NodeRef;
use dtm_core::{BoxError, Error, LoopKind, LoopState, TxnRef};
use futures::TryFutureExt;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::case::Court;
use super::{AsideCopy, Case, digest};
use crate::inbox::Consumer;

/// What a loop must know of any broker's message.
pub struct Delivered<'m> {
    /// The same for each repeat of the message. With none, it cannot be handled once.
    pub id: Option<Vec<u8>>,
    /// Its header `traceparent`.
    pub trace_parent: Option<String>,
    /// Its body.
    pub body: &'m [u8],
}

pub(crate) struct OwnLoop {
    court: Court,
    is_first: Arc<AtomicBool>,
}

impl Consumer {
    /// Where a message that keeps failing goes.
    pub fn set_aside_to(&self) -> &str {
        &self.set_aside_to
    }

    /// Runs `work` until the node begins to shut down.
    pub async fn unless_stopped<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.until(&CancellationToken::new(), work).await
    }

    /// Takes one message through its attempts, for the loop of a broker of your own. `set_aside`
    /// publishes a copy to [`Self::set_aside_to`], in the transaction that it is given. Order and
    /// concurrency are the loop's own matter.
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
        let OwnLoop { court, is_first } = self.own_loop.get_or_init(|| {
            let meter = NodeRef::of(&self.node).add_loop(
                LoopKind::Consumer,
                self.inbox.name(),
                "its own broker",
            );
            meter.update(|info| info.state = LoopState::Running);
            OwnLoop {
                court: Court::new(meter, Semaphore::MAX_PERMITS),
                is_first: Arc::new(true.into()),
            }
        });
        let case = Case {
            own: message.id.as_ref().map(|id| self.inbox.key(id)),
            copy: message.id.as_ref().map(|id| self.inbox.key(digest(&[b"copy", id]).as_bytes())),
            trace_parent: message.trace_parent.clone(),
            is_first: Some(is_first.clone()),
            ..Case::default()
        };
        let (never, handler) = (CancellationToken::new(), || handler().map_err(Into::into));
        case.see_through((self, court), &never, message.body, handler, set_aside).await
    }

    /// Runs `work` until `stop`, or until the node begins to shut down.
    pub(crate) async fn until<T>(
        &self,
        stop: &CancellationToken,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let node = NodeRef::of(&self.node);
        let is_over = || stop.is_cancelled() || !node.is_open();
        tokio::select! {
            biased;
            output = work, if !is_over() => Some(output).filter(|_| !is_over()),
            () = stop.cancelled() => None,
            () = node.closing() => None,
        }
    }
}

impl fmt::Debug for Delivered<'_> {
    /// Leaves out what is users' data.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Delivered").finish_non_exhaustive()
    }
}
