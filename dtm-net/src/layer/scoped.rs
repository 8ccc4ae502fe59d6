//! A request's body, which its connection's task polls, and which may work in the transaction.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Buf;
use dtm_core::TxnRef;
use dtm_core::internal::layers::in_scope;
use http_body::{Body, Frame, SizeHint};
use http_body_util::combinators::{BoxBody, UnsyncBoxBody};
use http_body_util::{Empty, Full};
use pin_project::pin_project;

/// The body of a request that a tower client with a [`ClientLayer`](crate::ClientLayer) can send.
///
/// A client takes one type of body, so the layer must hand on the type that it was given. That is
/// possible for the bodies of axum and tonic and for boxed ones, which can hold a wrapper of
/// themselves, and for those that are made already. Box any other.
#[diagnostic::on_unimplemented(
    message = "`ClientLayer` cannot run a request's body of the type `{Self}` in the transaction",
    note = "box it, as with `BodyExt::boxed` or `axum::body::Body::new`"
)]
pub trait RequestBody: sealed::Sealed + Send + 'static {
    /// The same body, which has `txn` as the default transaction while it is polled.
    #[doc(hidden)]
    fn run_in(self, txn: &TxnRef) -> Self;
}

mod sealed {
    pub trait Sealed {}
}

/// A body that is made with `txn` as the default transaction.
#[pin_project]
pub(super) struct Scoped<B> {
    #[pin]
    pub body: B,
    pub txn: TxnRef,
}

macro_rules! request_bodies {
    (|$body:ident, $txn:pat_param| $scoped:expr; $([$($generics:tt)*] $kind:ty),+) => {$(
        impl<$($generics)*> sealed::Sealed for $kind {}

        impl<$($generics)*> RequestBody for $kind {
            fn run_in(self, $txn: &TxnRef) -> Self {
                let $body = self;
                $scoped
            }
        }
    )+};
}

request_bodies! {
    |body, txn| Self::new(Scoped { body, txn: txn.clone() });
    [] axum::body::Body,
    [] tonic::body::Body,
    [D: Buf + 'static, E: 'static] BoxBody<D, E>,
    [D: Buf + 'static, E: 'static] UnsyncBoxBody<D, E>
}

// These are made already, and do no work.
request_bodies! {
    |body, _| body;
    [] String,
    [D: Send + 'static] Full<D>,
    [D: Send + 'static] Empty<D>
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
