//! A request's body, which its connection's task polls, and which may work in the transaction.

use std::pin::Pin;
use std::task::{Context, Poll};

use dtm_core::TxnRef;
use dtm_core::internal::layers::in_scope;
use http_body::{Body, Frame, SizeHint};
use pin_project::pin_project;

use super::boxed::rebox;

/// A body that is made with `txn` as the default transaction.
#[pin_project]
pub(super) struct Scoped<B> {
    #[pin]
    pub body: B,
    pub txn: TxnRef,
}

/// Has `body` run in `txn`, if it is of a boxed type.
pub(super) fn scope<B: 'static>(body: &mut B, txn: &TxnRef) {
    rebox!(body, |body| Scoped { body, txn: txn.clone() }, else {});
}

impl<B: Body> Body for Scoped<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let this = self.project();
        in_scope(this.txn, || this.body.poll_frame(cx))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
