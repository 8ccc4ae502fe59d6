//! Wrapping a body without changing its type.
//!
//! The layers give back the type of body that they were given. So they can wrap only the boxed
//! types, which can hold a wrapper of themselves.

/// Replaces `*$body` with `$new`, which is made from `$old`. If the body is not of a boxed type, it
/// runs `$otherwise`.
macro_rules! rebox {
    ($body:ident, |$old:ident| $new:expr, else $otherwise:block) => {{
        use bytes::Bytes;
        use http_body_util::combinators::{BoxBody, UnsyncBoxBody};

        $crate::layer::boxed::rebox!($body, |$old| $new, else $otherwise, among
            axum::body::Body,
            tonic::body::Body,
            BoxBody<Bytes, axum::Error>,
            BoxBody<Bytes, dtm_core::BoxError>,
            BoxBody<Bytes, std::convert::Infallible>,
            BoxBody<Bytes, std::io::Error>,
            UnsyncBoxBody<Bytes, axum::Error>,
            UnsyncBoxBody<Bytes, dtm_core::BoxError>,
            UnsyncBoxBody<Bytes, std::convert::Infallible>,
            UnsyncBoxBody<Bytes, std::io::Error>,
            UnsyncBoxBody<Bytes, tonic::Status>
        )
    }};
    ($body:ident, |$old:ident| $new:expr, else $otherwise:block, among $($boxed:ty),+) => {
        $(if let Some(slot) = ($body as &mut dyn std::any::Any).downcast_mut::<$boxed>() {
            let $old = std::mem::take(slot);
            *slot = <$boxed>::new($new);
        } else)+ $otherwise
    };
}
pub(super) use rebox;
