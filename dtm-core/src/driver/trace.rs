//! A transaction's span, and its place in a trace that spans services.

use std::sync::Arc;

pub(crate) use export::exported;
use tracing::Span;

use super::Origin;
use crate::TxnId;

/// Programs filter the spans by this target, so it does not follow the module's path.
pub(super) const TARGET: &str = "dtm_core::observe";

/// Whether `text` is a W3C `traceparent`.
pub(crate) fn is_trace_parent(text: &str) -> bool {
    text.split('-').map(str::len).eq([2, 32, 16, 2])
        && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f' | b'-'))
}

/// Opens a transaction's span. If that is exported, it becomes the parent that `origin` passes on.
///
/// `trace_id` is the same on every node, and is the transaction's id unless it began in a trace.
pub(super) fn open_span(id: TxnId, origin: &mut Origin) -> Span {
    if !tracing::span_enabled!(target: TARGET, tracing::Level::INFO) {
        // The spans around it may be exported although its own is not.
        origin.trace_parent = origin.trace_parent.take().or_else(|| exported(&Span::current()));
        return Span::none();
    }
    let around = exported(&Span::current());
    let known = origin.trace_parent.as_deref().or(around.as_deref()).map(trace_id_in);
    let own = || format!("{:032x}", id.as_u128());
    // An exporter chooses the id of a new trace only once the span exists.
    let trace_id = known.map(String::from).or_else(|| (!export::IS_BUILT).then(own));
    let class = origin.class.as_deref();
    let span = tracing::info_span!(target: TARGET, "transaction", txn = %id, class, trace_id);
    if let Some(given) = &origin.trace_parent
        && around.as_deref().map(trace_id_in) != Some(trace_id_in(given))
    {
        export::set_remote_parent(&span, given);
    }
    let own_parent = exported(&span);
    if trace_id.is_none() {
        span.record(
            "trace_id",
            own_parent.as_deref().map_or_else(own, |it| trace_id_in(it).into()),
        );
    }
    origin.trace_parent = own_parent.or(origin.trace_parent.take());
    span
}

fn trace_id_in(trace_parent: &str) -> &str {
    trace_parent.get(3..35).unwrap_or_default()
}

#[cfg(feature = "opentelemetry")]
mod export {
    use opentelemetry::trace::{
        SpanContext, SpanId, TraceContextExt, TraceFlags, TraceId, TraceState,
    };
    use tracing_opentelemetry::OpenTelemetrySpanExt;

    use super::{Arc, Span};

    pub const IS_BUILT: bool = true;

    /// The span as a `traceparent`, if it is exported.
    pub fn exported(span: &Span) -> Option<Arc<str>> {
        let context = Some(span).filter(|span| !span.is_disabled())?.context();
        let ids = context.span().span_context().clone();
        let text = || format!("00-{}-{}-{:02x}", ids.trace_id(), ids.span_id(), ids.trace_flags());
        ids.is_valid().then(|| text().into())
    }

    pub fn set_remote_parent(span: &Span, trace_parent: &str) {
        if let Some(parent) = parse(trace_parent).filter(SpanContext::is_valid) {
            // It fails only where no exporter is installed.
            let _ = span.set_parent(opentelemetry::Context::new().with_remote_span_context(parent));
        }
    }

    fn parse(trace_parent: &str) -> Option<SpanContext> {
        let mut parts = trace_parent.split('-').skip(1);
        let trace = TraceId::from_hex(parts.next()?).ok()?;
        let span = SpanId::from_hex(parts.next()?).ok()?;
        let flags = TraceFlags::new(u8::from_str_radix(parts.next()?, 16).ok()?);
        Some(SpanContext::new(trace, span, flags, true, TraceState::default()))
    }
}

#[cfg(not(feature = "opentelemetry"))]
mod export {
    use super::{Arc, Span};

    pub const IS_BUILT: bool = false;

    pub fn exported(_: &Span) -> Option<Arc<str>> {
        None
    }

    pub fn set_remote_parent(_: &Span, _: &str) {}
}
